"""Fits the free unknowns of one model to a recording, with scipy's trust-region least squares.

The fit minimises, within the bounds of the unknowns x,

    Σ huber(e_k)  +  σ² · Σ asinh²((x_i − likely_i) / spread_i)

The e_k are the errors of the free run. Huber's function is e² up to the size of an outlier and grows linearly beyond
it, so that a spike cannot bend the model. The second sum is the prior. It is quadratic near the likely value and grows
only slowly far from it, so that clear evidence overrules it. Its weight σ² is the variance of the errors.

σ² shrinks as the fit improves, but scipy needs a fixed objective. The solver is therefore started again, with the new
σ², whenever that has fallen to a quarter.
"""

from typing import Any

import numpy as np

from controller.arrays import Array
from controller.tank.free_run import FreeRun

# A fit takes at most this many steps, which bounds the time of one that does not converge.
MOST_STEPS = 25
# A fit has converged when a step would lower the cost by less than this many times σ². Every unknown is then within
# about half of a standard error of its best value.
_CONVERGED = 0.3
# A fit gives up on its goal when a full Gauss-Newton step would cover less than the first share of the way to it, or
# when the step that it has just taken covered less than the second.
_PROMISING, _CRAWLING = 0.3, 0.05


@np.errstate(over="ignore", invalid="ignore")  # A tank that is far from the data may overflow the arithmetic.
def solve(start: FreeRun, most_steps: int = MOST_STEPS, goal: float = np.inf) -> FreeRun:
    """Fit the unknowns that are free in `start`, beginning from their values there, and return the best run.

    `goal` is the cost that the caller needs to beat. The fit stops early once that looks out of reach, which makes it
    cheap to try many models.
    """
    from scipy.optimize import least_squares  # This is slow to import, and most commands fit nothing.

    objective = _Objective(start, goal)
    while most_steps > 0 and objective.is_worth_a_step():
        result = least_squares(
            objective.residuals,
            objective.point,
            objective.jacobian,
            bounds=(objective.least, objective.most),
            x_scale="jac",
            loss=objective.loss,
            gtol=None,  # The size of the gradient depends on the sensor's unit.
            max_nfev=1 + 2 * most_steps,  # This allows for one rejected attempt at each step.
            callback=objective.after_step,
        )
        if not objective.must_restart:
            break
        most_steps -= max(result.njev - 1, result.nfev // 2, 1)
        objective = _Objective(objective.best, goal)
    return objective.best


@np.errstate(over="ignore", invalid="ignore")
def information(fit: FreeRun) -> Array:
    """Return the inverse of the covariance of a fit's free unknowns."""
    hessian, _ = _Objective(fit, np.inf).normal_equations()
    return hessian / fit.variance


class _Objective:
    """The functions that scipy calls, for one value of σ². They share each free run, so that none is computed twice.

    A point holds only the free unknowns. The residuals are the errors of the rows, followed by the terms of the prior.
    """

    def __init__(self, start: FreeRun, goal: float) -> None:
        space = start.problem.space
        self._free = free = space.indices(start.free)
        self._likely, self._spread = space.likely[free], space.spread[free]
        self.least, self.most = space.least[free], space.upper_bounds(start.free)[free]
        self.best = self._latest = start
        self.best = self._run_at(self.point)
        self._variance, self._goal = self.best.variance, goal
        self._last_total, self.must_restart = np.inf, False

    @property
    def point(self) -> Array:
        """The best point so far."""
        return np.asarray(self.best.x[self._free].clip(self.least, self.most))

    def _run_at(self, point: Array) -> FreeRun:
        for run in (self.best, self._latest):
            if np.abs(run.x[self._free] - point).max() < 1e-7:  # scipy moves a start slightly off its bounds.
                return run
        x = self.best.x.copy()
        x[self._free] = point
        self._latest = self.best.problem.run(x, self.best.free)
        return self._latest

    def residuals(self, point: Array) -> Array:
        prior = self._variance**0.5 * np.arcsinh((point - self._likely) / self._spread)
        return np.concatenate([self._run_at(point).errors, prior])

    def jacobian(self, point: Array) -> Array:
        # scipy asks for the Jacobian only at a point that it has accepted, so this is the best run so far.
        self.best = run = self._run_at(point)
        # A row that only bounds the level has no error, and so no slope, while the model keeps within that bound.
        of_errors = run.jacobian * (run.problem.data.exact | (run.errors != 0))[:, None]
        if not np.isfinite(np.vdot(of_errors, of_errors)):
            of_errors = np.zeros_like(of_errors)  # After an overflow, only the prior says anything of the unknowns.
        of_prior = np.diag(self._variance**0.5 / np.hypot(self._spread, point - self._likely))
        return np.vstack([of_errors, of_prior])

    def loss(self, squares: Array) -> Array:
        """Return Huber's function of each squared residual, with its first and second derivative by that square.

        scipy's own "huber" would also apply to the prior. Its exact second derivative also gives outliers no
        curvature, which stalls a fit that starts far off. With zero in its place, this is reweighted least squares.
        """
        rows, outlier = len(self.best.errors), self.best.problem.outlier
        weights = np.ones(len(squares))
        weights[:rows] = outlier / np.maximum(np.sqrt(squares[:rows]), outlier)
        return np.array([squares * weights * (2 - weights), weights, np.zeros(len(squares))])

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
        # A small ridge on the unit diagonal ensures that the scaled matrix can be factorised.
        factor = np.linalg.cholesky(hessian / np.outer(scale, scale) + 1e-6 * np.eye(len(scale)))
        target = -np.linalg.solve(factor, gradient / scale)
        bounds = (self.least - self.point) * scale, (self.most - self.point) * scale
        left_over = 2 * lsq_linear(factor.T, target, bounds, method="bvls").cost
        return bool(target @ target - left_over >= self._least_useful_fall(_PROMISING))

    def _least_useful_fall(self, share_of_the_way: float) -> float:
        return max(_CONVERGED * self.best.variance, share_of_the_way * (self.best.cost - self._goal))

    def after_step(self, intermediate_result: Any) -> None:
        """Stop the solver if it has converged, or if σ² is out of date. scipy needs the argument to have this name."""
        total = 2 * intermediate_result.cost
        if self._last_total - total < self._least_useful_fall(_CRAWLING) or not self.is_worth_a_step():
            raise StopIteration
        self._last_total, self.must_restart = total, self.best.variance < self._variance / 4
        if self.must_restart:
            raise StopIteration
