"""The paper's problem, condensed to the future inputs. docs/method.md derives it and uses the same symbols.

With H = [Uf; Up; Yp; √Q·Yf] and w = [u; u_past; y_past; √Q·r], the least cost over g, σ and y is wᵀM⁻¹w + ‖u‖²_R,
where M = HΛ⁻¹Hᵀ + diag(0, 0, I/λσ, I). M is positive definite for exciting inputs, with or without noise.
"""

import math

import numpy as np
from scipy.linalg import block_diag, solve_triangular
from scipy.linalg.blas import dtrsm, dtrsv
from scipy.linalg.lapack import dpotrf

from controller.arrays import Array
from controller.dpc.errors import SolveError
from controller.dpc.hankel import Hankel, whiten
from controller.dpc.paper.problem import LOST_RANK, PaperProblem, Plan
from controller.dpc.weights import gram

# The Cholesky pivots of the whitened M are near 1. One below this means that the kept columns have lost rank.
_LEAST_PIVOT = 1e-6
# An eigenvalue below this share of the largest is rounding error.
_ROUNDING = 1e-14


class CondensedProblem(PaperProblem):
    """The problem as published, with the regulariser gᵀΛg.

    Attributes:
        total_weight: The trace of a typical Λ⁻¹. The larger it is, the more a plan can exploit the data's noise.
    """

    def _set_up(self, data: Hankel) -> None:
        """Whiten the data, and store the parts of M and w that are the same at every step."""
        settings, root_q, columns = self._settings, self._root_q, len(data.rows)
        input_rows = len(data.uf) + len(data.up)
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

    def solve(self, known: Array, time_limit: float | None = None, average: Array | None = None) -> Plan:
        inverse = self._inverse_weights(known)
        moments = gram(self._white, inverse)
        h, limit = self._h, self._u
        factor, failed = dpotrf((h.dot(moments).dot(h.T) + self._slack).T, 1, 0, 1)
        if self._settings.keep or self._settings.weighting:
            # A user's penalties may be far above the typical ones, and then all the pivots are smaller.
            scale = min(inverse.sum() / self.total_weight, 1) ** 0.5 if self._settings.weighting else 1
            failed = failed or factor.diagonal().min() < _LEAST_PIVOT * scale
        if failed:
            raise SolveError(LOST_RANK)
        self._w[:, -1] = self._known.dot(known)
        residual = dtrsm(1.0, factor, self._w, lower=1)  # Now wᵀM⁻¹w = ‖residual·[u; 1]‖².
        free, fixed = residual[:, :-1], residual[:, -1]
        p, q = free.T.dot(free) + self._r, fixed.dot(free)
        if time_limit is not None and len(self._y_rows):
            time_limit /= 2  # There may be two solves.
        high = self._u_high(average)
        u = self._qp.solve(p, q, limit.lower, limit.upper, self._u_rows, self._no_floor, high, time_limit=time_limit)
        dual = dtrsv(factor, free.dot(u) + fixed, lower=1, trans=1).dot(h)
        y = self._yf.dot(moments.dot(dual))
        if len(self._y_rows):
            # A plan that keeps within the output limits unasked is also the best one that must.
            limited_outputs = self._y_rows.dot(y)
            if (limited_outputs < self._y_low).any() or (limited_outputs > self._y_high).any():
                u, dual = self._with_output_limits(moments, factor, residual, p, q, high, time_limit)
                y = self._yf.dot(moments.dot(dual))
        return self._plan(u, y, inverse, (dual, self._white))

    def _with_output_limits(
        self,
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
        x = self._qp.solve(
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
