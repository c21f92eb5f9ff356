"""A first, rough tank from which the free-run fit can start.

The free-run fit finds only the nearest minimum, so it needs a start with about the right delay and time constants.
If the upper tank is taken as a linear lag, the lower tank's water balance is linear in the gains k and the outflow
coefficient c:

    rise of the level = Σ k_j · (input j, lagged and delayed) − c·√(h − h₀) + a constant

Linear least squares solves this for every pair of a lag and a delay on a grid, and the pair that fits best is taken.
The balance is averaged over windows of rows, because the rise from one reading to the next is mostly noise.
"""

import numpy as np

from controller.arrays import Array, Indices
from controller.tank.equations import Tank
from controller.tank.fit_data import FitData
from controller.tank.sensor_properties import FEWEST_READINGS

# These are the delays and the upper tank's time constants that are tried, in samples.
_DELAYS = np.unique(np.r_[0, np.geomspace(1, 400, 28).round()]).astype(int)
_LAGS = np.r_[0.01, np.geomspace(0.7, 700, 13)]
# A delay or a lag is tried only up to this share of the recording. A longer one cannot be told from a trend.
_LONGEST_SHARE = 0.2
# These widths of a window are tried in turn, until the level's usual change over one is this many times the noise.
_WINDOW_WIDTHS = [2**power for power in range(1, 10)]
_CLEAR_OF_NOISE = 20
# Windows are widened only while this many fit side by side. With fewer, a long delay may fit by chance.
_FEWEST_WINDOWS = 40
# At most this many windows are used, which bounds the time and the memory.
_MOST_WINDOWS = 300
# An outlet that shows no flow is given a time constant of this many times the length of the recording.
_SLOWEST_OUTLET = 10
# These relative and absolute amounts keep a pump that never moved from causing a division by zero.
_RIDGE, _TINY = 1e-9, 1e-30


def first_guess(data: FitData) -> Tank | None:
    """Return a rough tank for this recording, or None if the tank holds water in too few rows."""
    starts, width = _choose_windows(data)
    if not width:
        return None
    (pumps, rows), ends = data.u.shape, starts + width
    delays, lags = _DELAYS[_LONGEST_SHARE * rows >= _DELAYS], _LAGS[_LONGEST_SHARE * rows >= _LAGS]

    # Each term of the balance is a mean over each window. The roots are integrated by the trapezoidal rule.
    pumped = _mean_inputs(data.u, starts, width, lags, delays)
    rises = (data.level[ends] - data.level[starts]) / width
    depth_roots = np.sqrt(np.maximum(data.level - data.zero, 0))
    summed_roots = np.cumsum(depth_roots) - depth_roots / 2
    roots = (summed_roots[ends] - summed_roots[starts]) / width

    least_outflow = 2 * roots.mean() / (_SLOWEST_OUTLET * rows)
    coefficients, misfits = _regress(rises, pumped, roots, least_outflow)
    lag, delay = np.unravel_index(misfits.argmin(), misfits.shape)
    gains_by_path, outflow = coefficients[lag, delay, :-1].reshape(-1, pumps), float(coefficients[lag, delay, -1])
    gains = gains_by_path.sum(axis=0)
    gains[gains == 0] = _RIDGE * data.span

    # The balance's constant gives the dead bands. Several pumps share the mean inflow by their gains and their values.
    mean_inflow = max(outflow * roots.mean() + rises.mean(), least_outflow * roots.mean())
    mean_inputs = data.u[:, 0] + pumped[lag, delay, :pumps].mean(axis=1)
    shares = np.abs(gains) * (np.abs(mean_inputs) + data.u.std(axis=1)) + _TINY
    dead_bands = mean_inputs - mean_inflow * shares / shares.sum() / gains
    return Tank(
        gains=tuple(gains.tolist()),
        dead_bands=tuple(dead_bands.tolist()),
        direct=tuple(np.clip(1 - gains_by_path[0] / gains, 0, 1).tolist()),
        outflow=outflow,
        bottom=data.zero,
        storage=float(lags[lag] / (2 * outflow * roots.mean())),
        delay=float(delays[delay]),
    )


def _choose_windows(data: FitData) -> tuple[Indices, int]:
    """Return the first row of each window, and their common width. The width is 0 if there are too few windows."""
    # A window must lie within one stretch, and have water in every row.
    breaks_so_far = np.cumsum(~data.wet | (np.diff(data.stretch, prepend=0) > 0))
    starts, width = np.arange(0), 0
    for wider in _WINDOW_WIDTHS:
        possible = np.flatnonzero((breaks_so_far[wider:] == breaks_so_far[:-wider]) & data.wet[:-wider])
        if len(possible) < max(FEWEST_READINGS / 2, _FEWEST_WINDOWS * width):
            break
        starts, width = possible[:: len(possible) // _MOST_WINDOWS + 1], wider
        if np.std(data.level[starts + width] - data.level[starts]) > _CLEAR_OF_NOISE * data.sensor.jitter:
            break
    return starts, width


def _mean_inputs(u: Array, starts: Indices, width: int, lags: Array, delays: Indices) -> Array:
    """Return the [lags, delays, paths, windows] means of the lagged and delayed inputs, less their first values.

    Each pump has a path through the upper tank. If there are several pumps, each also has a second path, with no lag,
    straight into the lower tank.
    """
    pumps, rows = u.shape
    changes = u - u[:, :1]
    impulse_responses = -np.diff(np.exp(-np.arange(rows + 1) / lags[:, None]))
    size = 1 << (2 * rows).bit_length()  # This power of two is long enough to keep the convolution from wrapping.
    lagged = np.fft.irfft(np.fft.rfft(impulse_responses, size)[:, None] * np.fft.rfft(changes, size), size)[..., :rows]
    if pumps > 1:
        lagged = np.concatenate([lagged, np.broadcast_to(changes, lagged.shape)], axis=1)
    sums_before = np.cumsum(lagged, axis=2) - lagged
    first, last = np.maximum(starts - delays[:, None], 0), np.maximum(starts + width - delays[:, None], 0)
    return np.asarray(np.moveaxis(sums_before[..., last] - sums_before[..., first], 2, 1) / width)


def _regress(rises: Array, pumped: Array, roots: Array, least_outflow: float) -> tuple[Array, Array]:
    """Solve the water balance for every lag and delay at once.

    Returns:
        The [lags, delays, paths + 1] coefficients, of which the last is the outflow coefficient, and the
        [lags, delays] sums of squared residuals.
    """
    causes = np.concatenate([pumped, np.broadcast_to(-roots, pumped[..., :1, :].shape)], axis=2)
    causes -= causes.mean(axis=3, keepdims=True)
    effect = rises - rises.mean()
    moments = causes @ causes.swapaxes(2, 3)
    moments += (_RIDGE * moments + _TINY) * np.eye(causes.shape[2])
    correlations = (causes @ effect)[..., None]
    coefficients = np.linalg.solve(moments, correlations)[..., 0]

    # Where the outflow comes out too small, or negative, it is set to the least and the gains are found without it.
    gains_alone = np.linalg.solve(moments[..., :-1, :-1], correlations[..., :-1, :])[..., 0]
    with_least_outflow = np.insert(gains_alone, gains_alone.shape[2], least_outflow, axis=2)
    coefficients = np.where(coefficients[..., -1:] < least_outflow, with_least_outflow, coefficients)
    residuals = effect - (coefficients[..., None, :] @ causes)[..., 0, :]
    return coefficients, (residuals**2).sum(axis=2)
