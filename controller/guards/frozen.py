"""A noisy sensor that gives exactly the same value again and again is frozen, whatever the pumps do."""

import math
from typing import NamedTuple

from controller.guards import limits
from controller.guards.profile import Profile, Values


class Memory(NamedTuple):
    """It judges by the noise of the last few values, since a sensor may be noisy only while the pump runs."""

    reading: float = math.nan
    step: float = 0.0  # to that value from the one before
    repeats: int = 0
    interval: float = 1.0  # cycles from one new value to the next
    jitter: float = 0.0  # the size of the zigzag, which smooth motion does not have
    quantum: float = math.inf  # the smallest step
    lowest: float = math.inf
    highest: float = -math.inf


def observe(profile: Profile, memory: Memory, reading: float, applied: Values) -> Memory:
    last, before, repeats, interval, jitter, quantum, lowest, highest = memory
    if reading == last:
        if repeats == 0 and _may_rest(profile, memory, applied):
            jitter = 0.0
        return Memory(last, before, repeats + 1, interval, jitter, quantum, lowest, highest)
    step = 0.0 if math.isnan(last) else reading - last
    jitter += ((min(abs(step), abs(before)) if step * before < 0 else 0.0) - jitter) / limits.NOISE_MEMORY
    interval += (min(repeats + 1, 2 * interval) - interval) / limits.NOISE_MEMORY
    quantum = min(quantum, abs(step) or math.inf)
    return Memory(reading, step, 0, interval, jitter, quantum, min(lowest, reading), max(highest, reading))


def objection(profile: Profile, memory: Memory) -> str:
    most = profile.frozen or limits.FROZEN_UPDATES * max(round(memory.interval), profile.habits.interval)
    quantum = min(memory.quantum, profile.habits.quantum or math.inf)
    jitter = min(memory.jitter, profile.noise or math.inf)  # a level that swings also makes a zigzag
    if memory.repeats < most or jitter < max(limits.NOISY_QUANTA * quantum, limits.NOISY_SHARE * profile.size):
        return ""
    hint = ", or raise guards.frozen_time if it updates so seldom"
    if is_low(profile, memory):
        hint = profile.blind_hint()
    elif memory.reading >= memory.highest:
        hint += f"; if it cannot read any higher, set sensors.{profile.name}.max and `trip` below that"
    return (
        f"{profile.name} is frozen: it has read exactly {profile.show(memory.reading)} for {memory.repeats + 1} "
        f"cycles; check the sensor and the device that reads it{hint}"
    )


def is_low(profile: Profile, memory: Memory) -> bool:
    """Whether the tank may be empty, or its level below what the sensor can read."""
    lowest = min(memory.lowest, profile.habits.lowest, profile.tank.bottom + limits.LOW * profile.size)
    return memory.reading <= max(lowest + profile.band, profile.empty + profile.max_residual)


def is_high(profile: Profile, memory: Memory) -> bool:
    """Whether the sensor may be at the end of its scale, or an upper tank at its rim."""
    top = profile.habits.ceiling if profile.controlled else max(memory.highest, profile.habits.highest)
    return memory.reading >= top - profile.band


def _may_rest(profile: Profile, memory: Memory, applied: Values) -> bool:
    draining = profile.tank.steady_level(applied) < memory.reading - profile.band
    blind = memory.reading <= profile.empty + profile.band  # a device may round the edge of its dead zone up
    return blind or is_high(profile, memory) or (draining and is_low(profile, memory))
