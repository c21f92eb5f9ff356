"""Looks for a sensor that lost gain while it recorded.

This is the most dangerous fault that a fit can miss. Readings that sink pass for a weaker pump, and an overflow filter
that believes in a weak pump lets the real one fill the tank.

A loss may begin and end in any rows, and a fit of every such period would take far too long. Each period gets a score
test instead. That linearises the model around a fit with no loss, and asks how large a loss over that period would
best explain the remaining errors, if all the other unknowns were adjusted with it.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from controller.arrays import Array
from controller.tank.free_run import FreeRun, ramp
from controller.tank.parameters import GAIN_LOSS

# A loss of less than this share of the gain is no danger, and coloured noise may pass for it.
_LEAST_LOSS = 0.04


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
