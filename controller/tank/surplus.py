"""Measures water that the model does not explain, as from a stronger pump or a narrower outlet than in the data.

The overflow filter must never learn from a sensor that reads low, but it can safely learn from one that reads high. The
unexplained water is summed over windows of time. A jug shows in one window or two, and a changed rig shows in all of
them. A surplus that lasts makes the filter more careful until there is new data.

A sensor that begins to fail would hide a surplus before it has lasted. The rig has most likely been changed between two
runs, so a surplus in a run's first windows is suspected to be real, until later windows agree with the model.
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
# No larger surplus than this is acted on while it is only suspected, or a jug would stop the pumps.
_MOST_SUSPECTED = 0.2


class WaterBalance(NamedTuple):
    """Sums over the present window. A volume is given as the rise that it would cause at the tank's floor."""

    cycles: int = 0
    pumped: float = 0.0
    drained: float = 0.0
    unexplained: float = 0.0
    tolerance: float = 0.0  # A small error in the sensor's zero would account for this much unexplained water.
    past_surpluses: tuple[float, ...] = ()  # These are of the last windows that counted. A deficit is negative.
    suspected: float = 0.0  # This is the largest surplus of the run's first windows, unless later ones have cleared it.


def add_cycle(
    parameters: GuardParameters, balance: WaterBalance, state: TankState, disturbance: float, sample_time: float
) -> WaterBalance:
    """Add one cycle, in which the estimated `state` rose by `disturbance` more than the model explains."""
    tank = parameters.tank
    window = max(_WINDOW_SECONDS / min(sample_time, 1), tank.time_constant(parameters.trip_level) / 2)
    if balance.cycles >= window:
        balance = _next_window(parameters, balance)
    drained = tank.drain(state.level)
    return WaterBalance(
        balance.cycles + 1,
        balance.pumped + state.upper_outflow + state.delayed_flows[-1][1],
        balance.drained + drained,
        balance.unexplained + tank.area(state.level) * disturbance,
        balance.tolerance + tank.drain(state.level + parameters.noise_band) - drained,
        balance.past_surpluses,
        balance.suspected,
    )


def _next_window(parameters: GuardParameters, balance: WaterBalance) -> WaterBalance:
    """Note the surplus of the window that has ended, and begin a new one."""
    past, suspected = balance.past_surpluses, balance.suspected
    if _counts(parameters, balance):
        surplus = present_surplus(parameters, balance)
        if len(past) < _WINDOWS:
            suspected = max(suspected, surplus)
        past = (*past, surplus)[-_WINDOWS:]
    # After a jug the balance is even again. Under a failing sensor it goes on into a deficit.
    if len(past) == _WINDOWS and not any(past):
        suspected = 0.0
    return WaterBalance(past_surpluses=past, suspected=suspected)


def add_correction(parameters: GuardParameters, balance: WaterBalance, before: float, after: float) -> WaterBalance:
    """Add the water by which a reading has moved the estimated level from `before` to `after`."""
    return balance._replace(unexplained=balance.unexplained + parameters.tank.area(after) * (after - before))


def tighten(parameters: GuardParameters, balance: WaterBalance) -> GuardParameters:
    """Make the strong tanks stronger by the suspected surplus, or by the largest that has lasted, whichever is more."""
    past = balance.past_surpluses
    surplus = max(parameters.surplus, _SURPLUS_MARGIN * min(past) if len(past) == _WINDOWS else 0.0)
    suspected = min(_SURPLUS_MARGIN * balance.suspected, _MOST_SUSPECTED)
    if (surplus, suspected) == (parameters.surplus, parameters.suspected_surplus):
        return parameters
    return parameters.with_surplus(surplus, suspected)


def present_surplus(parameters: GuardParameters, balance: WaterBalance) -> float:
    """Return the present window's unexplained water as a share of the flow, or 0 if it may be the sensor's error."""
    water = balance.unexplained
    beyond_error = abs(water) - balance.tolerance - parameters.noise_band
    if not _counts(parameters, balance) or beyond_error < _LEAST_SURPLUS * balance.pumped:
        return 0.0
    return water / max(balance.pumped, balance.drained - water)


def _counts(parameters: GuardParameters, balance: WaterBalance) -> bool:
    return balance.pumped > _LEAST_FLOW * balance.cycles * parameters.tank.drain(parameters.trip_level)


def tightened_warning(parameters: GuardParameters) -> Fault:
    """Return the warning that stands for as long as the overflow filter allows for a surplus."""
    return Fault(
        Code.TIGHTENED,
        f"{parameters.name} has had more water than the data explains, so the overflow filter takes {parameters.pumps} "
        f"to be {parameters.surplus:.0%} stronger until there is new data; check the outlet's valve, and record again "
        "with `wdpc collect` and a cold pump",
    )
