"""A minimum flow for pumps whose hose runs empty in a rest. No plan foresees the wait for water after a stop."""

from collections.abc import Sequence

import numpy as np

from controller.arrays import Array
from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.loop.planner import Query

_HOLDS = 0.005  # of the highest level in the data: what the minimum flow keeps in the tank
_LOWEST = 0.05  # and a setpoint below which the tank is meant to be empty
_FELT = 2  # samples: a hose that primes sooner does no harm


class MinimumFlow:
    """It applies where the data shows priming, or `guards.prime_time` is stated."""

    def __init__(self, config: Config, data: Dataset, outputs: Sequence[str]) -> None:
        columns = [data.outputs.index(name) for name in config.controlled]
        tanks = [tank for i in columns if (tank := data.plant.models[i].tank)]
        self._least: Array | None = None
        if len(tanks) == len(columns) and (config.guards.prime_time or any(tank.prime > _FELT for tank in tanks)):
            bottoms, self._highest = np.array([tank.bottom for tank in tanks]), np.nanmax(data.y[:, columns], axis=0)
            self._least = data.plant.steady_input(bottoms + _HOLDS * (self._highest - bottoms), columns)
            self._empty = bottoms + _LOWEST * (self._highest - bottoms)
            self._signs, self._columns = np.sign(tanks[0].gains), [outputs.index(name) for name in config.controlled]

    def applied(self, plan: Array, query: Query) -> Array:
        """The pumps may still stop for a tank that is to be emptied, or one that is full, as behind a shut outlet."""
        if self._least is None:
            return plan
        levels, setpoints = query.y[-1, self._columns], query.reference[-1, self._columns]
        if (setpoints < self._empty).any() or (levels > self._highest).any():
            return plan
        return np.asarray(self._signs * np.maximum(self._signs * plan, self._signs * self._least))
