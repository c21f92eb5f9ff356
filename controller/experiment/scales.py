"""A rig without its units. A *drive* is an actuator's value from 0, for safe, to 1 at the far end of its range."""

import math
from collections.abc import Sequence

import numpy as np

from controller.arrays import Array, clip
from controller.config.channels import Sensor
from controller.config.model import Config
from controller.guards import limits
from controller.loop.cycle import Values

_BELOW_TRIP = 0.05  # of the tank, kept free below a level that would end the run


def ceiling(sensor: Sensor) -> float:
    """The highest that an experiment may take a level."""
    fatal = sensor.range[1] if sensor.trip is None else sensor.trip
    full = math.inf if sensor.rim is None else limits.FULL_WHILE_LEARNING * (sensor.rim - sensor.zero)
    highest = sensor.zero + min((1 - _BELOW_TRIP) * (fatal - sensor.zero), full)
    return highest if sensor.max is None else min(highest, sensor.max)


class Drives:
    def __init__(self, config: Config) -> None:
        actuators = config.actuators.values()
        self._low, self._high = np.array([actuator.range for actuator in actuators]).T
        self._safe = np.array([actuator.safe for actuator in actuators])
        up, down = self._high - self._safe, self._low - self._safe
        self.reach = np.where(up >= -down, up, down)
        moves = np.array([(actuator.max_rate or math.inf) * config.rig.sample_time for actuator in actuators])
        self.move = float(np.min(moves / np.abs(self.reach)))  # the most that every drive may change in a cycle
        rated = np.array([math.inf if actuator.sustained is None else actuator.sustained for actuator in actuators])
        self.rated = float(np.min(self.of(rated), initial=1, where=self.reach > 0))  # that every pump bears for long

    def of(self, values: Sequence[float] | Array) -> Array:
        return np.asarray((np.array(values) - self._safe) / self.reach)

    def values(self, drives: Array | float) -> Values:
        return self.within(self._safe + drives * self.reach)

    def within(self, values: Array) -> Values:
        return tuple(clip(values, self._low, self._high).tolist())
