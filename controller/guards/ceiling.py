"""A tank that runs over below its stated rim: with a wrong `rim` or `scale`, or a sensor that lost gain unseen.

Above the data's levels, water that goes missing while the reading stands still may be leaking, or running over. So the
pumps are eased to a flow that would still keep the tank full. Only a tank that leaks then falls.
"""

import math
import statistics
from typing import NamedTuple

from controller.guards import limits, response
from controller.guards.profile import Profile, Values


class Memory(NamedTuple):
    clear: float = -math.inf  # a test has shown that the rim lies above this reading
    recent: tuple[float, ...] = ()  # the flow that was missing at the last few readings
    level: float = math.nan  # the reading under test
    loss: float = 0.0  # the flow that was missing when the test began; 0 between tests
    kept: float = 0.0  # the water that such a leak would have taken since, and that is still there


def eased_flow(profile: Profile, memory: Memory) -> float:
    return profile.tank.drain(memory.level) + limits.EASED * memory.loss


def observe(
    profile: Profile, memory: Memory, still: response.Memory, loss: float, applied: Values
) -> tuple[Memory, str]:
    """`loss` is the flow that is missing now."""
    recent = (*memory.recent, loss)[-limits.LOSS_READINGS :]
    if still.age < limits.PATIENCE or still.testing:
        leaks = still.move < 0 and memory.loss and profile.tank.inflow(applied) > profile.tank.drain(memory.level)
        return Memory(memory.level + limits.EVIDENCE * profile.band if leaks else memory.clear, recent), ""
    if not memory.loss:
        unproven = still.mean > max(memory.clear, profile.habits.highest - profile.band)
        if unproven and _plain(profile, still.mean, usual := statistics.median_low(recent)):
            return Memory(memory.clear, (), still.mean, usual), ""
        return Memory(memory.clear, recent), ""
    kept = memory.kept + (memory.loss - max(loss, 0)) * profile.habits.interval
    if kept > limits.FALL_IN_BANDS * profile.band + limits.PATIENCE * memory.loss:
        return Memory(memory.clear), _objection(profile, still)
    return memory._replace(kept=kept), ""


def _plain(profile: Profile, level: float, loss: float) -> bool:
    """Whether a tank with such a leak would fall plainly in the test, even with pumps that stick."""
    tank = profile.tank
    sticking = tank._replace(dead_bands=profile.weak.dead_bands)
    needed = tank.drain(level) - tank.drain(level - max(limits.FALL_IN_BANDS * profile.band, profile.max_residual))
    holding = tank.steady_input(level)
    return loss > max(needed, tank.inflow(holding) - sticking.inflow(holding))


def _objection(profile: Profile, still: response.Memory) -> str:
    return (
        f"{profile.name} has stayed at {profile.show(still.mean)} for {still.age} cycles, while {profile.pumps} "
        "should have raised it, so a tank may be running over; check that the sensor is alive and its tube clear, "
        "compare it with a ruler, and correct `scale` or `rim`. If it is an upper tank that runs over, set the "
        f"`sustained` of {profile.pumps}"
    )
