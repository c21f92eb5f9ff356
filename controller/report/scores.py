"""The scores that say how well a run went.

Every report and every study takes its scores from here, so that a run has one cost and one measure of movement
wherever it is shown. The functions take plain arrays whose first axis is time, so they serve a recorded run and a
simulated one alike. NaN stands for a bad reading or a failed write, and such a cycle adds nothing to a score.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller.arrays import Array

# A setpoint counts as held once it has stayed the same for this many cycles. Shorter stretches are parts of a ramp.
SHORTEST_HOLD = 10
# A hold's offset is averaged over its last third, but over this many cycles at most.
LONGEST_OFFSET_WINDOW = 60
# A move below this fraction of the sensor's range is given no overshoot, because the figure would only measure noise.
_SMALLEST_MOVE = 0.01
# A level has settled once it stays within this fraction of the move from its setpoint.
_SETTLING_BAND = 0.05
# Noise alone puts a reading this many standard deviations off in about one cycle of 15,000.
_NOISE_DEVIATIONS = 4


def stage_costs(errors: Array) -> Array:
    """Return each cycle's part of the cost, with shape (cycles,), from `errors` of shape (cycles, sensors)."""
    return np.asarray(np.nansum(errors**2, axis=1))


def cost(errors: Array) -> float:
    """Compute a run's cost, which is its summed squared error.

        J = Σ_k Σ_i (y_i(k) − r_i(k))²

    The cost has no term for the commands, because the weight of such a term would depend on the units of the rig.
    `travel` and `effort` score the commands. `errors` holds y − r, with shape (cycles, controlled sensors).
    """
    return float(stage_costs(errors).sum())


def rms_error(errors: Array) -> Array:
    """Return each sensor's root mean square error, with shape (sensors,), from `errors` of shape (cycles, sensors)."""
    return np.sqrt([mean_of_known(column**2) for column in errors.T])


def travel(commands: Array) -> Array:
    """Return Σ |Δu| for each actuator, which is a measure of its wear, from `commands` of shape (cycles, actuators)."""
    return np.asarray(np.nansum(np.abs(np.diff(commands, axis=0)), axis=0))


def effort(commands: Array) -> float:
    """Return Σ u² over all cycles and actuators, from `commands` of shape (cycles, actuators)."""
    return float(np.nansum(commands**2))


def limit_violations(levels: Array, lower: Array, upper: Array) -> Array:
    """Return how far the worst level lies outside its limits in each cycle, or 0 if all are within them.

    `levels` has shape (cycles, sensors). `lower` and `upper` have shape (sensors,), with NaN for no limit.
    """
    return np.asarray(np.nanmax(np.fmax(lower - levels, levels - upper), axis=1, initial=0))


def mean_of_known(values: Array) -> float:
    """Return the mean of the finite values, or NaN if there are none."""
    known = values[np.isfinite(values)]
    return float(known.mean()) if len(known) else math.nan


class DurationSummary(NamedTuple):
    """The typical and the worst of many durations, such as a run's solve times."""

    median: float
    percentile_99: float
    longest: float


def summarise_durations(durations: Array) -> DurationSummary:
    """Summarise the finite durations. Every figure is NaN if there are none."""
    known = durations[np.isfinite(durations)]
    if not len(known):
        return DurationSummary(math.nan, math.nan, math.nan)
    return DurationSummary(*np.percentile(known, [50, 99, 100]).tolist())


@dataclass(frozen=True)
class Hold:
    """A stretch of a run in which a controller kept one level at a constant setpoint."""

    first: int  # This is the index of the hold's first cycle.
    last: int  # This is the index of its last cycle.
    setpoint: float
    move: float  # The setpoint lies this far above the previous hold's, or above the level when control began.
    overshoot: float  # The level went this far past the setpoint. It is NaN if the move was too small to judge.
    offset: float  # This is the mean of level − setpoint at the end of the hold.

    @property
    def overshoot_percent(self) -> float:
        """The overshoot as a percentage of the move, or NaN if the hold has no overshoot to judge."""
        return 100 * self.overshoot / abs(self.move) if self.move else math.nan


def find_holds(level: Array, setpoint: Array, in_control: NDArray[np.bool_], sensor_span: float) -> list[Hold]:
    """Find the stretches with a constant setpoint, and measure the overshoot and the offset of each.

    Args:
        level: One sensor's level, with shape (cycles,).
        setpoint: That sensor's setpoint, with shape (cycles,).
        in_control: True in the cycles in which a controller, and not the operator, drove the pumps.
        sensor_span: The width of the sensor's range, in its own unit.

    Returns:
        The holds, in the order in which they happened.
    """
    holds = []
    for control_start, control_end in true_stretches(in_control):
        origin = float(level[control_start])
        changes = control_start + 1 + np.flatnonzero(np.diff(setpoint[control_start:control_end]))
        for start, end in pairwise([control_start, *changes.tolist(), control_end]):
            if end - start < SHORTEST_HOLD:
                continue
            target = float(setpoint[start])
            errors = level[start:end] - target
            move = target - origin
            # A schedule may ramp past a hold's setpoint and then come back to it. The level then arrives from the
            # far side, and what looks like an overshoot is only its approach.
            direction = np.sign(target - setpoint[start - 1] if start > control_start else move)
            overshoot = math.nan
            if abs(move) >= _SMALLEST_MOVE * sensor_span and direction == np.sign(move):
                overshoot = float(np.nanmax(direction * errors, initial=0))
            offset = mean_of_known(errors[-min(len(errors) // 3, LONGEST_OFFSET_WINDOW) :])
            holds.append(Hold(start, end - 1, target, move, overshoot, offset))
            origin = target
    return holds


def noise_band(level: Array) -> float:
    """Estimate how far noise alone can put a reading from the level, from readings of shape (cycles,).

    The second differences of a smooth level hold little but noise. For white noise of standard deviation σ, their
    median size is 0.6745·√6·σ.
    """
    sizes = np.abs(np.diff(level[np.isfinite(level)], 2))
    return _NOISE_DEVIATIONS * float(np.median(sizes)) / (0.6745 * math.sqrt(6)) if len(sizes) else 0.0


def settling_times(time: Array, level: Array, setpoint: Array, sensor_span: float) -> list[float]:
    """Return the seconds that the level took to settle, for each hold that follows a move of the setpoint.

    Each time counts from the start of the hold, until the readings stay within 5 % of the move, or within the noise if
    that is wider. It is NaN if they were still outside at the hold's end. Each array has shape (cycles,).
    """
    noise, times = noise_band(level), []
    for hold in find_holds(level, setpoint, np.ones(len(level), dtype=bool), sensor_span):
        if hold.first == 0 or not abs(hold.move) >= _SMALLEST_MOVE * sensor_span:
            continue
        errors = np.abs(level[hold.first : hold.last + 1] - hold.setpoint)
        outside = np.flatnonzero(errors > max(_SETTLING_BAND * abs(hold.move), noise))
        settled = hold.first + (outside[-1] + 1 if len(outside) else 0)
        times.append(float(time[settled] - time[hold.first]) if settled <= hold.last else math.nan)
    return times


def true_stretches(flags: NDArray[np.bool_]) -> list[tuple[int, int]]:
    """Return the start and the end of each unbroken stretch of True, as the bounds of a slice."""
    edges = np.flatnonzero(np.diff(np.concatenate([[False], flags, [False]]))).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
