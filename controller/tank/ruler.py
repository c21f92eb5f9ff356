"""Checks that a person has stated what only a person can know of a rig: each rim, and two readings of a ruler.

Nothing else can show that a sensor reads true, so no pump runs on a real rig until these agree with its scaling.
"""

import shlex
from collections.abc import Iterable

from controller.config.model import Config, Sensor
from controller.faults import amount

# A point is a sensor's raw value, and the level that a ruler showed at that moment.
Point = tuple[float, float]

# A sensor may differ from the ruler by this share of the rim.
TOLERANCE = 0.02
# The points must span this share of the rim. Points that lie closer together say too little about the top of the tank.
LEAST_SPAN = 1 / 3
# Limits are widened by this share of the rim, so that a figure that is exactly at a limit passes.
_ROUNDING = 1e-9

# A dose of `fill_time` seconds at full power must fit into the tank, even if none of it drains away.
FILL_TIME_RULE = "at most 80 % of the seconds in which the pump at full power delivers one tankful"


def unchecked(config: Config, *, has_data: bool) -> list[str]:
    """List the reasons why no pump may run on a real rig. `wdpc calibrate` mends each of them."""
    problems = [problem for name in config.tanks if (problem := ruler_problem(name, config.sensors[name]))]
    if not has_data and config.guards.fill_time is None:
        problems += [
            f"sensors.{name} has a dead_zone, so without data the pump would at first fill the tank unseen. Calibrate "
            f"with bursts of the pump, or set guards.fill_time to {FILL_TIME_RULE}"
            for name in config.tanks
            if (zone := config.sensors[name].dead_zone) is not None and zone > config.sensors[name].zero
        ]
    return problems


def calibrate_command(config: Config, *words: str) -> str:
    """Return the `wdpc calibrate` command for this configuration, quoted so that it can be pasted."""
    return shlex.join(["wdpc", "calibrate", str(config.path), *words])


def ruler_problem(name: str, sensor: Sensor) -> str:
    """Return why this sensor cannot be relied on to keep its tank from running over, or an empty string."""
    rim, points = sensor.rim, sensor.ruler
    if rim is None and points is None:
        return f"sensors.{name} has no rim and no ruler, so nothing says where its tank runs over or that it reads true"
    if rim is None:
        return f"sensors.{name} has no rim, so nothing says where its tank runs over"
    if points is None:
        return f"sensors.{name} has no ruler, so nothing shows that it reads true"
    for raw, level in points:
        if not agrees(sensor, [(raw, level)], rim):
            reading, shown = (amount(value, sensor.unit) for value in (sensor.from_raw(raw), level))
            return (
                f"sensors.{name} reads {reading} where its ruler showed {shown}, "
                f"so its {'calibration' if sensor.calibration else 'scale or offset'} is wrong"
            )
    if not far_enough_apart(points, rim):
        return f"sensors.{name}.ruler needs two points at least {LEAST_SPAN * rim:.4g} apart, a third of rim = {rim:g}"
    return ""


def agrees(sensor: Sensor, points: Iterable[Point], rim: float) -> bool:
    return all(abs(sensor.from_raw(raw) - level) <= (TOLERANCE + _ROUNDING) * rim for raw, level in points)


def far_enough_apart(points: Iterable[Point], rim: float) -> bool:
    levels = [level for _, level in points]
    return max(levels, default=0) - min(levels, default=0) >= (LEAST_SPAN - _ROUNDING) * rim
