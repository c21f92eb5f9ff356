"""What the fit starts from: the rows of one sensor's recording that it uses, and a first, rough tank.

A model can only be run through rows whose inputs are all known. The recording is therefore cut at its gaps into
stretches, each of which begins from a state of its own, and the stretches are laid end to end.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controller.arrays import Array, Flags, Indices
from controller.tank.equations import Tank
from controller.tank.sensor_properties import FEWEST_READINGS, NOISE_PEAK, SensorProperties, examine

# Only this many of the longest stretches are fitted, because each adds two or three unknowns.
_MOST_STRETCHES = 30
# A recording that is too long is cut into blocks of about this many rows, and those with the most movement are kept.
_BLOCK_ROWS = 2000
# A tank counts as empty while its level is under this share of the highest level.
_NEARLY_EMPTY = 0.03

# These are the delays and the upper tank's time constants that are tried, in samples.
_DELAYS = np.unique(np.r_[0, np.geomspace(1, 400, 28).round()]).astype(int)
_LAGS = np.r_[0.01, np.geomspace(0.7, 700, 13)]
# Windows are widened until the level's usual change over one is this many times the noise.
_CLEAR_OF_NOISE = 20
# Windows are widened only while this many fit side by side. With fewer, a long delay may fit by chance.
_FEWEST_WINDOWS = 40
# These relative and absolute amounts keep a pump that never moved from causing a division by zero.
_RIDGE, _TINY = 1e-9, 1e-30


@dataclass(frozen=True, eq=False)
class FitData:
    """The rows of a recording that the fit uses.

    Attributes:
        sensor: The sensor's properties, as the readings alone show them.
        zero: The likely reading of an empty tank.
        rows: [rows] The index that each row has in the recording.
        u: [pumps, rows] The inputs.
        low, high: [rows] The least and the greatest level that each reading allows. See `examine`.
        level: [rows] A rough level for every row: the readings with their holes filled in, and `zero` in a blind zone.
        wet: [rows] Whether the tank holds water, and the reading is neither blind nor clipped.
        starts: [stretches] The first row of each stretch.
        stretch: [rows] The stretch to which each row belongs.
        skipped_rows: The number of rows that were left out at the start, while old water drained away.
    """

    sensor: SensorProperties
    zero: float
    rows: Indices
    u: Array
    low: Array
    high: Array
    level: Array
    wet: Flags
    starts: Indices
    stretch: Indices
    skipped_rows: int

    @property
    def span(self) -> float:
        """The distance from the lowest reading to the highest."""
        return self.sensor.span

    @cached_property
    def exact(self) -> Flags:
        """[rows] Whether the reading gives the level, and does not only bound it."""
        return np.asarray(self.low == self.high)


def prepare(u: Array, y: Array, zero: float, dead_zone: float, most_rows: int) -> FitData | SensorProperties:
    """Choose the rows to fit. If there is nothing to fit, return only the sensor's properties.

    Args:
        u: [rows, pumps] The inputs, with NaN in gaps.
        y: [rows] One sensor's readings, with NaN in gaps.
        zero: The likely reading of an empty tank.
        dead_zone: The reading up to which the sensor is blind, or −∞.
        most_rows: The number of rows to which a long recording is cut down.
    """
    y = np.where(np.isfinite(u).all(axis=1) & np.isfinite(y), y, np.nan)
    sensor, low, high = examine(u, y, dead_zone)
    zero = min(zero, sensor.lowest + NOISE_PEAK * sensor.jitter)
    if np.count_nonzero(low == high) < FEWEST_READINGS or sensor.highest <= max(sensor.lowest, zero):
        return sensor
    u = u[last_known_rows(y)]
    level = np.where(high < np.inf, np.maximum(low, zero), low)
    known = np.flatnonzero(np.isfinite(level))
    level = np.interp(np.arange(len(level)), known, level[known])

    kept = np.zeros(len(y), dtype=bool)
    for stretch in find_stretches(y):
        kept[stretch] = True
    skipped_rows = _rows_of_draining(level, sensor, zero)
    if skipped_rows:
        kept[:skipped_rows] = False
        # The next rows show water that was already in the hose, which a stretch's first state cannot describe.
        unreliable = slice(skipped_rows, skipped_rows + FEWEST_READINGS)
        low[unreliable], high[unreliable] = -np.inf, np.inf
    rows = _liveliest(np.flatnonzero(kept), u, level, most_rows)
    if np.count_nonzero(low[rows] == high[rows]) < FEWEST_READINGS or not np.ptp(u[rows], axis=0).any():
        return sensor

    is_one_sided = np.isfinite(low) != np.isfinite(high)
    wet = ~is_one_sided & (level > zero + _NEARLY_EMPTY * (sensor.highest - zero))
    begins_stretch = np.diff(rows, prepend=-2) > 1
    return FitData(
        sensor=sensor,
        zero=zero,
        rows=rows,
        u=np.ascontiguousarray(u[rows].T),
        low=low[rows],
        high=high[rows],
        level=level[rows],
        wet=wet[rows],
        starts=np.flatnonzero(begins_stretch),
        stretch=begins_stretch.cumsum() - 1,
        skipped_rows=skipped_rows,
    )


def _rows_of_draining(level: Array, sensor: SensorProperties, zero: float) -> int:
    """Count the rows at the start in which old water runs off, before the pumps first raise the level.

    Those rows depend on what happened before the recording, such as an empty hose, and would bend the model.
    """
    noise = NOISE_PEAK * sensor.jitter
    clear_change = _NEARLY_EMPTY * sensor.span + 2 * noise
    first_rise = int(np.argmax(level - np.minimum.accumulate(level) > clear_change))
    if not first_rise or level[0] - level[:FEWEST_READINGS].min() < clear_change:
        return 0
    rows_at_lowest = np.flatnonzero(level[:first_rise] <= level[:first_rise].min() + noise).tolist()
    # Nothing is lost with the rows in which the tank stands empty, so only those of the fall itself count.
    ran_empty = level[rows_at_lowest[0]] < zero + clear_change
    rows_of_fall = rows_at_lowest[0] if ran_empty else first_rise
    # So long a fall is a part of the experiment.
    if rows_of_fall >= max(0.25 * len(level), 2 * FEWEST_READINGS):
        return 0
    return int(rows_at_lowest[-1]) + 1


def _liveliest(rows: Indices, u: Array, level: Array, most_rows: int) -> Indices:
    """Cut the rows down to about `most_rows`, keeping the blocks in which the inputs and the level move most."""
    if len(rows) <= most_rows:
        return rows

    def movement(block: Indices) -> float:
        # The tiny term keeps one pump at rest from hiding the movement of the others.
        return float(np.prod(u[block].std(axis=0) + 1e-12) * level[block].std())

    blocks = sorted(np.array_split(rows, len(rows) // _BLOCK_ROWS), key=movement, reverse=True)
    return np.sort(np.concatenate(blocks[: most_rows // _BLOCK_ROWS]))


def last_known_rows(y: Array) -> Indices:
    """Return, for each row, the latest row up to it that is not a gap."""
    return np.maximum.accumulate(np.where(np.isfinite(y), np.arange(len(y)), 0))


def find_stretches(y: Array) -> list[slice]:
    """Return the runs of rows through which a model can be run, longest first. `y` has NaN in its gaps."""
    known = np.flatnonzero(np.isfinite(y))
    rows_apart, steps = np.diff(known), np.abs(np.diff(y[known]))
    is_break = rows_apart > 1
    # A few gaps may each be a join between files. If there are many, the inputs are held over those of up to three
    # rows, provided that the level carries on at about its usual pace.
    if is_break.sum() > 8:
        is_long = rows_apart > 4
        is_jump = steps > 3 * rows_apart * np.mean(steps)
        is_break &= is_long | is_jump
    starts, ends = known[np.r_[True, is_break]], known[np.r_[is_break, True]] + 1
    stretches = sorted(map(slice, starts, ends), key=lambda rows: rows.stop - rows.start, reverse=True)
    return [rows for rows in stretches[:_MOST_STRETCHES] if rows.stop - rows.start >= FEWEST_READINGS / 2]


def first_guess(data: FitData) -> Tank | None:
    """Return a rough tank for this recording, or None if the tank holds water in too few rows.

    The free-run fit finds only the nearest minimum, so it needs a start with about the right delay and time constants.
    If the upper tank is taken as a linear lag, the lower tank's water balance is linear in the gains k and the outflow
    coefficient c:

        rise of the level = Σ k_j · (input j, lagged and delayed) − c·√(h − h₀) + a constant

    Linear least squares solves this for every pair of a lag and a delay on a grid, and the best pair is taken. The
    balance is averaged over windows of rows, because the rise from one reading to the next is mostly noise.
    """
    starts, width = _choose_windows(data)
    if not width:
        return None
    (pumps, rows), ends = data.u.shape, starts + width
    # A delay or a lag of more than a fifth of the recording cannot be told from a trend.
    delays, lags = _DELAYS[0.2 * rows >= _DELAYS], _LAGS[0.2 * rows >= _LAGS]

    # Each term of the balance is a mean over each window. The roots are integrated by the trapezoidal rule.
    pumped = _mean_inputs(data.u, starts, width, lags, delays)
    rises = (data.level[ends] - data.level[starts]) / width
    depth_roots = np.sqrt(np.maximum(data.level - data.zero, 0))
    summed_roots = np.cumsum(depth_roots) - depth_roots / 2
    roots = (summed_roots[ends] - summed_roots[starts]) / width

    # An outlet that shows no flow is given a time constant of ten times the length of the recording.
    least_outflow = 2 * roots.mean() / (10 * rows)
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
    for wider in [2**power for power in range(1, 10)]:
        possible = np.flatnonzero((breaks_so_far[wider:] == breaks_so_far[:-wider]) & data.wet[:-wider])
        if len(possible) < max(FEWEST_READINGS / 2, _FEWEST_WINDOWS * width):
            break
        starts, width = possible[:: len(possible) // 300 + 1], wider  # 300 windows bound the time and the memory.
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
