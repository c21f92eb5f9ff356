"""Removes the rig preset's offsets: each output is taken to see the inputs plus a bias, which is learnt as it runs."""

import numpy as np
from scipy.linalg import block_diag

from controller.arrays import Array
from controller.dpc.rig_predictor import Predictor

_AT_LIMIT = 1e-3


class Offsets:
    """Nothing here has units."""

    def __init__(self, predictor: Predictor, directions: Array, early: Array, u_min: Array) -> None:
        """`directions` are the proportions in which the inputs move each output; `early` is how much they soon do."""
        self._known, self._directions, self._u_min = predictor.known, directions.tolist(), u_min.tolist()
        back, forth, inputs = len(predictor.behind), len(predictor.ahead), np.eye(len(u_min))
        # Takes [1, inputs, level] to the causes of a rig that rests there.
        self._resting = np.vstack(
            [
                block_diag(1.0, np.tile(inputs, (back, 1)), np.ones((back, 1))),
                np.pad(np.tile(inputs, (forth, 1)), ((0, 0), (1, 1))),
            ]
        )
        self.shifts = [self._resting[:, 1:-1] @ way for way in directions]  # of the causes, by a unit of bias
        self._mean = np.full(predictor.behind.shape[1], 1 / predictor.behind.shape[1])
        # A poor local fit may say that a bias hardly shows, and so ask for a wild one.
        uniform = predictor.fit(np.full(len(predictor.rows), 1 / len(predictor.rows)))
        self._least_effects = [
            max(-0.3 * float(surprise @ shift[: self._known]), 0.1 * float(quick))
            for (_, surprise), shift, quick in zip(uniform, self.shifts, early, strict=True)
        ]

    def correct(
        self,
        fits: list[tuple[Array, Array]],
        histories: list[Array],
        u: Array,
        y: Array,
        biases: tuple[float, ...],
        rate: float,
        ceiling: Array,
    ) -> tuple[tuple[float, ...], Array]:
        """The new biases, and all outputs' forecasts for planned inputs of zero."""
        known, usual, levels = self._known, self._mean.dot(u).tolist(), self._mean.dot(y).tolist()
        learnt, forecasts = [], []
        for i, ((future, surprise), history, bias) in enumerate(zip(fits, histories, biases, strict=True)):
            shift = self.shifts[i]
            effect = -float(surprise.dot(shift[:known]))
            trusted = max(effect, self._least_effects[i])
            change = rate * (float(surprise.dot(history)) - effect * bias) / trusted
            if self._can_push(-change, i, u[-1], ceiling):
                bias += change
            # Far from the data the blocks ahead disagree on where the level rests, which no bias could mend. So each
            # forecasts the departure from one rest: the present level, under the inputs that leave no surprise.
            rest = self._resting.dot([1.0, *usual, levels[i]])
            rest += shift * ((float(surprise.dot(rest[:known])) - effect * bias) / trusted)
            rest[:known] -= history
            learnt.append(bias)
            forecasts.append(levels[i] - future.dot(rest))
        return tuple(learnt), np.concatenate(forecasts)

    def _can_push(self, push: float, output: int, last: Array, ceiling: Array) -> bool:
        """Whether any input has room to push that output that way. If none has, its bias would wind up."""
        return any(
            now < high - _AT_LIMIT if push * way > 0 else now > low + _AT_LIMIT
            for way, now, low, high in zip(
                self._directions[output], last.tolist(), self._u_min, ceiling.tolist(), strict=True
            )
        )
