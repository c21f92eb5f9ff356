"""What the paper's problem has in common under every regulariser: its prices, its limits, and the plan that it gives.

`condensed.py` solves it as published, and `regularisers.py` with the two alternatives that the paper cites.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from controller.arrays import Array, clip
from controller.dpc.arguments import weight_matrix
from controller.dpc.hankel import Hankel
from controller.dpc.limits import AverageLimits, Sustained
from controller.dpc.paper.distances import Distances, checked_result
from controller.dpc.paper.settings import Settings, limits
from controller.dpc.qp import DenseQP
from controller.dpc.weights import inverse_weights, nearest

LOST_RANK = "the columns that count at this step have lost rank; raise keep or lambda_g, or flatten the weighting"


@dataclass(frozen=True, eq=False)
class Plan:
    """The result of `WeightDPC.solve`.

    Attributes:
        u: (horizon, inputs). The inputs u(k … k+horizon−1).
        y: (horizon, outputs). The outputs that are expected at the same times.
    """

    u: Array
    y: Array
    _inverse: Array = field(repr=False)
    # This is g, or the pair (dual, white) for which g = Λ⁻¹·whiteᵀ·dual. That is only formed if it is asked for.
    _selector: Array | tuple[Array, Array] = field(repr=False)

    @cached_property
    def g(self) -> Array:
        """The column selector, (columns,): how much of each Hankel column the plan is made of."""
        if not isinstance(self._selector, tuple):
            return self._selector
        dual, white = self._selector
        return np.asarray(self._inverse * (dual @ white))

    @cached_property
    def weights(self) -> Array:
        """The diagonal of Λ, (columns,): each column's penalty. It is infinite for a column that `keep` leaves out."""
        with np.errstate(divide="ignore"):
            return 1 / self._inverse


class PaperProblem(ABC):
    """The paper's problem on one set of data. Its methods take flat, finite arrays, ordered by time and then channel.

    Args:
        data: The Hankel matrices.
        settings: The windows, penalties and limits.
        flat: Whether a plan's `u`, and its `y`, come without their channel axis.
        softness: (outputs,). If given, the output limits are soft, and passing one by e costs e²/softness.
        sustained: The inputs' continuous ratings, if they have any.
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
        self._points = np.vstack([data.up, data.yp])
        self._distances = Distances(settings.distance, self._points)
        self._r: Array = np.asarray(np.kron(np.eye(steps), weight_matrix("r", settings.r, inputs)))
        self._root_q = np.kron(np.eye(steps), square_root(weight_matrix("q", settings.q, outputs)))

        # Beside their bounds, the inputs have the limits u_rows·u ≤ `_u_high()`.
        self._u = limits(settings, "u", inputs).repeated(steps)
        self._averages = AverageLimits(sustained, (1,) * steps) if sustained else None
        self._u_rows = np.vstack([self._u.a, self._averages.rows]) if self._averages else self._u.a
        self._no_floor = np.full(len(self._u_rows), -np.inf)
        # Every limit on the outputs is a row of y_low ≤ y_rows·y ≤ y_high.
        self._y = y = limits(settings, "y", outputs).repeated(steps)
        self._softness = None if softness is None else np.diag(np.tile(softness, steps))
        boxed = np.isfinite(y.lower) | np.isfinite(y.upper)
        self._y_rows = np.vstack([np.eye(len(boxed))[boxed], y.a])
        self._y_low = np.concatenate([y.lower[boxed], np.full(len(y.b), -np.inf)])
        self._y_high = np.concatenate([y.upper[boxed], y.b])
        self._qp = DenseQP()
        self._set_up(data)

    @abstractmethod
    def _set_up(self, data: Hankel) -> None:
        """Compute what is the same at every step."""

    @abstractmethod
    def solve(self, known: Array, time_limit: float | None = None, average: Array | None = None) -> Plan:
        """Plan for known = [u_past; y_past; reference]. `average` holds the inputs' averages, if they are rated."""

    def _inverse_weights(self, known: Array) -> Array:
        """Return the diagonal of Λ⁻¹ for the window with which `known` begins."""
        settings, distances = self._settings, self._distances(known[: len(self._points)])
        if settings.weighting is None:
            return inverse_weights(distances, settings.lambda_g, settings.lambda_w, settings.keep)
        kept, inverse = nearest(distances, settings.keep), np.zeros(len(distances))
        inverse[kept] = 1 / checked_result("weighting", settings.weighting(distances[kept]), int(kept.sum()))
        return inverse

    def _u_high(self, average: Array | None) -> Array:
        if self._averages and average is not None:
            return np.concatenate([self._u.b, self._averages.high(average, self._u.lower)])
        return self._u.b

    def _plan(self, u: Array, y: Array, inverse: Array, selector: Array | tuple[Array, Array]) -> Plan:
        if self._softness is None and len(self._y_rows):
            y = clip(y, self._y.lower, self._y.upper)
        return Plan(u.reshape(self._shapes[0]), y.reshape(self._shapes[1]), inverse, selector)


def square_root(weight: Array) -> Array:
    """Return the matrix S for which SᵀS is this positive semidefinite one."""
    eigenvalues, eigenvectors = np.linalg.eigh(weight)
    return np.asarray((eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))).T)
