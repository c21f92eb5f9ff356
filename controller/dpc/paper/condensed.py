"""The paper's problem, condensed to the future inputs. docs/method.md derives it and uses the same symbols.

With H = [Uf; Up; Yp; √Q·Yf] and w = [u; u_past; y_past; √Q·r], the least cost over g, σ and y is wᵀM⁻¹w + ‖u‖²_R,
where M = HΛ⁻¹Hᵀ + diag(0, 0, I/λσ, I). M is positive definite for exciting inputs, with or without noise.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, solve_triangular
from scipy.linalg.blas import dtrsm, dtrsv
from scipy.linalg.lapack import dpotrf

from controller.arrays import Array, clip
from controller.dpc.arguments import weight_matrix
from controller.dpc.errors import SolveError
from controller.dpc.hankel import Hankel, whiten
from controller.dpc.limits import AverageLimits, Sustained
from controller.dpc.paper.distances import Distances
from controller.dpc.paper.settings import Settings, limits
from controller.dpc.qp import DenseQP
from controller.dpc.weights import gram, inverse_weights

# The Cholesky pivots of the whitened M are near 1. One below this means that the kept columns have lost rank.
_LOST_RANK = 1e-6
# An eigenvalue below this share of the largest is rounding error.
_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Plan:
    """The result of `WeightDPC.solve`.

    Attributes:
        u: (horizon, inputs). The inputs u(k … k+horizon−1).
        y: (horizon, outputs). The outputs that are expected at the same times.
    """

    u: Array
    y: Array
    _selector: tuple[Array, Array, Array] = field(repr=False)

    @cached_property
    def g(self) -> Array:
        """The column selector, (columns,): how much of each Hankel column the plan is made of."""
        inverse, dual, white = self._selector
        g: Array = inverse * (dual @ white)
        return g


class CondensedProblem:
    """The paper's problem on one set of data. Its methods take flat, finite arrays, ordered by time and then channel.

    Args:
        data: The Hankel matrices.
        settings: The windows, penalties and limits.
        flat: Whether a plan's `u`, and its `y`, come without their channel axis.
        softness: (outputs,). If given, the output limits are soft, and passing one by e costs e²/softness.
        sustained: The inputs' continuous ratings, if they have any.

    Attributes:
        total_weight: The trace of a typical Λ⁻¹. The larger it is, the more a plan can exploit the data's noise.
    """

    def __init__(
        self,
        data: Hankel,
        settings: Settings,
        flat: tuple[bool, bool] = (False, False),
        softness: Array | None = None,
        sustained: Sustained | None = None,
    ) -> None:
        self._settings = settings
        steps = data.horizon
        inputs, outputs = len(data.uf) // steps, len(data.yf) // steps
        self._shapes = [(steps,) if one else (steps, -1) for one in flat]
        input_rows = len(data.uf) + len(data.up)
        if settings.keep is not None and settings.keep < input_rows:
            raise ValueError(
                f"keep = {settings.keep} leaves too few columns to make every input sequence: it must be at least "
                f"{input_rows}, and good control needs several times that"
            )
        self._r = np.kron(np.eye(steps), weight_matrix("r", settings.r, inputs))
        self._set_up_cost(data, outputs)
        self._set_up_limits(steps, inputs, outputs, softness, sustained)

    def _set_up_cost(self, data: Hankel, outputs: int) -> None:
        """Whiten the data, and store the parts of M and w that are the same at every step."""
        settings, steps, columns = self._settings, data.horizon, len(data.rows)
        input_rows = len(data.uf) + len(data.up)
        eigenvalues, eigenvectors = np.linalg.eigh(weight_matrix("q", settings.q, outputs))
        root_q = np.kron(np.eye(steps), (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))).T)
        self._points = np.vstack([data.up, data.yp])
        self._distances = Distances(settings.distance, self._points)
        basis, self._white = whiten(np.vstack([data.uf, self._points, data.yf]))
        self._yf = basis[-len(data.yf) :]

        # The matrix S turns a typical step's M into I, so that forming M loses no digits however large λσ is.
        h = np.vstack([basis[: -len(data.yf)], root_q @ self._yf])
        slack = np.repeat([0, settings.lambda_sigma**-0.5, 1], [input_rows, len(data.yp), len(data.yf)])
        kept = min(settings.keep or columns, columns)
        typical = (settings.lambda_g + settings.lambda_w / math.sqrt(kept)) ** -0.5
        self.total_weight: float = kept * typical**2
        both, triangle = np.linalg.qr(np.hstack([typical * h, np.diag(slack)]).T)
        s = solve_triangular(triangle, np.eye(len(h))).T
        self._h = np.ascontiguousarray(both[: h.shape[1]].T / typical)
        self._slack = both[h.shape[1] :].T @ both[h.shape[1] :]
        size = len(data.uf)
        # This matrix takes [u; 1] to S·w. Each step fills its last column from the past window and the reference.
        self._w = np.asfortranarray(s[:, : size + 1])
        self._known = s[:, size:] @ block_diag(np.eye(len(self._points)), root_q)

    def _set_up_limits(
        self, steps: int, inputs: int, outputs: int, softness: Array | None, sustained: Sustained | None
    ) -> None:
        """Set up one quadratic program with the input limits alone, and a wider one that has the output limits too."""
        settings, size = self._settings, steps * inputs
        self._u = limits(settings, "u", inputs).repeated(steps)
        self._averages = AverageLimits(sustained, (1,) * steps) if sustained else None
        self._u_rows = np.vstack([self._u.a, self._averages.rows]) if self._averages else self._u.a
        self._no_floor = np.full(len(self._u_rows), -np.inf)
        self._qp = DenseQP(size, len(self._u_rows))
        self._y = y = limits(settings, "y", outputs).repeated(steps)
        self._softness = None if softness is None else np.diag(np.tile(softness, steps))
        boxed = np.isfinite(y.lower) | np.isfinite(y.upper)
        self._y_rows = np.vstack([np.eye(len(boxed))[boxed], y.a])
        self._y_low = np.concatenate([y.lower[boxed], np.full(len(y.b), -np.inf)])
        self._y_high = np.concatenate([y.upper[boxed], y.b])
        rows = len(self._u_rows) + len(self._y_rows)
        self._wide_qp = DenseQP(size + len(boxed), rows) if len(self._y_rows) else None

    def inverse_weights(self, window: Array) -> Array:
        """Return the diagonal of Λ⁻¹ for the window [u_past; y_past]."""
        settings = self._settings
        return inverse_weights(self._distances(window), settings.lambda_g, settings.lambda_w, settings.keep)

    def solve(self, known: Array, time_limit: float | None = None, average: Array | None = None) -> Plan:
        """Plan for known = [u_past; y_past; reference]. `average` holds the inputs' averages, if they are rated."""
        inverse = self.inverse_weights(known[: len(self._points)])
        moments = gram(self._white, inverse)
        h, limit = self._h, self._u
        factor, failed = dpotrf((h.dot(moments).dot(h.T) + self._slack).T, 1, 0, 1)
        if failed or (self._settings.keep and factor.diagonal().min() < _LOST_RANK):
            raise SolveError("the columns that count at this step have lost rank; raise keep or lambda_g")
        self._w[:, -1] = self._known.dot(known)
        residual = dtrsm(1.0, factor, self._w, lower=1)  # Now wᵀM⁻¹w = ‖residual·[u; 1]‖².
        free, fixed = residual[:, :-1], residual[:, -1]
        p, q = free.T.dot(free) + self._r, fixed.dot(free)
        if time_limit is not None and self._wide_qp:
            time_limit /= 2  # There may be two solves.
        high = limit.b
        if self._averages and average is not None:
            high = np.concatenate([high, self._averages.high(average, limit.lower)])
        rows = (self._u_rows, self._no_floor, high) if len(high) else ()
        u = self._qp.solve(p, q, limit.lower, limit.upper, *rows, time_limit=time_limit)
        # The column selector is g = Λ⁻¹·whiteᵀ·dual, which is too long to form unless it is asked for.
        dual = dtrsv(factor, free.dot(u) + fixed, lower=1, trans=1).dot(h)
        y = self._yf.dot(moments.dot(dual))
        if self._wide_qp:
            # A plan that keeps within the output limits unasked is also the best one that must.
            limited_outputs = self._y_rows.dot(y)
            if (limited_outputs < self._y_low).any() or (limited_outputs > self._y_high).any():
                u, dual = self._with_output_limits(self._wide_qp, moments, factor, residual, p, q, high, time_limit)
                y = self._yf.dot(moments.dot(dual))
            if self._softness is None:
                y = clip(y, self._y.lower, self._y.upper)
        return Plan(u.reshape(self._shapes[0]), y.reshape(self._shapes[1]), (inverse, dual, self._white))

    def _with_output_limits(
        self,
        qp: DenseQP,
        moments: Array,
        factor: Array,
        residual: Array,
        p: Array,
        q: Array,
        high: Array,
        time_limit: float | None,
    ) -> tuple[Array, Array]:
        """Solve again with y in the problem: it may leave its best value for u by N·s, at a cost of ‖s‖².

        The arguments are what `solve` has computed, under the same names. Returns the new `u` and `dual`.
        """
        h, size, limit = self._h, len(q), self._u
        half = dtrsm(1.0, factor, h @ moments @ self._yf.T, lower=1)
        best = self._y_rows @ half.T @ residual
        gain = dtrsm(1.0, factor, half, lower=1, trans_a=1)
        rest = self._yf - gain.T @ h
        # NNᵀ is formed as a sum of squares (Joseph's form), because the shorter difference cancels to noise.
        spread = rest @ moments @ rest.T + gain.T @ self._slack @ gain
        eigenvalues, eigenvectors = np.linalg.eigh(spread if self._softness is None else spread + self._softness)
        significant = eigenvalues > _ROUNDING * eigenvalues[-1]  # Noise-free data leaves y few ways to move.
        roots = np.sqrt(np.where(significant, eigenvalues, 1.0))
        wide_p, unbounded = np.eye(size + len(roots)), np.full(len(roots), np.inf)
        wide_p[:size, :size] = p
        x = qp.solve(
            wide_p,
            np.concatenate([q, np.zeros(len(roots))]),
            np.concatenate([limit.lower, -unbounded]),
            np.concatenate([limit.upper, unbounded]),
            np.block(
                [
                    [self._u_rows, np.zeros((len(high), len(roots)))],
                    [best[:, :-1], self._y_rows @ eigenvectors * (roots * significant)],
                ]
            ),
            np.concatenate([self._no_floor, self._y_low - best[:, -1]]),
            np.concatenate([high, self._y_high - best[:, -1]]),
            time_limit=time_limit,
        )
        u = x[:size]
        dual = dtrsv(factor, residual[:, :-1] @ u + residual[:, -1], lower=1, trans=1) @ h
        return u, dual + eigenvectors @ (x[size:] * significant / roots) @ rest
