"""How long and how strong the next burst of the pumps may be, and what the bursts say of `fill_time`. Pure."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean

from controller.config.channels import Actuator
from controller.config.tables import LONGEST_TIME
from controller.guards.ruler import TOLERANCE

ASSUMED_FILL_TIME = 2.0  # seconds of full power that any tank is taken to hold, until more has been measured

_FIRST, _LONGEST = ASSUMED_FILL_TIME / 4, 5.0  # seconds
_SMALL_RISE = 1 / 8  # of the rim: after a burst that raised the level by less, the next is twice as long
# A half is the most that `fill_time` may be. The rest is for the ruler's error, and for water that stays in the hose.
_SHARE = 0.45
# A pump's flow may rise as steeply as this power of its command, above all past a dead band.
_STEEPEST_CURVE = 3
_RAMP_STEP, _LONGEST_RAMP = 0.1, 60.0  # seconds


@dataclass(frozen=True)
class Burst:
    asked: float  # seconds, before any ramp is allowed for
    dose: float  # seconds, each weighted by the share of full power at which the pumps ran
    rise: float  # as a share of the rim
    settled: bool  # the level stood still before and after it, so the rise is all of the water
    power: float = 1.0  # the average share of full power


def command(pump: Actuator, elapsed: float) -> float:
    """The most that the pump's ratings allow so long after its start."""
    rated = min(_full_power(pump), math.inf if pump.sustained is None else pump.sustained)
    reach = (pump.max_rate or math.inf) * elapsed
    allowed = min(max(rated, pump.safe - reach), pump.safe + reach)
    return allowed if pump.minimum is None else max(allowed, pump.minimum)


def power(pump: Actuator, elapsed: float) -> float:
    """That command, as a share of full power."""
    return (command(pump, elapsed) - pump.safe) / (_full_power(pump) - pump.safe)


def average_power(pumps: Collection[Actuator], seconds: float) -> float:
    """Of the weakest pump, over a burst of that length."""
    times = [step * _RAMP_STEP for step in range(1, round(seconds / _RAMP_STEP) + 1)]
    return min(fmean(power(pump, time) for time in times) for pump in pumps)


def with_ramp(pumps: Collection[Actuator], seconds: float) -> float:
    """How long the pumps must run under `max_rate` until one has had what it would get in `seconds` without it."""
    steps, given = 0, 0.0
    while round(given, 9) < seconds and steps * _RAMP_STEP < _LONGEST_RAMP:
        steps += 1
        given += _RAMP_STEP * max(power(pump, steps * _RAMP_STEP) / power(pump, math.inf) for pump in pumps)
    return round(steps * _RAMP_STEP, 1)


def next_length(bursts: Sequence[Burst]) -> float:
    """In seconds."""
    if not bursts:
        return _FIRST
    last = bursts[-1]
    if last.rise >= _SMALL_RISE:
        return last.asked
    # Where no water has been seen, the hose may still be filling, and the next burst may give the whole flow.
    return min(2 * last.asked, _LONGEST if _measured(bursts) else ASSUMED_FILL_TIME)


def fill_time(tanks: Sequence[Sequence[Burst]], stated: float | None) -> float:
    """From the bursts into each tank. It exceeds the `stated` value only as far as they prove that to be safe."""
    likely = min((_SHARE / flow for bursts in tanks if (flow := _largest_flow(bursts)) > 0), default=math.inf)
    proven = 0.0
    if all(map(_measured, tanks)):
        weakest = min(burst.power for bursts in tanks for burst in bursts if burst.dose > 0)
        proven = likely * weakest ** (_STEEPEST_CURVE - 1)
    return float(f"{min(likely, max(proven, stated or ASSUMED_FILL_TIME), LONGEST_TIME):.3g}")


def _full_power(pump: Actuator) -> float:
    low, high = pump.range
    return low if pump.safe > (low + high) / 2 else high


def _measured(bursts: Sequence[Burst]) -> bool:
    """Water that drains away, or is still on its way, makes the pumps look weaker than they are."""
    kept = all(burst.settled and burst.rise >= -TOLERANCE for burst in bursts)
    return kept and sum(burst.rise for burst in bursts if burst.dose > 0) > TOLERANCE


def _largest_flow(bursts: Sequence[Burst]) -> float:
    """In rims per second. The difference between two bursts leaves out the time that the pumps take to start."""
    flows = [burst.rise / burst.dose for burst in bursts if burst.dose > 0]
    flows += [
        (longer.rise - shorter.rise) / (longer.dose - shorter.dose)
        for shorter, longer in pairwise(bursts)
        if longer.asked > shorter.asked and longer.dose > shorter.dose
    ]
    return max(flows, default=0.0)
