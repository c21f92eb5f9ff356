"""A small dense quadratic program on OSQP, set up once and then updated."""

import math
from collections.abc import Iterator
from typing import cast

import numpy as np
import osqp
from scipy import sparse
from scipy.linalg.lapack import dgesv, dposv, dtrtri
from scipy.optimize import nnls

from controller.arrays import Array, clip
from controller.dpc.errors import SolveError
from controller.dpc.interrupt import PassOnInterrupt

_Status = osqp.SolverStatus
_SOLVED, _SIGINT = int(_Status.OSQP_SOLVED), int(_Status.OSQP_SIGINT)
_INFEASIBLE = (_Status.OSQP_PRIMAL_INFEASIBLE, _Status.OSQP_PRIMAL_INFEASIBLE_INACCURATE)
_FAR = 1e30  # OSQP's infinity
_NO_LIMIT = 1e10  # seconds
_TOLERANCE = 1e-9  # of the distance from the free optimum to the limits
_SECOND_TOLERANCE = 1e-6  # the second start is exact but for rounding, which nearly parallel limits magnify
_OVERSTEP = 1e-6  # of the plan's size: a result further than this beyond a limit is solved again
_HAIR = 1e-9  # parts limits that meet in one point
_NO_ROOM = 1e-8  # the active-set residual below which the limits contradict each other
_PIVOTS = 10  # of the active-set method, per limit
_GUESSES = 8  # of the bounds that bind; it takes about as long as OSQP does
_RHO = 1.0  # OSQP's step size, for limits of length 1
_ITERATIONS = 150  # beyond these, a second start is quicker
_SETTINGS = {
    "verbose": False,
    "polishing": False,  # it prints to standard output
    "scaling": 0,  # the problem arrives scaled, and OSQP's scaling would remember earlier ones
    "rho": _RHO,
    "rho_is_vec": False,
    "adaptive_rho_interval": 25,  # by count, never by the clock
    "check_termination": 5,
    "check_dualgap": False,
    "eps_prim_inf": 1e-9,
    "max_iter": _ITERATIONS,
}


class DenseQP:
    """min ½xᵀPx + qᵀx, with lower ≤ x ≤ upper and `rows` more limits low ≤ Ax ≤ high. P is positive definite.

    A result depends on its problem alone, bit for bit, and lies within `lower` and `upper` exactly.
    Limits may be infinite. Only one thread may solve at a time.

    Let P = LLᵀ, and x₀ be the optimum without limits. It is the result if it keeps them, or if holding some variables
    at their bounds does. Otherwise OSQP gets the problem in z = Lᵀ(x − x₀): the shortest z within limits whose rows
    have length 1. One tolerance and one step size then suit every choice of units and weights.
    """

    def __init__(self, size: int, rows: int = 0) -> None:
        self._size, self._rows = size, rows
        count = size + rows
        self._zeros = np.zeros(size), np.zeros(count)
        self._triangle, self._identity = np.tri(size), np.eye(size)
        self._solver = osqp.OSQP(algebra="builtin")
        # Ones, since a zero would drop out of the pattern that every update must follow.
        pattern = sparse.csc_matrix(np.ones((count, size)))
        identity = sparse.csc_matrix(self._identity)
        self._solver.setup(identity, np.zeros(size), pattern, -np.ones(count), np.ones(count), **_SETTINGS)

    def __reduce__(self) -> tuple[type["DenseQP"], tuple[int, int]]:
        return DenseQP, (self._size, self._rows)

    def solve(
        self,
        p: Array,
        q: Array,
        lower: Array,
        upper: Array,
        a: Array | None = None,
        low: Array | None = None,
        high: Array | None = None,
        *,
        time_limit: float | None = None,
    ) -> Array:
        """The optimal x, or SolveError. `time_limit` is in seconds."""
        size, rows = self._size, self._rows
        if not (p.shape == (size, size) and q.shape == lower.shape == upper.shape == (size,)):
            raise ValueError(f"the problem was set up for {size} variables")
        factor, free, failed = dposv(p, -q, 1)
        if failed:
            raise SolveError("the problem is not strictly convex, or holds values that are not finite")
        at, bottom, top = free, lower, upper
        if rows or a is not None:
            if a is None or low is None or high is None or a.shape != (rows, size) or {len(low), len(high)} != {rows}:
                raise ValueError(f"the problem was set up for {rows} rows of limits")
            at = np.concatenate([free, a.dot(free)])
            bottom, top = np.concatenate([lower, low]), np.concatenate([upper, high])
        # OSQP would take NaN in silence. A sum carries any NaN or infinity.
        if not math.isfinite(at.dot(at)):
            raise SolveError("the problem holds values that are not finite")
        if np.count_nonzero((bottom <= at) & (at <= top)) == len(at):
            return cast(Array, free)
        nearest = clip(at, bottom, top)
        if np.count_nonzero(bottom > top) or not math.isfinite(nearest.dot(nearest)):
            raise SolveError("a lower limit is above its upper limit, or is not a number")
        if (boxed := self._saturated(p, q, lower, upper, free, nearest[:size])) is not None and (
            a is None or np.all((bottom[size:] <= a.dot(boxed)) & (a.dot(boxed) <= top[size:]))
        ):
            return boxed

        inverse = dtrtri(factor, 1)[0] * self._triangle
        normals = inverse if a is None else np.concatenate([inverse, inverse.dot(a.T)], axis=1)  # a column per limit
        lengths = np.sqrt(np.einsum("ij,ij->j", normals, normals))
        lengths[lengths == 0] = 1.0
        bottom, top = (bottom - at) / lengths, (top - at) / lengths
        unit = max(bottom.max(), -top.min())
        if not 0 < unit < math.inf:
            raise SolveError("the problem's numbers are too far apart in size")
        limits = normals / lengths, np.maximum(bottom / unit, -_FAR), np.minimum(top / unit, _FAR)
        for z in self._attempts(*limits, _NO_LIMIT if time_limit is None else time_limit):
            found = free + unit * z.dot(inverse)
            x = clip(found, lower, upper)
            # Where x₀ is very far off, OSQP's tolerance is wide in x, and shows as a step over a limit.
            if np.abs(found - x).max() <= _OVERSTEP * np.abs(x).max():
                break
        return x

    def _saturated(self, p: Array, q: Array, lower: Array, upper: Array, pushed: Array, x: Array) -> Array | None:
        """The exact optimum within the bounds alone, by the primal-dual active-set method, unless that cycles.

        `x` is `pushed` within the bounds. A variable that is pushed past one is held there, and in its place the
        unknown is how far the cost's slope pushes it.
        """
        diagonal, held = p * self._identity, x != pushed
        fixed = np.where(held, x, 0.0)
        for _ in range(_GUESSES):
            guess = held.tobytes(), fixed.tobytes()
            _, _, unknowns, failed = dgesv(np.where(held, diagonal, p), p.dot(fixed) + q)
            if failed:
                break
            pushed = fixed - unknowns
            x = clip(pushed, lower, upper)
            held = x != pushed
            fixed = np.where(held, x, 0.0)
            if guess == (held.tobytes(), fixed.tobytes()):
                return x
        return None

    def _attempts(self, normals: Array, bottom: Array, top: Array, seconds: float) -> Iterator[Array]:
        """OSQP's solution from z = 0, if it gets there soon, and then its solution from a better start."""
        # OSQP rejects an update in silence, so `solve` has checked the lengths and the order of the limits.
        self._solver.update(l=bottom, u=top, Ax=normals.ravel())
        found, seconds = self._run(self._zeros, _TOLERANCE, seconds)
        if found is not None:
            yield found
        # That start can go astray where more limits meet than there are variables, as when a ramp at the rate limit
        # ends exactly on a box limit. Widening each by a different hair parts them.
        for hair in (0.0, _HAIR):
            found, seconds = self._run(_active_set_start(normals, bottom, top, hair), _SECOND_TOLERANCE, seconds)
            if found is not None:
                yield found
                return
        raise SolveError("OSQP found no plan within its iterations")

    def _run(self, start: tuple[Array, Array], tolerance: float, seconds: float) -> tuple[Array | None, float]:
        """The solution, if OSQP finds it from `start`, and the seconds left. A failure shows in the status alone."""
        solver = self._solver
        if not seconds > 0:
            raise SolveError("the solve ran out of time")
        solver.update_settings(eps_abs=tolerance, eps_rel=tolerance, time_limit=seconds)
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
        return result.x if status == _SOLVED else None, seconds - result.info.solve_time


def _active_set_start(normals: Array, bottom: Array, top: Array, hair: float) -> tuple[Array, Array]:
    """A second start, with its multipliers, for the problem on which OSQP's iteration crawls.

    The dual of a least-distance problem is a non-negative least-squares one (Lawson and Hanson).
    """
    count = len(bottom)
    offsets = np.concatenate([bottom, -top])
    finite = offsets > -_FAR
    offsets -= np.linspace(0, hair, 2 * count)
    system = np.vstack([np.hstack([normals, -normals]), offsets])[:, finite]
    target = np.zeros(len(system))
    target[-1] = 1.0
    try:
        shares, residual = nnls(system, target, maxiter=_PIVOTS * system.shape[1])
    except RuntimeError:
        raise SolveError("OSQP found no plan within its iterations") from None
    if residual < _NO_ROOM:
        raise SolveError("no plan keeps within the limits")
    pushes = np.zeros(2 * count)
    pushes[finite] = shares / residual**2
    multipliers = pushes[count:] - pushes[:count]
    return -normals @ multipliers, multipliers
