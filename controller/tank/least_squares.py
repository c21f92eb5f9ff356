"""Fits the free unknowns of one model to a recording, with scipy's trust-region least squares.

The fit minimises, within the bounds of the unknowns x,

    Σ huber(e_k)  +  σ² · Σ asinh²((x_i − likely_i) / spread_i)

The e_k are the errors of the free run. Huber's function is e² up to the size of an outlier and grows linearly beyond
it, so that a spike cannot bend the model. The second sum is the prior. It is quadratic near the likely value and grows
only slowly far from it, so that clear evidence overrules it. Its weight σ² is the variance of the errors.

σ² shrinks as the fit improves, but scipy needs a fixed objective. The solver is therefore started again, with the new
σ², whenever that has fallen far.
"""

from typing import Any, NamedTuple

import numpy as np

from controller.arrays import Array
from controller.tank.free_run import FreeRun

# A fit takes at most this many steps, which bounds the time of one that does not converge.
MOST_STEPS = 25
# A fit has converged when a step would lower the cost by less than this many times σ². Every unknown is then within
# about half of a standard error of its best value.
_CONVERGED = 0.3
# A fit gives up on its goal when a full Gauss-Newton step would cover less than this share of the way to it.
_PROMISING = 0.3
# It also gives up when the step that it has just taken covered less than this share of the way that is left.
_CRAWLING = 0.05
# The solver is started again when σ² has fallen to this share of the value in its objective.
_REWEIGH_AT = 0.25
# The errors are summed in this many blocks, to measure how far they are from being independent.
_BLOCKS = 25
# σ is at least this share of the readings' span. No model is trusted further than that, even on data with no noise.
_LEAST_SIGMA = 1e-4
# Two points whose unknowns differ by less than this share one free run. scipy moves a start slightly off its bounds.
_SAME_POINT = 1e-7
# This is added to the unit diagonal of the scaled normal equations, so that they can always be factorised.
_RIDGE = 1e-6


class Fit(NamedTuple):
    """The result of fitting one model.

    Attributes:
        run: The free run at the best values of the unknowns.
        cost: The sum Σ huber(e_k), without the prior.
        variance: The variance σ² of independent errors that would leave the unknowns as uncertain as the real ones do.
        information: [free unknowns, free unknowns] The inverse of their covariance.
    """

    run: FreeRun
    cost: float
    variance: float
    information: Array


@np.errstate(over="ignore", invalid="ignore")  # A tank that is far from the data may overflow the arithmetic.
def solve(start: FreeRun, most_steps: int = MOST_STEPS, goal: float = np.inf) -> Fit:
    """Fit the unknowns that are free in `start`, beginning from their values there.

    Args:
        start: The run to begin from.
        most_steps: The number of steps after which the fit stops, whether or not it has converged.
        goal: The cost that the caller needs to beat. The fit stops early once that looks out of reach, which makes it
            cheap to try many models.
    """
    from scipy.optimize import least_squares  # This is slow to import, and most commands fit nothing.

    objective = _Objective(start, goal)
    steps_left = most_steps
    while steps_left > 0 and objective.is_worth_a_step():
        result = least_squares(
            objective.residuals,
            objective.point,
            objective.jacobian,
            bounds=(objective.least, objective.most),
            x_scale="jac",
            loss=objective.loss,
            gtol=None,  # The size of the gradient depends on the sensor's unit.
            max_nfev=1 + 2 * steps_left,  # This allows for one rejected attempt at each step.
            callback=objective.after_step,
        )
        steps_left -= max(result.njev - 1, result.nfev // 2, 1)
        if not objective.must_restart():
            break
    objective.reweigh()
    hessian, _ = objective.normal_equations()
    return Fit(objective.best, _cost(objective.best), objective.variance, hessian / objective.variance)


class _Objective:
    """The functions that scipy calls. They share each free run, so that none is computed twice.

    A point holds only the free unknowns. The residuals are the errors of the rows, followed by the terms of the prior.
    """

    def __init__(self, start: FreeRun, goal: float) -> None:
        self._problem, self._goal = start.problem, goal
        space = start.problem.space
        self._free = free = space.indices(start.free)
        self._likely, self._spread = space.likely[free], space.spread[free]
        self.least, self.most = space.least[free], space.upper_bounds(start.free)[free]
        self.best = self._latest = start
        self.best = self._run_at(start.x[free].clip(self.least, self.most))
        self.reweigh()

    @property
    def point(self) -> Array:
        """The best point so far."""
        return np.asarray(self.best.x[self._free])

    def reweigh(self) -> None:
        """Give the prior the weight that the best run's errors call for."""
        self.variance = _variance(self.best)
        self._total_before = np.inf
        self._finished = False

    def _run_at(self, point: Array) -> FreeRun:
        for run in (self.best, self._latest):
            if np.abs(run.x[self._free] - point).max() < _SAME_POINT:
                return run
        x = self.best.x.copy()
        x[self._free] = point
        self._latest = self._problem.run(x, self.best.free)
        return self._latest

    def residuals(self, point: Array) -> Array:
        prior = self.variance**0.5 * np.arcsinh((point - self._likely) / self._spread)
        return np.concatenate([self._run_at(point).errors, prior])

    def jacobian(self, point: Array) -> Array:
        # scipy asks for the Jacobian only at a point that it has accepted, so this is the best run so far.
        self.best = run = self._run_at(point)
        # A row that only bounds the level has no error, and so no slope, while the model keeps within that bound.
        of_errors = run.jacobian * (self._problem.data.exact | (run.errors != 0))[:, None]
        if not np.isfinite(np.vdot(of_errors, of_errors)):
            of_errors = np.zeros_like(of_errors)  # After an overflow, only the prior says anything of the unknowns.
        of_prior = np.diag(self.variance**0.5 / np.hypot(self._spread, point - self._likely))
        return np.vstack([of_errors, of_prior])

    def loss(self, squares: Array) -> Array:
        """Return Huber's function of each squared residual, with its first and second derivative by that square.

        scipy's own "huber" would also apply to the prior. Its exact second derivative also gives outliers no
        curvature, which stalls a fit that starts far off. With zero in its place, this is reweighted least squares.
        """
        rows, outlier = len(self.best.errors), self._problem.outlier
        sizes = np.sqrt(squares)
        weights = np.ones(len(sizes))
        weights[:rows] = outlier / np.maximum(sizes[:rows], outlier)
        return np.array([squares * weights * (2 - weights), weights, np.zeros(len(sizes))])

    def normal_equations(self) -> tuple[Array, Array]:
        """Return the Gauss-Newton matrix JᵀWJ and the gradient JᵀWr at the best point, where W holds the weights."""
        jacobian, residuals = self.jacobian(self.point), self.residuals(self.point)
        weighted = jacobian.T * self.loss(residuals**2)[1]
        return weighted @ jacobian, weighted @ residuals

    def is_worth_a_step(self) -> bool:
        """Whether the linearised problem promises enough of a fall in cost, within the bounds. This needs no run."""
        from scipy.optimize import lsq_linear

        hessian, gradient = self.normal_equations()
        scale = np.sqrt(np.diag(hessian))
        factor = np.linalg.cholesky(hessian / np.outer(scale, scale) + _RIDGE * np.eye(len(scale)))
        target = -np.linalg.solve(factor, gradient / scale)
        bounds = (self.least - self.point) * scale, (self.most - self.point) * scale
        left_over = 2 * lsq_linear(factor.T, target, bounds, method="bvls").cost
        return bool(target @ target - left_over >= self._least_useful_fall(_PROMISING))

    def _least_useful_fall(self, share_of_the_way: float) -> float:
        return max(_CONVERGED * _variance(self.best), share_of_the_way * (_cost(self.best) - self._goal))

    def after_step(self, intermediate_result: Any) -> None:
        """Stop the solver if it has converged, or if σ² is out of date. scipy needs the argument to have this name."""
        total = 2 * intermediate_result.cost
        fall, self._total_before = self._total_before - total, total
        self._finished = fall < self._least_useful_fall(_CRAWLING) or not self.is_worth_a_step()
        if self._finished or self._is_variance_outdated():
            raise StopIteration

    def _is_variance_outdated(self) -> bool:
        return _variance(self.best) < _REWEIGH_AT * self.variance

    def must_restart(self) -> bool:
        """Whether the solver stopped only because σ² is out of date. If so, this brings σ² up to date."""
        if self._finished or not self._is_variance_outdated():
            return False
        self.reweigh()
        return True


def _cost(run: FreeRun) -> float:
    clipped = run.errors.clip(-run.problem.outlier, run.problem.outlier)
    return float(clipped @ (2 * run.errors - clipped))


def _variance(run: FreeRun) -> float:
    """Estimate σ² from sums over blocks of rows, so that errors which persist count for more than white noise does."""
    data, outlier = run.problem.data, run.problem.outlier
    errors = run.errors[data.exact].clip(-outlier, outlier)
    sums = np.add.reduceat(errors, np.arange(0, len(errors), len(errors) // _BLOCKS + 1))
    return float(max(sums @ sums / len(errors), errors @ errors / len(errors), (_LEAST_SIGMA * data.span) ** 2))
