"""The rig preset's predictor: the paper's weighted least-norm trajectory, made affine and causal."""

import math
from collections.abc import Sequence
from copy import copy
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dpotrf

from controller.arrays import Array
from controller.dpc.errors import SolveError
from controller.dpc.hankel import Hankel, check, hankel
from controller.dpc.rig.blocking import Blocking, averaging
from controller.dpc.rig.settings import Weighting
from controller.dpc.weights import affordable_columns, gram, inverse_weights

Names = tuple[Sequence[str], Sequence[str]]  # of the inputs and the outputs, for messages

_ONE = np.ones(1)
_RIDGE = 1e-8  # keeps the Gram matrix of noise-free data positive definite
_PARTS_BEHIND, _PARTS_AHEAD = 2, 3  # long means: single samples differ mostly by the excitation and the noise
_LEAST_KEPT = 2  # columns per regressor
_PROBED = 20  # samples of the inputs in which their excitation is judged
_WHITE = 0.3  # of the variance of a move: what a random signal has at least in every direction


class Metric(NamedTuple):
    """The shares of the squared distance, beside the past outputs' 1."""

    past_inputs: float = 0.9
    outputs_ahead: float = 8.0  # where the level is going matters more than where it was
    inputs_ahead: float = 0.0  # they are unknown until there is a plan
    neighbours: int = 3  # columns per regressor that count as about equally near
    moves: int = 12  # of the inputs, which those columns must span: a few steps are no fit, however long
    excitation: float = 2e-3  # the variance, beside the inputs' own, to which their weakest direction is made up


IN_CONTROL = Metric()


class Fit(NamedTuple):
    """One output's two linear maps of its regressors: its history, and then the planned inputs."""

    future: Array
    innovation: Array  # how far the newest block lies from what the rest of the history predicts


class Units(NamedTuple):
    """Takes each channel to zero mean and unit spread in the data."""

    mean: Array
    spread: Array

    @classmethod
    def of(cls, signal: Array) -> "Units":
        whole = signal[np.isfinite(signal).all(axis=1)]
        return cls(whole.mean(axis=0), np.where(np.ptp(whole, axis=0) > 0, whole.std(axis=0), 1))

    def remove(self, values: Array) -> Array:
        return (values - self.mean) / self.spread


class Predictor:
    """Predicts block means of the outputs from block means of the past window and of the planned inputs.

    It is built from data in the rig's units; its methods work without them. All outputs share the weights and the Gram
    matrix, but each is predicted from the inputs and its own past, so that a leak in one tank misleads no other.
    """

    def __init__(
        self,
        u: Array,
        y: Array,
        blocking: Blocking,
        weighting: Weighting,
        controlled: Sequence[int],
        deadline: float,
        names: Names = ((), ()),
        metric: Metric = IN_CONTROL,
    ) -> None:
        """`controlled` are the outputs whose destination is known when the weights are chosen."""
        inputs, outputs, back, forth = u.shape[1], y.shape[1], len(blocking.behind), len(blocking.ahead)
        self.blocking, self.weighting, self.metric, self.controlled = blocking, weighting, metric, list(controlled)
        most = affordable_columns((blocking.past + blocking.horizon) * (inputs + outputs), deadline)
        data = hankel(u, y, blocking.past, blocking.horizon, lead=1, most=most)
        check(data, *names)
        self.u_units, self.y_units = Units.of(u), Units.of(y)
        self.moves = _moves(self.u_units.remove(u))
        self.behind, self.ahead = averaging(blocking.behind), averaging(blocking.ahead)
        self.outcome = self.ahead @ blocking.unheld()  # takes the readings ahead to the levels that are predicted
        halves, thirds = _equal_parts(blocking.past, _PARTS_BEHIND), _equal_parts(blocking.horizon, _PARTS_AHEAD)
        views = [
            (halves, inputs, metric.past_inputs),
            (halves, outputs, 1),
            (thirds, len(controlled), metric.outputs_ahead),
        ]
        views += [(thirds, inputs, metric.inputs_ahead)] if metric.inputs_ahead else []
        # Takes the windows to a point, whose distance from a column's decides that column's weight.
        self.view: Array = block_diag(
            *(np.kron(parts, np.eye(n)) * (share / len(parts) / n) ** 0.5 for parts, n, share in views)
        )

        # The matrix's rows are 1 and then the block means of Up, Yp, Uf and Yf.
        ends = np.cumsum([back * inputs, back * outputs, forth * inputs, forth * outputs])
        up, yp, uf, yf = np.split(np.arange(ends[-1]) + 1, ends[:-1])
        self.known = 1 + len(up) + back  # how many regressors the past window gives
        self._regressors = np.array([np.r_[0, up, yp[i::outputs], uf] for i in range(outputs)])
        means = block_diag(1.0, np.kron(self.behind, np.eye(inputs)), np.kron(self.behind, np.eye(outputs)))
        self.means: Array = means[self._regressors[:, : self.known].ravel()]  # takes [1; u; y] to the histories
        own = np.array([np.r_[regressors, yf[i::outputs]] for i, regressors in enumerate(self._regressors)])
        self._cells = [np.add.outer(rows * (ends[-1] + 1), rows) for rows in own]
        # Of the Cholesky factor: what the newest block adds to the history, and what each block ahead may depend on.
        size = self._regressors.shape[1]
        self._maps = np.r_[self.known - 1, size + np.arange(forth)]
        causal = np.hstack([np.ones((forth, self.known)), np.repeat(np.tri(forth), inputs, axis=1)])
        self._causal = np.vstack([np.eye(size)[self.known - 1], causal]).T.copy()
        # The paper's slack σ acts as noise added to the past outputs, which a block's mean averages. Smooth inputs
        # leave open what a quick move does, and noise on them picks the mildest answer that fits.
        lacking = _lacking(
            data.uf.reshape(-1, inputs, len(data.rows)) / self.u_units.spread[:, None], metric.excitation
        )
        behind, ahead = 1 / np.array(blocking.behind), 1 / np.array(blocking.ahead)
        noise = np.r_[
            0, lacking * behind.repeat(inputs), behind / weighting.lambda_sigma, lacking * ahead.repeat(inputs)
        ]
        # The ones let the outputs ahead be factored along with the regressors, and reach no row that is used.
        self._ridge = np.diag(np.r_[_RIDGE + noise, np.ones(forth)])
        if weighting.keep is not None and weighting.keep < _LEAST_KEPT * len(noise):
            raise ValueError(
                f"keep = {weighting.keep} is too few columns to fit a predictor to; "
                f"make it at least {_LEAST_KEPT * len(noise)}, or leave it out"
            )
        self._load(data, np.ones(len(u)))

    def with_data(self, u: Array, y: Array, priors: Array) -> "Predictor":
        """With the same units and blocks. Each column has the prior weight of its present's row, and none has 0."""
        other = copy(self)
        other._load(hankel(u, y, self.blocking.past, self.blocking.horizon, lead=1, among=priors > 0), priors)
        return other

    def _load(self, data: Hankel, priors: Array) -> None:
        self.rows, self.available, self.priors = data.rows, data.available, priors[data.rows]
        count, metric, of_u, of_y = len(data.rows), self.metric, self.u_units, self.y_units

        def unitless(block: Array, units: Units) -> Array:  # as [time, channel, column]
            return units.remove(block.reshape(-1, len(units.mean), count).mT).mT

        up, yp, uf, yf = map(unitless, (data.up, data.yp, data.uf, data.yf), (of_u, of_y) * 2)
        blocks = (self.behind, up), (self.behind, yp), (self.ahead, uf), (self.outcome, yf)
        self._matrix = np.vstack([np.ones(count), *(np.tensordot(*pair, 1).reshape(-1, count) for pair in blocks)])
        windows = np.vstack([block.reshape(-1, count) for block in (up, yp, yf[:, self.controlled], uf)])
        places = self.view @ windows[: self.view.shape[1]]
        self._places = np.vstack([-2 * places, (places**2).sum(axis=0)])
        # Columns that begin within one stride are nearly the same, and count as one.
        apart = max(self.blocking.stride * count / data.available, 1)
        least = int(max(metric.neighbours * len(self._causal) * apart, count * metric.moves / self.moves))
        self._neighbours = min(least, count - 1)

    def shares(self, u: Array, y: Array, *ahead: Array) -> Array:
        """Λ⁻¹, scaled to sum to 1, for the windows u(k−past … k−1) and y(k−past+1 … k).

        `ahead` holds where the controlled outputs are going and then, if the metric counts them, the inputs to come.
        """
        return self.shares_at(self.view.dot(np.concatenate([u, y, *ahead], axis=None)).tolist())

    def shares_at(self, place: list[float]) -> Array:
        """The same, from the point to which `view` takes those windows."""
        # ‖column − place‖², so far without the ‖place‖² that all columns share.
        squares, settings = np.array([*place, 1.0]).dot(self._places), self.weighting
        # However sharp the weights, enough columns must count for the fit to be a fit.
        ranked = squares.copy()
        ranked.partition(self._neighbours)
        squares += 2 * math.hypot(*place) ** 2 + ranked.item(self._neighbours)
        distances = np.abs(squares * squares * squares)
        shares = inverse_weights(distances, settings.lambda_g, settings.lambda_w, settings.keep)
        shares *= self.priors * (1 / float(shares.dot(self.priors)))
        return shares

    def histories(self, u: Array, y: Array) -> Array:
        """[output, regressor]: those that are known, which are 1, the past inputs and its own past."""
        histories: Array = self.means.dot(np.concatenate([_ONE, u, y], axis=None)).reshape(-1, self.known)
        return histories

    def fit(self, shares: Array | None = None) -> list[Fit]:
        """For each output. Without `shares`, the weights are uniform."""
        moments = gram(self._matrix, self.priors / self.priors.sum() if shares is None else shares)
        fits, size = [], len(self._causal)
        for cells in self._cells:
            # The factor of the moments of [Z; Yf] begins with the columns [L; YfΛ⁻¹ZᵀL⁻ᵀ].
            factor, failed = dpotrf((moments.take(cells) + self._ridge).T, 1, 0, 1)
            if failed:
                raise SolveError("the window or the setpoint holds values that are not finite")
            columns = factor.T[:size]
            maps = dtrsm(1.0, factor[:size, :size], (columns.take(self._maps, 1) * self._causal).T, 1, 1)
            fits.append(Fit(maps[1:], maps[0]))
        return fits

    def step_response(self) -> Array:
        """[output, input]: what a unit step at the present adds to the last block ahead, with uniform weights."""
        return np.array([future[-1, self.known :].reshape(len(future), -1).sum(axis=0) for future, _ in self.fit()])

    def combination(self, shares: Array, output: int, regressors: Array) -> Array:
        """g: the mix of columns with the least ‖g‖²_Λ that reproduces one output's regressors."""
        matrix = self._matrix[self._regressors[output]]
        moments = gram(matrix, shares) + self._ridge[: len(matrix), : len(matrix)]
        return np.asarray(shares * (np.linalg.solve(moments, regressors) @ matrix))


def _lacking(windows: Array, wanted: float) -> float:
    """The variance that inputs [time, channel, column] lack in their least excited direction."""
    if len(windows) < 2:
        return 0.0
    least = np.linalg.eigvalsh(np.cov(windows[:_PROBED].reshape(-1, windows.shape[2])))[0]
    # A random signal that is merely small excites every direction alike, and lacks nothing.
    return max(min(wanted, _WHITE * float(np.var(windows[1] - windows[0]))) - float(least), 0.0)


def _moves(u: Array) -> float:
    """How many moves the inputs make, where one much smaller than the rest hardly counts."""
    squares = np.nan_to_num(np.diff(u, axis=0) ** 2).sum(axis=1)
    return float(squares.sum() ** 2 / squares.dot(squares))


def _equal_parts(length: int, count: int) -> Array:
    return averaging([len(part) for part in np.array_split(np.arange(length), min(count, length))])
