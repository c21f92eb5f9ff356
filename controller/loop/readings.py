"""The checks of a reading that need nothing but the sensor's own limits."""

import math
from collections.abc import Collection, Mapping

from controller.config.channels import Sensor
from controller.faults import amount
from controller.loop.cycle import Inputs, Values

_RISEN = (
    "let it drain and check its outlet. Water in an upper tank still comes after a trip: "
    "to leave more room for it, lower `max` and `trip`, or set the pump's `sustained`"
)
_ECHO = "let it drain and find out why it rose. If that was one stray reading, set sensors.{name}.trip_readings = 2"


def unusable(sensors: Mapping[str, Sensor], inputs: Inputs) -> dict[str, str]:
    """By sensor or interlock, why its reading cannot be used."""
    faults = {}
    for (name, sensor), value in zip(sensors.items(), inputs.readings, strict=True):
        low, high = sensor.range
        if math.isnan(value):
            cause = inputs.faults.get(name, "the device gave NaN; check the sensor and its wiring")
            faults[name] = inputs.link_fault or f"{name} has no reading: {cause}"
        elif not low <= value <= high:
            faults[name] = (
                f"{name} reads {amount(value, sensor.unit)}, outside its range [{low:g}, {high:g}]; "
                "check the sensor and its scaling with `wdpc probe`"
            )
    return faults | {
        name: f"interlock {name} has no reading: {why}" for name, why in inputs.faults.items() if name not in sensors
    }


def open_interlock(inputs: Inputs) -> str:
    return "".join(f"interlock {name} is open; find out why, and close it" for name in inputs.interlocks[:1])


def too_high(sensors: Mapping[str, Sensor], readings: Values, last: Values, rises: Values) -> dict[str, str]:
    """By sensor, the level trip. It believes even a reading that other checks doubt."""
    return {
        name: f"{name} reads {amount(value, sensor.unit)}, at or above its trip of {amount(sensor.trip, sensor.unit)}; "
        + (_RISEN if nearing or sensor.trip_readings > 1 else _ECHO).format(name=name)
        for (name, sensor), value, before, rise in zip(sensors.items(), readings, last, rises, strict=True)
        if sensor.trip is not None and value >= sensor.trip
        # Beyond the range it is a sensor fault, unless the level was about to get there.
        if (nearing := before + 2 * rise >= sensor.trip) or value <= sensor.range[1]
    }


def stuck(
    sensors: Mapping[str, Sensor], known: Mapping[str, float], suspects: Collection[str], last: Values, readings: Values
) -> dict[str, float]:
    """The suspects that repeat a value exactly, and those `known` that have still given no other."""
    return {
        name: known.get(name, value)
        for name, before, value in zip(sensors, last, readings, strict=True)
        if (name in suspects and value == before) or (name in known and (value == known[name] or math.isnan(value)))
    }


def still_stuck(sensors: Mapping[str, Sensor], known: Mapping[str, float]) -> str:
    for name, value in known.items():
        return (
            f"{name} has read exactly {amount(value, sensors[name].unit)} since the trip; mend the sensor, "
            "or pour in a little water to show that it moves"
        )
    return ""
