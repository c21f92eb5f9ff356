"""The reference governor. Above its data a tank brakes later than the predictor expects, so the way there is slowed."""

import numpy as np

from controller.arrays import Array

_SLOWEST = 0.9  # horizons: the time constant of an approach to a level that is a whole range above the data
_NEAR = 0.1  # of the way from the data to `max`: a ramp that ends this near to it is rounded off too


class ReferenceGovernor:
    """It turns a jump into an exponential approach, and moves along with a ramp."""

    def __init__(self, levels: Array, y_max: Array, horizon: int) -> None:
        """`levels` are the data's."""
        self._top: Array = np.nanmax(levels, axis=0)
        self._tops = np.tile(self._top, (horizon + 1, 1))  # arrays of one shape compare quicker
        self._near_max = self._top + (1 - _NEAR) * (y_max - self._top)
        self._range = self._top - np.nanmin(levels, axis=0)
        self._times = np.arange(horizon + 1)[:, None] / (_SLOWEST * horizon)

    def govern(self, wanted: Array, start: Array) -> tuple[Array, Array]:
        """The setpoints r(k … k+horizon) to plan for, and where the next step's path starts."""
        if not np.count_nonzero(wanted > self._tops):
            return wanted, self._top
        goal = wanted.max(axis=0)
        beyond = np.where(goal > self._top, np.minimum(goal - self._top, self._range), self._range)
        aim = np.where(goal >= self._near_max, goal, wanted)
        left = np.maximum(aim[0] - np.maximum(start, self._top), 0)
        path = np.maximum(aim - left * np.exp(-self._times * self._range / beyond), self._top)
        return np.minimum(wanted, path), path[1]
