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
from numpy.lib.stride_tricks import sliding_window_view

from controller.arrays import Array
from controller.tank.fit_data import FitData
from controller.tank.free_run import FreeRun, ramp
from controller.tank.parameters import GAIN_LOSS
from controller.tank.sensor_properties import NOISE_PEAK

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


def tests_of_ongoing_loss(fit: FreeRun) -> list[ScoreTest]:
    """Test for early and late losses that go on to the end. While the level only rises, a fit would absorb them."""
    rows = len(fit.errors)
    return _score_tests(fit, [(share * rows, rows) for share in (0, 0.5, 0.8)])


def start_with_likeliest_loss(fit: FreeRun) -> FreeRun | None:
    """Return a run from which to fit the loss that would explain most, or None if the errors suggest no loss."""
    # The periods' first and last rows are closest together at the start, where a loss is hard to see.
    periods = list(combinations((np.linspace(0, 1, 21) ** 2 * len(fit.errors)).tolist(), 2))
    best = max(_score_tests(fit, periods), key=lambda test: test.score)
    if not (best.score > 1 and best.loss.size > _LEAST_LOSS):
        return None
    space, x = fit.problem.space, fit.x + best.score * best.shift
    x[space.indices(GAIN_LOSS)] = best.loss
    return fit.problem.run(x.clip(space.least, space.most), (*fit.free, *GAIN_LOSS))


def _score_tests(fit: FreeRun, periods: list[tuple[float, float]]) -> list[ScoreTest]:
    rows, free = np.flatnonzero(fit.problem.data.exact), fit.problem.space.indices(fit.free)
    jacobian, errors = fit.jacobian[rows], fit.errors[rows]
    hessian = jacobian.T @ jacobian + np.diag(fit.variance / fit.problem.space.spread[free] ** 2)

    # These are the [periods, rows] amounts by which a loss of size 1 over each period would lower the readings.
    effects = np.array([ramp(rows, *period) for period in periods]) * (fit.readings[rows] - fit.tank.bottom)
    # The other unknowns can make up for a part of each effect. Only the rest of it is evidence of a loss.
    overlaps = effects @ jacobian
    shifts = np.zeros((len(periods), len(fit.x)))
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


def abrupt_fall(heights: Array, jitter: float) -> int:
    """Return the index just after the largest lasting fall that no water would make, or 0 if there is none.

    Args:
        heights: The readings above that of an empty tank, with repeated values left out.
        jitter: The standard deviation of their white noise.
    """
    if len(heights) < 5:
        return 0
    noise = NOISE_PEAK * jitter
    # A median of three removes a spike, and leaves a lasting fall as it is.
    all_falls = -np.diff(np.median(sliding_window_view(heights, 3), axis=1))
    largest_earlier_steps = np.maximum.accumulate(np.abs(all_falls[:-2]))
    falls, next_falls = all_falls[1:-1], all_falls[2:]
    before, after = heights[2:-3], heights[3:-2]
    # Water cannot start and stop so quickly that one fall is twice any earlier step and twice the next.
    is_abrupt = falls > 2 * np.maximum(largest_earlier_steps, next_falls).clip(noise)
    # A fall that ends at an empty tank's reading may be the edge of a blind zone.
    is_abrupt &= (before > after) & (after > noise)
    if not is_abrupt.any():
        return 0
    return int(np.where(is_abrupt, falls, 0).argmax()) + 3  # `after` begins at index 3 of the heights.
