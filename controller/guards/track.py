"""One sensor's cycle: believe the reading or not, move the observer on, and run the checks."""

import math
from typing import NamedTuple

from controller.config.model import Config
from controller.guards import frozen, learning, limits, observer, rate, residual, response, surplus
from controller.guards.profile import Profile, Values


class Track(NamedTuple):
    profile: Profile
    estimate: observer.Estimate
    rate: rate.Memory
    frozen: frozen.Memory
    response: response.Memory
    record: learning.Record | None  # while the model is being learnt
    balance: surplus.Balance


class Finding(NamedTuple):
    refusal: str = ""  # why this reading is impossible
    trip: str = ""
    warning: str = ""


def begin(profile: Profile, record: learning.Record | None, low: float, high: float, filled: float) -> Track:
    """Before the first reading. The level is from `low` to `high`, and an upper tank `filled` to this share."""
    estimate = observer.begin(profile, high, filled)._replace(lower=observer.least(profile, low))
    still = response.Memory(math.nan, estimate.state, 0.0)
    return Track(profile, estimate, rate.Memory(high, gap=True), frozen.Memory(), still, record, surplus.Balance())


def coast(track: Track, applied: Values, *, doubtful: bool) -> Track:
    """The water moves on, with or without a reading."""
    profile = track.profile
    estimate = observer.predict(profile, track.estimate, applied, doubtful=doubtful)
    still = response.predict(profile, track.response, applied)
    balance = track.balance
    if not (track.rate.gap or track.rate.refused):  # Without readings, nothing shows that a surplus lasts.
        balance = surplus.add_cycle(profile, balance, estimate.state, estimate.disturbance)
    # A model that is still being learnt is fitted again instead.
    if profile.fitted and profile.full < math.inf and not track.record:
        profile = surplus.tightened(profile, balance)
    return Track(profile, estimate, track.rate, track.frozen, still, track.record, balance)


def observe(track: Track, raw: float, applied: Values, *, resting: bool) -> tuple[Track, Finding]:
    """`raw` is NaN where there is no reading."""
    profile, estimate, last, repeats, still, record, balance = track
    reading = max(raw, profile.empty)
    refusal = "" if math.isnan(raw) else rate.refusal(profile, last, estimate, raw)
    if record:
        believed = math.nan if refusal else raw
        record = learning.extended(record, profile, applied, believed, still.move)
    if refusal or math.isnan(raw):
        last = last._replace(refused=(*last.refused, reading)) if refusal else last._replace(gap=True)
        return track._replace(rate=last, record=record), Finding(refusal)
    repeats = frozen.observe(profile, repeats, raw, applied)
    if 0 < repeats.repeats < profile.habits.interval:  # a slow sensor's old value
        return track._replace(frozen=repeats, record=record), Finding()
    broken = last.gap or bool(last.refused)
    if broken and abs(reading - profile.expected(estimate.state)) > profile.band:
        estimate = observer.resumed(profile, estimate, reading, gap=last.gap, first=not last.believed)
    predicted, estimate = estimate.state, observer.correct(profile, estimate, reading, last.level)
    balance = surplus.add_surprise(profile, balance, estimate.state, estimate.state.level - predicted.level)
    step, trip = 0.0 if last.gap else (reading - last.level) / (1 + len(last.refused)), ""
    still = response.follow(profile, still, estimate, reading, step, 0 if broken else last.believed)
    if frozen.is_high(profile, repeats):
        still = response.Memory(still.mean, estimate.state, estimate.disturbance, still.side, still.age)
    elif profile.watched and still.age > 1:
        low = frozen.is_low(profile, repeats)
        still, trip = response.judge(profile, still, estimate, applied, low=low, resting=resting)
    missing = residual.residual(profile, estimate, max(reading, reading - step))
    trip = frozen.objection(profile, repeats) or trip
    trip = trip or (residual.objection(profile, raw, applied) if missing > 1 else "")
    last = rate.Memory(reading, step, last.believed + 1)
    finding = Finding("", trip, residual.warning(profile) if 2 * missing > 1 else "")
    return Track(profile, estimate, last, repeats, still, record, balance), finding


def learn(config: Config, track: Track) -> Track:
    """Fits when the reading has just moved, or when nothing else would get the pumps going again."""
    record, still = track.record, track.response
    if not record or len(record.rows) < record.due:
        return track
    halted = still.age == limits.LOOKAHEAD if track.profile.fitted else still.testing and still.stopped == 1
    # A poor fit can hold the pumps back, or make the band so wide that nothing counts as a move.
    stale = len(record.rows) >= limits.STALE_GROWTH * record.cold and not record.settled
    stale &= track.profile.guarded or not record.cold
    if not ((still.move and record.risen) or halted or stale):
        return track
    # More rows may show that an upper tank which limits the level has more room than the model is sure of.
    cramped = track.profile.upper_allows < track.profile.top
    if record.settled and not (cramped or observer.strayed(track.profile, track.estimate)):
        return track
    profile, rest = learning.refit(config, track.profile, record, record.flat if still.age > 1 else 1)
    if profile is track.profile or not (profile.fitted or track.profile.fitted):
        return track._replace(profile=profile, record=rest)
    estimate = _replayed(profile, record.rows)
    if profile.tank is not track.profile.tank:
        predicted = (
            estimate.state if profile.fitted else profile.tank.steady_state_at(min(estimate.highest, profile.top))
        )
        still = still._replace(predicted=predicted, disturbance=estimate.disturbance, crest=-math.inf)
    if not track.profile.fitted:  # the wait was for the small tank's water, which says nothing of this one's
        still = still._replace(waited=0)
    return track._replace(profile=profile, estimate=estimate, response=still, record=rest)


def _replayed(profile: Profile, rows: tuple[Values, ...]) -> observer.Estimate:
    readings = [max(row[-1], profile.empty) for row in rows]
    before = next(reading for reading in readings if not math.isnan(reading))
    estimate = observer.begin(profile, before if before > profile.empty else profile.tank.bottom)
    for row, reading in zip(rows, readings, strict=True):
        estimate = observer.predict(profile, estimate, row[:-1])
        if not math.isnan(reading):
            estimate, before = observer.correct(profile, estimate, reading, before), reading
    return estimate


def standing(track: Track) -> str:
    """Why a reset must be refused. It comes to be empty on a healthy rig whose pumps are off."""
    return frozen.objection(track.profile, track.frozen) or response.standing(track.profile, track.response)
