"""The overflow filter: a predictive safety filter under every source of pump commands.

It lets a command through only if the modelled level would stay under its limit were the pumps to stop after that
command. Otherwise it passes the largest part of the command that does. Once a model has been fitted, no reading can
lower the modelled level, so a sensor that reads too low cannot fool the filter. Until then, the pumps may give only
what a small tank would hold, and get more each time that the reading rises.
"""

import math
from collections.abc import Callable

from controller.arrays import Values
from controller.faults import Code, Fault
from controller.tank import Tank, TankState
from controller.tank.guard_parameters import GuardParameters
from controller.tank.observer import LevelBounds, disagreement, settling_limit
from controller.tank.response_check import Standstill, unseen_limit
from controller.tank.surplus import WaterBalance, present_surplus
from controller.tank.upper_tank import UpperTank

# One cycle may use this share of the room that is left under the limit. If it could use all of it, the pumps would
# chatter between off and full power.
_ROOM_PER_CYCLE = 0.3
# This many bisections find the largest safe command to a thousandth.
_BISECTIONS = 10


def filter_commands(
    parameters: GuardParameters,
    bounds: LevelBounds,
    still: Standstill,
    balance: WaterBalance,
    believed_readings: int,
    wanted: Values,
) -> tuple[Values, str]:
    """Return the commands that are safe for one tank, and why they are less than `wanted`, if they are.

    Args:
        parameters: The tank's models and limits.
        bounds: The state of the observer.
        still: The state of the standstill check.
        balance: The water that the model has not explained.
        believed_readings: How many readings this run has believed. It only chooses the wording of the reason.
        wanted: A command for each pump.
    """
    if still.testing and wanted != parameters.safe_commands:
        reason = f"{parameters.name} does not move, so its sensor is being tested"
        return parameters.safe_commands, Fault(Code.SENSOR_TEST, reason)
    passed = _limit_unseen_rise(parameters, still, wanted)
    reason = "" if passed == wanted else _unseen_rise_reason(parameters)

    settling_level = settling_limit(parameters, bounds)
    for tank, state in zip(parameters.strong_tanks, bounds.upper, strict=True):
        less = _keep_under_rim(parameters, tank, state, settling_level, passed)
        if less != passed:
            passed, reason = less, _rim_reason(parameters, bounds, believed_readings)

    for upper_tank, state in zip(parameters.upper_tanks, bounds.tanks_above, strict=True):
        less = _keep_upper_tank_under_rim(parameters, balance, upper_tank, state, passed)
        if less != passed:
            text = f"by the model, more would make the tank above {parameters.name} run over"
            passed, reason = less, Fault(Code.UPPER_TANK, text)
    return passed, reason


def _limit_unseen_rise(parameters: GuardParameters, still: Standstill, wanted: Values) -> Values:
    """Limit how far the level may rise while the reading stands still, or while there is no model."""
    tank, limit = parameters.tank, unseen_limit(parameters, still)
    if limit == math.inf:
        return wanted
    if still.trickle_cycles and not parameters.has_model:
        wanted = _largest_safe(parameters, tank, wanted, lambda u: tank.inflow(u) <= parameters.priming_flow)
    # In a tank that is nearly empty the pump keeps a low flow, or a hose that is priming would run empty again.
    nearly_empty = parameters.has_model and still.mean_reading < parameters.empty_level + parameters.max_residual

    def is_safe(commands: Values) -> bool:
        if nearly_empty and tank.steady_level(commands) <= limit:
            return True
        return _stays_under(tank, still.unseen, commands, limit)

    return _largest_safe(parameters, tank, wanted, is_safe)


def _keep_under_rim(
    parameters: GuardParameters, tank: Tank, state: TankState, settling_level: float, wanted: Values
) -> Values:
    """Ease a strong tank up to `settling_level`, and never let it pass the filter's limit."""
    # Far below the limit, a cheap bound shows that the commands are safe.
    if tank.peak_bound(state) + tank.inflow(wanted) / _ROOM_PER_CYCLE <= settling_level:
        return wanted
    peak = tank.peak(state)
    highest = parameters.filter_limit - (1 - _ROOM_PER_CYCLE) * max(parameters.filter_limit - peak, 0.0)
    largest_flow = tank.drain(settling_level) + max(settling_level - peak, 0.0)

    def is_safe(commands: Values) -> bool:
        return tank.inflow(commands) <= largest_flow and _stays_under(tank, state, commands, highest)

    return _largest_safe(parameters, tank, wanted, is_safe)


def _keep_upper_tank_under_rim(
    parameters: GuardParameters, balance: WaterBalance, upper_tank: UpperTank, state: TankState, wanted: Values
) -> Values:
    """Give an upper tank any flow until it is nearly full, and from then on the flow that settles at its limit."""
    tank = upper_tank.tank
    # An upper tank can fill within one window of the water balance, so a surplus counts as soon as it appears.
    flow_factor = max(parameters.flow_factor, 1 + present_surplus(parameters, balance))
    largest_flow = tank.drain(upper_tank.limit) / flow_factor
    free_level = upper_tank.free_level / flow_factor**2

    def is_safe(commands: Values) -> bool:
        return tank.inflow(commands) <= largest_flow or tank.step(state, commands).level <= free_level

    return _largest_safe(parameters, tank, wanted, is_safe)


def _stays_under(tank: Tank, state: TankState, commands: Values, limit: float) -> bool:
    """Say whether the level stays under `limit` if the pumps stop after these commands."""
    after = tank.step(state, commands)
    # The bound is much cheaper than the exact peak, and usually settles the question.
    return tank.peak_bound(after) <= limit or tank.peak(after) <= limit


def _largest_safe(parameters: GuardParameters, tank: Tank, wanted: Values, is_safe: Callable[[Values], bool]) -> Values:
    """Return `wanted` if it is safe, and otherwise the furthest safe point on the way to it from the safe values."""
    stopped = parameters.safe_commands

    def part_of_the_way(share: float) -> Values:
        return tuple([safe + share * (command - safe) for safe, command in zip(stopped, wanted, strict=True)])

    if wanted == stopped or is_safe(wanted) or not tank.inflow(wanted):
        return wanted
    if not is_safe(stopped):
        return stopped
    safe_share, unsafe_share = 0.0, 1.0
    for _ in range(_BISECTIONS):
        middle = (safe_share + unsafe_share) / 2
        if is_safe(part_of_the_way(middle)):
            safe_share = middle
        else:
            unsafe_share = middle
    return part_of_the_way(safe_share)


def _unseen_rise_reason(parameters: GuardParameters) -> Fault:
    if not parameters.has_model:
        return Fault(Code.NO_MODEL, f"the tank of {parameters.name} has no model yet, so it is filled slowly")
    return Fault(
        Code.SLOW_TO_RISE,
        f"{parameters.name} does not rise as it should; its sensor may be stuck, the hose empty, or the tank leaking",
    )


def _rim_reason(parameters: GuardParameters, bounds: LevelBounds, believed_readings: int) -> Fault:
    """Say why the pumps are held back: the tank is nearly full, or only the model says so and the sensor does not."""
    name = parameters.name
    rim = f"its {'limit' if parameters.sensor.rim is None else 'rim'} of {parameters.show(parameters.rim)}"
    if disagreement(parameters, bounds) < 1:
        return Fault(Code.NEAR_RIM, f"more would take {name} too near {rim}")
    if believed_readings < parameters.tank.time_constant(parameters.filter_limit):
        text = f"by the model, {name} may be near {rim}: its sensor has not yet shown that it reads true"
        return Fault(Code.UNPROVEN_SENSOR, text)
    return Fault(
        Code.READS_LOW,
        f"by the model, {name} would be near {rim}: the pump has weakened, the tank leaks, or its sensor reads too low",
    )
