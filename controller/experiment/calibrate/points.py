"""The arithmetic and the checks of calibration points. It has no I/O.

A point is a pair: the sensor's raw value, and the level that a person read from a ruler at the same moment. A sensor's
`ruler` key lists its points, oldest first. It is complete once two of them lie a third of the rim apart.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean, linear_regression, median, pstdev

from controller.config.model import Sensor
from controller.errors import UserError
from controller.faults import amount
from controller.tank.ruler import LEAST_SPAN, TOLERANCE, Point, agrees, far_enough_apart

# A reading that is off by more than this many median deviations, or about five standard deviations, is a spike.
_SPIKE_DEVIATIONS = 7.0

# A drift counts only if it exceeds this many standard errors. A smaller one may be noise.
_DRIFT_STANDARD_ERRORS = 3.0

# Between two points, a working sensor's raw value changes by more than this many standard deviations of its noise.
_MIN_CHANGE_IN_NOISE = 10.0

# It also changes by more than this share of itself, since a dead sensor with no noise may creep or flip a last digit.
_MIN_RELATIVE_CHANGE = 0.003


@dataclass(frozen=True)
class RawSample:
    """What a sensor gave at the moment when the ruler was read, in raw units.

    Attributes:
        raw: The value, averaged over a few seconds.
        noise: The standard deviation of a single reading.
        drift: The change of the value per second. It is 0 unless it stands out from the noise.
    """

    raw: float
    noise: float = 0.0
    drift: float = 0.0


def summarise_readings(readings: Sequence[tuple[float, float]]) -> RawSample:
    """Estimate the raw value at time 0, when the ruler was read, from readings that were taken just afterwards.

    Each reading is a time in seconds and a raw value. If the values drift, their line is traced back to time 0.
    """
    times, values = zip(*_without_spikes(readings), strict=True)
    drift, value_at_zero = linear_regression(times, values)
    noise = pstdev(value - drift * time for time, value in zip(times, values, strict=True))
    standard_error = noise / (pstdev(times) * math.sqrt(len(times)))
    if abs(drift) <= _DRIFT_STANDARD_ERRORS * standard_error:
        return RawSample(fmean(values), pstdev(values))
    return RawSample(value_at_zero, noise, drift)


def _without_spikes(readings: Sequence[tuple[float, float]]) -> list[tuple[float, float]]:
    """Drop the readings that lie far from the Theil–Sen line, which is made of medians and so ignores spikes."""
    slope = median((y1 - y0) / (t1 - t0) for (t0, y0), (t1, y1) in itertools.combinations(readings, 2))
    intercept = median(value - slope * time for time, value in readings)
    deviations = [abs(value - intercept - slope * time) for time, value in readings]
    limit = _SPIKE_DEVIATIONS * median(deviations)
    return [reading for reading, deviation in zip(readings, deviations, strict=True) if deviation <= limit]


def line_through(points: Sequence[Point]) -> tuple[float, float]:
    """Return the `scale` and `offset` for which level = raw × scale + offset fits the points best."""
    return linear_regression([raw for raw, _ in points], [level for _, level in points])


def distance_from_line(point: Point, others: Sequence[Point]) -> float:
    """Return how far a point's level is from the one that the line through the other points predicts."""
    raw, level = point
    scale, offset = line_through(others)
    return abs(raw * scale + offset - level)


def level_speed(sample: RawSample, level: float, known_points: Sequence[Point]) -> float:
    """Estimate how far the level moves in a second, from the drift of a sample that was taken at `level`.

    The sensor's scale is not known yet, so it is estimated from the known point that lies furthest from this level.
    With no such point, an empty tank is guessed to give a raw value of 0.
    """
    others = [point for point in known_points if point[1] != level]
    other_raw, other_level = max(others, key=lambda point: abs(point[1] - level), default=(0.0, 0.0))
    if sample.raw == other_raw:
        return 0.0
    scale = (level - other_level) / (sample.raw - other_raw)
    return abs(sample.drift * scale)


def check_level(sensor: Sensor, level: float, rim: float | None) -> None:
    """Raise UserError if a ruler that stands in this tank could not show `level`."""
    shown = amount(level, sensor.unit)
    if level < 0:
        raise UserError(f"a level of {shown} is below the tank's floor. Measure from the floor upwards.")
    if rim is not None and level > rim:
        raise UserError(f"a level of {shown} is above the rim of {amount(rim, sensor.unit)}. Check both, and the unit.")


def in_dead_zone(sensor: Sensor, level: float) -> bool:
    """Whether the water is so low that the sensor's reading means nothing."""
    return sensor.dead_zone is not None and level < sensor.dead_zone


def check_sensor_moved(name: str, sensor: Sensor, first: Point, second: Point, noise: float) -> None:
    """Raise UserError unless the raw value has plainly followed the water from one point to the other."""
    (first_raw, first_level), (second_raw, second_level) = first, second
    if sensor.modbus and "int" in sensor.modbus.type:
        noise = max(noise, 0.5)  # A register that holds whole numbers rounds by up to a half.
    if abs(second_raw - first_raw) <= max(_MIN_CHANGE_IN_NOISE * noise, _MIN_RELATIVE_CHANGE * abs(second_raw)):
        raise UserError(
            f"the sensor {name} did not move by more than its noise: it gave {first_raw:.6g} at "
            f"{amount(first_level, sensor.unit)}, and {second_raw:.6g} at {amount(second_level, sensor.unit)}. "
            "Check its tube, its wiring and its address, and that you are measuring its own tank."
        )


def describe_levels_wanted(sensor: Sensor, points: Sequence[Point], rim: float) -> str:
    """Say where the level must be for one more point to complete these, as in "22 cm or more, or 2 cm or less"."""
    levels = [level for _, level in points]
    high_enough = min(levels) + LEAST_SPAN * rim
    low_enough = max(levels) - LEAST_SPAN * rim
    choices = []
    if high_enough <= rim:
        choices.append(f"{amount(high_enough, sensor.unit)} or more")
    if low_enough >= 0 and not in_dead_zone(sensor, low_enough):
        choices.append(f"{amount(low_enough, sensor.unit)} or less")
    return ", or ".join(choices) or "the lowest level that the sensor can read"


def add_point(
    name: str, sensor: Sensor, point: Point, rim: float | None, *, noise: float = 0.0, same_sitting: bool = False
) -> list[Point]:
    """Return the sensor's `ruler` with a new point in it. docs/calibrate.md has a table of the cases.

    Args:
        name: The sensor's name, for messages.
        sensor: The sensor's table, with the points that it has so far.
        point: The new point.
        rim: The level at which the tank runs over, if that is known yet.
        noise: The standard deviation of the sensor's raw value.
        same_sitting: Whether the last point was taken only a short while ago.

    Raises:
        UserError: The point is the second one, and tells too little beside the first.
    """
    earlier = [(raw, level) for raw, level in sensor.ruler or () if not in_dead_zone(sensor, level)]
    if not earlier:
        return [point]
    (_, last_level), (_, new_level) = earlier[-1], point
    height = rim or max(level for _, level in (*earlier, point))
    repeats_last_level = abs(new_level - last_level) <= TOLERANCE * height
    earlier_define_a_line = len({raw for raw, _ in earlier}) > 1

    if earlier_define_a_line:
        if _agrees_with_earlier(sensor, earlier, point, height):
            kept = earlier[:-1] if repeats_last_level else earlier
            return [*kept, point]
        # The sensor has changed, so its earlier points no longer count, with one exception. A point near empty agrees
        # with any gain. If one was added a moment ago, it came from the changed sensor, and is the first of a new pair.
        just_checked_near_empty = same_sitting and len(earlier) > 2 and last_level < LEAST_SPAN * height
        if not (just_checked_near_empty and new_level - last_level >= LEAST_SPAN * height):
            return [point]
    elif repeats_last_level:
        return [point]

    if rim is not None and not far_enough_apart([earlier[-1], point], rim):
        raise UserError(
            f"{amount(new_level, sensor.unit)} is too near the first point, at {amount(last_level, sensor.unit)}: they "
            f"must be a third of the rim of {amount(rim, sensor.unit)} apart. Bring the level to "
            f"{describe_levels_wanted(sensor, earlier[-1:], rim)}. If that is not your tank's rim, give --rim. "
            f"If the first point is wrong, delete the line with `ruler` from [sensors.{name}]."
        )
    check_sensor_moved(name, sensor, earlier[-1], point, noise)
    return [earlier[-1], point]


def _agrees_with_earlier(sensor: Sensor, earlier: Sequence[Point], point: Point, rim: float) -> bool:
    # A scaling that fits the earlier points is a better judge than their line, since it may be a curve.
    if agrees(sensor, earlier, rim):
        return agrees(sensor, [point], rim)
    return distance_from_line(point, earlier) <= TOLERANCE * rim
