"""What a step is given, as one flat array that is free of units: [1; u_past; y_past; reference].

A step's time goes on calls, not on arithmetic, so all that is linear in this array comes from one product.
"""

import math
from itertools import accumulate, pairwise

import numpy as np

from controller.arrays import Array, clip
from controller.dpc.errors import SolveError
from controller.dpc.rig.predictor import Predictor

_ONE = np.ones(1)


class Window:
    """Each part is ordered by time and then by channel. Only the controlled outputs have a reference."""

    def __init__(self, predictor: Predictor, y_min: Array, y_max: Array, inverse_gain: Array) -> None:
        """The limits are the controlled outputs', and `inverse_gain` takes their errors to inputs."""
        of_u, of_y, controlled = predictor.u_units, predictor.y_units, predictor.controlled
        past, ahead = predictor.blocking.past, predictor.blocking.horizon + 1
        inputs, outputs, count = len(of_u.mean), len(of_y.mean), len(controlled)
        self._controlled = np.array(controlled)
        self._mean, self._spread = (
            np.r_[one, np.tile(u, past), np.tile(y, past), np.tile(y[controlled], ahead)]
            for one, u, y in zip((0, 1), of_u, of_y, strict=True)
        )

        _, self.inputs, readings, self.reference = parts = _slices(1, past * inputs, past * outputs, ahead * count)
        self.outputs = slice(readings.stop - outputs, readings.stop)  # y(k)
        self.level = self.outputs.start + self._controlled  # the controlled ones among those
        self._last = slice(self.inputs.stop - inputs, self.inputs.stop)
        self._levels = [slice(readings.start + i, readings.stop, outputs) for i in controlled]
        self._paths = [slice(self.reference.start + i, None, count) for i in range(count)]
        unbounded = np.full(self.reference.start, np.inf)
        self._low, self._high = np.r_[-unbounded, np.tile(y_min, ahead)], np.r_[unbounded, np.tile(y_max, ahead)]

        picks = np.eye(len(self._mean))
        one, u, y, r = (picks[part] for part in parts)
        target = np.einsum("bt,co->obtc", predictor.ahead, np.eye(outputs)[controlled])
        maps = (
            predictor.view @ np.vstack([u, y, r[count:]]),
            predictor.means @ np.vstack([one, u, y]),
            target.reshape(-1, len(r) - count) @ r[count:],
            inverse_gain @ (r[-count:] - picks[self.level]),
        )
        self._summary, self._parts, self._shape = np.vstack(maps), _slices(*map(len, maps)), (outputs, -1)

    def read(self, u: Array, y: Array, reference: Array) -> Array:
        """From the rig's units. The reference is clipped to the limits."""
        known = np.concatenate([_ONE, u.ravel(), y.ravel(), reference.take(self._controlled, 1).ravel()])
        known = (known - self._mean) / self._spread
        if not math.isfinite(known.dot(known)):
            raise SolveError("the window or the setpoint holds values that are not finite")
        return clip(known, self._low, self._high)

    def floats(self, known: Array) -> tuple[list[float], list[list[float]], list[list[float]]]:
        """u(k−1), and for each controlled output its past and its reference."""
        values = known.tolist()
        return values[self._last], [values[part] for part in self._levels], [values[part] for part in self._paths]

    def summary(self, known: Array) -> tuple[list[float], Array, Array, list[float]]:
        """The predictor's place and histories, the reference by output and block, and the input that it needs."""
        values, (place, histories, target, missing) = self._summary.dot(known), self._parts
        return values[place].tolist(), values[histories].reshape(self._shape), values[target], values[missing].tolist()


def _slices(*lengths: int) -> list[slice]:
    return [slice(start, stop) for start, stop in pairwise(accumulate(lengths, initial=0))]
