"""The arithmetic of filling a tank with short bursts of the pumps during a calibration. It has no I/O.

No guard can work before the sensor is calibrated, so the pumps run only for a few seconds at a time, and a person reads
the ruler after each burst. This module decides how long and how hard the next burst may be. Afterwards it works out
`guards.fill_time` from the bursts: the seconds of full power that the guards may assume the empty tank to hold.

"Power" is a command as a share of the way from the pump's safe value to the far end of its range.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean

from controller.config.model import Actuator
from controller.config.tables import LONGEST_TIME
from controller.tank.ruler import TOLERANCE

# Until more has been measured, any tank is taken to hold this many seconds of the pumps' full power.
ASSUMED_FILL_TIME = 2.0

# The first burst lasts this many seconds, so it fills at most a quarter of such a tank.
_FIRST_BURST_SECONDS = ASSUMED_FILL_TIME / 4
# No burst is longer than this many seconds, before its ramp is allowed for.
_MAX_BURST_SECONDS = 5.0

# After a burst that raised the level by less than this share of the rim, the next one is twice as long.
_SMALL_RISE = 1 / 8

# `fill_time` is set to this share of the time in which full power delivers one tankful. The rest is a margin for the
# ruler's error, and for water that stays in the hose.
_FILL_TIME_SHARE = 0.8

# A pump's flow is assumed to grow no faster than its power raised to this exponent. It is steepest past a dead band.
_MAX_FLOW_EXPONENT = 3

# A pump's ramp under `max_rate` is added up in steps of this many seconds.
_RAMP_STEP_SECONDS = 0.1
# However slow the ramp is, it does not lengthen a burst beyond this many seconds.
_MAX_RAMP_SECONDS = 60.0


@dataclass(frozen=True)
class Burst:
    """One burst of the pumps, and what it did to the level.

    Attributes:
        seconds: The burst's nominal length, before it was lengthened for a ramp.
        full_power_seconds: The time for which the pumps really ran, with each moment weighted by their power.
        rise: How far the level rose, as a share of the rim.
        settled: Whether the level stood still before and after, so that the rise shows all the water that was pumped.
        power: The pumps' average power, from 0 to 1.
    """

    seconds: float
    full_power_seconds: float
    rise: float
    settled: bool
    power: float = 1.0


def command_at(pump: Actuator, elapsed: float) -> float:
    """Return the strongest command that `sustained` and `max_rate` allow, `elapsed` seconds into a burst."""
    rated = min(pump.full_power, math.inf if pump.sustained is None else pump.sustained)
    max_change = (pump.max_rate or math.inf) * elapsed
    command = min(max(rated, pump.safe - max_change), pump.safe + max_change)
    return command if pump.minimum is None else max(command, pump.minimum)


def power_at(pump: Actuator, elapsed: float) -> float:
    """Return the pump's power, from 0 to 1, `elapsed` seconds into a burst."""
    return (command_at(pump, elapsed) - pump.safe) / (pump.full_power - pump.safe)


def average_power(pumps: Collection[Actuator], seconds: float) -> float:
    """Return the average power over a burst of this length, for the pump that has the least."""
    times = [step * _RAMP_STEP_SECONDS for step in range(1, round(seconds / _RAMP_STEP_SECONDS) + 1)]
    return min(fmean(power_at(pump, time) for time in times) for pump in pumps)


def length_with_ramp(pumps: Collection[Actuator], seconds: float) -> float:
    """Lengthen a burst of `seconds` by what `max_rate` takes away from the pump that ramps up soonest."""
    steps, seconds_delivered = 0, 0.0
    while round(seconds_delivered, 9) < seconds and steps * _RAMP_STEP_SECONDS < _MAX_RAMP_SECONDS:
        steps += 1
        elapsed = steps * _RAMP_STEP_SECONDS
        share_of_final_power = max(power_at(pump, elapsed) / power_at(pump, math.inf) for pump in pumps)
        seconds_delivered += _RAMP_STEP_SECONDS * share_of_final_power
    return round(steps * _RAMP_STEP_SECONDS, 1)


def next_length(bursts: Sequence[Burst]) -> float:
    """Return the nominal length of the next burst in seconds, given the earlier bursts into the same tank."""
    if not bursts:
        return _FIRST_BURST_SECONDS
    last = bursts[-1]
    if last.rise >= _SMALL_RISE:
        return last.seconds
    # Until water has been seen, the hose may still be filling, and the next burst may deliver the whole flow.
    longest = _MAX_BURST_SECONDS if _show_the_flow(bursts) else ASSUMED_FILL_TIME
    return min(2 * last.seconds, longest)


def fill_time(bursts_by_tank: Sequence[Sequence[Burst]], stated: float | None) -> float:
    """Work out `guards.fill_time`. A shorter time is the more careful one.

    Any burst may lower the value. It is raised only as far as the bursts prove that to be safe.

    Args:
        bursts_by_tank: For each tank, the bursts that filled it. A tank that was filled with a jug has none.
        stated: The value that the configuration has now, if it has one.

    Returns:
        The new value in seconds, to three digits.
    """
    flow = max((_largest_flow(bursts) for bursts in bursts_by_tank), default=0.0)
    estimate = _FILL_TIME_SHARE / flow if flow > 0 else math.inf

    proven = 0.0
    if all(_show_the_flow(bursts) and _two_lengths_gave_water(bursts) for bursts in bursts_by_tank):
        # The estimate takes the flow to be proportional to the power. After bursts below full power, it may not be.
        lowest_power = min(burst.power for bursts in bursts_by_tank for burst in bursts if burst.full_power_seconds > 0)
        proven = estimate * lowest_power ** (_MAX_FLOW_EXPONENT - 1)

    allowed = max(proven, stated or ASSUMED_FILL_TIME)
    return float(f"{min(estimate, allowed, LONGEST_TIME):.3g}")


def _show_the_flow(bursts: Sequence[Burst]) -> bool:
    """Whether these bursts measure the flow. Water that drains away, or is still on its way, would hide some."""
    all_water_was_seen = all(burst.settled and burst.rise >= -TOLERANCE for burst in bursts)
    total_rise = sum(burst.rise for burst in bursts if burst.full_power_seconds > 0)
    return all_water_was_seen and total_rise > TOLERANCE


def _two_lengths_gave_water(bursts: Sequence[Burst]) -> bool:
    """Whether both the longest bursts and the shorter ones raised the level.

    Only then can the pump's starting time be told from its flow. A strong pump that starts late looks like a weak one.
    """
    longest = max(burst.seconds for burst in bursts)
    rise_from_longest = sum(burst.rise for burst in bursts if burst.seconds == longest)
    rise_from_shorter = sum(burst.rise for burst in bursts if burst.seconds < longest)
    return min(rise_from_longest, rise_from_shorter) > TOLERANCE


def _largest_flow(bursts: Sequence[Burst]) -> float:
    """Return the largest flow at full power that the bursts suggest, in rim heights per second."""
    flows = [burst.rise / burst.full_power_seconds for burst in bursts if burst.full_power_seconds > 0]
    # A pump takes a moment to start. Comparing a burst with a longer one leaves that lost time out.
    for shorter, longer in pairwise(bursts):
        extra_seconds = longer.full_power_seconds - shorter.full_power_seconds
        if longer.seconds > shorter.seconds and extra_seconds > 0:
            flows.append((longer.rise - shorter.rise) / extra_seconds)
    return max(flows, default=0.0)
