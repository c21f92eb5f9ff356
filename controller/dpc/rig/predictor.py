"""The rig preset's predictor: the paper's weighted least-norm trajectory, made affine and causal.

At each step the Hankel columns get weights W that fall with their distance from the present. Each output's future Yf
is then regressed on Z = [1; Up; its own Yp; Uf] with those weights. U and Y are the Hankel matrices of the inputs and
the outputs, and p and f mark their past and future rows:

    LLᵀ = ZWZᵀ + N          N is noise that the regressors are assumed to hold
    ŷ   = causal(YfWZᵀL⁻ᵀ)·L⁻¹·[1; u_past; y_past; u]

`causal` zeroes the terms by which an output would depend on a later input. No output is predicted from another
output's past, so a disturbance of one does not mislead the forecast of the others.
"""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.linalg.lapack import dpotrf, dtrtri

from controller.arrays import Array
from controller.dpc.errors import SolveError
from controller.dpc.hankel import Hankel, check_usable, hankel
from controller.dpc.rig.windows import Windows, block_means
from controller.dpc.weights import affordable_columns, gram, inverse_weights

# The names of the inputs and of the outputs, for messages.
ChannelNames = tuple[Sequence[str], Sequence[str]]

# This variance on every row keeps the Gram matrix of noise-free data positive definite.
_RIDGE = 1e-8
# The inputs are assumed to hold white noise of this variance. More answers a disturbance sooner, but moves them more.
_INPUT_NOISE = 0.005
# Inputs count as smooth to the degree that the variance of their second difference is below this. A PRBS has more.
_LIVELY_VARIANCE = 0.35
# Wholly smooth inputs are also assumed to hold differenced noise of this variance.
_SMOOTH_INPUT_NOISE = 0.07
# The columns of wholly smooth data repeat each other, which raises a forecast's variance by this many times itself.
_SMOOTH_EXTRA_VARIANCE = 1.5
# In such data the nearest columns may hold no move at all, so this share of the weight is spread over all columns.
_SMOOTH_EVEN_SHARE = 0.03

_ONE = np.ones(1)


@dataclass(frozen=True)
class Weighting:
    """The paper's penalties, with defaults for standardised data. docs/control.md explains them to users.

    `lambda_w` is so large that the distances alone shape the weights. `lambda_sigma` is large too, because the data's
    own noise already regularises the fit. If `keep` is set, only that many of the nearest columns get any weight.
    """

    lambda_g: float = 1.0
    lambda_w: float = 1e10
    lambda_sigma: float = 1e6
    keep: int | None = None


class DistanceMetric(NamedTuple):
    """What each part of a column counts for in its squared distance, where the past outputs count 1.

    In control, where the outputs are going matters most, and the inputs ahead are not known yet.
    The nearest columns count as about equally near, and there are `neighbours` of those for each regressor.
    """

    past_inputs: float = 0.9
    outputs_ahead: float = 8.0
    inputs_ahead: float = 0.0
    neighbours: int = 4


class LocalModel(NamedTuple):
    """One output's regression at one step. Its regressors are [1; u_past; y_past], the history, and then the plan.

    Attributes:
        forecast: (blocks, regressors). Takes the regressors to the output's block means ahead.
        innovation: (regressors,). Takes them to the part of the newest past block that the older ones do not explain.
        variance: (plan, plan). The variance that a change of plan adds to the forecast, if one column were the data.
    """

    forecast: Array
    innovation: Array
    variance: Array


class Scaling(NamedTuple):
    """Each channel's mean and standard deviation in the data."""

    mean: Array
    spread: Array

    @classmethod
    def of(cls, signal: Array) -> "Scaling":
        whole = signal[np.isfinite(signal).all(axis=1)]
        return cls(whole.mean(axis=0), np.where(np.ptp(whole, axis=0) > 0, whole.std(axis=0), 1))

    def standardise(self, values: Array) -> Array:
        return (values - self.mean) / self.spread


class Predictor:
    """Predicts block means of the outputs. It is built from raw data, but its methods take standardised values.

    Args:
        u: (samples, inputs). The recorded inputs. A row with NaN is a gap.
        y: (samples, outputs). The recorded outputs.
        windows: The blocks of the past window and of the horizon.
        weighting: The paper's penalties.
        controlled: The outputs whose destination is known when the weights are chosen.
        deadline: The seconds that a step may take. Long data is thinned to suit it.
        names: The channels' names, for a DataError.
        metric: How distances are measured, if not as for control.
        noise: (outputs,). The sensors' standard deviations. With them, the fit is regularised so that no plan can
            exploit its errors. Without them it is plain weighted least squares.

    Attributes:
        rows: (columns,). The data row at which each column's future begins.
        available: How many columns the data had before it was thinned.
        history_size: How many of the regressors the past window gives.
        smoothness: 0 for inputs as lively as a PRBS, rising to 1 for smooth ones or a few steps.
    """

    def __init__(
        self,
        u: Array,
        y: Array,
        windows: Windows,
        weighting: Weighting,
        controlled: Sequence[int],
        deadline: float,
        names: ChannelNames = ((), ()),
        metric: DistanceMetric | None = None,
        noise: Array | None = None,
    ) -> None:
        inputs, outputs = u.shape[1], y.shape[1]
        most = affordable_columns((windows.past + windows.horizon) * (inputs + outputs), deadline)
        data = hankel(u, y, windows.past, windows.horizon, lead=1, most=most)
        check_usable(data, *names)
        self.windows, self.controlled = windows, list(controlled)
        self._weighting, self._metric = weighting, metric or DistanceMetric()
        self.u_scaling, self.y_scaling = Scaling.of(u), Scaling.of(y)
        self.means_behind, self.means_ahead = block_means(windows.behind), block_means(windows.ahead)
        self.targets_ahead = self.means_ahead @ windows.undo_hold()
        self._to_point = self._distance_map(inputs, outputs)
        self._lay_out_rows(inputs, outputs)
        fewest = 2 * self._regressor_count
        if weighting.keep is not None and weighting.keep < fewest:
            raise ValueError(
                f"keep = {weighting.keep} is too few columns to fit a predictor to; "
                f"make it at least {fewest}, or leave it out"
            )

        self.smoothness, input_noise = 0.0, 0.0
        output_noises = np.full(outputs, 1 / weighting.lambda_sigma)
        if noise is not None:
            self.smoothness, input_noise = self._smoothness_of(data), _INPUT_NOISE
            output_noises += self.smoothness * (noise / self.y_scaling.spread) ** 2
        self._assumed_noises = [self._assumed_noise(input_noise, each) for each in output_noises]
        self._load(data, np.ones(len(u)))

    def weights(self, u: Array, y: Array, *ahead: Array) -> Array:
        """Return the columns' weights W, which are the diagonal of Λ⁻¹ scaled to a sum of 1.

        `u` holds u(k−past … k−1), and `y` holds y(k−past+1 … k). `ahead` holds where the controlled outputs are going
        and then, if the metric counts them, the inputs to come.
        """
        point = self._to_point.dot(np.concatenate([u, y, *ahead], axis=None)).tolist()
        length = math.hypot(*point)
        if not math.isfinite(length):
            raise SolveError("the window or the setpoint holds values that are not finite")
        # One product gives ‖column‖² − 2·column·point, which is the squared distance D less ‖point‖².
        squares = np.array([*point, 1.0]).dot(self._column_points)
        # Adding the D of a near column to every D makes enough columns count for a sound regression.
        ranked = squares.copy()
        ranked.partition(self._neighbours)
        squares += 2 * length * length + ranked.item(self._neighbours)
        penalties = self._weighting
        # The cube makes the weights fall steeply beyond those near columns. Rounding can leave a D just below zero.
        distances = np.abs(squares * squares * squares)
        weights = inverse_weights(distances, penalties.lambda_g, penalties.lambda_w, penalties.keep)
        weights *= self.priors * (1 / float(weights.dot(self.priors)))
        if self.smoothness and penalties.keep is None:
            weights += _SMOOTH_EVEN_SHARE * self.smoothness * (self.priors / self.priors.sum() - weights)
        return weights

    def fit(self, weights: Array | None = None) -> list[LocalModel]:
        """Return each output's regression under these weights, or under uniform ones."""
        moments = gram(self._matrix, self.priors / self.priors.sum() if weights is None else weights)
        history, size, models = self.history_size, self._regressor_count, []
        for cells, assumed_noise in zip(self._gram_cells, self._assumed_noises, strict=True):
            # The Cholesky factor of the moments of [Z; Yf] is [L, 0; YfWZᵀL⁻ᵀ, the residuals' factor].
            factor, failed = dpotrf((moments.take(cells) + assumed_noise).T, 1, 1, 1)
            if failed:
                raise SolveError("the window or the setpoint holds values that are not finite")
            inverse, future_rows = dtrtri(factor[:size, :size], 1)[0], factor[size:]
            forecast = (future_rows[:, :size] * self._causal).dot(inverse)
            innovation = inverse[history - 1] * factor.item(history - 1, history - 1)
            # This block of L⁻¹ is large in the directions in which the nearby data says little about the plan.
            unexplored = inverse[history:, history:]
            residual_variances = self._sum_residuals.dot((future_rows * future_rows).ravel())
            models.append(LocalModel(forecast, innovation, (unexplored.T * residual_variances).dot(unexplored)))
        return models

    def histories(self, u: Array, y: Array) -> Array:
        """Return the (outputs, history_size) regressors of the past windows: 1, u_past and that output's past."""
        histories: Array = self._to_histories.dot(np.concatenate([_ONE, u, y], axis=None))
        return histories.reshape(-1, self.history_size)

    def predict(self, models: list[LocalModel], u_past: Array, y_past: Array, u_ahead: Array) -> Array:
        """Return the (blocks, outputs) forecast for given inputs ahead, without any correction by feedback."""
        plan, histories = self.means_ahead.dot(u_ahead).ravel(), self.histories(u_past, y_past)
        pairs = zip(models, histories, strict=True)
        return np.array([model.forecast.dot(np.concatenate([history, plan])) for model, history in pairs]).T

    def effective_columns(self, weights: Array) -> float:
        """Return how many independent columns these weights amount to."""
        repeats = self._columns_per_stride * (1 + _SMOOTH_EXTRA_VARIANCE * self.smoothness)
        return 1 / (float(weights.dot(weights)) * repeats)

    def column_selector(self, weights: Array, output: int, regressors: Array) -> Array:
        """Return the paper's g: the mix of columns with the least gᵀΛg that reproduces one output's regressors."""
        matrix, size = self._matrix[self._regressor_rows[output]], self._regressor_count
        moments = gram(matrix, weights) + self._assumed_noises[output][:size, :size]
        return np.asarray(weights * (np.linalg.solve(moments, regressors) @ matrix))

    def with_data(self, u: Array, y: Array, priors: Array) -> "Predictor":
        """Return a predictor on other data, with the same scaling and windows.

        `priors` has an entry for each row, which multiplies the weight of the column whose future begins there.
        """
        other = copy(self)
        other._load(hankel(u, y, self.windows.past, self.windows.horizon, lead=1, among=priors > 0), priors)
        return other

    def _distance_map(self, inputs: int, outputs: int) -> Array:
        """Return the matrix that takes a column, or the present, to the point by which distances are measured.

        Single samples differ mostly by chance, so it holds the means of the past's halves and the future's thirds.
        """
        halves, thirds = _equal_block_means(self.windows.past, 2), _equal_block_means(self.windows.horizon, 3)
        parts = [
            (halves, inputs, self._metric.past_inputs),
            (halves, outputs, 1),
            (thirds, len(self.controlled), self._metric.outputs_ahead),
        ]
        if self._metric.inputs_ahead:
            parts.append((thirds, inputs, self._metric.inputs_ahead))
        maps = [np.kron(means, np.eye(count)) * math.sqrt(share / len(means) / count) for means, count, share in parts]
        return np.asarray(block_diag(*maps))

    def _lay_out_rows(self, inputs: int, outputs: int) -> None:
        """Work out where each output's regressors lie in the matrix [1; Up; Yp; Uf; Yf] of block means."""
        behind, ahead = len(self.windows.behind), len(self.windows.ahead)
        ends = np.cumsum([1, behind * inputs, behind * outputs, ahead * inputs, ahead * outputs])
        one, up, yp, uf, yf = np.split(np.arange(ends[-1]), ends[:-1])
        self._regressor_rows = np.array([np.r_[one, up, yp[i::outputs], uf] for i in range(outputs)])
        self._regressor_count = self._regressor_rows.shape[1]
        self.history_size = self._regressor_count - len(uf)
        means = block_diag(1.0, np.kron(self.means_behind, np.eye(inputs)), np.kron(self.means_behind, np.eye(outputs)))
        self._to_histories = means[self._regressor_rows[:, : self.history_size].ravel()]
        # All outputs share one Gram matrix. These flat indices pick each one's [Z; Yf] out of it.
        own_rows = [np.r_[rows, yf[i::outputs]] for i, rows in enumerate(self._regressor_rows)]
        self._gram_cells = [np.add.outer(rows * ends[-1], rows) for rows in own_rows]
        # A block ahead may depend on the history, and on the inputs up to that block. The rest is its residual.
        affects = np.repeat(np.tri(ahead), inputs, axis=1)
        self._causal = np.hstack([np.ones((ahead, self.history_size)), affects])
        residual = np.hstack([1 - self._causal, np.ones((ahead, ahead))])
        # For each planned input, this sums the squared residuals of all the samples that it can affect.
        self._sum_residuals = np.einsum("bi,b,bc->ibc", affects, self.windows.ahead, residual).reshape(len(uf), -1)

    def _smoothness_of(self, data: Hankel) -> float:
        """Return the `smoothness` of the smoothest input, judged by the variance of its second difference."""
        if len(self.windows.ahead) < 3:
            return 0.0
        first_blocks = np.tensordot(self.means_ahead[:3], data.uf.reshape(data.horizon, -1, len(data.rows)), 1)
        bends = np.diff(first_blocks, 2, axis=0)[0] / self.u_scaling.spread[:, None]
        return max(1 - float(bends.var(axis=1).min()) / _LIVELY_VARIANCE, 0.0)

    def _assumed_noise(self, input_noise: float, output_noise: float) -> Array:
        """Return N, for one output's rows [Z; Yf]. The paper's slack σ acts as `output_noise` on the past outputs.

        Smooth inputs leave open what a quick move does. Differenced noise on them picks the smoothest impulse response
        that fits the data.
        """
        means = block_diag(self.means_behind, self.means_ahead)
        differences = np.diff(means, axis=1, append=0) * self.windows.stride
        on_inputs = input_noise * means @ means.T + _SMOOTH_INPUT_NOISE * self.smoothness * differences @ differences.T
        output_rows = np.arange(self.history_size - len(self.means_behind), self.history_size)
        input_rows = np.setdiff1d(np.arange(1, self._regressor_count), output_rows)
        noise = _RIDGE * np.eye(self._regressor_count + len(self.means_ahead))
        noise[np.ix_(input_rows, input_rows)] += np.kron(on_inputs, np.eye(len(self.u_scaling.mean)))
        noise[np.ix_(output_rows, output_rows)] += output_noise * self.means_behind @ self.means_behind.T
        return noise

    def _load(self, data: Hankel, priors: Array) -> None:
        """Standardise the Hankel columns, and store their block means and their points for measuring distances."""
        self.rows, self.available, self.priors = data.rows, data.available, priors[data.rows]
        count = len(data.rows)

        def standardise(block: Array, scaling: Scaling) -> Array:
            """Return the block as (time, channel, column)."""
            return scaling.standardise(block.reshape(-1, len(scaling.mean), count).mT).mT

        up, uf = standardise(data.up, self.u_scaling), standardise(data.uf, self.u_scaling)
        yp, yf = standardise(data.yp, self.y_scaling), standardise(data.yf, self.y_scaling)
        pairs = (self.means_behind, up), (self.means_behind, yp), (self.means_ahead, uf), (self.targets_ahead, yf)
        means = [np.tensordot(averaging, block, 1).reshape(-1, count) for averaging, block in pairs]
        self._matrix = np.vstack([np.ones(count), *means])
        samples = np.vstack([block.reshape(-1, count) for block in (up, yp, yf[:, self.controlled], uf)])
        points = self._to_point @ samples[: self._to_point.shape[1]]
        self._column_points = np.vstack([-2 * points, (points**2).sum(axis=0)])
        # Columns that begin within one stride are nearly the same, and count as one. Smooth data needs more of them.
        self._columns_per_stride = max(self.windows.stride * count / data.available, 1)
        near = self._metric.neighbours * self._regressor_count * self._columns_per_stride * (1 + self.smoothness)
        self._neighbours = min(int(near), count - 1)


def _equal_block_means(length: int, count: int) -> Array:
    """Return the matrix that takes `length` samples to the means of `count` blocks of nearly equal width."""
    return block_means([len(part) for part in np.array_split(np.arange(length), min(count, length))])
