"""An interval observer: the level's best estimate, between two bounds that readings raise and never lower."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from controller.guards import limits
from controller.guards.profile import Profile, Values
from controller.tank import TankState


class Estimate(NamedTuple):
    state: TankState
    disturbance: float  # the rise per cycle that the model does not explain; a leak is negative
    lower: TankState  # a weak pump and a wide outlet would still give this: for the residual
    upper: tuple[TankState, ...]  # of each strong tank, which no reading lowers: for the overflow filter
    above: tuple[TankState, ...]  # of each upper tank, which follows the commands alone

    @property
    def highest(self) -> float:
        return max((state.level for state in self.upper), default=self.state.level)


def shifted(profile: Profile, state: TankState, rise: float) -> TankState:
    return state.with_level(max(state.level + rise, profile.tank.bottom))


def raised(state: TankState, reading: float) -> TankState:
    return state if state.sensed_level >= reading else state.with_level(state.level + reading - state.sensed_level)


def strayed(profile: Profile, estimate: Estimate) -> bool:
    return straying(profile, estimate) == 1


def straying(profile: Profile, estimate: Estimate) -> float:
    """How much further the readings lie below the upper bound than its margin explains: 1 from `max_residual` on."""
    explained = 2 * profile.margin * max(profile.size, estimate.highest - profile.tank.bottom)
    return min(max((estimate.highest - estimate.state.level - explained) / profile.max_residual, 0.0), 1.0)


def held(profile: Profile, estimate: Estimate) -> float:
    """The level at which the overflow filter lets the upper bound settle."""
    return profile.full - profile.stuck * straying(profile, estimate)


def allowed(profile: Profile, estimate: Estimate) -> float:
    """The level at which the model itself settles under the overflow filter."""
    bottom = profile.tank.bottom
    return min(bottom + (held(profile, estimate) - bottom) / (1 + profile.margin) ** 2, profile.upper_allows)


def begin(profile: Profile, level: float, filled: float = 0.0) -> Estimate:
    """What is on its way is unknown: at most what holds this level, and at least nothing.

    An upper tank may be known to hold more than that, namely the share `filled` of its limit.
    """
    level = max(level, profile.tank.bottom)
    upper = tuple(tank.steady_state_at(level) for tank in profile.strong)
    known = (above.tank.rest(profile.safe).with_level(filled * above.limit) for above in profile.uppers)
    return Estimate(
        profile.tank.steady_state_at(level), 0.0, least(profile, level), upper, _above(profile, level, known)
    )


def _above(profile: Profile, level: float, known: Iterable[TankState]) -> tuple[TankState, ...]:
    """Each upper tank as it is `known` to be, or at the flow that holds the measured one at `level` if that is more."""
    holding = profile.tank.steady_input(level)
    pairs = zip(profile.uppers, known, strict=True)
    return tuple(max(state, upper.tank.rest(holding), key=upper.tank.peak_bound) for upper, state in pairs)


def filled(profile: Profile, estimate: Estimate) -> float:
    """The largest share of its limit that an upper tank holds."""
    return max((state.level / up.limit for up, state in zip(profile.uppers, estimate.above, strict=True)), default=0.0)


def least(profile: Profile, level: float) -> TankState:
    """The lower bound at a level, with nothing on its way."""
    return profile.weak.rest(profile.safe).with_level(max(level, profile.tank.bottom))


def resumed(profile: Profile, estimate: Estimate, reading: float, *, gap: bool, first: bool) -> Estimate:
    """At an unexpected reading after refused ones, or after a `gap`. The upper bound forgets nothing."""
    level = most = reading if reading > profile.empty else profile.tank.bottom
    if first and profile.fitted and profile.full < math.inf:
        # No command accounts for water that is there at the start, so a sensor that has lost gain could hide some.
        unexplained = (level - estimate.highest) / limits.LEAST_GAIN
        most = max(level, min(estimate.highest + unexplained, profile.full - profile.band))
    pairs = zip(profile.strong, estimate.upper, strict=True)
    upper = tuple(max(state, tank.steady_state_at(most), key=tank.peak_bound) for tank, state in pairs)
    lower = least(profile, min(level, estimate.lower.level))  # it takes two readings to raise it
    state = (
        profile.tank.steady_state_at(level)
        if gap
        else shifted(profile, estimate.state, level - estimate.state.sensed_level)
    )
    return estimate._replace(state=state, lower=lower, upper=upper, above=_above(profile, level, estimate.above))


def predict(profile: Profile, estimate: Estimate, applied: Values, *, doubtful: bool = False) -> Estimate:
    """One cycle on. While `doubtful`, the device's own watchdog may have stopped the pumps."""
    state, disturbance, lower, upper, above = estimate
    if doubtful:  # but the outlet has not widened in that same moment
        drained = profile.weak._replace(outflow=profile.tank.outflow).step(lower, profile.safe)
        lower = shifted(profile, drained, min(disturbance, 0))
    else:
        lower = profile.weak.step(lower, applied)
    if profile.stopped(applied):  # even where the fit has the pump give a little at its safe value
        lower = lower._replace(air=profile.prime)
    state = shifted(profile, profile.tank.step(state, applied), disturbance)
    upper = tuple([tank.step(bound, applied) for tank, bound in zip(profile.strong, upper, strict=True)])
    above = tuple([each.tank.step(held, applied) for each, held in zip(profile.uppers, above, strict=True)])
    return Estimate(state, disturbance, lower, upper, above)


def correct(profile: Profile, estimate: Estimate, reading: float, before: float) -> Estimate:
    """`before` is the last believed reading: it takes two to raise the lower bound, so that no spike does."""
    state, disturbance, lower, upper, above = estimate
    tank, surprise = profile.tank, limits.CORRECTION * (reading - profile.expected(state))
    if profile.fitted:
        # As quick as the noise allows: a leak must be known by the time that a controller has made up for it.
        memory = tank.time_constant(state.level) * profile.band / limits.BAND_IN_NOISE / profile.size
        disturbance += surprise / max(memory / limits.DISTURBANCE_NOISE, limits.QUICKEST)
        outflow = tank.drain(state.level)
        inflow = max(state.upper, sum(state.delayed_flows[-1]))
        disturbance = max(disturbance, (limits.WEAK_PUMP - 1) * inflow + (1 - limits.WIDE_OUTLET) * outflow)
    if reading > profile.empty:
        lower, upper = raised(lower, min(reading, before)), tuple([raised(bound, reading) for bound in upper])
    return Estimate(shifted(profile, state, surprise), disturbance, lower, upper, above)
