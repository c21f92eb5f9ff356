"""The disturbance observer. Each output is taken to see the inputs plus a bias, whose estimate removes offsets."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from controller.arrays import Array
from controller.dpc.rig.predictor import Fit, Predictor

_RATE, _PER_STRIDE = 0.15, 0.28  # the most of the innovation that is put down to the bias: per sample, and per stride
_SLOWING = 0.25  # the power of the detuning by which that share falls, as the loop's own speed does
_LEAST_EFFECT = 0.1  # of a move's first effect: a poor fit may say that a bias hardly shows, and ask for a wild one
_AT_LIMIT = 1e-3  # of an input's spread: well above the solver's tolerance


class DisturbanceObserver:
    """Nothing here has units."""

    def __init__(self, predictor: Predictor, directions: Array, early: Array) -> None:
        """`directions` are the proportions in which the inputs move each output; `early` is how much they soon do."""
        self._directions = directions.tolist()
        back, forth, inputs = len(predictor.behind), len(predictor.ahead), np.eye(directions.shape[1])
        # Of the regressors, by a unit of bias.
        self.shifts = [np.r_[0, np.tile(way, back), np.zeros(back), np.tile(way, forth)] for way in directions]
        # Takes a history to the regressors of a rig that rests at its mean inputs and level.
        past, planned = (np.tile(inputs, (count, back)) / back for count in (back, forth))
        resting = np.vstack(
            [block_diag(1.0, past, np.full((back, back), 1 / back)), np.pad(planned, ((0, 0), (1, back)))]
        )
        # Take an output's history, which begins with 1, to three rows of regressors: itself, that rest and its shift.
        itself = np.eye(*resting.shape)
        self._rows = [np.vstack([itself, resting, np.outer(shift, itself[0])]) for shift in self.shifts]
        self._level = predictor.known - 1
        self._least_effects: list[float] = (_LEAST_EFFECT * early).tolist()
        self._rate = min(_RATE, _PER_STRIDE / predictor.blocking.stride)

    def rate(self, age: int, detuning: float) -> float:
        """At first a bias is the plain mean of what it has seen, as a Kalman filter's estimate is."""
        return float(max(self._rate / detuning**_SLOWING, 1 / (age + 2)))

    def correct(
        self,
        fits: list[Fit],
        histories: Array,
        last: Sequence[float],
        biases: tuple[float, ...],
        floor: Sequence[float],
        ceiling: Sequence[float],
        rate: float,
    ) -> tuple[tuple[float, ...], Array]:
        """The new biases, and all outputs' forecasts for planned inputs of zero. `last` are the inputs u(k−1)."""
        estimates, forecasts = [], []
        for i, (future, innovation) in enumerate(fits):
            rows, bias = self._rows[i].dot(histories[i]).reshape(3, -1), biases[i]
            present, at_rest, of_bias = rows.dot(innovation).tolist()
            change = rate * self._further(i, present, of_bias, bias)
            if self._can_push(-change, i, last, floor, ceiling):
                bias += change
            # The blocks ahead disagree on where the level rests, which would leave an offset. So each forecasts the
            # departure from one equilibrium: the present level, under inputs that leave no innovation.
            # A fit in which a bias hardly shows cannot say what those inputs are, and is then taken as it is.
            trust = min(max(-of_bias / self._least_effects[i], 0.0), 1.0)
            resting = bias + self._further(i, at_rest, of_bias, bias)
            departure = np.array([1.0, -trust, bias - trust * resting]).dot(rows)
            estimates.append(bias)
            forecasts.append(future.dot(departure) + trust * rows.item(1, self._level))
        return tuple(estimates), np.concatenate(forecasts)

    def shortfall(self, output: int, fit: Fit, history: Array, bias: float) -> float:
        """The further bias that would leave this history no innovation."""
        present, _, of_bias = self._rows[output].dot(history).reshape(3, -1).dot(fit.innovation).tolist()
        return self._further(output, present, of_bias, bias)

    def _further(self, output: int, innovation: float, of_bias: float, bias: float) -> float:
        """The same, from the history's innovation and that of a unit of bias."""
        return innovation / max(-of_bias, self._least_effects[output]) - bias

    def _can_push(
        self, push: float, output: int, last: Sequence[float], floor: Sequence[float], ceiling: Sequence[float]
    ) -> bool:
        """Anti-windup: whether any input has room to push that output that way."""
        for i, way in enumerate(self._directions[output]):
            if last[i] < ceiling[i] - _AT_LIMIT if push * way > 0 else last[i] > floor[i] + _AT_LIMIT:
                return True
        return False
