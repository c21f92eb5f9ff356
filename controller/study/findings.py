"""The tests that `wdpc check` makes of a recording itself. Each gives findings, which `check.py` gathers in a verdict.

They ask whether the data is long enough, whether the inputs vary enough, whether the sensors clip, whether the levels
respond, whether the setpoints are covered, and how well the data predicts rows that were held out.
"""

import math
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import fdtrc

from controller.arrays import Array
from controller.config.model import Config
from controller.controllers.forecast import forecast_errors
from controller.data.dataset import Dataset
from controller.dpc.errors import DataError, SolveError
from controller.tank.sensor_properties import clipped_ends

# A forecast starts from this many past samples and the present one, and looks this many samples ahead.
_PAST = 8
HORIZON = 15
# The data is counted in stretches of this many unbroken samples, which may overlap. Each makes one forecast.
STRETCH = _PAST + 1 + HORIZON
# Fewer stretches than this get a warning.
_AMPLE_STRETCHES = 400

# A singular value below this fraction of the largest is put down to the rounding of numbers in a file.
_RANK_TOLERANCE = 2e-3

# The data is refused if a sensor sits at its highest or its lowest value in more than these fractions of the rows.
# More is allowed at the bottom, because tanks usually stand empty before and after an experiment.
_MAX_CLIPPED_HIGH = 0.3
_MAX_CLIPPED_LOW = 0.6

# A level responds to the inputs if an F-test gives a p-value below this.
_RESPONSE_P_VALUE = 1e-6
# The test is repeated on the means of blocks of this many rows, so that a slow response also shows above the noise.
_BLOCK_SIZES = (1, 3, 9, 27)
# The sample time suits a level whose time constant lasts between these numbers of samples. This is a rule of thumb.
_SAMPLES_PER_TIME_CONSTANT = 5, 300
# Noise above this fraction of a level's standard deviation gets a warning, since it blurs which data is nearby.
_MAX_NOISE_FRACTION = 0.1

# A setpoint counts as covered if it lies outside the data by less than this fraction of the data's span.
_COVERED_MARGIN = 0.02
# A setpoint is out of reach if it lies outside the data by more than this many times the data's span.
_OUT_OF_REACH = 3

# No more than this many rows are held out of a block, which keeps the forecasts quick.
_MAX_HELD_OUT_ROWS = 120
# A forecast is poor, or useless, if its error exceeds these fractions of the level's standard deviation.
_POOR_FORECAST = 0.35
_USELESS_FORECAST = 0.8

_EXCITE_THE_RIG = (
    "Record again while the input jumps at random between values some 20 % of its range apart; `wdpc collect` does."
)

Status = Literal["ok", "warning", "problem"]


@dataclass(frozen=True)
class Finding:
    """One line of the verdict. Any finding whose status is "problem" makes the data unusable."""

    topic: str
    status: Status
    text: str
    remedy: str = ""


def count_stretches(data: Dataset) -> int:
    """Count the stretches of STRETCH samples that have no gap. They may overlap."""
    gaps = np.flatnonzero(np.concatenate([[True], np.isnan(data.u[:, 0]), [True]]))
    return int(np.maximum(np.diff(gaps) - STRETCH, 0).sum())


def check_length(data: Dataset) -> Finding:
    """Ask for twice as many stretches as a Hankel matrix needs for full rank, so that some can be held out."""
    found = count_stretches(data)
    needed = 2 * STRETCH * (len(data.inputs) + len(data.outputs))
    text = f"The data gives {found} unbroken stretches of {STRETCH} samples"
    remedy = f"Record {max(1000, 10 * needed)} samples or more, without gaps."
    if found < needed:
        return Finding("length", "problem", f"{text}: too short, since {needed} are needed.", remedy)
    if found < _AMPLE_STRETCHES:
        return Finding("length", "warning", f"{text}, which is few.", remedy)
    return Finding("length", "ok", f"{text}.")


def check_excitation(data: Dataset) -> list[Finding]:
    """Check that the inputs vary enough to tell one model from another. How well that controls is tested later."""
    complaints = []
    for name, column in zip(data.inputs, data.u.T, strict=True):
        if np.nanmin(column) == np.nanmax(column):
            complaints.append(f"{name} is constant at {np.nanmax(column):g}: it excites nothing.")
        elif _rank(_delayed_copies(column)) <= 2:  # The delayed copies of a ramp or a sine have no higher rank.
            complaints.append(f"{name} is a ramp or a single sine, which is too regular to excite the rig.")
    if complaints:
        return [Finding("excitation", "problem", text, _EXCITE_THE_RIG) for text in complaints]
    if _rank(data.u[np.isfinite(data.u[:, 0])]) < len(data.inputs):
        text = f"{' and '.join(data.inputs)} move together, so the data cannot show what each one does."
        return [Finding("rank", "problem", text, "Record again with a random signal of its own on each.")]
    return [Finding("excitation", "ok", "The input varies enough to identify the rig.")]


def _delayed_copies(signal: Array) -> Array:
    """Return copies of a signal as columns, with delays of 0, 1, 2, 4 … samples, and without the rows that have a gap.

    The delays double, so that a signal that varies richly but slowly still gives a high rank.
    """
    longest_unbroken = int(np.bincount(np.cumsum(np.isnan(signal))).max())
    delays = [0, *(2**power for power in range(int(np.log2(longest_unbroken / 4)) + 1))]
    copies = np.column_stack([signal[delays[-1] - delay : len(signal) - delay] for delay in delays])
    return np.asarray(copies[np.isfinite(copies).all(axis=1)])


def _rank(columns: Array) -> int:
    """Return the numerical rank of the columns, after removing their offsets and their units."""
    centred = columns - columns.mean(axis=0)
    norms = np.maximum(np.linalg.norm(centred, axis=0), sys.float_info.min)
    singular_values = np.linalg.svd(centred / norms, compute_uv=False)
    return int(np.count_nonzero(singular_values > _RANK_TOLERANCE * singular_values[0]))


def check_clipping(data: Dataset) -> Iterator[Finding]:
    """Report each sensor that is frozen, or whose readings pile up at their highest or their lowest value."""
    for name, column in zip(data.outputs, data.y.T, strict=True):
        readings = column[np.isfinite(column)]
        if np.ptp(readings) == 0:
            remedy = "Check the sensor and that this is its column, and record again."
            yield Finding("clipping", "problem", f"{name} is frozen at {readings[0]:g} throughout.", remedy)
            continue
        low, high = clipped_ends(readings)  # An end that does not clip is infinite.
        for end, value, most, tank, remedy in (
            ("highest", high, _MAX_CLIPPED_HIGH, "full", "Record with a lower input."),
            ("lowest", low, _MAX_CLIPPED_LOW, "empty", "Record with a higher input, or give the sensor a `dead_zone`."),
        ):
            if share := np.mean(readings == value):
                text = (
                    f"{name} sits at its {end} value, {value:g}, in {share:.1%} of the samples: "
                    f"the sensor clips or is frozen there, or the tank is {tank}."
                )
                yield Finding("clipping", "problem" if share > most else "warning", text, remedy)
        if math.isinf(low) and math.isinf(high):
            yield Finding("clipping", "ok", f"{name} does not clip.")


def check_response(data: Dataset, outputs: tuple[str, ...]) -> Iterator[Finding]:
    """Check that each of these outputs follows the inputs, and that its noise is small beside its movement."""
    response = data.plant.response
    for name in outputs:
        i = data.outputs.index(name)
        readings = data.y[:, i]
        if min(_causality_p_value(data.u, readings, size) for size in _BLOCK_SIZES) > _RESPONSE_P_VALUE:
            yield Finding(
                "response",
                "problem",
                f"{name} shows no response to {' or '.join(data.inputs)} above its noise.",
                "Check that these are the right columns and that the pump and the sensor work. "
                "Then record again with larger moves of the input, held for longer.",
            )
        else:
            seconds = float(f"{response.time_constant[i] * data.sample_time:.2g}")
            yield Finding("response", "ok", f"{name} follows the input, with a time constant of about {seconds:g} s.")
            yield _check_sample_time(name, seconds, data.sample_time)
        noise_fraction = response.noise[i] / (np.nanstd(readings) or np.inf)
        text = f"{name} has noise of about {response.noise[i]:.2g}, {noise_fraction:.1%} of its standard deviation."
        if noise_fraction > _MAX_NOISE_FRACTION:
            yield Finding("noise", "warning", text, "Move the input further, or filter the sensor.")
        else:
            yield Finding("noise", "ok", text)


def _check_sample_time(name: str, time_constant: float, sample_time: float) -> Finding:
    fewest, most = _SAMPLES_PER_TIME_CONSTANT
    if fewest <= time_constant / sample_time <= most:
        return Finding("sampling", "ok", f"A sample time of {sample_time:g} s suits {name}.")
    fault = "long" if time_constant / sample_time < fewest else "short"
    text = f"A sample time of {sample_time:g} s is too {fault} for {name}, whose time constant is {time_constant:g} s."
    better = float(f"{time_constant / 20:.1g}")
    return Finding("sampling", "warning", text, f"Set rig.sample_time to about {better:g}, and record again.")


def _causality_p_value(u: Array, y: Array, block_size: int) -> float:
    """Make Granger's F-test of whether past inputs help to predict the output, on the means of blocks of rows.

    It returns the probability that an unrelated output would show so much help, or 1 if the data is too short to tell.
    """
    blocks, inputs = len(y) // block_size, u.shape[1]
    lags = min(12, blocks // (8 * (inputs + 1)))  # Each coefficient needs eight blocks of data.
    if lags < 2:
        return 1.0
    # The first column is the output, and the others are the inputs.
    means = np.column_stack([y, u])[: blocks * block_size].reshape(blocks, block_size, -1).mean(axis=1)
    # A block can be predicted only if neither it nor any of its lags has a gap.
    targets = np.flatnonzero(np.isfinite(np.convolve(means.sum(axis=1), np.ones(lags + 1), "valid"))) + lags
    targets = targets[:: len(targets) // 20_000 + 1]  # Long data is thinned, to keep the test quick.
    degrees_of_freedom = len(targets) - lags * (inputs + 1) - 1
    if degrees_of_freedom < 10:
        return 1.0

    past = np.stack([means[targets - lag] for lag in range(1, lags + 1)], axis=2)
    past -= past.mean(axis=0)
    past /= np.maximum(np.abs(past).max(axis=0), sys.float_info.min)
    output = means[targets, 0] - means[targets, 0].mean()
    without_inputs = _residual_sum_of_squares(past[:, 0], output)
    with_inputs = _residual_sum_of_squares(past.reshape(len(targets), -1), output)
    if with_inputs == 0:
        return 1.0
    added_coefficients = lags * inputs
    f_statistic = (max(without_inputs - with_inputs, 0) / added_coefficients) / (with_inputs / degrees_of_freedom)
    return float(fdtrc(added_coefficients, degrees_of_freedom, f_statistic))


def _residual_sum_of_squares(regressors: Array, target: Array) -> float:
    residuals = target - regressors @ np.linalg.lstsq(regressors, target)[0]
    # The small term keeps a residual that is mere rounding error from counting as evidence.
    return float(np.sum(residuals**2) + 1e-20 * target @ target)


def check_coverage(data: Dataset, config: Config) -> Iterator[Finding]:
    """Check that each sensor's setpoints lie among the levels that the data covers."""
    for name, readings in zip(data.outputs, data.y.T, strict=True):
        sensor = config.sensors[name]
        if not sensor.setpoint:
            continue
        low, high = float(np.nanmin(readings)), float(np.nanmax(readings))
        setpoints = [value for _, value in sensor.setpoint]
        lowest, highest = min(setpoints), max(setpoints)
        wanted = f"setpoints run from {lowest:g} to {highest:g}" if lowest < highest else f"setpoint is {lowest:g}"
        text = f"{name} covers {low:.4g} to {high:.4g} {sensor.unit}".rstrip() + f", and its {wanted}"
        below, above = low - lowest, highest - high
        if max(below, above) <= _COVERED_MARGIN * (high - low):
            yield Finding("range", "ok", f"{text}.")
        else:
            yield Finding(
                "range",
                "problem" if max(below, above) > _OUT_OF_REACH * (high - low) else "warning",
                f"{text}: outside the data, where control is poorer.",
                f"Record at inputs that take {name} to {lowest if below >= above else highest:g} (collect.levels).",
            )


def validation_folds(data: Dataset) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Split the data for cross-validation, so that no predicted row is among the training rows.

    Each fold is the u and y to predict from, and then the u and y to be predicted, with NaN in all other rows. It holds
    out blocks from all over the data, because a single block might be a whole operating level.
    """
    rows = np.flatnonzero(np.isfinite(data.u[:, 0]))
    # Short data has five folds of one block, and longer data five of two. Of very long data, one fold is enough.
    folds, blocks_per_fold = (5, 1) if len(rows) < 600 else (5, 2) if len(rows) <= 20_000 else (1, 20)
    blocks = np.array_split(rows, folds * blocks_per_fold)
    for fold in range(folds):
        is_held_out, is_tested = np.zeros((2, len(data.u), 1), bool)
        for block in blocks[fold::folds]:
            middle = block[max(0, (len(block) - _MAX_HELD_OUT_ROWS) // 2) :][:_MAX_HELD_OUT_ROWS]
            is_held_out[middle] = True
            # The test also needs the rows from which its first forecast starts.
            is_tested[max(0, middle[0] - _PAST - 1) : middle[-1] + 1] = True
        yield (
            np.where(is_held_out, np.nan, data.u),
            np.where(is_held_out, np.nan, data.y),
            np.where(is_tested, data.u, np.nan),
            np.where(is_tested, data.y, np.nan),
        )


def check_prediction(
    data: Dataset, validation: Dataset | None, if_useless: Status
) -> tuple[dict[str, Array], list[Finding]]:
    """Measure how well the data predicts rows that it has not seen, with distance weights and with uniform ones.

    Args:
        data: The recording to predict from.
        validation: The recording to predict. Without one, blocks of `data` are held out in turn.
        if_useless: The status to give if the forecasts are useless.

    Returns:
        The RMS errors under the keys "weighted" and "uniform", each of shape (HORIZON, outputs), and the findings.
        There are no errors if no forecast could be made.
    """
    folds = [(data.u, data.y, validation.u, validation.y)] if validation else validation_folds(data)
    squares, cause = [], ""
    for fold in folds:
        try:
            errors = [forecast_errors(*fold, horizon=HORIZON, weighted=weighted) for weighted in (True, False)]
        except (DataError, SolveError, np.linalg.LinAlgError) as error:
            cause = f": {error}"
            continue
        if np.isfinite(errors).all():
            squares.append(np.square(errors))
    if not squares:
        return {}, [Finding("prediction", if_useless, f"Nothing can be predicted{cause}", _EXCITE_THE_RIG)]

    # The axes of `squares` are the fold, the weighting, the steps ahead and the output.
    weighted, uniform = np.sqrt(np.mean(squares, axis=0))
    # One fold may hold the only transient of its kind, so the median fold decides whether the data is of any use.
    typical = np.sqrt(np.median(squares, axis=0)[:, -1].min(axis=0))
    deviations = np.maximum(np.nanstd(data.y, axis=0), np.nanstd((validation or data).y, axis=0))
    remedy = "Record for longer, with larger moves of the input, over the whole range and with nothing else acting."
    findings = []
    for i, name in enumerate(data.outputs):
        text = (
            f"{HORIZON} steps ahead on held-out data, {name} is off by {weighted[-1, i]:.3g} with distance weights and "
            f"{uniform[-1, i]:.3g} with uniform ones; its standard deviation is {deviations[i]:.3g}."
        )
        if typical[i] > _USELESS_FORECAST * deviations[i]:
            findings.append(Finding("prediction", if_useless, text, remedy))
        elif weighted[-1, i] > _POOR_FORECAST * deviations[i]:
            findings.append(Finding("prediction", "warning", text, remedy))
        else:
            findings.append(Finding("prediction", "ok", text))
    return {"weighted": weighted, "uniform": uniform}, findings
