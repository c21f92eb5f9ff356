"""Levenberg-Marquardt on the free-run error, with bounds, priors and Huber's loss.

scipy's `least_squares` cannot weigh the priors anew at each iteration, as the model's errors shrink.
"""

from typing import NamedTuple

import numpy as np

from controller.arrays import Array
from controller.tank.free_run import FreeRun, Run

_BLOCKS = 25  # errors are summed in so many blocks, to see how far they are from independent
_FINEST = 1e-4  # of the span: no model is trusted further, though the data has no noise
_CONVERGED = 0.1  # of `variance`: the gain for which one more step is not taken
_PROMISING = 0.15  # of the way to a goal: a step that goes less far will not be followed by enough of them
_DAMPINGS = (1e-6, 1e-4, 1e-2, 1.0, 100.0)
_ITERATIONS = 25  # bounds the time of a fit that does not converge


class Solution(NamedTuple):
    run: Run
    cost: float  # without the priors
    variance: float  # of independent errors that would leave the parameters as uncertain as the real ones do
    information: Array  # the inverse of the free parameters' covariance


@np.errstate(over="ignore", invalid="ignore")
def solve(problem: FreeRun, run: Run, iterations: int = _ITERATIONS, goal: float = np.inf) -> Solution:
    """Gives up once a step would go only a small part of the way to a cost of `goal`."""
    record, parameters = problem.record, problem.parameters
    free = parameters.indices(run.free)
    highest = parameters.most_of(problem.signs, run.free)
    likely, spread, least, most = (v[free] for v in (parameters.likely, parameters.spread, parameters.least, highest))
    if (run.x > highest).any():
        run = problem.run(np.minimum(run.x, highest), run.free)
    outlier, exact = problem.outlier, record.low == record.high

    def cost(errors: Array) -> float:
        clipped = errors.clip(-outlier, outlier)
        return float(clipped @ (2 * errors - clipped))

    def variance_of(errors: Array) -> float:
        errors = errors[exact].clip(-outlier, outlier)
        sums = np.add.reduceat(errors, np.arange(0, len(errors), len(errors) // _BLOCKS + 1))
        return float(max(sums @ sums / len(errors), np.mean(errors**2), (_FINEST * record.span) ** 2))

    damping = 0
    for _ in range(iterations):
        variance, x, jacobian = variance_of(run.errors), run.x[free], problem.jacobian(run)
        weighted = jacobian.T * ((exact | (run.errors != 0)) * outlier / np.maximum(np.abs(run.errors), outlier))
        belief = variance / (spread**2 + (x - likely) ** 2)  # heavy tails, so that plain evidence overrules a prior
        normal, slope = weighted @ jacobian + np.diag(belief), weighted @ run.errors + belief * (x - likely)
        if not np.isfinite(normal).all():
            # The sensitivities of a tank that is far from the data can overflow. Then only the priors are known.
            normal = np.diag(belief)
            break
        step = _bounded(normal, slope, least - x, most - x, _DAMPINGS[0])
        worth = max(_CONVERGED * variance, _PROMISING * (cost(run.errors) - goal))
        if not -step @ (2 * slope + normal @ step) >= worth:
            break
        before = cost(run.errors) + belief @ (x - likely) ** 2
        for damping in range(max(damping - 1, 0), len(_DAMPINGS)):  # noqa: B020
            moved = run.x.copy()
            moved[free] += _bounded(normal, slope, least - x, most - x, _DAMPINGS[damping])
            trial = problem.run(moved.clip(parameters.least, highest), run.free)
            if (gain := before - cost(trial.errors) - belief @ (moved[free] - likely) ** 2) > 0:
                run = trial
                break
        if not gain > worth:
            break
    return Solution(run, cost(run.errors), variance_of(run.errors), normal / variance)


def _bounded(normal: Array, slope: Array, least: Array, most: Array, damping: float) -> Array:
    """The parameter that would pass its bound first is held there, and the others are solved for again."""
    normal = normal + damping * np.diag(np.diag(normal))
    step, loose = np.zeros(len(slope)), np.where(slope > 0, least, most) != 0
    while True:
        step[loose] = np.linalg.solve(normal[loose][:, loose], -(slope + normal @ (step * ~loose))[loose])
        allowed = step.clip(least, most)
        if not len(outside := np.flatnonzero(np.abs(step - allowed) > 0)):
            return step
        first = outside[np.argmin(allowed[outside] / step[outside])]
        step[first], loose[first] = allowed[first], False
