"""The rig preset's predictor: the paper's weighted least-norm trajectory, made affine and causal."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from controller.arrays import Array
from controller.dpc.errors import SolveError
from controller.dpc.hankel import check, hankel
from controller.dpc.rig_settings import Nearness, Pace, Weighting
from controller.dpc.weights import affordable_columns, gram, inverse_weights, squared_distances

Names = tuple[Sequence[str], Sequence[str]]  # of the inputs and the outputs, for messages

_IN_CONTROL = Nearness()
_RIDGE = 1e-8
_PROBED = 20  # samples of the inputs in which their excitation is judged


@dataclass(frozen=True, eq=False)
class Units:
    """Takes each channel to zero mean and unit spread in the data."""

    mean: Array
    spread: Array

    @classmethod
    def of(cls, signal: Array) -> "Units":
        whole = signal[np.isfinite(signal).all(axis=1)]
        if not len(whole):
            return cls(np.zeros(signal.shape[1]), np.ones(signal.shape[1]))
        return cls(whole.mean(axis=0), np.where(np.ptp(whole, axis=0) > 0, whole.std(axis=0), 1))

    def remove(self, values: Array) -> Array:
        return (values - self.mean) / self.spread

    def restore(self, values: Array) -> Array:
        return values * self.spread + self.mean


def averaging(widths: Sequence[int]) -> Array:
    """The matrix that takes samples to the means of their blocks."""
    return np.repeat(np.diag(1 / np.array(widths)), widths, axis=1)


class Predictor:
    """Predicts block means of the outputs from block means of the past window and of the planned inputs.

    It is built from data in the rig's units; its methods work without them. All outputs share the weights and the Gram
    matrix, but each is predicted from the inputs and its own past, so that a leak in one tank misleads no other.
    """

    def __init__(
        self,
        u: Array,
        y: Array,
        pace: Pace,
        weighting: Weighting,
        aimed: Sequence[int],
        deadline: float,
        names: Names = ((), ()),
        nearness: Nearness = _IN_CONTROL,
    ) -> None:
        """`aimed` are the outputs whose destination is known when the weights are chosen."""
        inputs, outputs = u.shape[1], y.shape[1]
        self.u_units, self.y_units = Units.of(u), Units.of(y)
        self.behind, self.ahead = averaging(pace.behind), averaging(pace.ahead)
        self._weighting = weighting
        most = affordable_columns((pace.past + pace.horizon) * (inputs + outputs), deadline)
        data = hankel(u, y, pace.past, pace.horizon, lead=1, most=most)
        check(data, *names)
        self.rows, self.available = data.rows, data.available
        count, back, forth = len(data.rows), len(pace.behind), len(pace.ahead)

        def means(matrix: Array, block: Array, units: Units) -> Array:
            """[mean, channel, column]"""
            blocks = (matrix @ block.reshape(matrix.shape[1], -1)).reshape(len(matrix), -1, count)
            return np.asarray((blocks - units.mean[:, None]) / units.spread[:, None])

        parts = [
            means(matrix, block, units).reshape(-1, count)
            for matrix, u_block, y_block in ((self.behind, data.up, data.yp), (self.ahead, data.uf, data.yf))
            for block, units in ((u_block, self.u_units), (y_block, self.y_units))
        ]
        self._matrix = np.vstack([np.ones(count), *parts])
        up, yp, uf, yf = np.split(np.arange(1, len(self._matrix)), np.cumsum([len(part) for part in parts[:3]]))
        self.known = 1 + len(up) + back  # how many causes the past window gives
        self._causes = np.array([np.r_[0, up, yp[i::outputs], uf] for i in range(outputs)])
        wanted = np.array([np.r_[causes, yf[i::outputs]] for i, causes in enumerate(self._causes)])
        self._cells = wanted[:, :, None] * len(self._matrix) + self._causes[:, None, :]
        size = self._causes.shape[1]
        # The paper's slack σ acts as noise added to the past outputs, which a block's mean averages.
        slack = np.r_[np.zeros(1 + len(up)), 1 / np.array(pace.behind) / weighting.lambda_sigma, np.zeros(len(uf))]
        self._ridge = np.diag(_RIDGE + slack)
        # Smooth inputs leave open what a quick move does. Noise on them picks the mildest answer that fits.
        blur, spread = np.zeros(len(self._matrix)), self.u_units.spread
        blur[np.r_[up, uf]] = np.repeat(1 / np.r_[pace.behind, pace.ahead], inputs)
        lacking = _lacking(data.uf.reshape(-1, inputs, count) / spread[:, None], nearness.excitation)
        self._blur = np.diag(lacking * blur[self._causes[0]])
        self._causal = np.hstack([np.ones((forth, self.known)), np.repeat(np.tri(forth), inputs, axis=1)])

        # Nearness is measured on a few long means: single samples differ mostly by the excitation and the noise.
        self._halves, self._thirds = _equal_parts(pace.past, 2), _equal_parts(pace.horizon, 3)
        views = [
            (means(self._halves, data.up, self.u_units).reshape(-1, count), nearness.past_inputs),
            (means(self._halves, data.yp, self.y_units).reshape(-1, count), 1.0),
            (means(self._thirds, data.yf, self.y_units)[:, list(aimed)].reshape(-1, count), nearness.outputs_ahead),
        ]
        if nearness.inputs_ahead:
            views.append((means(self._thirds, data.uf, self.u_units).reshape(-1, count), nearness.inputs_ahead))
        self._emphasis = np.sqrt([share / len(view) for view, share in views for _ in view])
        self._places = np.vstack([view for view, _ in views]) * self._emphasis[:, None]
        # Columns that share a few steps of the input are not a fit, however many they are.
        self.moves = _moves(self.u_units.remove(u))
        enough = int(count * min(nearness.moves / self.moves, 1))
        self._neighbours = min(max(nearness.neighbours * size, enough), count - 1)
        if weighting.keep is not None and weighting.keep < 2 * size:
            raise ValueError(
                f"keep = {weighting.keep} is too few columns to fit a predictor to; "
                f"make it at least {2 * size}, or leave it out"
            )

    def shares(self, u: Array, y: Array, *ahead: Array) -> Array:
        """Λ⁻¹, scaled to sum to 1, for the windows u(k−past … k−1) and y(k−past+1 … k).

        `ahead` holds where the aimed outputs are going and then, if nearness counts them, the inputs to come.
        """
        place = np.concatenate([self._halves.dot(u), self._halves.dot(y), *map(self._thirds.dot, ahead)], axis=None)
        squares = squared_distances(self._places, place * self._emphasis)
        # However sharp the weights, enough columns must count for the fit to be a fit.
        squares += np.partition(squares, self._neighbours)[self._neighbours]
        fifth, settings = squares * squares * np.sqrt(squares), self._weighting
        inverse = inverse_weights(fifth, settings.lambda_g, settings.lambda_w, settings.keep)
        inverse /= inverse.sum()
        return inverse

    def histories(self, u: Array, y: Array) -> list[Array]:
        """For each output, the causes that are known: 1, the past inputs and its own past."""
        inputs = self.behind.dot(u)
        return [np.concatenate([1.0, inputs, own], axis=None) for own in self.behind.dot(y).T]

    def fit(self, shares: Array, doubt: float = 1.0) -> list[tuple[Array, Array]]:
        """For each output, two linear maps.

        The first takes its history and the planned inputs to its future. The second takes its history to the
        surprise: how far its newest block lies from what the rest of the history predicts.
        `doubt` multiplies the slack, so that the maps lean less on fine detail in the readings.
        """
        fits = []
        known, size = self.known, len(self._ridge)
        for moments in gram(self._matrix, shares).take(self._cells):
            factor, failed = dpotrf(moments[:size] + doubt * self._ridge + self._blur, 1)
            if failed:
                raise SolveError("the window or the setpoint holds values that are not finite")
            inverse = dtrtri(factor, 1)[0]
            future = (moments[size:].dot(inverse.T) * self._causal).dot(inverse)
            fits.append((future, inverse[known - 1, :known] * factor[known - 1, known - 1]))
        return fits

    def rise(self) -> Array:
        """[output, input]: what a unit step at the present adds to the last block ahead, with uniform weights."""
        fits = self.fit(np.full(len(self.rows), 1 / len(self.rows)))
        return np.array([future[-1, self.known :].reshape(len(future), -1).sum(axis=0) for future, _ in fits])

    def combination(self, shares: Array, output: int, causes: Array) -> Array:
        """g: the mix of columns with the least ‖g‖²_Λ that reproduces one output's causes."""
        matrix = self._matrix[self._causes[output]]
        return np.asarray(shares * (np.linalg.solve(gram(matrix, shares) + self._ridge + self._blur, causes) @ matrix))


def _lacking(windows: Array, wanted: float) -> float:
    """The variance that inputs [time, channel, column] lack in their least excited direction."""
    if len(windows) < 2:
        return 0.0
    least = np.linalg.eigvalsh(np.cov(windows[:_PROBED].reshape(-1, windows.shape[2])))[0]
    # A random signal that is merely small excites every direction alike, and lacks nothing.
    return max(min(wanted, 0.3 * float(np.var(windows[1] - windows[0]))) - float(least), 0.0)


def _moves(u: Array) -> float:
    """How many moves the inputs make, where one much smaller than the rest hardly counts."""
    squares = np.nan_to_num(np.diff(u, axis=0) ** 2).sum(axis=1)
    return max(float(squares.sum() ** 2 / (squares.dot(squares) + 1e-300)), 1.0)


def _equal_parts(length: int, count: int) -> Array:
    return averaging([len(part) for part in np.array_split(np.arange(length), min(count, length))])
