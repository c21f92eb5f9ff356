"""Refuses a reading that the water cannot have reached since the last believed one."""

from typing import NamedTuple

from controller.guards import limits
from controller.guards.observer import Estimate
from controller.guards.profile import Profile


class Memory(NamedTuple):
    level: float  # the last believed reading
    step: float = 0.0  # to it from the one before
    believed: int = 0  # readings in this run
    gap: bool = False  # some cycle since then had no reading
    refused: tuple[float, ...] = ()  # the readings since then


def refusal(profile: Profile, memory: Memory, estimate: Estimate, raw: float) -> str:
    """Why the reading is impossible; empty if it is not."""
    last, step, believed, gap, refused = memory
    reading, expected = max(raw, profile.empty), profile.expected(estimate.state)
    slack = profile.max_jump + limits.JUMP_IN_STEPS * abs(step) + abs(expected - last)
    low, high = min(last, expected) - slack, max(last, expected) + slack
    # The pumps may have stopped in a gap. But the water does not catch up with a reading that was too low before.
    if gap and not (refused and abs(reading - refused[-1]) <= profile.band):
        low = min(low, profile.expected(estimate.lower) - profile.max_jump)
    stray = 0 < believed <= (profile.sensor.trip_readings if last >= profile.top else 1)  # the run may begin on one
    if low <= reading <= high or len(refused) >= (1 if stray else limits.SETTLED_READINGS):
        return ""
    if reading > high:
        # Water that is poured in goes on as it began, or stays; a glitch does neither.
        pouring = len(refused) == 1 and abs(reading - 2 * refused[0] + last) < (refused[0] - last) / 2
        poured = len(refused) >= limits.JUG_READINGS and min(refused) > last
        if not believed or pouring or (poured and reading - high < limits.JUG * profile.size):
            return ""
    blind = min(reading, last) <= profile.empty + profile.band and max(reading, last) < limits.LOW * profile.top
    return (
        f"{profile.name} jumped from {profile.show(last)} to {profile.show(raw)}, where the water can only be "
        f"between {max(low, profile.empty):.4g} and {profile.show(high)}; check the sensor, its wiring and its tube"
        + (profile.blind_hint() if blind else ", or raise guards.max_jump if the level can really move so")
    )
