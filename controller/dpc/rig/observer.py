"""The disturbance observer. Each output is taken to see the inputs plus a bias, whose estimate removes offsets."""

import numpy as np
from scipy.linalg import block_diag

from controller.arrays import Array
from controller.dpc.rig.predictor import Fit, Predictor

_RATE = 0.15  # per stride: the share of the innovation that is put down to the bias
_SLOWING = 0.25  # the power of the detuning by which that share falls, as the loop's own speed does
_LEAST_EFFECT = 0.1  # of a move's first effect: a poor fit may say that a bias hardly shows, and ask for a wild one
_AT_LIMIT = 1e-3  # of an input's spread: well above the solver's tolerance


class DisturbanceObserver:
    """Nothing here has units."""

    def __init__(self, predictor: Predictor, directions: Array, early: Array, u_min: Array) -> None:
        """`directions` are the proportions in which the inputs move each output; `early` is how much they soon do."""
        self._known, self._directions, self._u_min = predictor.known, directions.tolist(), u_min.tolist()
        back, forth, inputs = len(predictor.behind), len(predictor.ahead), np.eye(len(u_min))
        # Takes [1, inputs, level] to the regressors of a rig that rests there.
        self._resting = np.vstack(
            [
                block_diag(1.0, np.tile(inputs, (back, 1)), np.ones((back, 1))),
                np.pad(np.tile(inputs, (forth, 1)), ((0, 0), (1, 1))),
            ]
        )
        self.shifts = [self._resting[:, 1:-1] @ way for way in directions]  # of the regressors, by a unit of bias
        self._mean = np.full(predictor.behind.shape[1], 1 / predictor.behind.shape[1])
        self._least_effects: list[float] = (_LEAST_EFFECT * early).tolist()
        self._rate = _RATE / predictor.blocking.stride

    def rate(self, age: int, detuning: float) -> float:
        """At first a bias is the plain mean of what it has seen, as a Kalman filter's estimate is."""
        return float(max(self._rate / detuning**_SLOWING, 1 / (age + 2)))

    def correct(
        self,
        fits: list[Fit],
        histories: list[Array],
        u: Array,
        y: Array,
        biases: tuple[float, ...],
        ceiling: Array,
        rate: float,
    ) -> tuple[tuple[float, ...], Array]:
        """The new biases, and all outputs' forecasts for planned inputs of zero."""
        known, usual, levels = self._known, self._mean.dot(u).tolist(), self._mean.dot(y).tolist()
        estimates, forecasts = [], []
        for i, (fit, history, bias) in enumerate(zip(fits, histories, biases, strict=True)):
            change = rate * self.shortfall(i, fit, history, bias)
            if self._can_push(-change, i, u[-1], ceiling):
                bias += change
            # Far from the data the blocks ahead disagree on where the level rests, which no bias could mend. So each
            # forecasts the departure from one equilibrium: the present level, under inputs that leave no innovation.
            rest = self._resting.dot([1.0, *usual, levels[i]])
            rest += self.shifts[i] * self.shortfall(i, fit, rest[:known], bias)
            rest[:known] -= history
            estimates.append(bias)
            forecasts.append(levels[i] - fit.future.dot(rest))
        return tuple(estimates), np.concatenate(forecasts)

    def shortfall(self, output: int, fit: Fit, history: Array, bias: float) -> float:
        """The further bias that would leave this history no innovation."""
        effect = -float(fit.innovation.dot(self.shifts[output][: self._known]))
        return (float(fit.innovation.dot(history)) - effect * bias) / max(effect, self._least_effects[output])

    def _can_push(self, push: float, output: int, last: Array, ceiling: Array) -> bool:
        """Anti-windup: whether any input has room to push that output that way."""
        return any(
            now < high - _AT_LIMIT if push * way > 0 else now > low + _AT_LIMIT
            for way, now, low, high in zip(
                self._directions[output], last.tolist(), self._u_min, ceiling.tolist(), strict=True
            )
        )
