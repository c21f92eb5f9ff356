"""Looks for a sensor that lost gain while it recorded.

This is the most dangerous fault that a fit can miss. Readings that sink pass for a weaker pump, and an overflow filter
that believes in a weak pump lets the real one fill the tank.

A loss may begin and end in any rows, and a fit of every such period would take far too long. Each period gets a score
test instead. That linearises the model around a fit with no loss, and asks how large a loss over that period would
best explain the remaining errors, if all the other unknowns were adjusted with it.
"""

import math
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from controller.arrays import Array, Indices
from controller.tank.fit_data import FitData
from controller.tank.free_run import FreeRun, ramp
from controller.tank.least_squares import Fit
from controller.tank.parameters import GAIN_LOSS
from controller.tank.sensor_properties import NOISE_PEAK, abrupt_fall

# A loss is tested between every two of these shares of the recording. They are closest together at the start, where a
# loss is hardest to see.
_TESTED_TIMES = np.linspace(0, 1, 21) ** 2
# A loss that is still going on is tested from each of these shares of the recording to its end.
_ONGOING_SINCE = (0, 0.5, 0.8)
# A loss of less than this share of the gain is no danger, and coloured noise may pass for it.
_LEAST_LOSS = 0.04
# If the readings fall by more than this share of their height, a fit with no loss may be too far off to linearise.
_LARGE_FALL = 0.2


class GainLoss(NamedTuple):
    """The values of the unknowns `GAIN_LOSS`: the gain's logarithm falls by `size`, from row `start` to row `end`."""

    size: float
    start: float
    end: float


class ScoreTest(NamedTuple):
    """The result of testing for a loss of gain over one period.

    Attributes:
        loss: The loss over that period that best explains the errors.
        score: The size of that loss, in standard errors.
        shift: The change of the other unknowns that goes with one standard error of loss.
    """

    loss: GainLoss
    score: float
    shift: Array


def tests_of_ongoing_loss(fit: Fit) -> list[ScoreTest]:
    """Test for losses that go on to the end of the recording. While the level only rises, a fit would absorb them."""
    rows = len(fit.run.errors)
    return _score_tests(fit, [(share * rows, rows) for share in _ONGOING_SINCE])


def start_with_likeliest_loss(fit: Fit) -> FreeRun | None:
    """Return a run from which to fit the loss that would explain most, or None if the errors suggest no loss."""
    best = max(_score_tests(fit, _tested_periods(fit.run)), key=lambda test: test.score)
    if not (best.score > 1 and best.loss.size > _LEAST_LOSS):
        return None
    return _run_with_loss(fit.run, fit.run.x + best.score * best.shift, best.loss)


def start_with_later_loss(sound: FreeRun) -> FreeRun:
    """Add the loss that best explains how the readings fall short of a tank that was fitted before any loss."""
    periods = _tested_periods(sound)
    effects = _effects(sound, periods, np.arange(len(sound.errors)))
    explained = np.maximum(effects @ sound.errors, 0)
    squares = (effects**2).sum(axis=1) + sound.problem.outlier**2  # The last term keeps this from being zero.
    best = int(np.argmax(explained**2 / squares))
    return _run_with_loss(sound, sound.x, GainLoss(explained[best] / squares[best], *periods[best]))


def _tested_periods(run: FreeRun) -> list[tuple[float, float]]:
    return list(combinations((_TESTED_TIMES * len(run.errors)).tolist(), 2))


def _effects(run: FreeRun, periods: list[tuple[float, float]], rows: Indices) -> Array:
    """Return the [periods, rows] amounts by which a loss of size 1 over each period would lower the readings."""
    ramps = np.array([ramp(rows, start, end) for start, end in periods])
    return np.asarray(ramps * (run.readings[rows] - run.tank.bottom))


def _run_with_loss(run: FreeRun, x: Array, loss: GainLoss) -> FreeRun:
    space, x = run.problem.space, x.copy()
    x[space.indices(GAIN_LOSS)] = loss
    return run.problem.run(x.clip(space.least, space.most), (*run.free, *GAIN_LOSS))


def _score_tests(fit: Fit, periods: list[tuple[float, float]]) -> list[ScoreTest]:
    run, space = fit.run, fit.run.problem.space
    rows, free = np.flatnonzero(run.problem.data.exact), space.indices(run.free)
    jacobian, errors = run.jacobian[rows], run.errors[rows]
    hessian = jacobian.T @ jacobian + np.diag(fit.variance / space.spread[free] ** 2)

    effects = _effects(run, periods, rows)
    # The other unknowns can make up for a part of each effect. Only the rest of it is evidence of a loss.
    overlaps = effects @ jacobian
    shifts = np.zeros((len(periods), len(run.x)))
    shifts[:, free] = np.linalg.solve(hessian, overlaps.T).T
    squares_left = np.maximum((effects**2).sum(axis=1) - (overlaps * shifts[:, free]).sum(axis=1), fit.variance)
    sizes = (effects @ errors - shifts[:, free] @ (errors @ jacobian)) / squares_left
    standard_errors = np.sqrt(fit.variance / squares_left)
    return [
        ScoreTest(GainLoss(size, *period), size / error, shift * error)
        for period, size, error, shift in zip(periods, sizes.tolist(), standard_errors.tolist(), shifts, strict=True)
    ]


def loss_at_first_large_fall(data: FitData) -> GainLoss | None:
    """Return a rough loss that would explain the readings' first large fall, or None if they have no such fall."""
    heights = data.level - data.zero
    crests = np.maximum.accumulate(heights)
    has_fallen = crests - heights > _LARGE_FALL * crests + 2 * NOISE_PEAK * data.sensor.jitter
    if not has_fallen.any():
        return None
    row = int(has_fallen.argmax())
    crest_row = int(heights[:row].argmax())
    # The guess is that half of the gain is lost, over twice the time that the fall has taken so far.
    return GainLoss(math.log(2), crest_row, 2 * row - crest_row)


def with_loss_undone(data: FitData, loss: GainLoss) -> FitData:
    """Return the data with the rough levels that the sensor would have read without this loss."""
    gain = np.exp(-loss.size * ramp(np.arange(len(data.level)), loss.start, loss.end))
    return replace(data, level=data.zero + (data.level - data.zero) / gain)


def share_lost_abruptly(data: FitData) -> float:
    """Return the share of their height that the readings lost in one fall that no water would make, or 0."""
    rows = np.flatnonzero(np.isfinite(data.high))
    rows = rows[np.diff(data.high[rows], prepend=np.nan) != 0]
    heights = data.high[rows] - data.zero
    after = abrupt_fall(heights, data.sensor.jitter)
    if not after or data.stretch[rows[after]] != data.stretch[rows[after - 1]]:
        return 0.0
    return float(1 - heights[after] / heights[after - 1])
