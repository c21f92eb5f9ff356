"""Checks of a reading's own history: a jump that no water could make, and a noisy sensor that has frozen."""

import math
from typing import NamedTuple

from controller.faults import Code, Fault
from controller.tank.guard_parameters import ROUNDING_SHARE, STEP_GROWTH, GuardParameters
from controller.tank.observer import LevelBounds
from controller.tank.ruler import TOLERANCE

# A sudden rise of up to this share of the tank's height may be water from a jug.
_JUG_SHARE = 0.2
# A sudden rise must last for this many readings to be accepted. A glitch is over by then, and the rig has not tripped.
_JUG_READINGS = 3
# After this many refused readings, any new level is believed. The rig has tripped by then.
_MOST_REFUSED = 8
# A blind zone that the configuration does not state may reach up to this share of the tank's height.
_POSSIBLE_BLIND_ZONE = 0.25

# A noisy sensor is frozen once it has repeated a value for this many of its updates. Such a sensor repeats a value at
# most once in ten, so chance gives such a run once in 10¹⁰.
_FROZEN_VALUES = 10
# A sensor counts as noisy if its noise is at least this many times its resolution.
_NOISY_QUANTA = 2.0
# The noise and the time between values are averaged over this many values.
_AVERAGED_VALUES = 8


class LastReading(NamedTuple):
    """The last believed reading, and what has happened since."""

    level: float
    step: float = 0.0  # This is its change from the reading before it.
    believed: int = 0  # This counts the believed readings of the run.
    gap: bool = False  # Some cycle since then had no reading.
    refused: tuple[float, ...] = ()  # These readings have been refused since then.

    @property
    def interrupted(self) -> bool:
        return self.gap or bool(self.refused)


def check_jump(parameters: GuardParameters, last: LastReading, bounds: LevelBounds, raw: float) -> str:
    """Return a fault if the water cannot have reached this reading since the last believed one, or an empty string."""
    reading, expected = max(raw, parameters.empty_level), parameters.expected_reading(bounds.estimate)
    slack = parameters.max_jump + STEP_GROWTH * abs(last.step) + abs(expected - last.level)
    low, high = min(last.level, expected) - slack, max(last.level, expected) + slack
    # The pumps may have stopped while there was no reading, so the level may be lower. That does not excuse a reading
    # that has been refused already.
    refused_before = bool(last.refused) and abs(reading - last.refused[-1]) <= parameters.noise_band
    if last.gap and not refused_before:
        low = min(low, parameters.expected_reading(bounds.lower) - parameters.max_jump)
    if low <= reading <= high or _has_lasted(parameters, last):
        return ""
    # More water than expected is believable at a run's first reading, and when someone pours it in.
    if reading > high and (not last.believed or _is_poured_in(parameters, last, reading, high)):
        return ""

    from_empty = min(reading, last.level) <= parameters.empty_level + parameters.noise_band
    if from_empty and max(reading, last.level) < _POSSIBLE_BLIND_ZONE * parameters.trip_level:
        advice = parameters.dead_zone_advice()
    else:
        advice = ", or raise guards.max_jump if the level can really move so"
    return Fault(
        Code.JUMP,
        f"{parameters.name} jumped from {parameters.show(last.level)} to {parameters.show(raw)}, where the water can "
        f"only be between {max(low, parameters.empty_level):.4g} and {parameters.show(high)}; check the sensor, its "
        f"wiring and its tube{advice}",
    )


def _has_lasted(parameters: GuardParameters, last: LastReading) -> bool:
    """Say whether so many readings have been refused that the new level is more credible than the old one."""
    # A run may begin on a stray reading, such as an echo at the trip level. One refusal is then enough.
    stray_readings = parameters.sensor.trip_readings if last.level >= parameters.trip_level else 1
    began_on_stray = 0 < last.believed <= stray_readings
    return len(last.refused) >= (1 if began_on_stray else _MOST_REFUSED)


def _is_poured_in(parameters: GuardParameters, last: LastReading, reading: float, highest_possible: float) -> bool:
    """Say whether a sudden rise is water from a jug, which goes on as it began or stays. A glitch does neither."""
    if len(last.refused) == 1:
        first_rise, second_rise = last.refused[0] - last.level, reading - last.refused[0]
        return abs(second_rise - first_rise) < first_rise / 2
    has_stayed = len(last.refused) >= _JUG_READINGS and min(last.refused) > last.level
    return has_stayed and reading - highest_possible < _JUG_SHARE * parameters.height


class RecentValues(NamedTuple):
    """What a sensor's last few values show. Only those count, since a sensor may be noisy only while the pump runs."""

    reading: float = math.nan
    step: float = 0.0  # This is the change to that reading from the last different one.
    repeats: int = 0  # The reading has been repeated exactly this many times.
    interval: float = 1.0  # This is the average number of cycles from one new value to the next.
    jitter: float = 0.0  # This is the size of the values' zigzag, which smooth motion does not have.
    quantum: float = math.inf  # This is the smallest step of the run.
    lowest: float = math.inf  # This and `highest` are the extreme readings of the run.
    highest: float = -math.inf


def add_value(parameters: GuardParameters, recent: RecentValues, reading: float) -> RecentValues:
    """Take in one believed reading."""
    if reading == recent.reading:
        # A reading that has come to rest at an end of the scale shows no noise, so it must not count as frozen.
        innocent = recent.repeats == 0 and _may_rest(parameters, recent)
        return recent._replace(repeats=recent.repeats + 1, jitter=0.0 if innocent else recent.jitter)
    step = 0.0 if math.isnan(recent.reading) else reading - recent.reading
    zigzag = min(abs(step), abs(recent.step)) if step * recent.step < 0 else 0.0
    return RecentValues(
        reading=reading,
        step=step,
        interval=recent.interval + (recent.repeats + 1 - recent.interval) / _AVERAGED_VALUES,
        jitter=recent.jitter + (zigzag - recent.jitter) / _AVERAGED_VALUES,
        quantum=min(recent.quantum, abs(step) or math.inf),
        lowest=min(recent.lowest, reading),
        highest=max(recent.highest, reading),
    )


def check_frozen(parameters: GuardParameters, recent: RecentValues) -> str:
    """Return a fault if a noisy sensor has repeated one value for too long, or an empty string."""
    properties = parameters.sensor_properties
    most_repeats = parameters.frozen_cycles or _FROZEN_VALUES * max(round(recent.interval), properties.interval)
    if recent.repeats < most_repeats:
        return ""
    quantum = min(recent.quantum, properties.quantum or math.inf)
    if recent.jitter < max(_NOISY_QUANTA * quantum, ROUNDING_SHARE * parameters.height):
        return ""
    advice = ", or raise guards.frozen_time if it updates so seldom"
    if may_be_empty(parameters, recent):
        advice = parameters.dead_zone_advice()
    elif recent.reading >= recent.highest:
        advice += f"; if it cannot read any higher, set sensors.{parameters.name}.max and `trip` below that"
    return Fault(
        Code.FROZEN,
        f"{parameters.name} is frozen: it has read exactly {parameters.show(recent.reading)} for {recent.repeats + 1} "
        f"cycles; check the sensor and the device that reads it{advice}",
    )


def may_be_empty(parameters: GuardParameters, recent: RecentValues) -> bool:
    """Say whether the tank may be empty, or its level below what the sensor can read."""
    highest_blind_zone = parameters.tank.bottom + _POSSIBLE_BLIND_ZONE * parameters.height
    lowest = min(recent.lowest, parameters.sensor_properties.lowest, highest_blind_zone)
    return recent.reading <= max(lowest + parameters.noise_band, parameters.empty_level + parameters.max_residual)


def may_be_at_top(parameters: GuardParameters, recent: RecentValues) -> bool:
    """Say whether the sensor may be at the top of its scale, or a tank that is not controlled at its rim."""
    properties = parameters.sensor_properties
    top = properties.ceiling
    # Only a model can vouch for a tank whose reading stays at its highest value, since a dead sensor does the same.
    if not parameters.controlled and (parameters.has_model or not parameters.is_declared_tank):
        top = max(recent.highest, properties.highest)
    return recent.reading >= top - parameters.noise_band


def _may_rest(parameters: GuardParameters, recent: RecentValues) -> bool:
    """Say whether a healthy sensor could repeat this value, because it is at an end of its scale."""
    # The edge of a dead zone is known only as well as the sensor agrees with the ruler, and a device may round it up.
    edge = parameters.empty_level + max(parameters.noise_band, TOLERANCE * parameters.height)
    return recent.reading <= edge or may_be_at_top(parameters, recent)
