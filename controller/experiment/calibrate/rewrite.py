"""Puts the result of a calibration into a configuration's text, and fits the sensor's limits to the tank. No I/O.

The file may come from a template or from another tank, so its `range`, `trip`, `max` and `setpoint` cannot be trusted.
Each is kept if it suits the rim, and is otherwise replaced. tomlkit does the editing, which keeps the user's comments.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import tomlkit
from tomlkit.items import InlineTable, Table

from controller.config.load import parse_config
from controller.config.model import Config, Sensor
from controller.errors import UserError
from controller.experiment.calibrate.points import line_through
from controller.tank.ruler import Point, agrees, far_enough_apart

Edits = dict[str, Any]  # This gives the new value of each key in one table. None removes the key.


class _LimitRule(NamedTuple):
    """How one limit is chosen, in shares of another. The user's value is kept if it lies from `lowest` to `highest`."""

    default: float
    lowest: float
    highest: float


# For a rim of 30, these defaults give a range up to 33, a trip at 25, a max of 23 and a setpoint of at most 15.
_RANGE_TOP_OF_RIM = _LimitRule(default=1.1, lowest=1.0, highest=1.5)
_TRIP_OF_RIM = _LimitRule(default=25 / 30, lowest=0.4, highest=0.9)
_MAX_OF_TRIP = _LimitRule(default=23 / 25, lowest=0.5, highest=0.97)
# A setpoint above `max` is lowered to this share of it, because an upper tank may allow little more.
_SETPOINT_OF_MAX = 15 / 23

# The range reaches below 0 by a margin, so that an empty tank is no sensor fault. These bound it, as shares of the rim.
_MIN_MARGIN = 1 / 30
_MAX_MARGIN = 1 / 3
# The margin covers this many standard deviations of the sensor's noise, and a ruler misread by this share of the rim.
_MARGIN_IN_NOISE = 6.0
_RULER_ERROR = 0.01

# A key that is new to the file gets this comment.
_COMMENTS = {
    "rim": "where the tank runs over",
    "ruler": "raw values, and what the ruler showed",
    "fill_time": "seconds: at most 80 % of the time in which full power delivers one tankful",
}


def calibrated(config: Config, name: str, rim: float | None, ruler: Sequence[Point], noise: float = 0.0) -> Config:
    """Give one sensor a rim and a ruler, with limits that suit the rim. If the ruler is complete, also set the scaling.

    Args:
        config: The configuration as it stands.
        name: The sensor's name.
        rim: The level at which its tank runs over, or None if that is not known yet.
        ruler: Pairs of a raw value and the level that the ruler showed.
        noise: The standard deviation of the raw value.

    Returns:
        The new configuration, whose `text` is the new file. Raises UserError if that would not load.
    """
    sensor = config.sensors[name]
    ruler = [(_round_to_digits(raw, 6), _round_to_digits(level, 9)) for raw, level in ruler]
    edits: Edits = {"rim": rim, "ruler": ruler}
    is_complete = rim is not None and far_enough_apart(ruler, rim)
    if rim is not None and (is_complete or rim != sensor.rim):
        margin = _MIN_MARGIN * rim
        if is_complete:
            edits |= _scaling_edits(name, sensor, rim, ruler)
            margin = max(margin, _error_when_empty(sensor.model_copy(update=edits), rim, ruler, noise))
        edits |= _limit_edits(sensor, rim, margin, reads_true=agrees(sensor, ruler, rim))

        was_made_for_taller_tank = sensor.trip is not None and sensor.trip > rim
        if was_made_for_taller_tank and config.collect.levels:
            # Those commands could overfill this tank. Without them, the experiment finds commands of its own.
            config = _apply_edits(config, ["collect"], {"levels": None, "amplitude": None})
    return _apply_edits(config, ["sensors", name], edits)


def with_fill_time(config: Config, seconds: float) -> Config:
    """Return the configuration with `guards.fill_time` set, in its text too."""
    return _apply_edits(config, ["guards"], {"fill_time": seconds})


def describe_changes(old: Config, new: Config) -> Iterator[str]:
    """Yield a line for each key that a calibration has changed, after the reason for anything that it dropped."""
    for name, before in old.sensors.items():
        after = new.sensors[name]
        if len(before.ruler or ()) > 1 and len(after.ruler or ()) == 1:
            yield f"{name} no longer agrees with its earlier points, so they are dropped, and this is the first of two"
        if before.rim is not None and after.rim is None:
            yield "the file's rim is put aside, because it may be another tank's. Give this tank's with --rim"

    sensor_tables = [(f"sensors.{name}", old.sensors[name], new.sensors[name]) for name in new.sensors]
    other_tables = [("guards", old.guards, new.guards), ("collect", old.collect, new.collect)]
    for table_name, old_table, new_table in [*sensor_tables, *other_tables]:
        for key, value in new_table:
            old_value = getattr(old_table, key)
            if value == old_value:
                continue
            line = f"{table_name}.{key} is removed" if value is None else f"{table_name}.{key} = {_as_typed(value)}"
            if old_value is not None and key != "ruler":
                line += f" (it was {_as_typed(old_value)})"
            yield line


def _scaling_edits(name: str, sensor: Sensor, rim: float, ruler: Sequence[Point]) -> Edits:
    """Keep a scaling that agrees with the ruler, and replace any other by the line through the ruler's points."""
    if agrees(sensor, ruler, rim):
        return {}
    if sensor.calibration and len(sensor.calibration) > 2:
        raise UserError(
            f"sensors.{name}.calibration does not agree with the ruler, and two points cannot mend a curve. Correct "
            "that table, or remove it if the sensor is linear. Then calibrate again."
        )
    scale, offset = line_through(ruler)
    return {"scale": _round_to_digits(scale, 6), "offset": round(offset, _decimal_places(rim) + 3), "calibration": None}


def _error_when_empty(sensor: Sensor, rim: float, ruler: Sequence[Point], noise: float) -> float:
    """Return how far below 0 a sound sensor may read when its tank is empty."""
    levels = [level for _, level in ruler]
    # An error in the two readings of the ruler grows as their line is extended down to the floor.
    ruler_error = _RULER_ERROR * rim * (max(levels) + min(levels)) / (max(levels) - min(levels))
    scaling_error = max(0.0, *(level - sensor.from_raw(raw) for raw, level in ruler))
    scale, _ = line_through(ruler)
    return ruler_error + scaling_error + _MARGIN_IN_NOISE * noise * abs(scale)


def _limit_edits(sensor: Sensor, rim: float, margin: float, *, reads_true: bool) -> Edits:
    """Fit the sensor's limits to the rim.

    `margin` is how far the range must reach below 0. `reads_true` says that the old scaling agrees with the ruler.
    """
    places = _decimal_places(rim)
    low, high = sensor.range

    trip_rule, max_rule = _TRIP_OF_RIM, _MAX_OF_TRIP
    if high >= rim:
        # The range already covers this tank, so a low limit is somebody's choice, and is never raised.
        trip_rule, max_rule = trip_rule._replace(lowest=0.0), max_rule._replace(lowest=0.0)
    elif reads_true and high >= rim / 2:
        # The range may end where the sensor does, below the rim. A trip above that would never act.
        trip_rule = trip_rule._replace(default=trip_rule.default * high / rim)
    trip = _choose_limit(sensor.trip, trip_rule, rim, places)
    max_level = _choose_limit(sensor.max, max_rule, trip, places)

    if not margin <= -low <= _MAX_MARGIN * rim:
        low = -math.ceil(round(margin * 10**places, 6)) / 10**places  # The margin is rounded up, never down.
    high = _choose_limit(high, _RANGE_TOP_OF_RIM, rim, places)

    edits: Edits = {"range": (low, high), "trip": trip, "max": max_level}
    if sensor.min is not None and not low <= sensor.min < max_level:
        edits["min"] = None
    if sensor.setpoint and not all(low <= level <= max_level for _, level in sensor.setpoint):
        highest = round(_SETPOINT_OF_MAX * max_level, places)
        edits["setpoint"] = [(time, min(max(level, 0), highest)) for time, level in sensor.setpoint]
    return edits


def _choose_limit(current: float | None, rule: _LimitRule, whole: float, places: int) -> float:
    """Keep the current value if it is a share of `whole` that the rule allows, and otherwise take the default share."""
    if current is not None and current > 0 and rule.lowest <= round(current / whole, 9) <= rule.highest:
        return current
    return round(rule.default * whole, places)


def _apply_edits(config: Config, table_path: Sequence[str], edits: Edits) -> Config:
    """Edit the table at `table_path`, such as ["sensors", "level"], and load the new text."""
    document = tomlkit.parse(config.text)
    table: Any = document
    for part in table_path:
        table = table.setdefault(part, {})
    for key, value in edits.items():
        if value is None:
            _comment_out(table, key)
        elif key == "setpoint":
            _edit_setpoint(table, value)
        elif key not in table:
            item = tomlkit.item(_as_typed(value))
            table[key] = item
            if key in _COMMENTS and not isinstance(table, InlineTable):
                item.comment(_COMMENTS[key])
        elif table[key] != _as_typed(value):
            table[key] = _as_typed(value)
    return parse_config(tomlkit.dumps(document), config.path)


def _edit_setpoint(table: Any, schedule: Sequence[tuple[float, float]]) -> None:
    """Change a schedule point by point, since it may have comments between its lines. A number stays a number."""
    levels = [_as_typed(level) for _, level in schedule]
    if isinstance(table["setpoint"], list):
        for written_point, level in zip(table["setpoint"], levels, strict=True):
            written_point[1] = level
    else:
        table["setpoint"] = levels[0]


def _comment_out(table: Any, key: str) -> None:
    """Turn a key into a comment, so that the user can still see its value."""
    if key not in table:
        return
    if isinstance(table, Table) and not table.is_super_table():
        table[key] = table[key].unwrap()  # Writing the value afresh puts it on one line, which one # then covers.
        table[key].trivia.indent += "# "
    else:
        # In an inline table, or among dotted keys, the key has no line of its own to put a # before.
        del table[key]


def _as_typed(value: Any) -> Any:
    """Return numbers as a person would type them: in lists instead of tuples, and whole ones without a point."""
    if isinstance(value, list | tuple):
        return [_as_typed(each) for each in value]
    return int(value) if float(value).is_integer() else value


def _decimal_places(rim: float) -> int:
    """Return the decimal places at which rounding moves a limit by at most 2 % of the rim."""
    return -math.floor(math.log10(rim / 25))


def _round_to_digits(value: float, digits: int) -> float:
    """Round to significant digits. Floating-point dust becomes 0, because the configuration refuses tiny numbers."""
    return float(f"{round(value, 14):.{digits}g}")
