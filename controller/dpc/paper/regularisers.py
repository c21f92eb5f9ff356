"""The paper's problem under the two other regularisers that it cites. docs/method.md derives both."""

import numpy as np
from scipy.linalg import block_diag
from scipy.linalg.lapack import dposv

from controller.arrays import Array, Flags, clip
from controller.dpc.errors import SolveError
from controller.dpc.hankel import Hankel, whiten
from controller.dpc.paper.condensed import CondensedProblem
from controller.dpc.paper.problem import LOST_RANK, PaperProblem, Plan, square_root
from controller.dpc.paper.settings import Regulariser
from controller.dpc.qp import DenseQP
from controller.dpc.weights import gram

# A Cholesky pivot below this share of the largest means that the columns which count have lost rank.
_LEAST_PIVOT = 1e-6
# Each input costs at least this share of the dearest one's price, so that SPC has one best plan even with r = 0.
_RIDGE = 1e-12

# Under ℓ1, missing an equality or a hard limit costs this many times more than anything else of the same size.
_STIFFNESS = 1e4
# A limit is kept to this share of the size of its row's entries.
_LIMIT_TOLERANCE = 1e-8
# A column is left out of a plan unless it would gain this share more than its penalty.
_PRICE_TOLERANCE = 1e-6
# Each round offers OSQP this many columns for each row of the Hankel matrix. A plan uses at most one for each.
_OFFERED_PER_ROW = 3
# A solve gives up after this many rounds. It usually takes fewer than ten.
_MOST_ROUNDS = 60


class SubspaceProblem(PaperProblem):
    """Subspace predictive control (SPC). With Z = [Uf; Up; Yp], the least ‖g‖_Λ that gives Zg = [u; u_past; y_past] is

        g = Λ⁻¹Zᵀ(ZΛ⁻¹Zᵀ)⁻¹·[u; u_past; y_past]

    That makes y = Yf·g linear in u. If Z lacks rank, as that of noise-free data does, the past is met in least squares.
    """

    def _set_up(self, data: Hankel) -> None:
        regressors = np.vstack([data.uf, self._points])
        basis, white = whiten(regressors)
        sizes = np.linalg.norm(regressors, axis=1)
        self._to_white = np.linalg.pinv(basis / sizes[:, None]) / sizes
        self._rank, self._stacked = len(white), np.vstack([white, data.yf])
        # A soft limit has a variable for each output, which is how far that output may pass it.
        self._passing_prices: Array = np.zeros((0, 0))
        if self._softness is not None and len(self._y_rows):
            self._passing_prices = np.diag(1 / self._softness.diagonal())
        self._qp = DenseQP(len(data.uf) + len(self._passing_prices), len(self._u_rows) + len(self._y_rows))

    def solve(self, known: Array, time_limit: float | None = None, average: Array | None = None) -> Plan:
        inverse, rank, size = self._inverse_weights(known), self._rank, len(self._r)
        window, reference = np.split(known, [len(self._points)])
        moments = gram(self._stacked, inverse)
        factor, to_dual, failed = dposv(moments[:rank, :rank], self._to_white)
        if failed or factor.diagonal().min() < _LEAST_PIVOT * factor.diagonal().max():
            raise SolveError(LOST_RANK)
        predictor = moments[rank:, :rank] @ to_dual
        forced, free = predictor[:, :size], predictor[:, size:] @ window

        priced = self._root_q @ forced
        p = priced.T @ priced + self._r
        p += _RIDGE * p.diagonal().max() * np.eye(size)
        q = priced.T @ self._root_q @ (free - reference)
        passes = len(self._passing_prices)
        unbounded, limited_free = np.full(passes, np.inf), self._y_rows @ free
        x = self._qp.solve(
            block_diag(p, self._passing_prices) if passes else p,
            np.concatenate([q, np.zeros(passes)]),
            np.concatenate([self._u.lower, -unbounded]),
            np.concatenate([self._u.upper, unbounded]),
            np.block(
                [
                    [self._u_rows, np.zeros((len(self._u_rows), passes))],
                    [self._y_rows @ forced, -self._y_rows[:, :passes]],
                ]
            ),
            np.concatenate([self._no_floor, self._y_low - limited_free]),
            np.concatenate([self._u_high(average), self._y_high - limited_free]),
            time_limit=time_limit,
        )
        u = x[:size]
        dual = to_dual @ np.concatenate([u, window])
        return self._plan(u, forced @ u + free, inverse, (dual, self._stacked[:rank]))


class SparseProblem(PaperProblem):
    """The problem with Σ Λ_vv·|g_v| in place of gᵀΛg. Its g has at most as many entries as the Hankel matrix has rows.

    Every other term is a square, of which those for limits count on one side only. So the problem and its dual are

        minimise  ‖Ag − b‖² + Σ Λ_vv·|g_v|              minimise  ¼‖μ‖² + bᵀμ   subject to  |Aᵀμ| ≤ diag(Λ)

    where μ ≥ 0 for a limit, and −g holds the dual's multipliers. OSQP solves the dual in rounds, on a few columns and
    limits at a time. Each round brings in those that the last one's solution breaks. Equalities and hard limits are
    stiff squares, whose b is moved in each round until they hold (the method of multipliers).
    """

    def _set_up(self, data: Hankel) -> None:
        self._uf, self._yf, self._past_inputs = data.uf, data.yf, len(data.up)
        self._root_sigma = self._settings.lambda_sigma**0.5
        priced_outputs = self._root_q @ data.yf
        costs = np.vstack([square_root(self._r) @ data.uf, priced_outputs, self._root_sigma * data.yp])
        limited_outputs = self._y_rows @ data.yf
        # These are the rows of Up·g = u_past, and then of every limit, in the order of `_bounds`.
        self._rows = np.vstack(
            [costs, data.up, data.uf, -data.uf, self._u_rows @ data.uf, limited_outputs, -limited_outputs]
        )
        self._sizes = np.sqrt(np.mean(self._rows**2, axis=1))
        self._sizes[self._sizes == 0] = 1
        self._usual_cost = float(np.mean(priced_outputs**2) + np.mean(costs[: len(data.uf)] ** 2))
        numbers = np.arange(len(self._rows))
        self._one_sided = numbers >= len(costs) + len(data.up)
        self._hard = numbers >= len(costs)
        self._scales = np.ones(len(self._rows))
        if self._softness is not None and len(limited_outputs):
            soft = slice(-2 * len(limited_outputs), None)
            self._hard[soft] = False
            self._scales[soft] = np.tile(self._y_rows @ self._softness.diagonal(), 2) ** -0.5
        self._offered = min(_OFFERED_PER_ROW * (len(costs) + len(data.up)), len(data.rows))
        self._qps: dict[int, DenseQP] = {}

    def solve(self, known: Array, time_limit: float | None = None, average: Array | None = None) -> Plan:
        inverse, bounds = self._inverse_weights(known), self._bounds(known, average)
        stiffness = _STIFFNESS * (self._usual_cost + 1 / inverse.max())
        scales = np.where(self._hard, stiffness**0.5 / self._sizes, self._scales)
        tolerances = _LIMIT_TOLERANCE * self._sizes
        # Until a round has shown what each column would gain, those with the least penalty are offered.
        in_force, shifts, gains = ~self._one_sided, np.zeros(len(bounds)), inverse
        for _ in range(_MOST_ROUNDS):
            offered = np.sort(np.argsort(-gains, kind="stable")[: self._offered])
            # Each column is divided by its penalty, so that its limit in the dual is 1.
            a = scales[in_force, None] * self._rows[in_force] * inverse
            b = (scales * (bounds - shifts))[in_force]
            dual, multipliers = self._solve_dual(a[:, offered], b, self._one_sided[in_force], time_limit)
            g = np.zeros(len(inverse))
            g[offered] = -multipliers * inverse[offered]

            excess = self._rows @ g - bounds
            broken = ~in_force & (excess > tolerances)
            # A stiff square misses by the same amount next time, so aiming that much short of its bound meets it.
            old_shifts, shifts = shifts, np.zeros(len(bounds))
            shifts[in_force] = dual / 2 / scales[in_force]
            shifts *= self._hard
            gains = np.abs(dual @ a)
            # A column in use has a gain of 1, but for rounding. One with more would lower the cost.
            if gains.max() > max(gains[offered].max(), 1) + _PRICE_TOLERANCE or broken.any():
                shifts = old_shifts
            elif (np.abs(shifts - old_shifts) <= tolerances).all():
                return self._plan(clip(self._uf @ g, self._u.lower, self._u.upper), self._yf @ g, inverse, g)
            in_force |= broken
            gains[g != 0] = np.inf  # The columns in use are always offered again.
        raise SolveError("no plan keeps within the limits")

    def _bounds(self, known: Array, average: Array | None) -> Array:
        """Return the value that each of the rows should have or, if it is a limit, may not pass."""
        u_past, y_past, reference = np.split(known, [self._past_inputs, len(self._points)])
        costs = np.zeros(len(self._r)), self._root_q @ reference, self._root_sigma * y_past
        limits = self._u.upper, -self._u.lower, self._u_high(average), self._y_high, -self._y_low
        return np.concatenate([*costs, u_past, *limits])

    def _solve_dual(self, a: Array, b: Array, one_sided: Flags, time_limit: float | None) -> tuple[Array, Array]:
        """Return the μ that minimises ¼‖μ‖² + bᵀμ subject to |aᵀμ| ≤ 1, and the multipliers of those limits."""
        size, ones = len(b), np.ones(self._offered)
        if size not in self._qps:
            self._qps[size] = DenseQP(size, self._offered, crowded=True)
        qp = self._qps[size]
        lower, upper = np.where(one_sided, 0, -np.inf), np.full(size, np.inf)
        dual = qp.solve(np.eye(size) / 2, b, lower, upper, a.T, -ones, ones, time_limit=time_limit)
        return dual, qp.row_multipliers


PROBLEMS: dict[Regulariser, type[PaperProblem]] = {"l2": CondensedProblem, "l1": SparseProblem, "spc": SubspaceProblem}
