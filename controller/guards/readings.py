"""The checks of a reading that need no model: its range, its trip level, and the interlocks.

The loop calls them in every cycle. Tuples of values follow the order of `sensors`, and NaN is a missing reading.
"""

import math
from collections.abc import Collection, Mapping, Sequence

from controller.arrays import Values
from controller.config.model import Sensor
from controller.faults import Code, Fault, amount


def unusable_readings(
    sensors: Mapping[str, Sensor], readings: Values, device_faults: Mapping[str, str], link_fault: str
) -> dict[str, str]:
    """Return, for each sensor or interlock whose reading cannot be used, the reason.

    Args:
        sensors: The configured sensors, by name.
        readings: What the device gave for each sensor.
        device_faults: The driver's explanation for each sensor or interlock that gave no value.
        link_fault: Why the whole read failed, or an empty string.
    """
    faults: dict[str, str] = {}
    for (name, sensor), reading in zip(sensors.items(), readings, strict=True):
        low, high = sensor.range
        if math.isnan(reading) and link_fault:
            faults[name] = Fault(Code.READ_FAILED, link_fault)
        elif math.isnan(reading):
            cause = device_faults.get(name, "the device gave NaN; check the sensor and its wiring")
            faults[name] = Fault(Code.NO_READING, f"{name} has no reading: {cause}")
        elif not low <= reading <= high:
            faults[name] = Fault(
                Code.OUT_OF_RANGE,
                f"{name} reads {amount(reading, sensor.unit)}, outside its range [{low:g}, {high:g}]; "
                "check the sensor and its scaling with `wdpc probe`",
            )
    for name, cause in device_faults.items():
        if name not in sensors:
            faults[name] = Fault(Code.NO_READING, f"interlock {name} has no reading: {cause}")
    return faults


def open_interlock(open_names: Sequence[str]) -> str:
    """Return the fault for the first of the open interlocks, or an empty string if none is open."""
    if not open_names:
        return ""
    return Fault(Code.INTERLOCK, f"interlock {open_names[0]} is open; find out why, and close it")


def at_trip_level(
    sensors: Mapping[str, Sensor], readings: Values, last_levels: Values, last_rises: Values
) -> dict[str, str]:
    """Return a fault for each sensor that reads at or above its `trip`, even if another check rejects that reading.

    `last_levels` are the last accepted readings, and `last_rises` their changes from the readings before.
    """
    faults: dict[str, str] = {}
    for (name, sensor), reading, level, rise in zip(sensors.items(), readings, last_levels, last_rises, strict=True):
        if sensor.trip is None or not reading >= sensor.trip:
            continue
        # At its last rate of rise, the level would have reached `trip` within two cycles.
        was_approaching = level + 2 * rise >= sensor.trip
        # A reading beyond the sensor's range is a fault of the sensor, unless the level was about to get there.
        if reading > sensor.range[1] and not was_approaching:
            continue
        if was_approaching or sensor.trip_readings > 1:
            remedy = (
                "let it drain and check its outlet. Water in an upper tank still comes after a trip: "
                "to leave more room for it, lower `max` and `trip`, or set the pump's `sustained`"
            )
        else:
            remedy = (
                "let it drain and find out why it rose. "
                f"If that was one stray reading, set sensors.{name}.trip_readings = 2"
            )
        shown, limit = amount(reading, sensor.unit), amount(sensor.trip, sensor.unit)
        faults[name] = Fault(Code.HIGH_LEVEL, f"{name} reads {shown}, at or above its trip of {limit}; {remedy}")
    return faults


def stuck_values(
    sensors: Mapping[str, Sensor],
    already_stuck: Mapping[str, float],
    suspects: Collection[str],
    last_readings: Values,
    readings: Values,
) -> dict[str, float]:
    """Return, for each sensor that counts as stuck on a tripped rig, the value at which it is stuck.

    The `suspects` are the sensors that the guards objected to when the rig tripped. One becomes stuck when it repeats a
    reading exactly. It stays so until it gives another value.
    """
    stuck = {}
    for name, last, reading in zip(sensors, last_readings, readings, strict=True):
        newly_stuck = name in suspects and reading == last
        unmoved = name in already_stuck and (reading == already_stuck[name] or math.isnan(reading))
        if newly_stuck or unmoved:
            stuck[name] = already_stuck.get(name, reading)
    return stuck


def still_stuck(sensors: Mapping[str, Sensor], stuck: Mapping[str, float]) -> str:
    """Return why the first stuck sensor forbids a reset, or an empty string if no sensor is stuck."""
    if not stuck:
        return ""
    name, value = next(iter(stuck.items()))
    return Fault(
        Code.STILL_STUCK,
        f"{name} has read exactly {amount(value, sensors[name].unit)} since the trip; mend the sensor, "
        "or pour in a little water to show that it moves",
    )
