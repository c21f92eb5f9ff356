"""Private: whether the readings can be believed, and how much the pumps may be given. Pure, like the step."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.guards import learning, limits, observer, response, surplus, track
from controller.guards.overflow import OverflowFilter
from controller.guards.profile import Profile, Values, profile
from controller.guards.track import Track


@dataclass(frozen=True, slots=True)
class Handover:
    """What one run's guards leave to the next's."""

    levels: Mapping[str, tuple[float, float]]  # by sensor: the least and the most
    commands: Mapping[str, tuple[float, float]]  # by actuator: its value and its exponential average
    clock: float | None = None  # Unix time, where the rig kept to one
    filled: Mapping[str, float] = field(default_factory=dict)  # by sensor: the upper tank's level, over its limit
    surplus: Mapping[str, float] = field(default_factory=dict)  # by sensor: how far the filter has tightened
    data: str = ""  # a digest of the data against which it did


class State(NamedTuple):
    tracks: tuple[Track, ...]
    averages: Values
    inherited: Handover  # a run without data passes on what an earlier one knew of the surplus


class Verdict(NamedTuple):
    state: State
    rejected: dict[str, str]  # by sensor: why this reading is impossible
    trip: str
    warnings: dict[str, str]  # by kind
    estimates: dict[str, float]  # by sensor: the level, where the reading is in a dead zone


class Guards:
    def __init__(self, config: Config, data: Dataset | None) -> None:
        self._config, self._pumps, self._filter = config, list(config.actuators), OverflowFilter(config)
        self._safe = tuple(pump.safe for pump in config.actuators.values())
        models = dict(zip(data.outputs, data.plant.models, strict=True)) if data else {}
        self._profiles: list[tuple[Profile, learning.Record | None]] = []
        for name in config.sensors:
            known = profile(config, name, models.get(name), learning=False)
            if known.fitted or (data and not known.watched):
                self._profiles.append((known, None))
            else:
                self._profiles.append((profile(config, name, models.get(name), learning=True), learning.Record()))
        self._digest = hashlib.sha256(data.u.tobytes() + data.y.tobytes()).hexdigest() if data else ""

    def start(self, handover: Handover | None = None, cycles: float = math.nan) -> State:
        """`cycles` have passed since `handover`. If that is NaN, the tanks may be as they were, or empty."""
        before = handover or Handover({}, {})
        levels, commands, tracks = before.levels, before.commands, []
        for known, record in self._profiles:
            low, high = levels.get(known.name, (known.tank.bottom,) * 2)
            low = known.tank.bottom if math.isnan(cycles) else low
            known = known.tightened(before.surplus.get(known.name, 0.0) if before.data == self._digest else 0.0)
            tracks.append(track.begin(known, record, low, high, before.filled.get(known.name, 0.0)))
        pumps = zip(self._pumps, self._safe, strict=True)
        applied, averages = zip(*(commands.get(name, (safe, safe)) for name, safe in pumps), strict=True)
        state = State(tuple(tracks), averages, before)
        return self.skip(state, applied, cycles) if handover and cycles > 0 else state

    def handover(self, state: State, applied: Values, clock: float | None) -> Handover:
        levels = {
            each.profile.name: (
                each.estimate.lower.level,
                each.estimate.highest if each.profile.fitted else each.rate.level,
            )
            for each in state.tracks
        }
        commands = dict(zip(self._pumps, zip(applied, state.averages, strict=True), strict=True))
        filled = {each.profile.name: observer.filled(each.profile, each.estimate) for each in state.tracks}
        if not self._digest:
            return Handover(levels, commands, clock, filled, state.inherited.surplus, state.inherited.data)
        tightened = {each.profile.name: each.profile.surplus for each in state.tracks if each.profile.surplus}
        return Handover(levels, commands, clock, filled, tightened, self._digest)

    def skip(self, state: State, applied: Values, cycles: float) -> State:
        """Cycles that were missed. The pumps stood at `applied`, unless the device stopped them."""
        for _ in range(round(min(cycles, limits.LONGEST_GAP))):
            state = self.observe(state, (math.nan,) * len(state.tracks), applied, doubtful=True).state
        return state

    def observe(
        self, state: State, readings: Values, applied: Values, *, doubtful: bool = False, resting: bool = False
    ) -> Verdict:
        """Call it once for every cycle. A bad reading is NaN, and `applied` has stood since the cycle before.

        `doubtful` means that the device may have stopped the pumps, and `resting` that nobody wants them to run.
        """
        tracks, rejected, trip, warnings, estimates = [], {}, "", {}, {}
        for before, reading in zip(state.tracks, readings, strict=True):
            moved = track.coast(before, applied, doubtful=doubtful)
            after, finding = track.observe(moved, reading, applied, resting=resting)
            tracks.append(after)
            known, trip = after.profile, trip or finding.trip
            if finding.refusal:
                rejected[known.name] = finding.refusal
            if finding.warning:
                warnings[f"residual {known.name}"] = finding.warning
            if known.surplus:
                warnings[f"tightened {known.name}"] = surplus.warning(known)
            if reading <= known.empty > known.tank.bottom + known.band and known.fitted:
                estimates[known.name] = min(after.estimate.state.sensed_level, known.empty)
        averages = self._filter.averaged(state.averages, applied)
        return Verdict(State(tuple(tracks), averages, state.inherited), rejected, trip, warnings, estimates)

    def limit(self, state: State, wanted: Values) -> tuple[Values, str]:
        """The commands that may be written, and why they are less than was wanted."""
        return self._filter.limit(state.tracks, state.averages, wanted)

    def learn(self, state: State) -> State:
        """It may take a while, so call it after the cycle's write."""
        if not any(each.record for each in state.tracks):
            return state
        return state._replace(tracks=tuple(track.learn(self._config, each) for each in state.tracks))

    def standing(self, state: State) -> dict[str, str]:
        """By sensor, why a reset must be refused."""
        return {each.profile.name: why for each in state.tracks if (why := track.standing(each))}

    def reset(self, state: State) -> State:
        """The checks begin afresh. The filter forgets nothing."""
        tracks = []
        for each in state.tracks:
            estimate = each.estimate._replace(lower=observer.least(each.profile, each.estimate.state.level))
            tracks.append(each._replace(estimate=estimate, response=response.restarted(each.response)))
        return state._replace(tracks=tuple(tracks))
