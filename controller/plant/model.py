"""All that is known of one sensor and its tank."""

import math
from collections.abc import Callable
from typing import NamedTuple

from controller.plant.sensor import Sensor
from controller.plant.tank import Tank

NEARBY = 1e-3  # standard errors from a tank to each of its neighbours


class Model(NamedTuple):
    sensor: Sensor
    noise: float  # a reading's standard deviation, coloured noise included
    gain: tuple[float, ...]  # this and the next five are those of `Response`
    early: tuple[float, ...]
    dead_band: tuple[float, ...]
    time_constant: float = 1.0
    lag: float = 0.01
    delay: float = 0.0
    tank: Tank | None = None  # None unless it follows the data
    error: float = math.inf  # the root mean square of the free run's error on the data
    largest_error: float = math.inf
    overflows: bool = False  # at the sensor's ceiling, which is then the rim
    free: tuple[str, ...] = ()  # the parameters that the data called for
    beginnings: tuple[float, ...] = ()  # those of each stretch's first state, for the next fit to start from
    neighbours: tuple[Tank, ...] = ()  # one in each independent direction of the fit's uncertainty

    def uncertainty(self, figure: Callable[[Tank], float]) -> float:
        """The standard error of a figure that is computed from the tank."""
        if self.tank is None:
            return math.inf
        value = figure(self.tank)
        return math.hypot(*(figure(tank) - value for tank in self.neighbours)) / NEARBY
