"""The unmeasured tank above a measured one: the level that the model gives it, and how high it may come."""

import math
from collections.abc import Callable
from typing import NamedTuple

from controller.config.channels import Sensor
from controller.guards import limits
from controller.tank import Tank, TankModel


class UpperTank(NamedTuple):
    tank: Tank  # a single tank that the pumps fill directly, with its level measured from its floor
    limit: float  # the highest level at which the pumps may keep it
    burst: float  # up to this level they may fill it at any rate


def upper_tanks(
    model: TankModel, sensor: Sensor, rim: float, margin_at: Callable[[float], float], *, learning: bool
) -> tuple[UpperTank, ...]:
    """One for each order of the two time constants that the data allows.

    `rim` is the measured tank's, and `margin_at` gives the share by which the model may be wrong about the flow that
    holds a level there.
    """
    height = (rim if sensor.upper_rim is None else sensor.upper_rim) - sensor.zero
    share, found = limits.FULL_WHILE_LEARNING if learning else limits.FULL, []
    for order in filter(None, (model, model.other_order)):
        tank = order.tank
        assert tank
        # In a short record a low crest may pass for a spill, and a limit there would never be put right.
        low = learning and tank.spill < tank.drain(sensor.zero + limits.LEAST_GAIN * (rim - sensor.zero))
        spills = "spill" in order.free and not low
        # A tank that widens towards its rim is taken to have an upper tank as wide as that rim.
        area = tank.area(rim)
        if learning and _ratio(tank) / area > (limits.LIKELY_RATIO if model.other_order else limits.STACKED_RATIO):
            continue
        ratio = _ratio(tank) + limits.UPPER_ERRORS * order.uncertainty(_ratio)
        if not ratio or (spills and tank.spill_share >= limits.CAUGHT):
            continue
        reach = min(rim - tank.bottom, share * height * area / ratio)
        # The margin itself keeps the level lower, where the model is surer.
        stronger = 1 + margin_at(tank.bottom + reach / (1 + margin_at(tank.bottom + reach)))
        upper, limit = _alone(tank.with_flow_scaled(stronger), ratio, area), share * height
        # The data vouches for any flow that it shows without a spill. A record that is still growing vouches for none,
        # or the experiment would raise its own limit step by step.
        shown = 0.0 if learning else _level(upper, stronger * order.largest_upper_outflow / area)
        if learning:
            # An uncertain model must leave the level room to rise, or no later model would be any surer.
            least = tank.drain(tank.bottom + limit / limits.STACKED_RATIO)
            limit = max(limit, _level(upper, stronger * least / area))
        if spills:
            shown, limit = 0.0, min(max(limit, shown), limits.FULL * _level(upper, stronger * tank.spill / area))
        found.append(UpperTank(upper, max(limit, shown), max(limits.BURST * limit, shown)))
    return tuple(found)


def _ratio(tank: Tank) -> float:
    """The upper tank's steady level over the lower's, which is also the ratio of their time constants."""
    return tank.storage * tank.outflow**2


def _alone(tank: Tank, ratio: float, area: float) -> Tank:
    """The upper tank by itself. Delays and lags are left out, since they only make its water come later."""
    shares = [(1 - direct) / area for direct in tank.direct]
    gains = tuple(gain * share ** (1 / tank.curve) for gain, share in zip(tank.gains, shares, strict=True))
    outflow = tank.outflow / math.sqrt(ratio * area)
    return Tank(gains, tank.dead_bands, (1.0,) * len(gains), outflow, curve=tank.curve)


def _level(upper: Tank, flow: float) -> float:
    return (flow / upper.outflow) ** 2
