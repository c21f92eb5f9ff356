"""The paper's problem under the two other regularisers that it cites. docs/method.md derives both."""

import numpy as np
from scipy.linalg import block_diag
from scipy.linalg.lapack import dgeqrf, dposv, dpotrs, dtrtri

from controller.arrays import Array, Flags, Indices, clip
from controller.dpc.errors import SolveError
from controller.dpc.hankel import Hankel, whiten
from controller.dpc.paper.condensed import CondensedProblem
from controller.dpc.paper.problem import LOST_RANK, PaperProblem, Plan, square_root
from controller.dpc.paper.settings import Regulariser
from controller.dpc.qp import least_distance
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
# Each round brings in up to this many columns for each row of the Hankel matrix. A plan uses at most one for each.
_OFFERED_PER_ROW = 1.5
# A solve gives up after this many rounds. It usually takes fewer than ten.
_MOST_ROUNDS = 200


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

    Every other term is a square. Once each column of the data has a sign, and is divided by its penalty, the problem is

        minimise  ‖Ax − b‖² + cᵀx    subject to  x ≥ 0

    where c is 1 for such a column. A limit adds a row and a slack variable, whose c is 0. The columns and limits that
    count are found in rounds: each round solves for a few, and brings in those that would lower the cost or are broken.
    Equalities and hard limits are stiff squares, whose b is moved until they hold (the method of multipliers).
    OSQP then solves for the plan on the columns that are left.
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
        self._offered = round(_OFFERED_PER_ROW * (len(costs) + len(data.up)))

    def solve(self, known: Array, time_limit: float | None = None, average: Array | None = None) -> Plan:
        inverse, bounds = self._inverse_weights(known), self._bounds(known, average)
        stiffness = _STIFFNESS * (self._usual_cost + 1 / inverse.max())
        scales = np.where(self._hard, stiffness**0.5 / self._sizes, self._scales)
        tolerances = _LIMIT_TOLERANCE * self._sizes
        in_force, shifts = ~self._one_sided, np.zeros(len(bounds))
        # Until a round has shown what each column would gain, those with the least penalty are offered with both signs.
        nearest = _largest(inverse, self._offered)
        columns, factors = np.concatenate([nearest, nearest]), np.concatenate([inverse[nearest], -inverse[nearest]])
        rows, slacks = self._rows_in_force(scales, in_force)
        for _ in range(_MOST_ROUNDS):
            a, b = np.concatenate([rows[:, columns] * factors, slacks], axis=1), (scales * (bounds - shifts))[in_force]
            prices = np.concatenate([np.ones(len(columns)), np.zeros(slacks.shape[1])])
            x, residuals = _sparse_fit(a, b, prices)
            # A column in use gains exactly its penalty, but for rounding. One that gains more would lower the cost.
            slopes = (-2 * residuals).dot(rows)
            gains = np.abs(slopes) * inverse
            better = np.flatnonzero(gains > (slopes[columns] * factors).max(initial=1) + _PRICE_TOLERANCE)
            used = np.flatnonzero(x[: len(columns)])
            columns, factors = columns[used], factors[used]
            broken = ~in_force & (self._rows[:, columns].dot(x[used] * factors) - bounds > tolerances)
            if broken.any():
                in_force |= broken
                rows, slacks = self._rows_in_force(scales, in_force)
            elif not len(better):
                # A stiff square misses by the same amount next time, so aiming that much short of its bound meets it.
                old_shifts = shifts.copy()
                shifts[in_force] = residuals / scales[in_force] * self._hard[in_force]
                if (np.abs(shifts - old_shifts) <= tolerances).all():
                    g = np.zeros(len(inverse))
                    g[columns] = self._exact_fit(a[:, x > 0], b, prices[x > 0], time_limit)[: len(columns)] * factors
                    return self._plan(clip(self._uf @ g, self._u.lower, self._u.upper), self._yf @ g, inverse, g)
            better = better[_largest(gains[better], self._offered)]
            columns = np.concatenate([columns, better])
            factors = np.concatenate([factors, np.copysign(inverse[better], slopes[better])])
        raise SolveError("no plan keeps within the limits")

    def _rows_in_force(self, scales: Array, in_force: Flags) -> tuple[Array, Array]:
        """Return those rows of A: the part for all the columns of the data, and the part for the slack variables."""
        rows = scales[in_force, None] * self._rows[in_force]
        return rows, np.eye(len(rows))[:, self._one_sided[in_force]]

    def _bounds(self, known: Array, average: Array | None) -> Array:
        """Return the value that each of the rows should have or, if it is a limit, may not pass."""
        u_past, y_past, reference = np.split(known, [self._past_inputs, len(self._points)])
        costs = np.zeros(len(self._r)), self._root_q @ reference, self._root_sigma * y_past
        limits = self._u.upper, -self._u.lower, self._u_high(average), self._y_high, -self._y_low
        return np.concatenate([*costs, u_past, *limits])

    def _exact_fit(self, a: Array, b: Array, prices: Array, time_limit: float | None) -> Array:
        """Do what `_sparse_fit` does with OSQP, for independent columns. With a = QR, its variables are z = Rx."""
        size = len(prices)
        if not size:
            return prices
        basis, triangle = np.linalg.qr(a)
        to_x: Array = dtrtri(triangle)[0]
        q, unbounded = prices.dot(to_x) / 2 - b.dot(basis), np.full(size, np.inf)
        limits = -unbounded, unbounded, to_x, np.zeros(size), unbounded
        return np.asarray(to_x.dot(self._qp.solve(np.eye(size), q, *limits, time_limit=time_limit)))


def _sparse_fit(a: Array, b: Array, prices: Array) -> tuple[Array, Array]:
    """Return the x ≥ 0 with the least ‖a·x − b‖² + prices·x, and a·x − b. The columns that it uses are independent.

    At the optimum, z = a·x is the shortest vector for which aᵀz ≥ aᵀb − prices/2, and x holds the multipliers.
    """
    unit = float(np.linalg.norm(b)) or 1.0
    lengths = np.sqrt(np.vecdot(a.T, a.T) + prices)  # Adding the price keeps a column of zeros from having none.
    x = least_distance(a / lengths, (b.dot(a) - prices / 2) / (unit * lengths)) * (unit / lengths)
    residuals, used = a.dot(x) - b, np.flatnonzero(x)
    if len(used):
        # The residuals of stiff rows are lost in the rounding of b. A Newton step on the used columns recovers them.
        a = a[:, used]
        triangle = dgeqrf(a)[0][: len(used)]
        residuals -= a.dot(dpotrs(triangle, residuals.dot(a) + prices[used] / 2)[0])
    return x, residuals


def _largest(values: Array, count: int) -> Indices:
    """Return the indices of the `count` largest values, in no particular order."""
    return np.arange(len(values)) if len(values) <= count else np.argpartition(-values, count)[:count]


PROBLEMS: dict[Regulariser, type[PaperProblem]] = {"l2": CondensedProblem, "l1": SparseProblem, "spc": SubspaceProblem}
