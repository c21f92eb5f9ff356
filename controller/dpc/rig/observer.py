"""The disturbance observer. Each output is taken to see the inputs plus a bias, whose estimate removes offsets."""

import numpy as np
from scipy.linalg import block_diag

from controller.arrays import Array
from controller.dpc.rig.predictor import Fit, Predictor

_RATE, _PER_STRIDE = 0.15, 0.25  # the most of the innovation that is put down to the bias: per sample, and per stride
_SLOWING = 0.25  # the power of the detuning by which that share falls, as the loop's own speed does
_LEAST_EFFECT = 0.1  # of a move's first effect: a poor fit may say that a bias hardly shows, and ask for a wild one
_AT_LIMIT = 1e-3  # of an input's spread: well above the solver's tolerance


class DisturbanceObserver:
    """Nothing here has units."""

    def __init__(self, predictor: Predictor, directions: Array, early: Array, u_min: Array) -> None:
        """`directions` are the proportions in which the inputs move each output; `early` is how much they soon do."""
        self._known, self._directions, self._u_min = predictor.known, directions.tolist(), u_min.tolist()
        back, forth, inputs = len(predictor.behind), len(predictor.ahead), np.eye(len(u_min))
        # Of the regressors, by a unit of bias.
        self.shifts = [np.r_[0, np.tile(way, back), np.zeros(back), np.tile(way, forth)] for way in directions]
        # Takes a history to the regressors of a rig that rests at its mean inputs and level.
        past, planned = (np.tile(inputs, (count, back)) / back for count in (back, forth))
        self._resting = np.vstack(
            [block_diag(1.0, past, np.full((back, back), 1 / back)), np.pad(planned, ((0, 0), (1, back)))]
        )
        self._least_effects: list[float] = (_LEAST_EFFECT * early).tolist()
        self._rate = min(_RATE, _PER_STRIDE / predictor.blocking.stride)

    def rate(self, age: int, detuning: float) -> float:
        """At first a bias is the plain mean of what it has seen, as a Kalman filter's estimate is."""
        return float(max(self._rate / detuning**_SLOWING, 1 / (age + 2)))

    def correct(
        self, fits: list[Fit], histories: Array, last: Array, biases: tuple[float, ...], ceiling: Array, rate: float
    ) -> tuple[tuple[float, ...], Array]:
        """The new biases, and all outputs' forecasts for planned inputs of zero. `last` are the inputs u(k−1)."""
        known, estimates, forecasts = self._known, [], []
        for i, (fit, bias) in enumerate(zip(fits, biases, strict=True)):
            history = histories[i]
            change = rate * self.shortfall(i, fit, history, bias)
            if self._can_push(-change, i, last, ceiling):
                bias += change
            # The blocks ahead disagree on where the level rests, which would leave an offset. So each forecasts the
            # departure from one equilibrium: the present level, under inputs that leave no innovation.
            rest = self._resting.dot(history)
            level = rest[known - 1]
            rest += self.shifts[i] * self.shortfall(i, fit, rest[:known], bias)
            rest[:known] -= history
            estimates.append(bias)
            forecasts.append(level - fit.future.dot(rest))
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
