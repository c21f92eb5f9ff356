"""A reading that stands still while the pumps must have moved the level: a blocked tube, or a dead sensor.

From the reading's last move on, the model alone follows the level, and the filter keeps that level within a limit.
A leak that the controller has made up for looks the same, so at the limit the pumps are stopped as a test. A live
sensor then shows the tank draining, and control goes on.
"""

import math
from typing import NamedTuple

from controller.guards import limits
from controller.guards.observer import Estimate, raised, shifted
from controller.guards.profile import Profile, Values
from controller.plant import State


class Memory(NamedTuple):
    mean: float  # of the readings since the last move
    predicted: State
    disturbance: float  # as it was estimated at that move
    side: int = 0  # on which the last reading left the band
    age: int = 1  # readings since then
    waited: int = 0  # cycles with the pumps held back
    testing: bool = False
    stopped: int = 0  # cycles with the pumps stopped
    crest: float = -math.inf  # the highest predicted reading in them
    doses: int = 0
    caught: bool = False
    trickle: int = 0  # cycles for which the pumps may only prime their hoses


def predict(profile: Profile, memory: Memory, applied: Values) -> Memory:
    # What passed for a leak may have been a weak pump or an empty hose, and these drain nothing.
    disturbance = max(memory.disturbance, 0) if memory.stopped else memory.disturbance
    predicted = shifted(profile, profile.tank.step(memory.predicted, applied), disturbance)
    return Memory(memory.mean, predicted, *memory[2:-1], max(memory.trickle - 1, 0))


def follow(profile: Profile, memory: Memory, estimate: Estimate, reading: float, step: float, unbroken: int) -> Memory:
    """It takes two readings on one side of the band to make a move. `unbroken` is 0 for the first after a gap."""
    mean, predicted, disturbance, before, age = memory[:5]
    band = profile.band + limits.CREEP * abs(profile.expected(predicted) - mean) * profile.fitted
    side = int(reading > mean + band) - int(reading < mean - band)
    if not unbroken and not abs(reading - mean) <= band:
        # A jump across a gap does not show that the sensor is alive, so the level may still be where it was.
        return Memory(reading, max(predicted, estimate.state, key=profile.tank.peak_bound), disturbance)
    if not side or side != before:
        mean += (not side) * (reading - mean) / (age + 1)
        return Memory(mean, predicted, disturbance, side, age + 1, *memory[5:])
    if profile.fitted:
        return Memory(reading, estimate.state, estimate.disturbance, side)
    # Whatever delays the water has not delayed it for longer than the run has lasted.
    ahead = max(abs(step), abs(reading - mean) / (age + 1)) * min(unbroken, limits.LOOKAHEAD)
    return Memory(reading, predicted.with_level(min(max(predicted.level, reading), reading + ahead)), 0.0, side)


def limit(profile: Profile, memory: Memory) -> float:
    """What the predicted level may reach. Infinite while the reading follows the model."""
    if not profile.fitted:
        highest = profile.top - (1 - limits.FULL_WITHOUT_MODEL) * (profile.top - profile.tank.bottom)
        return min(highest, profile.full) if profile.watched else math.inf
    behind = profile.expected(memory.predicted) - memory.mean
    if behind < limits.EVIDENCE * profile.band or (memory.age == 1 and memory.side):
        return math.inf
    room = min(limits.ROOM_TO_TRIP * (profile.top - memory.mean), limits.ROOM * profile.size)
    return memory.mean + max(room, limits.EVIDENCE * profile.band)


def judge(profile: Profile, memory: Memory, applied: Values, *, low: bool, resting: bool) -> tuple[Memory, str]:
    """A cycle without a move, and why the rig must trip. `resting` means that nobody wants the pumps to run."""
    mean, predicted, disturbance, strayed, age, waited, testing, stopped, crest, doses, caught, trickle = memory
    if resting:  # the outlet may be shut
        return Memory(mean, raised(predicted, mean), disturbance, strayed, age, caught=caught), ""
    highest, expected, trip = limit(profile, memory), profile.expected(predicted), ""
    held = highest < math.inf and profile.tank.peak(predicted) - mean > limits.AT_LIMIT * (highest - mean)
    if low and not profile.fitted:  # a command that even the small tank would hold may lie in the pump's dead band
        held = held and profile.tank.steady_level(applied) > highest - profile.max_residual / 2
    missing = profile.fitted and mean <= profile.empty + profile.band
    missing = missing and min(expected, profile.weak.steady_level(applied)) - mean > limits.EVIDENCE * profile.band
    waited += held or missing or (not low and mean - expected > limits.ROOM * profile.size)
    if not testing and waited >= (profile.prime if low else limits.PATIENCE):
        # An empty tank cannot prove its sensor by draining, but one of unknown size may need a larger dose.
        if low and (profile.fitted or doses >= limits.DOSES):
            trip = _message(profile, memory, "raised it", low=True)
        testing, predicted, doses = True, raised(predicted, mean), doses + 1
    elif testing and low and expected - mean < (1 - limits.AT_LIMIT) * (profile.top - mean):
        # A dose may be spent on a hose that ran empty in the rest, so every other one follows a trickle.
        testing, waited, trickle = False, 0, round(limits.TRICKLE * profile.prime) * (doses % 2)
    stopped, crest = (stopped + 1, max(crest, expected)) if profile.stopped(applied) else (0, -math.inf)
    drained = crest - expected > profile.max_residual and stopped >= limits.PATIENCE
    if not low and drained and (profile.fitted or (testing and stopped >= profile.prime)):
        trip, caught = _message(profile, memory, "let it fall", low=False), True
    return Memory(mean, predicted, *memory[2:5], waited, testing, stopped, crest, doses, caught, trickle), trip


def standing(profile: Profile, memory: Memory) -> str:
    if not memory.caught:
        return ""
    return (
        f"{profile.name} has stayed at {profile.show(memory.mean)} for {memory.age} cycles, and a tank that drains "
        "would not; clear the sensor's tube, or open the tank's outlet"
    )


def _message(profile: Profile, memory: Memory, due: str, *, low: bool) -> str:
    text = (
        f"{profile.name} has stayed at {profile.show(memory.mean)} for {memory.age} cycles, while {profile.pumps} "
        f"should have {due}; check that the sensor is alive and its tube clear, and that "
    )
    if not low:
        return text + "the tank's outlet is open"
    slow = "" if profile.fitted else "; for a slow tank or a large dead band, raise guards.fill_time"
    primes = "; if the hose takes longer to fill, raise guards.prime_time"
    return text + "the pump runs and has water" + profile.blind_hint() + primes + slow
