"""Models the tank above a measured one, which has no sensor, and says how high its level may come.

At rest the same flow passes through both tanks, so their levels are in a fixed ratio. For tanks of one width that ratio
equals the ratio of their time constants, which the fit of the lower level gives. The lower level hardly shows which of
the two time constants belongs to which tank, so there may be a model for each order, and the filter obeys both.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from controller.config.model import Sensor
from controller.tank import Tank, TankModel

# The ratio of the levels is taken to be higher than the fitted one by this many standard errors.
_RATIO_ERRORS = 2.0
# The pumps may fill an upper tank at any rate up to this share of its limit. The rest is for a pump that is stronger.
FREE_FILLING = 0.8
# If this share of an upper tank's overflow lands in the lower tank, it has an overflow pipe and needs no limit.
_CAUGHT_SHARE = 0.9
# A spill in the data shows where the rim is, and the limit is then this share of that level.
_UNDER_SPILL = 0.95

# A model from the present run must let the experiment go on, so the upper level is taken to be at most this multiple of
# the lower, and a model that surely puts it higher is ignored. Tanks that stand side by side give 5.8 or more, and so
# may a single tank with a lag.
_LARGEST_RATIO = 5.0
# This smaller multiple holds while the record fits the other order of the tanks just as well.
_LARGEST_RATIO_OF_TWO = 2.5
# In a short record, a crest under this share of the rim is not believed to be an overflow.
LOWEST_OVERFLOW = 0.3


class UpperTank(NamedTuple):
    """One possible model of the unmeasured tank, with the levels that the overflow filter keeps it to."""

    tank: Tank  # This is a single tank that the pumps fill directly. Its level is measured from its own floor.
    limit: float  # The pumps may hold it at this level and no higher.
    free_level: float  # Up to this level they may fill it at any rate.


def upper_tanks(
    model: TankModel, sensor: Sensor, rim: float, share: float, margin_at: Callable[[float], float], *, online: bool
) -> tuple[UpperTank, ...]:
    """Return an upper tank for each order of the two time constants that the data allows.

    Args:
        model: The fitted model of the measured tank.
        sensor: That tank's sensor.
        rim: The rim of the measured tank. The upper tank is as high, unless the sensor has an `upper_rim`.
        share: The share of its height to which an upper tank may be filled.
        margin_at: Gives the relative uncertainty of the flow that holds the measured tank at a level.
        online: Whether `model` was fitted to the present run, and not to a data file.
    """
    limit = share * ((rim if sensor.upper_rim is None else sensor.upper_rim) - sensor.zero)
    largest_ratio = _LARGEST_RATIO_OF_TWO if model.other_order else _LARGEST_RATIO
    found = []
    for order in filter(None, (model, model.other_order)):
        tank = order.tank
        assert tank
        # Where the measured tank widens towards its rim, the upper tank is taken to be as wide as that rim.
        area, error = tank.area(rim), _RATIO_ERRORS * order.uncertainty(_level_ratio)
        least_ratio, ratio = _level_ratio(tank) - error, _level_ratio(tank) + error
        spill_is_implausible = online and tank.spill < tank.drain(sensor.zero + LOWEST_OVERFLOW * (rim - sensor.zero))
        spill_flow = tank.spill if "spill" in order.fitted_parameters and not spill_is_implausible else math.inf
        has_overflow_pipe = spill_flow < math.inf and tank.spill_share >= _CAUGHT_SHARE
        if ratio == 0 or has_overflow_pipe or (online and least_ratio > largest_ratio * area):
            continue
        if online:
            # The flows of a growing record do not count as proven safe, or the experiment would raise its own limit
            # step by step. A low flow is always allowed, or an uncertain model would never get better data.
            allowed_flow = tank.drain(max(tank.bottom, sensor.zero) + limit / _LARGEST_RATIO)
            least_ratio, ratio = 0.0, min(ratio, largest_ratio * area)
        else:
            allowed_flow = order.largest_upper_outflow

        # `reach` is the measured tank's height of water when either tank is full. The margin keeps the level below
        # that, where the model is more certain, so the margin is worked out again at that lower level.
        reach = min(rim - tank.bottom, limit * area / ratio)
        flow_factor = 1 + margin_at(tank.bottom + reach / (1 + margin_at(tank.bottom + reach)))
        found.append(_upper_tank(tank, area, flow_factor, (least_ratio, ratio), limit, allowed_flow, spill_flow))
    return tuple(found)


def _upper_tank(
    tank: Tank,
    area: float,
    flow_factor: float,
    ratios: tuple[float, float],
    limit: float,
    allowed_flow: float,
    spill_flow: float,
) -> UpperTank:
    """Return the upper tank of one model, with pumps that are `flow_factor` times as strong as the fitted ones.

    `ratios` are the least and the largest ratio of the two levels that the fit allows. The tank is known to bear
    `allowed_flow`, and to spill at `spill_flow`.
    """

    def level_at(flow: float, ratio: float) -> float:
        return ratio / area * (flow_factor * flow / tank.outflow) ** 2

    least_ratio, ratio = ratios
    if level_at(allowed_flow, ratio) > limit:
        # That flow did not spill, so the ratio is smaller than feared, or else the tank is surely taller than stated.
        ratio = max(limit / level_at(allowed_flow, 1), least_ratio / flow_factor)
    allowed_level, under_spill = level_at(allowed_flow, ratio), _UNDER_SPILL * level_at(spill_flow, ratio)
    return UpperTank(
        _on_its_own(tank.with_flow_scaled(flow_factor), ratio, area),
        limit=min(max(limit, allowed_level), under_spill),
        free_level=min(max(FREE_FILLING * limit, allowed_level), under_spill),
    )


def _level_ratio(tank: Tank) -> float:
    """Return the upper tank's steady level over the lower tank's."""
    return tank.storage * tank.outflow**2


def _on_its_own(tank: Tank, ratio: float, area: float) -> Tank:
    """Return the upper tank as a single tank. Delays and lags are left out, since they only make water come later."""
    shares = [(1 - direct) / area for direct in tank.direct]
    gains = tuple(gain * share ** (1 / tank.curve) for gain, share in zip(tank.gains, shares, strict=True))
    outflow = tank.outflow / math.sqrt(ratio * area)
    return Tank(gains, tank.dead_bands, (1.0,) * len(gains), outflow, curve=tank.curve)
