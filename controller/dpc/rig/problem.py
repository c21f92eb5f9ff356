"""The rig preset's quadratic program. Its variables are the block means u of the planned inputs, standardised.

With the forecast ŷ = free + forced·u, its error e = ŷ − r, and the amounts ε by which it passes its soft limits:

    minimise    Σ ‖e‖²_Q + damping·‖Δe‖²_Q + move·‖Δu‖²_R + ‖u − u(k−1)‖²_V + Σ price·ε²
    subject to  the inputs' ranges, rate limits and continuous ratings

Q and R are the user's prices of an error and of a move, and V prices inputs of which the nearby data says little.
Inputs are ordered by block and then by channel. Outputs are ordered by channel and then by block.
"""

from typing import NamedTuple

import numpy as np

from controller.arrays import Array
from controller.dpc.limits import AverageLimits, ChannelLimits
from controller.dpc.qp import DenseQP
from controller.dpc.rig.windows import Windows

# An output may close the gap to a limit no faster than with a time constant of this many strides. That leaves time to
# find out that the forecast was wrong.
_APPROACH_STRIDES = 8.0


class Objective(NamedTuple):
    """The parts of the cost that change from step to step, under their names in this module's equations."""

    free: Array
    forced: Array
    reference: Array
    damping: float
    move: float
    variance: Array


class Present(NamedTuple):
    """What the limits of one step depend on. Each array has an entry for each channel.

    Attributes:
        y: The outputs y(k).
        u: The inputs u(k−1).
        average: The inputs' exponential averages.
        u_min: The inputs' lower limits at this step.
        u_max: Their upper limits at this step.
    """

    y: Array
    u: Array
    average: Array
    u_min: Array
    u_max: Array


class _LinearLimits(NamedTuple):
    """The limits lower ≤ u ≤ upper and low ≤ rows·u ≤ high, in the order in which `DenseQP.solve` takes them."""

    lower: Array
    upper: Array
    rows: Array
    low: Array
    high: Array


class PlanProblem:
    """The quadratic program of one controller. All that stays the same from step to step is set up once.

    Args:
        windows: The blocks of the horizon.
        q: (outputs, outputs). The price of an error.
        r: (inputs, inputs). The price of a move.
        limits: The standardised limits.
        limit_prices: (outputs,). The price of passing each output's limits.
        unlimited_samples: (outputs,). For how many samples a plan can hardly move each output, so no limit applies.
    """

    def __init__(
        self, windows: Windows, q: Array, r: Array, limits: ChannelLimits, limit_prices: Array, unlimited_samples: Array
    ) -> None:
        widths = np.array(windows.ahead, dtype=float)
        blocks, inputs = len(widths), len(r)
        size = blocks * inputs
        self._input_of_variable = np.tile(np.arange(inputs), blocks)

        # A change from block to block is spread over the samples between their middles.
        gaps = (widths + np.r_[1, widths[:-1]]) / 2
        difference = np.eye(blocks) - np.eye(blocks, k=-1)
        self._error_cost = np.kron(q, np.diag(widths))
        self._slope_cost = np.kron(q, difference[1:].T @ (difference[1:] / gaps[1:, None]))
        self._move_cost = np.kron(difference.T @ (difference / gaps[:, None]), r)
        self._first_move_cost = np.eye(size, inputs) @ r / gaps[0]

        largest_moves = np.outer(gaps, limits.u_move).ravel()
        rate_limited = np.isfinite(largest_moves)
        self._largest_moves = largest_moves[rate_limited]
        self._first_move_rows = np.eye(size, inputs)[rate_limited]
        self._half_reach = np.outer(np.cumsum(gaps), limits.u_move).ravel() / 2
        self._rows = np.kron(difference, np.eye(inputs))[rate_limited].astype(np.float64)
        self._averages = AverageLimits(limits.sustained, windows.ahead) if limits.sustained else None
        if self._averages:
            self._rows = np.vstack([self._rows, self._averages.rows])
        self._qp = DenseQP()

        y_min, y_max = np.repeat(limits.y_min, blocks), np.repeat(limits.y_max, blocks)
        movable = (np.cumsum(widths) > unlimited_samples[:, None]).ravel()
        self._limited = limited = np.flatnonzero((np.isfinite(y_min) | np.isfinite(y_max)) & movable)
        self._output_of_limit = limited // blocks
        self._y_min, self._y_max = y_min[limited], y_max[limited]
        self._limit_prices = np.outer(limit_prices, widths).ravel()[limited]
        middles = np.cumsum(widths) - (widths - 1) / 2
        # By each limited block, this share of an output's present distance from its limit must still be left.
        self._gap_left = np.exp(-middles / (_APPROACH_STRIDES * windows.stride + windows.delay))[limited % blocks]

    def solve(self, objective: Objective, now: Present, time_limit: float | None = None) -> Array:
        """Return the optimal block means of the inputs. Raises SolveError if there are none within the time limit."""
        free, forced, reference, damping, move, variance = objective
        held = now.u.take(self._input_of_variable)
        weighted = forced.T.dot(self._error_cost + damping * self._slope_cost)
        p = weighted.dot(forced) + move * self._move_cost + variance
        q = weighted.dot(free - reference) - move * self._first_move_cost.dot(now.u) - variance.dot(held)
        limits = self._input_limits(now, held)
        plan = self._qp.solve(p, q, *limits, time_limit=time_limit)
        if not len(self._limited):
            return plan

        # A plan that keeps the output limits unasked is also the optimum of the larger problem that has them.
        present, gap_closed = now.y.take(self._output_of_limit) * self._gap_left, 1 - self._gap_left
        bottom = np.maximum(self._y_min, present + self._y_min * gap_closed)
        top = np.minimum(self._y_max, present + self._y_max * gap_closed)
        outputs = (free + forced.dot(plan)).take(self._limited)
        if np.count_nonzero((bottom <= outputs) & (outputs <= top)) == len(outputs):
            return plan

        # The larger problem has one more variable, ε, and one more row for each limited block of an output.
        slacks, unbounded = len(outputs), np.full(len(outputs), np.inf)
        wide_p = np.diag(np.r_[np.zeros(len(q)), self._limit_prices])
        wide_p[: len(q), : len(q)] = p
        wide_limits = _LinearLimits(
            np.concatenate([limits.lower, -unbounded]),
            np.concatenate([limits.upper, unbounded]),
            np.block([[limits.rows, np.zeros((len(limits.rows), slacks))], [forced[self._limited], -np.eye(slacks)]]),
            np.concatenate([limits.low, bottom - free[self._limited]]),
            np.concatenate([limits.high, top - free[self._limited]]),
        )
        wide_q = np.concatenate([q, np.zeros(slacks)])
        return self._qp.solve(wide_p, wide_q, *wide_limits, time_limit=time_limit)[: len(q)]

    def _input_limits(self, now: Present, held: Array) -> _LinearLimits:
        """Return the ranges, rate limits and ratings as limits on the plan. `held` keeps every input at u(k−1)."""
        lower, upper = now.u_min.take(self._input_of_variable), now.u_max.take(self._input_of_variable)
        if not len(self._rows):
            return _LinearLimits(lower, upper, self._rows, self._largest_moves, self._largest_moves)
        # An input that starts outside its range need only return at half its rate limit, so a plan always exists.
        lower, upper = np.minimum(lower, held + self._half_reach), np.maximum(upper, held - self._half_reach)
        start = self._first_move_rows.dot(now.u)
        low, high = start - self._largest_moves, start + self._largest_moves
        if self._averages:
            most = self._averages.high(now.average, np.maximum(lower, held - self._half_reach))
            low, high = np.concatenate([low, np.full(len(most), -np.inf)]), np.concatenate([high, most])
        return _LinearLimits(lower, upper, self._rows, low, high)
