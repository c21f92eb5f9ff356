"""The overflow filter: a predictive safety filter under every source of commands.

It lets a command through only if the modelled level would stay under its limit were the pumps to stop after it.
Otherwise it passes less. The model runs on the commands alone, so no sensor fault fools it.
"""

import math
from collections.abc import Callable, Iterable

from controller.config.model import Config
from controller.guards import limits, observer, response, surplus
from controller.guards.profile import Profile, Values
from controller.guards.track import Track
from controller.guards.upper_tank import UpperTank
from controller.tank import Tank, TankState


class OverflowFilter:
    def __init__(self, config: Config) -> None:
        self._pumps = config.actuators
        self._weights = [min(config.rig.sample_time / pump.sustained_time, 1) for pump in self._pumps.values()]

    def averaged(self, averages: Values, applied: Values) -> Values:
        """Each command's exponential average, one cycle on."""
        return tuple([old + w * (new - old) for old, new, w in zip(averages, applied, self._weights, strict=True)])

    def limit(self, tracks: Iterable[Track], averages: Values, wanted: Values) -> tuple[Values, str]:
        """The commands that may be written, and why they are less than was wanted."""
        commands, why = list(wanted), ""
        for index, (name, pump) in enumerate(self._pumps.items()):
            if pump.sustained is not None:
                most = max(averages[index] + (pump.sustained - averages[index]) / self._weights[index], pump.safe)
                if commands[index] > most:
                    commands[index], why = most, f"{name} has reached its sustained rating of {pump.sustained:g}"
        passed = tuple(commands)
        for track in tracks:
            profile, still = track.profile, track.response
            if still.testing and passed != profile.safe:
                passed, why = profile.safe, f"{profile.name} does not move, so its sensor is being tested"
            if (less := _until_it_answers(profile, still, passed)) is not passed:
                passed, why = less, _unanswered(profile)
            held = observer.held(profile, track.estimate)
            for tank, state in zip(profile.strong, track.estimate.upper, strict=True):
                if (less := _under_rim(profile, tank, state, held, passed)) is not passed:
                    passed, why = less, _near_rim(track)
            for upper, state in zip(profile.uppers, track.estimate.above, strict=True):
                if (less := _under_upper_rim(track, upper, state, passed)) is not passed:
                    passed, why = less, f"by the model, more would make the tank above {profile.name} run over"
        return passed, why


def _until_it_answers(profile: Profile, still: response.Memory, wanted: Values) -> Values:
    """Bounds the level's rise while the reading stands still, or while there is no model."""
    tank, highest = profile.tank, response.limit(profile, still)
    if highest == math.inf:
        return wanted
    if still.trickle and not profile.fitted:  # so little that it leaves room for the dose
        wanted = _largest(profile, tank, wanted, lambda u: tank.inflow(u) <= limits.HOLDING_DRIVE * profile.flow)
    # Far from the rim the pump is not stopped outright, or a hose that is priming would run empty again.
    low = profile.fitted and still.mean < profile.empty + profile.max_residual
    return _largest(
        profile,
        tank,
        wanted,
        lambda u: (low and tank.steady_level(u) <= highest) or _stays(tank, still.predicted, u, highest),
    )


def _under_rim(profile: Profile, tank: Tank, state: TankState, held: float, wanted: Values) -> Values:
    """A cycle may use only a part of the room that is left, and the flow settles at what holds the level `held`.

    Were all the room used at once, the pumps would chatter between off and full power.
    """
    if tank.peak_bound(state) + tank.inflow(wanted) / limits.BARRIER <= held:
        return wanted
    full, peak = profile.full, tank.peak(state)
    highest, flow = full - (1 - limits.BARRIER) * max(full - peak, 0.0), tank.drain(held) + max(held - peak, 0.0)
    return _largest(profile, tank, wanted, lambda u: tank.inflow(u) <= flow and _stays(tank, state, u, highest))


def _under_upper_rim(track: Track, upper: UpperTank, state: TankState, wanted: Values) -> Values:
    """An upper tank gets any flow until it is nearly full, and from then on the flow that settles at its limit."""
    profile, tank = track.profile, upper.tank
    # It fills before a surplus can be known to last, so one that has only just shown counts too.
    stronger = 1 + max(profile.surplus, surplus.recent(profile, track.balance))
    flow, burst = tank.drain(upper.limit) / stronger, upper.burst / stronger**2
    return _largest(profile, tank, wanted, lambda u: tank.inflow(u) <= flow or tank.step(state, u).level <= burst)


def _stays(tank: Tank, state: TankState, commands: Values, limit: float) -> bool:
    """Whether the level stays under `limit`, if the pumps stop after these commands."""
    after = tank.step(state, commands)
    return tank.peak_bound(after) <= limit or tank.peak(after) <= limit


def _largest(profile: Profile, tank: Tank, wanted: Values, fits: Callable[[Values], bool]) -> Values:
    """`wanted` itself if it fits, and else the most of the way to it from the safe values."""

    def part(share: float) -> Values:
        return tuple([rest + share * (value - rest) for rest, value in zip(profile.safe, wanted, strict=True)])

    if wanted == profile.safe or fits(wanted) or not tank.inflow(wanted):
        return wanted
    low, high = 0.0, 1.0
    for _ in range(limits.BISECTIONS if fits(profile.safe) else 0):
        middle = (low + high) / 2
        low, high = (middle, high) if fits(part(middle)) else (low, middle)
    return part(low)


def _unanswered(profile: Profile) -> str:
    if profile.fitted:
        return (
            f"{profile.name} does not rise as it should; its sensor may be stuck, the hose empty, or the tank leaking"
        )
    return f"the tank of {profile.name} has no model yet, so it is filled slowly"


def _near_rim(track: Track) -> str:
    profile = track.profile
    rim = f"its {'limit' if profile.sensor.rim is None else 'rim'} of {profile.show(profile.overflow)}"
    if not observer.strayed(profile, track.estimate):
        return f"more would take {profile.name} too near {rim}"
    if track.rate.believed < profile.tank.time_constant(profile.full):
        return f"by the model, {profile.name} may be near {rim}: its sensor has not yet shown that it reads true"
    return (
        f"by the model, {profile.name} would be near {rim}: the pump has weakened, the tank leaks, "
        "or its sensor reads too low"
    )
