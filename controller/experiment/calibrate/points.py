"""From a sensor's raw readings and a ruler's to a set of calibration points. Pure."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean, linear_regression, median, pstdev

from controller.config.channels import Sensor
from controller.errors import UserError
from controller.faults import amount
from controller.guards.ruler import LEAST_SPAN, TOLERANCE, Point, agrees, far_enough_apart

_SPIKE = 7.0  # times the median deviation, which is about five standard deviations
_SIGNIFICANT = 3.0  # standard errors: a smaller slope may be noise
_LEAST_MOVE_IN_NOISE = 10.0  # standard deviations by which the raw value must differ between two points
_LEAST_MOVE = 0.003  # of the raw value: a sensor that shows no noise still creeps, or flips its last digit


@dataclass(frozen=True)
class Sample:
    """What a sensor gave at the moment when the ruler was read, in raw units."""

    raw: float
    noise: float = 0.0  # the standard deviation of one reading
    drift: float = 0.0  # per second; 0 unless it stands out from the noise


def sample_of(readings: Sequence[tuple[float, float]]) -> Sample:
    """`readings` are raw values, each after the seconds since the ruler was read. A drift is traced back to then."""
    # A line through the medians is not pulled aside by spikes, so it shows which readings they are.
    slope = median((y1 - y0) / (t1 - t0) for (t0, y0), (t1, y1) in itertools.combinations(readings, 2))
    start = median(y - slope * t for t, y in readings)
    deviations = [abs(y - start - slope * t) for t, y in readings]
    limit = _SPIKE * median(deviations)
    times, values = zip(*(each for each, off in zip(readings, deviations, strict=True) if off <= limit), strict=True)
    drift, raw = linear_regression(times, values)
    noise = pstdev(y - drift * t for t, y in zip(times, values, strict=True))
    if abs(drift) * pstdev(times) * math.sqrt(len(times)) <= _SIGNIFICANT * noise:
        return Sample(fmean(values), pstdev(values))
    return Sample(raw, noise, drift)


def line_through(points: Sequence[Point]) -> tuple[float, float]:
    """The `scale` and `offset` that fit best."""
    scale, offset = linear_regression(*zip(*points, strict=True))
    return scale, offset


def off_the_line(point: Point, others: Sequence[Point]) -> float:
    scale, offset = line_through(others)
    return abs(point[0] * scale + offset - point[1])


def speed(sample: Sample, level: float, known: Sequence[Point]) -> float:
    """About how far the level moves in a second, by the known point that lies furthest from this one."""
    others = [(raw, shown) for raw, shown in known if shown != level]
    # A first point has only the guess that an empty tank gives a raw value of 0.
    raw, shown = max(others, key=lambda point: abs(point[1] - level), default=(0.0, 0.0))
    return abs(sample.drift * (level - shown) / (sample.raw - raw)) if sample.raw != raw else 0.0


def check_level(sensor: Sensor, level: float, rim: float | None) -> None:
    """Raises UserError if no ruler that stands in this tank could show it."""
    shown = amount(level, sensor.unit)
    if level < 0:
        raise UserError(f"a level of {shown} is below the tank's floor. Measure from the floor upwards.")
    if rim is not None and level > rim:
        raise UserError(f"a level of {shown} is above the rim of {amount(rim, sensor.unit)}. Check both, and the unit.")


def is_hidden(sensor: Sensor, level: float) -> bool:
    """Whether the sensor's reading means nothing at this level."""
    return sensor.dead_zone is not None and level < sensor.dead_zone


def check_moved(name: str, sensor: Sensor, earlier: Point, point: Point, noise: float) -> None:
    """Raises UserError unless the raw value has plainly followed the water from one point to the other."""
    if sensor.modbus and "int" in sensor.modbus.type:
        noise = max(noise, 0.5)  # the rounding to a whole number
    if abs(point[0] - earlier[0]) <= max(_LEAST_MOVE_IN_NOISE * noise, _LEAST_MOVE * abs(point[0])):
        raise UserError(
            f"the sensor {name} did not move by more than its noise: it gave {earlier[0]:.6g} at "
            f"{amount(earlier[1], sensor.unit)}, and {point[0]:.6g} at {amount(point[1], sensor.unit)}. Check its "
            "tube, its wiring and its address, and that you are measuring its own tank."
        )


def levels_wanted(sensor: Sensor, points: Sequence[Point], rim: float) -> str:
    """In words, where the level must be for one more point to complete these."""
    levels, span = [level for _, level in points], LEAST_SPAN * rim
    above, below = min(levels) + span, max(levels) - span
    ways = [f"{amount(above, sensor.unit)} or more"] if above <= rim else []
    if below >= 0 and not is_hidden(sensor, below):
        ways.append(f"{amount(below, sensor.unit)} or less")
    return ", or ".join(ways) or "the lowest level that the sensor can read"


def with_point(
    name: str, sensor: Sensor, point: Point, rim: float | None, *, noise: float = 0.0, same_sitting: bool = False
) -> list[Point]:
    """The sensor's ruler once this point has joined it, oldest first. Raises UserError if it cannot join.

    `same_sitting` says that the ruler's last point was taken only a short while ago.
    """
    earlier = [each for each in sensor.ruler or () if not is_hidden(sensor, each[1])]
    if not earlier:
        return [point]
    height = rim or max(level for _, level in (*earlier, point))
    repeats = abs(point[1] - earlier[-1][1]) <= TOLERANCE * height
    if len({raw for raw, _ in earlier}) > 1:
        if _confirms(sensor, earlier, point, height):
            return [*(earlier[:-1] if repeats else earlier), point]
        # The sensor has changed, so its earlier points no longer count. But a point near empty agrees with any gain:
        # if one has just been added, it was the first of a new pair.
        _, last_level = earlier[-1]
        if not (same_sitting and len(earlier) > 2 and last_level < LEAST_SPAN * height <= point[1] - last_level):
            return [point]
    elif repeats:
        return [point]
    first = earlier[-1]
    if rim is not None and not far_enough_apart([first, point], rim):
        raise UserError(
            f"{amount(point[1], sensor.unit)} is too near the first point, at {amount(first[1], sensor.unit)}: they "
            f"must be a third of the rim of {amount(rim, sensor.unit)} apart. Bring the level to "
            f"{levels_wanted(sensor, [first], rim)}. If that is not your tank's rim, give --rim. "
            f"If the first point is wrong, delete the line with `ruler` from [sensors.{name}]."
        )
    check_moved(name, sensor, first, point, noise)
    return [first, point]


def _confirms(sensor: Sensor, earlier: Sequence[Point], point: Point, rim: float) -> bool:
    """The scaling is the better judge where it fits the earlier points, since it may be a curve."""
    if agrees(sensor, earlier, rim):
        return agrees(sensor, [point], rim)
    return off_the_line(point, earlier) <= TOLERANCE * rim
