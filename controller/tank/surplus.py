"""Measures water that the model does not explain, as from a stronger pump or a narrower outlet than in the data.

The overflow filter must never learn from a sensor that reads low, but it can safely learn from one that reads high. The
unexplained water is summed over windows of time. A jug shows in one window or two, and a changed rig shows in all of
them. A surplus that lasts makes the filter more careful until there is new data.
"""

from typing import NamedTuple

from controller.faults import Code, Fault
from controller.tank import TankState
from controller.tank.guard_parameters import GuardParameters

# A window lasts the longest of this many seconds, this many cycles, and half the full tank's time constant.
_WINDOW_SECONDS = 15.0
# A surplus must show in this many windows in a row, which no jug does.
_WINDOWS = 4
# A window counts only if the pumps gave this share of the flow that keeps the tank full. A trickle says little about
# that flow, and water that comes while the pumps are off is not theirs.
_LEAST_FLOW = 0.2
# A surplus under this share of the flow is ignored, because the room under the rim takes it up.
_LEAST_SURPLUS = 0.02
# A measured surplus is multiplied by this, because a sensor that has begun to fade hides a part of it.
_SURPLUS_MARGIN = 1.25


class WaterBalance(NamedTuple):
    """Sums over the present window. A volume is given as the rise that it would cause at the tank's floor."""

    cycles: int = 0
    pumped: float = 0.0
    drained: float = 0.0
    unexplained: float = 0.0
    tolerance: float = 0.0  # A small error in the sensor's zero would account for this much unexplained water.
    past_surpluses: tuple[float, ...] = ()  # This is the surplus of each of the last closed windows.


def add_cycle(
    parameters: GuardParameters, balance: WaterBalance, state: TankState, disturbance: float, sample_time: float
) -> WaterBalance:
    """Add one cycle, in which the estimated `state` rose by `disturbance` more than the model explains."""
    tank = parameters.tank
    window = max(_WINDOW_SECONDS / min(sample_time, 1), tank.time_constant(parameters.trip_level) / 2)
    if balance.cycles >= window:
        balance = WaterBalance(past_surpluses=(*balance.past_surpluses, _surplus(parameters, balance))[-_WINDOWS:])
    drained = tank.drain(state.level)
    return WaterBalance(
        balance.cycles + 1,
        balance.pumped + state.upper_outflow + state.delayed_flows[-1][1],
        balance.drained + drained,
        balance.unexplained + tank.area(state.level) * disturbance,
        balance.tolerance + tank.drain(state.level + parameters.noise_band) - drained,
        balance.past_surpluses,
    )


def add_correction(parameters: GuardParameters, balance: WaterBalance, before: float, after: float) -> WaterBalance:
    """Add the water by which a reading has moved the estimated level from `before` to `after`."""
    return balance._replace(unexplained=balance.unexplained + parameters.tank.area(after) * (after - before))


def tighten(parameters: GuardParameters, balance: WaterBalance) -> GuardParameters:
    """Make the strong tanks stronger by the surplus that all of the last windows show, if it is the largest so far."""
    if len(balance.past_surpluses) < _WINDOWS:
        return parameters
    lasting = _SURPLUS_MARGIN * min(balance.past_surpluses)
    return parameters.with_surplus(lasting) if lasting > max(parameters.surplus, _LEAST_SURPLUS) else parameters


def recent_surplus(parameters: GuardParameters, balance: WaterBalance) -> float:
    """Return the surplus of the present window or of the one before it. It may be a jug's, so it is soon forgotten."""
    return max((_surplus(parameters, balance), *balance.past_surpluses[-1:]))


def _surplus(parameters: GuardParameters, balance: WaterBalance) -> float:
    """Return the present window's unexplained water, as a share of the flow."""
    if balance.pumped <= _LEAST_FLOW * balance.cycles * parameters.tank.drain(parameters.trip_level):
        return 0.0
    water = balance.unexplained - balance.tolerance - parameters.noise_band
    return max(water, 0.0) / max(balance.pumped, balance.drained - water)


def tightened_warning(parameters: GuardParameters) -> Fault:
    """Return the warning that stands for as long as the overflow filter allows for a surplus."""
    return Fault(
        Code.TIGHTENED,
        f"{parameters.name} has had more water than the data explains, so the overflow filter takes {parameters.pumps} "
        f"to be {parameters.surplus:.0%} stronger until there is new data; check the outlet's valve, and record again "
        "with `wdpc collect` and a cold pump",
    )
