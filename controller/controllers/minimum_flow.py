"""A minimum flow, since a hose may run empty in a rest. No plan foresees the wait for water after a stop."""

from collections.abc import Sequence

import numpy as np

from controller.arrays import Array
from controller.config.model import Config
from controller.controllers import presets
from controller.controllers.planner import Query
from controller.data.dataset import Dataset

# Shares of the highest level in the data: what the minimum flow keeps in the tank, and the lowest setpoint that has it
_PRIMING = 0.005, 0.05
_IN_CASE = 0.0007, 0.2  # where no priming is known: so little that a falling level hardly feels it
_ABOVE = 0.05  # The pump may stop once the level is above its setpoint by this share of the data's highest level.
_FELT = 2  # samples: a hose that primes sooner does no harm


class MinimumFlow:
    """Data in which the pump never rests cannot rule priming out, so a single pump may have one just in case."""

    def __init__(self, config: Config, data: Dataset, outputs: Sequence[str]) -> None:
        columns = [data.outputs.index(name) for name in config.controlled]
        tanks = [tank for i in columns if (tank := data.plant.models[i].tank)]
        self._primes = bool(config.guards.prime_time) or any(tank.prime > _FELT for tank in tanks)
        self.least: Array | None = None  # each pump's value at the minimum flow, if there is one
        if len(tanks) == len(columns) and (self._primes or len(data.inputs) == 1):
            bottoms, self._highest = np.array([tank.bottom for tank in tanks]), np.nanmax(data.y[:, columns], axis=0)
            (holds, lowest), span = _PRIMING if self._primes else _IN_CASE, self._highest - bottoms
            self.least = data.plant.steady_input(bottoms + holds * span, columns)
            self._empty, self._above = bottoms + lowest * span, _ABOVE * span
            self._max = presets.limits(config, config.controlled).y_max
            self._signs, self._columns = np.sign(tanks[0].gains), [outputs.index(name) for name in config.controlled]
            if not (self._primes or _lifts(config, tanks[0].dead_bands[0], self.least)):
                self.least = None

    def floor(self, query: Query) -> Array | None:
        """The minimum flow as a lower limit on this step's plan, for pumps that give more at a higher value."""
        least = self._in_force(query)
        return None if least is None else np.where(self._signs > 0, least, -np.inf)

    def _in_force(self, query: Query) -> Array | None:
        """The pumps may still stop for a tank that is to be emptied, or one that is too full."""
        if self.least is None:
            return None
        levels, setpoints = query.y[-1, self._columns], query.reference[:, self._columns]
        full = setpoints[0] + self._above
        if self._primes:  # A stop is then so costly that it is kept for a level that is also beyond the data.
            full = np.minimum(np.maximum(full, self._highest), self._max)
        return None if (setpoints[-1] < self._empty).any() or (levels > full).any() else self.least


def _lifts(config: Config, dead_band: float, least: Array | None) -> bool:
    """A hose runs back only where the pump must lift the water, which shows as a dead band that is not negligible."""
    (pump,) = config.actuators.values()
    return least is not None and bool((dead_band - pump.safe) / (least[0] - dead_band) > 1)
