"""Solves the small dense quadratic program in which every preset's step ends. The solver is OSQP."""

import math
from collections.abc import Iterator
from functools import cache

import numpy as np
import osqp
from scipy import sparse
from scipy.linalg.lapack import dposv, dtrtri
from scipy.optimize import nnls

from controller.arrays import Array, clip
from controller.dpc.errors import SolveError
from controller.dpc.interrupt import PassOnInterrupt

# A point of OSQP's iteration is its variables, and the multipliers of its limits.
_Point = tuple[Array, Array]
_Status = osqp.SolverStatus
_SOLVED, _SIGINT = int(_Status.OSQP_SOLVED), int(_Status.OSQP_SIGINT)
_INFEASIBLE = (_Status.OSQP_PRIMAL_INFEASIBLE, _Status.OSQP_PRIMAL_INFEASIBLE_INACCURATE)
_INFINITY = 1e30  # OSQP takes a limit beyond this as absent.
_NO_TIME_LIMIT = 1e10  # OSQP's time limit cannot be switched off, so it is set to this many seconds.
_TOLERANCE = 1e-9  # OSQP's tolerance is this share of the distance from the unconstrained optimum to the limits.
# A restart runs OSQP again, from the point that `_better_start` finds.
_RESTART_TOLERANCE = 1e-6  # A restart is exact but for rounding, which nearly parallel limits magnify.
_BOUND_TOLERANCE = 1e-6  # A result that misses a bound by this share of its own length is solved again.
_PERTURBATION = 1e-9  # Limits that meet in one point are moved apart by up to this much.
_INFEASIBLE_RESIDUAL = 1e-8  # The limits contradict each other if the least-squares residual is below this.
_PIVOTS_PER_LIMIT = 30  # The least-squares solver gives up after this many iterations for each limit.
_RHO = 1.0  # This step size of OSQP suits limits whose rows have length 1.
_ITERATIONS = 150  # After this many iterations of OSQP, a restart from a better point is quicker than going on.
_SETTINGS = {
    "verbose": False,
    "polishing": False,  # Polishing prints to standard output.
    "scaling": 0,  # The problem arrives scaled, and OSQP's own scaling would depend on earlier problems.
    "rho": _RHO,
    "alpha": 1.4,  # These problems converge in fewer iterations than with the default relaxation of 1.6.
    "rho_is_vec": False,
    "adaptive_rho_interval": 25,  # This counts iterations, since an interval by the clock would spoil replay.
    "check_termination": 5,
    "check_dualgap": False,
    "eps_prim_inf": 1e-9,
    "max_iter": _ITERATIONS,
}


class DenseQP:
    """Minimises ½xᵀPx + qᵀx subject to lower ≤ x ≤ upper and low ≤ Ax ≤ high.

    A result depends on its problem alone, bit for bit. It lies within `lower` and `upper` exactly, and a saturated
    variable equals its bound. Limits may be infinite. Only one thread may solve at a time.

    Let P = LLᵀ, and x₀ be the unconstrained optimum. OSQP gets the problem in z = Lᵀ(x − x₀), where it is to find the
    shortest z within limits whose rows have length 1. One tolerance and one step size then suit all units and weights.
    OSQP is set up once for each shape of A, and after that only updated.
    """

    def __init__(self) -> None:
        self._solvers = cache(_ShortestVector)

    def __reduce__(self) -> tuple[type["DenseQP"], tuple[()]]:
        """OSQP's solver cannot be pickled. It carries nothing from one solve to the next, so a new one will do."""
        return DenseQP, ()

    def solve(
        self,
        p: Array,
        q: Array,
        lower: Array,
        upper: Array,
        a: Array,
        low: Array,
        high: Array,
        *,
        time_limit: float | None = None,
    ) -> Array:
        """Return the optimal x. Raises SolveError if there is none, or if it is not found in time.

        Args:
            p: (size, size). The matrix P, which must be positive definite.
            q: (size,). The linear cost.
            lower: (size,). The lower bounds on x. `upper` holds the upper ones.
            a: (rows, size). The matrix A, which may have no rows.
            low: (rows,). The lower limits on Ax. `high` holds the upper ones.
            time_limit: The seconds that OSQP may take.
        """
        solver = self._solvers(*a.shape)
        # LAPACK is called directly, for speed: dposv gives L and x₀, and dtrtri gives L⁻¹. Their 1 means "lower".
        factor, unconstrained, failed = dposv(p, -q, 1)
        if failed:
            raise SolveError("the problem is not strictly convex, or holds values that are not finite")
        inverse = dtrtri(factor, 1)[0] * solver.triangle
        # The bounds and the rows of A become one list of limits, whose values at x₀ are `at_optimum`.
        normals, at_optimum, bottom, top = inverse, unconstrained, lower, upper
        if len(a):
            normals = np.concatenate([inverse, inverse.dot(a.T)], axis=1)
            at_optimum = np.concatenate([unconstrained, a.dot(unconstrained)])
            bottom, top = np.concatenate([lower, low]), np.concatenate([upper, high])
        # OSQP accepts NaN in silence. It also ignores limits in the wrong order, and then solves the previous problem.
        if not math.isfinite(at_optimum.dot(at_optimum)):
            raise SolveError("the problem holds values that are not finite")
        if np.count_nonzero(bottom <= top) < len(at_optimum):
            raise SolveError("a lower limit is above its upper limit, or is not a number")

        # Each limit is rewritten in z, with a normal of length 1.
        lengths = np.sqrt(np.vecdot(normals.T, normals.T))
        lengths[lengths == 0] = 1.0
        bottom, top = (bottom - at_optimum) / lengths, (top - at_optimum) / lengths
        # The unit of z is the distance to the limit that x₀ breaks most. If it breaks none, any unit will do.
        unit = max(bottom.item(bottom.argmax()), -top.item(top.argmin()), 0.0) or 1.0
        if not unit < math.inf:
            raise SolveError("no plan keeps within the limits")
        seconds = _NO_TIME_LIMIT if time_limit is None else time_limit
        for z, multipliers in solver.solutions(normals / lengths, bottom / unit, top / unit, seconds):
            found = unconstrained + unit * z.dot(inverse)
            x = clip(found, lower, upper)
            if not np.count_nonzero(multipliers):
                break
            # OSQP stops a little to either side of a bound. The bound is active if its multiplier pushes x past it.
            pushed = found + unit * (lengths * multipliers)[: len(x)]
            np.putmask(x, pushed < lower, lower)
            np.putmask(x, pushed > upper, upper)
            # Where x₀ is very far off, OSQP's tolerance is wide in x, and the result then misses its bounds.
            miss, length = found - x, x.dot(x)
            if miss.dot(miss) <= _BOUND_TOLERANCE**2 * length or not length:
                break
        return x


class _ShortestVector:
    """OSQP, set up to find the shortest z of `size` entries, under a limit for each entry and `rows` further ones."""

    def __init__(self, rows: int, size: int) -> None:
        self._origin = np.zeros(size), np.zeros(size + rows)
        # Each limit has a column here. Those of the bounds form a triangle, which halves OSQP's work on them.
        self.triangle = np.tri(size)
        pattern = np.hstack([self.triangle, np.ones((size, rows))])
        self._entries = np.flatnonzero(pattern)
        self._solver = osqp.OSQP(algebra="builtin")
        self._solver.constant = cache(osqp.constant)  # Each update would otherwise look OSQP's infinity up twice.
        identity, ones = sparse.csc_matrix(np.eye(size)), np.ones(size + rows)
        self._solver.setup(identity, np.zeros(size), sparse.csc_matrix(pattern.T), -ones, ones, **_SETTINGS)
        # Changing OSQP's tolerance and time limit is slow, so the pair that it holds is remembered.
        self._stopping: tuple[float, float] | None = None

    def solutions(self, normals: Array, bottom: Array, top: Array, seconds: float) -> Iterator[_Point]:
        """Yield OSQP's solution from z = 0, if it gets there soon, and then its solution from a better start."""
        self._solver.update(l=bottom, u=top, Ax=normals.take(self._entries))
        found, seconds = self._run(self._origin, _TOLERANCE, seconds)
        if found is not None:
            yield found
        # The better start can go astray where more limits meet than there are variables, as when a ramp at the rate
        # limit ends exactly on a bound. Widening each limit by a different amount parts them.
        for perturbation in (0.0, _PERTURBATION):
            found, seconds = self._run(_better_start(normals, bottom, top, perturbation), _RESTART_TOLERANCE, seconds)
            if found is not None:
                yield found
                return
        raise SolveError("OSQP found no plan within its iterations")

    def _run(self, start: _Point, tolerance: float, seconds: float) -> tuple[_Point | None, float]:
        """Run OSQP from `start`. Return its solution, or None if it has not converged, and the seconds left."""
        solver = self._solver
        if not seconds > 0:
            raise SolveError("the solve ran out of time")
        if self._stopping != (tolerance, seconds):
            solver.update_settings(eps_abs=tolerance, eps_rel=tolerance, time_limit=seconds)
            self._stopping = tolerance, seconds
        solver.warm_start(*start)
        with PassOnInterrupt():
            result = solver.solve(raise_error=False)
            if result.info.rho_updates:
                solver.update_settings(rho=_RHO)
        status = result.info.status_val
        if status == _SIGINT:
            raise SolveError("the solve was interrupted")
        if status != _SOLVED and result.info.iter < _ITERATIONS and status not in _INFEASIBLE:
            raise SolveError("the solve ran out of time")
        return (result.x, result.y) if status == _SOLVED else None, seconds - result.info.solve_time


def _better_start(normals: Array, bottom: Array, top: Array, perturbation: float) -> _Point:
    """Return a better start for OSQP, whose iteration crawls where nearly parallel limits bind together.

    A rate limit beside an output limit does that, and OSQP can then need more than 10,000 iterations from z = 0.
    """
    count = len(bottom)
    offsets = np.concatenate([bottom, -top])
    finite = offsets > -_INFINITY
    offsets -= np.linspace(0, perturbation, 2 * count)
    pushes = np.zeros(2 * count)
    pushes[finite] = least_distance(np.hstack([normals, -normals])[:, finite], offsets[finite])
    multipliers = pushes[count:] - pushes[:count]
    return -normals @ multipliers, multipliers


def least_distance(normals: Array, offsets: Array) -> Array:
    """Return the multipliers λ ≥ 0 for which z = normals·λ is the shortest vector with normalsᵀz ≥ offsets.

    That problem's dual is one of non-negative least squares (Lawson and Hanson). The offsets must be scaled so that z
    is not much longer than 1. Raises SolveError if there is no such z.
    """
    if not len(offsets):  # SciPy's solver cannot take an empty matrix.
        return offsets
    system = np.concatenate([normals, offsets[None]])
    target = np.zeros(len(system))
    target[-1] = 1.0
    try:
        solution, residual = nnls(system, target, maxiter=_PIVOTS_PER_LIMIT * len(offsets))
    except RuntimeError:
        raise SolveError("the solver found no plan within its iterations") from None
    if residual < _INFEASIBLE_RESIDUAL:
        raise SolveError("no plan keeps within the limits")
    return np.asarray(solution / residual**2)
