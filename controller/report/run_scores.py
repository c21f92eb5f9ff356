"""How well a run went, in numbers. They rest on the readings, since no record holds the true level."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from controller.arrays import Array
from controller.config.model import Config
from controller.lab.rollout import INPUT_COST
from controller.records.history import Series
from controller.report.thin import stretches

SHORTEST_HOLD = 10  # cycles
LONGEST_TAIL = 60  # cycles at a hold's end that give its offset
_SMALLEST_MOVE = 0.01  # of the sensor's range: an overshoot as a share of less would only measure the noise


@dataclass(frozen=True)
class Hold:
    """A stretch under control with a constant setpoint."""

    start: float
    seconds: float
    setpoint: float
    move: float  # from the hold before, or from the reading when control began
    overshoot: float  # NaN after a move too small to have one
    offset: float

    @property
    def percent(self) -> float:
        return 100 * self.overshoot / abs(self.move) if self.move else math.nan


@dataclass(frozen=True)
class Tracking:
    rms: float
    holds: list[Hold]

    @property
    def offset(self) -> float:
        return self.holds[-1].offset if self.holds else math.nan

    @property
    def worst(self) -> Hold | None:
        return max((h for h in self.holds if not math.isnan(h.percent)), key=lambda h: h.percent, default=None)


def mean(values: Array) -> float:
    known = values[np.isfinite(values)]
    return float(known.mean()) if len(known) else math.nan


def spread(values: Array) -> list[float]:
    """The median, the 99th percentile and the greatest."""
    known = values[np.isfinite(values)]
    return list(np.percentile(known, [50, 99, 100])) if len(known) else [math.nan] * 3


def under_control(series: Series) -> NDArray[np.bool_]:
    return np.array([mode in ("auto", "fallback", "warmup") for mode in series.mode], dtype=bool)


def cost(config: Config, series: Series) -> float:
    """The paper's Σ (y − r)² + 10⁻⁵u², over every cycle."""
    levels = series.levels[:, [list(config.sensors).index(name) for name in config.controlled]]
    return float(np.nansum((levels - series.references) ** 2) + INPUT_COST * np.nansum(series.written**2))


def movement(written: Array) -> float:
    """Mean |Δu| per cycle."""
    return mean(np.abs(np.diff(written)))


def tracking(config: Config, series: Series, name: str) -> Tracking:
    level = series.levels[:, list(config.sensors).index(name)]
    reference, active = series.references[:, config.controlled.index(name)], under_control(series)
    error, smallest, holds = level - reference, _SMALLEST_MOVE * np.ptp(config.sensors[name].range), []
    for first, last in stretches(active):
        origin = mean(level[first : first + 1])
        changes = first + 1 + np.flatnonzero(np.diff(reference[first:last]))
        for start, end in pairwise([first, *changes.tolist(), last]):
            if end - start < SHORTEST_HOLD:
                continue
            setpoint, held = float(reference[start]), error[start:end]
            # A schedule may ramp past its next hold and come back, so the side is the one that it came from last.
            move = setpoint - origin
            came = np.sign(setpoint - reference[start - 1] if start > first else move)
            moved = abs(move) >= smallest and came == np.sign(move)
            overshoot = float(np.nanmax(came * held, initial=0)) if moved else math.nan
            offset = mean(held[-min(len(held) // 3, LONGEST_TAIL) :])
            seconds = series.time[end - 1] - series.time[start] + config.rig.sample_time
            holds.append(Hold(series.time[start], seconds, setpoint, move, overshoot, offset))
            origin = setpoint
    return Tracking(math.sqrt(mean(error[active] ** 2)), holds)
