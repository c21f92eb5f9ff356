"""A minimum flow, since a hose may run empty in a rest. No plan foresees the wait for water after a stop."""

from collections.abc import Sequence

import numpy as np

from controller.arrays import Array
from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.loop.planner import Query

_HOLDS = 0.002  # of the highest level in the data: what the minimum flow keeps in the tank
_NEAR = 0.05  # and within which a setpoint means an empty tank, or a level is at its setpoint
_FELT = 2  # samples: a hose that primes sooner does no harm


class MinimumFlow:
    """Data in which the pump never rests cannot rule priming out, so a single pump has one near its setpoint anyway."""

    def __init__(self, config: Config, data: Dataset, outputs: Sequence[str]) -> None:
        columns = [data.outputs.index(name) for name in config.controlled]
        tanks = [tank for i in columns if (tank := data.plant.models[i].tank)]
        self._primes = bool(config.guards.prime_time) or any(tank.prime > _FELT for tank in tanks)
        self._least: Array | None = None
        if len(tanks) == len(columns) and (self._primes or len(data.inputs) == 1):
            bottoms, self._highest = np.array([tank.bottom for tank in tanks]), np.nanmax(data.y[:, columns], axis=0)
            self._least = data.plant.steady_input(bottoms + _HOLDS * (self._highest - bottoms), columns)
            self._near = _NEAR * (self._highest - bottoms)
            self._empty = bottoms + self._near
            self._signs, self._columns = np.sign(tanks[0].gains), [outputs.index(name) for name in config.controlled]

    def applied(self, plan: Array, query: Query) -> Array:
        """The pumps may still stop for a tank that is to be emptied, or one that is too full."""
        if self._least is None:
            return plan
        levels, setpoints = query.y[-1, self._columns], query.reference[:, self._columns]
        full = self._highest if self._primes else setpoints[0] + self._near
        if (setpoints[-1] < self._empty).any() or (levels > full).any():
            return plan
        return np.asarray(self._signs * np.maximum(self._signs * plan, self._signs * self._least))
