"""A reading that stands still while the pumps must have moved the level: a blocked tube, or a dead sensor.

From the reading's last move on, the model alone follows the level, and the filter keeps that level within a limit.
A leak that the controller has made up for looks the same, so at the limit the pumps are stopped as a test. A live
sensor then shows the tank draining, and control goes on.
"""

import math
from typing import NamedTuple

from controller.guards import limits
from controller.guards.observer import Estimate, allowed, raised, shifted
from controller.guards.profile import Profile, Values
from controller.tank import TankState

SLOW_TANK = (
    "a slow tank or a large dead band, raise guards.fill_time, to at most half the seconds in which full power fills it"
)


class Memory(NamedTuple):
    mean: float  # of the readings since the last move
    predicted: TankState
    disturbance: float  # as it was estimated at that move
    side: int = 0  # on which the last reading left the band
    age: int = 1  # readings since then
    waited: int = 0  # cycles with the pumps held back
    testing: bool = False  # the pumps must stand, to see whether the reading falls
    stopped: int = 0  # cycles with the pumps stopped
    crest: float = -math.inf  # the highest predicted reading in them
    doses: int = 0  # spells of pumping that have ended in such a test
    caught: bool = False  # the reading did not fall, so a reset is refused until it moves
    trickle: int = 0  # cycles for which the pumps may only prime their hoses

    @property
    def move(self) -> int:
        """That of the last reading: 1 up, -1 down, or 0."""
        return self.side if self.age == 1 else 0


def predict(profile: Profile, memory: Memory, applied: Values) -> Memory:
    # What passed for a leak may have been a weak pump or an empty hose, and these drain nothing.
    disturbance = max(memory.disturbance, 0) if memory.stopped else memory.disturbance
    predicted = shifted(profile, profile.tank.step(memory.predicted, applied), disturbance)
    return memory._replace(predicted=predicted, trickle=max(memory.trickle - 1, 0))


def follow(profile: Profile, memory: Memory, estimate: Estimate, reading: float, step: float, unbroken: int) -> Memory:
    """It takes two readings on one side of the band to make a move. `unbroken` is 0 for the first after a gap."""
    mean, predicted, disturbance, before, age = memory[:5]
    band = profile.band + limits.CREEP * abs(profile.expected(predicted) - mean) * profile.fitted
    side = int(reading > mean + band) - int(reading < mean - band)
    if not unbroken and not abs(reading - mean) <= band:
        # A jump across a gap does not show that the sensor is alive, so the level may still be where it was.
        return Memory(reading, max(predicted, estimate.state, key=profile.tank.peak_bound), disturbance)
    if not side or side != before:
        return memory._replace(mean=mean if side else mean + (reading - mean) / (age + 1), side=side, age=age + 1)
    if profile.fitted:
        return Memory(reading, estimate.state, estimate.disturbance, side)
    if side < 0:  # a sensor that fades does the same, so only a rise earns the pumps more room
        return Memory(reading, predicted, 0.0, side)
    # Whatever delays the water has not delayed it for longer than the run has lasted.
    ahead = max(step, (reading - mean) / (age + 1)) * min(unbroken, limits.LOOKAHEAD)
    return Memory(reading, predicted.with_level(min(max(predicted.level, reading), reading + ahead)), 0.0, side)


def limit(profile: Profile, memory: Memory) -> float:
    """What the predicted level may reach. Infinite while the reading follows the model."""
    if not profile.fitted:
        highest = profile.top - (1 - limits.FULL_WITHOUT_MODEL) * (profile.top - profile.tank.bottom)
        return min(highest, profile.full) if profile.watched else math.inf
    behind = profile.expected(memory.predicted) - memory.mean
    if behind < limits.EVIDENCE * profile.band or memory.move:
        return math.inf
    room = min(limits.ROOM_TO_TRIP * (profile.top - memory.mean), limits.ROOM * profile.size)
    return memory.mean + max(room, limits.EVIDENCE * profile.band)


def judge(
    profile: Profile, memory: Memory, estimate: Estimate, applied: Values, *, low: bool, resting: bool
) -> tuple[Memory, str]:
    """A cycle without a move, and why the rig must trip. `resting` means that nobody wants the pumps to run."""
    if resting:  # the outlet may be shut
        kept = restarted(memory)._replace(side=memory.side, age=memory.age, caught=memory.caught)
        return kept._replace(predicted=raised(memory.predicted, memory.mean)), ""
    expected, stopped = profile.expected(memory.predicted), profile.stopped(applied)
    memory = memory._replace(
        waited=memory.waited + _overdue(profile, memory, estimate, applied, low=low),
        stopped=memory.stopped + 1 if stopped else 0,
        crest=max(memory.crest, expected) if stopped else -math.inf,
    )
    if not memory.testing and memory.waited >= (profile.prime if low else limits.PATIENCE):
        # An empty tank cannot prove its sensor by draining, but one of unknown size may need a larger dose.
        hopeless = low and (profile.fitted or memory.doses >= limits.DOSES)
        memory = memory._replace(testing=True, predicted=raised(memory.predicted, memory.mean), doses=memory.doses + 1)
        if hopeless:
            return memory, _message(profile, memory, "raised it", low=True)
    elif memory.testing and low and memory.predicted.level - profile.tank.bottom < profile.band:
        # A dose may be spent on a hose that ran empty in the rest, so every other one follows a trickle.
        trickle = round(limits.TRICKLE * profile.prime) * (memory.doses % 2)
        memory = memory._replace(testing=False, waited=0, trickle=trickle)
    drained = memory.crest - expected > profile.max_residual and memory.stopped >= limits.PATIENCE
    if not low and drained and (profile.fitted or (memory.testing and memory.stopped >= profile.prime)):
        return memory._replace(caught=True), _message(profile, memory, "let it fall", low=False)
    return memory, ""


def _overdue(profile: Profile, memory: Memory, estimate: Estimate, applied: Values, *, low: bool) -> bool:
    """Whether the reading should have moved by now: the pumps are held back, or the model has left it far behind."""
    mean, highest, expected = memory.mean, limit(profile, memory), profile.expected(memory.predicted)
    # The overflow filter may hold the pumps back before this check does. A healthy level rests there too, so that
    # counts only once the model has left the reading behind by more than its own error would.
    if profile.fitted and expected - mean > profile.max_residual / 2:
        highest = min(highest, allowed(profile, estimate))
    held = highest < math.inf and profile.tank.peak(memory.predicted) - mean > limits.AT_LIMIT * (highest - mean)
    if low and not profile.fitted:  # a command that even the small tank would hold may lie in the pump's dead band
        return held and profile.tank.steady_level(applied) > highest - profile.max_residual / 2
    empty = profile.fitted and mean <= profile.empty + profile.band
    missing = empty and min(expected, profile.weak.steady_level(applied)) - mean > limits.EVIDENCE * profile.band
    return held or missing or (not low and mean - expected > limits.ROOM * profile.size)


def restarted(memory: Memory) -> Memory:
    """With no wait and no test behind it."""
    return Memory(memory.mean, memory.predicted, memory.disturbance)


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
        clips = f"; if it cannot read any higher, set sensors.{profile.name}.max and `trip` below that"
        return text + "the tank's outlet is open" + clips
    slow = "" if profile.fitted else f"; for {SLOW_TANK}"
    primes = "; if the hose takes longer to fill, raise guards.prime_time"
    return text + "the pump runs and has water" + slow + primes + profile.blind_hint()
