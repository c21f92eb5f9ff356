"""Keeps a pump running at a trickle, so that its hose does not run empty.

After a stop, water takes a while to refill the hose (priming), and no plan foresees that wait. Data in which the pump
never rests cannot rule priming out, so a single pump that must lift its water gets a smaller trickle as a precaution.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from controller.arrays import Array
from controller.config.model import Config
from controller.controllers import presets
from controller.controllers.planner import Query
from controller.data.dataset import Dataset


class _Trickle(NamedTuple):
    """The level that the minimum flow holds, and the lowest setpoint that gets it, as shares of the data's highest."""

    holds: float
    lowest_setpoint: float


_FOR_PRIMING = _Trickle(holds=0.005, lowest_setpoint=0.05)
# The precaution is so small that a falling level hardly feels it.
_AS_PRECAUTION = _Trickle(holds=0.0007, lowest_setpoint=0.2)
# The pump may stop once the level is above its setpoint by this share of the data's highest level.
_TOO_FULL = 0.05
# A hose that primes within this many samples does no harm.
_HARMLESS_PRIMING = 2


class MinimumFlow:
    """Gives the minimum flow as limits on a plan. `outputs` names the sensors in a query.

    Attributes:
        least: (actuators,). Each pump's command at the minimum flow, or None if this rig needs none.
    """

    def __init__(self, config: Config, data: Dataset, outputs: Sequence[str]) -> None:
        self.least: Array | None = None
        columns = [data.outputs.index(name) for name in config.controlled]
        tanks = [tank for i in columns if (tank := data.plant.models[i].tank)]
        self._primes = bool(config.guards.prime_time) or any(tank.prime > _HARMLESS_PRIMING for tank in tanks)
        if len(tanks) < len(columns) or not (self._primes or len(data.inputs) == 1):
            return
        trickle = _FOR_PRIMING if self._primes else _AS_PRECAUTION
        bottoms = np.array([tank.bottom for tank in tanks])
        self._highest = np.nanmax(data.y[:, columns], axis=0)
        depths = self._highest - bottoms
        self._lowest_setpoints = bottoms + trickle.lowest_setpoint * depths
        self._too_full_by = _TOO_FULL * depths
        self._sensor_max = presets.limits(config, config.controlled).y_max
        self._query_columns = [outputs.index(name) for name in config.controlled]
        least = data.plant.steady_input(bottoms + trickle.holds * depths, columns)
        if least is None or not (self._primes or _must_lift(config, tanks[0].dead_bands[0], least[0])):
            return
        self.least = least
        higher_fills = np.array(tanks[0].gains) > 0
        self._limits = np.where(higher_fills, least, -np.inf), np.where(higher_fills, np.inf, least)

    def limits(self, query: Query) -> tuple[Array, Array] | None:
        """Return the lower and upper limits that keep the minimum flow in this cycle, or None if the pumps may stop.

        They may stop for a tank that is to be emptied, or is too full. The upper limits are for pumps that work in
        reverse, giving more water at a lower command.
        """
        if self.least is None:
            return None
        levels, setpoints = query.y[-1, self._query_columns], query.reference[:, self._query_columns]
        too_full = setpoints[0] + self._too_full_by
        if self._primes:
            # A stop is then so costly that the level must also be above all of the data, or above its `max`.
            too_full = np.minimum(np.maximum(too_full, self._highest), self._sensor_max)
        if np.count_nonzero(setpoints[-1] < self._lowest_setpoints) or np.count_nonzero(levels > too_full):
            return None
        return self._limits


def _must_lift(config: Config, dead_band: float, least: float) -> bool:
    """A hose runs back only if the pump lifts the water. Most of the `least` command is then its dead band."""
    (pump,) = config.actuators.values()
    return bool((dead_band - pump.safe) / (least - dead_band) > 1)
