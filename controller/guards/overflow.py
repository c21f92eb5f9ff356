"""The overflow filter: a predictive safety filter under every source of commands.

It lets a command through only if the modelled level would stay under its limit were the pumps to stop after it.
Otherwise it passes the largest command that does. The model runs on the commands alone, so no sensor fault fools it.
"""

import math
from collections.abc import Iterable

from controller.config.model import Config
from controller.guards import limits, observer, response
from controller.guards.profile import Profile, Values
from controller.guards.track import Track
from controller.plant import State, Tank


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
            # Far from the rim the pump is not stopped outright, or a hose that is priming would run empty again.
            steady = profile.fitted and still.mean < profile.empty + profile.max_residual
            highest = response.limit(profile, still)
            state = profile.tank.at_level(highest) if still.trickle and not profile.fitted else still.predicted
            if (less := _largest(profile.tank, state, highest, profile.safe, passed, steady)) is not passed:
                passed, why = less, _unanswered(profile)
            full = profile.full if profile.fitted else math.inf
            if (less := _largest(profile.strong, track.estimate.upper, full, profile.safe, passed)) is not passed:
                passed, why = less, _near_rim(track)
        return passed, why


def _largest(tank: Tank, state: State, limit: float, safe: Values, wanted: Values, steady: bool = False) -> Values:
    """`wanted` itself if the level stays under `limit`, and else the most of the way to it from `safe`.

    With `steady`, commands that would hold the level under the limit in the long run pass too.
    """

    def fits(commands: Values) -> bool:
        if steady and tank.steady_level(commands) <= limit:
            return True
        after = tank.step(state, commands)
        return tank.peak_bound(after) <= limit or tank.peak(after) <= limit

    def part(share: float) -> Values:
        return tuple([rest + share * (value - rest) for rest, value in zip(safe, wanted, strict=True)])

    if limit == math.inf or wanted == safe or fits(wanted) or not tank.inflow(wanted):
        return wanted
    low, high = 0.0, 1.0
    for _ in range(limits.BISECTIONS if fits(safe) else 0):
        middle = (low + high) / 2
        low, high = (middle, high) if fits(part(middle)) else (low, middle)
    return part(low)


def _unanswered(profile: Profile) -> str:
    if profile.fitted:
        return f"{profile.name} does not rise as it should; its sensor may be stuck, or the pump's hose still empty"
    return f"the tank of {profile.name} has no model yet, so it is filled slowly"


def _near_rim(track: Track) -> str:
    profile = track.profile
    rim = f"its rim of {profile.show(profile.sensor.rim or 0)}"
    if not observer.strayed(profile, track.estimate):
        return f"more would take {profile.name} too near {rim}"
    return f"by the model, {profile.name} would be near {rim}: either the tank leaks, or its sensor reads too low"
