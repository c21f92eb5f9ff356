"""Slows the way to a setpoint above the data, where a tank brakes later than the predictor expects."""

import numpy as np

from controller.arrays import Array

_SLOWEST = 0.9  # horizons: the time constant of an approach to a level far above the data
_FAR = 1.0  # of the data's range
_NEAR = 0.1  # of the way from the data to `max`: a ramp that ends this near to it is rounded off too
_LEAD = 0.25  # of the way above the data: how far the frontier may run ahead of a level that cannot keep up


class Frontier:
    """The highest level to aim for. It turns a jump into an approach, and moves along with a ramp."""

    def __init__(self, levels: Array, y_max: Array, horizon: int) -> None:
        """`levels` are the data's."""
        self.top: Array = np.nanmax(levels, axis=0)
        self._near_max = self.top + (1 - _NEAR) * (y_max - self.top)
        self._far = _FAR * (self.top - np.nanmin(levels, axis=0))
        self._times = np.arange(horizon + 1)[:, None] / (_SLOWEST * horizon)

    def restrain(self, wanted: Array, level: Array, frontier: Array | None) -> tuple[Array, Array]:
        """The setpoints r(k … k+horizon) to plan for, and the next frontier. With none, it starts at the level."""
        goal = wanted.max(axis=0)
        if not np.count_nonzero(goal > self.top):
            return wanted, self.top
        beyond = np.maximum(goal - self.top, 1e-9)
        start = level if frontier is None else np.minimum(frontier, level + _LEAD * beyond)
        aim = np.where(goal >= self._near_max, goal, wanted)
        left = np.maximum(aim[0] - np.maximum(start, self.top), 0)
        path = np.maximum(aim - left * np.exp(-self._times * np.maximum(self._far / beyond, 1)), self.top)
        return np.minimum(wanted, path), path[1]
