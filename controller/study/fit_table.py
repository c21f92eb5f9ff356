"""Turns a fitted tank into the keys of `[sim]`, and warns of the keys that cannot be trusted.

The fit works in the rig's own units and in samples. `[sim]` has lengths in cm, pump values in V and times in seconds,
with scales and offsets that convert them to the rig's units. docs/simulator.md defines each key.
"""

import math
import random
from collections.abc import Mapping
from typing import Any

import numpy as np
import tomlkit

from controller.arrays import Array
from controller.config.model import Actuator, Sensor
from controller.faults import amount
from controller.tank import NEVER, Tank, TankModel
from controller.tank.free_run import NUDGE, SENSED_LEVEL, nudged
from controller.tank.identification import CloseFit
from controller.tank.least_squares import information
from controller.tank.sensor_properties import NOISE_PEAK
from sim.plant import CURVE_PIVOT, RATED_VOLTS, Transmitter
from sim.settings import SimTable

Keys = dict[str, Any]

# A delay or a lag of fewer samples than this is left out, because the simulator's steps could not follow it.
_SHORTEST_TIME = 0.05
# An upper tank that never spilled is made high enough to pass this many times the pump's full flow.
_SPARE_FLOW = 1.5

# A key is not determined by the data if its standard error exceeds this share of its size.
_UNDETERMINED = 0.25
# A key that may well be zero has no size of its own. It is given this share of the time constant, depth or voltage.
_REFERENCE_SHARE = 0.2

_RECORD_WIDER = "Record over a wider range of levels, from an empty tank."
_RECORD_LIVELIER = "Record with larger and quicker moves of the pump."
# These keys are checked for whether the data determines them. Each has the advice that is given if it does not.
_REMEDIES = {
    **dict.fromkeys(["level_offset", "dead_band", "level_curve", "pump_curve", "cone"], _RECORD_WIDER),
    **dict.fromkeys(["pump_gain", "upper_outflow", "delay", "pump_lag", "sensor_lag"], _RECORD_LIVELIER),
    "lower_outflow": "Record for longer, and let the level settle or fall.",
    "prime_time": "Record several starts after a rest.",
    "drain_time": "Record starts after rests of several lengths.",
    "pump_fade": "Record for longer.",
}
# These comments are printed beside their keys.
_COMMENTS = {
    "level_scale": "sensor units per cm",
    "level_offset": "the reading of an empty tank",
    "pump_scale": "actuator units per V",
    "pump_offset": "the actuator's value at 0 V",
    "start_input": "the tanks start at rest, as high as the recording did",
    "step": "seconds in each step of Euler's method",
}


def plant_keys(close: CloseFit, sensor: Sensor, pump: Actuator, period: float) -> tuple[Keys, list[str]]:
    """Return the keys of the pump and the tanks, and a warning for each of them that the data does not determine.

    Args:
        close: The fit to the sensor on the lower tank.
        sensor, pump: The configuration of that sensor and of the pump.
        period: The sample time, in seconds.
    """
    run, space = close.fit, close.fit.problem.space
    keys = _Conversion(close, run.x, sensor, pump, period).keys()

    # The covariance of the fit's unknowns is carried over to the keys by finite differences.
    names = [name for name in keys if name in _REMEDIES]
    nearby = [_Conversion(close, nudged(run.x, i), sensor, pump, period).keys() for i in space.indices(run.free)]
    slopes = np.array([[(other[name] - keys[name]) / NUDGE for name in names] for other in nearby])
    standard_errors = np.sqrt(np.abs(np.sum(slopes * np.linalg.solve(information(close.fit), slopes), axis=0)))

    mean_volts = abs(float(space.mean_input[0]) - run.tank.dead_bands[0]) / abs(keys.get("pump_scale", 1))
    short_time = period * max(_REFERENCE_SHARE * close.model.time_constant, 2)
    sizes = {name: abs(keys[name]) for name in names}
    sizes["level_offset"] = _REFERENCE_SHARE * (space.mean_level - run.tank.bottom)
    sizes["dead_band"] = _REFERENCE_SHARE * mean_volts
    for name in ("delay", "pump_lag", "sensor_lag"):
        sizes[name] = max(short_time, keys.get(name, 0))
    warnings = [
        f"{name} = {keys[name]:.3g} is not determined by the data: its standard error is {error:.2g}. {_REMEDIES[name]}"
        for name, error in zip(names, standard_errors, strict=True)
        if error > _UNDETERMINED * sizes[name]
    ]
    keys["dead_band"] = max(keys["dead_band"], 0.0)
    return keys, warnings


class _Conversion:
    """Converts the tank at one value x of a fit's unknowns into keys.

    The values come from the tank at x. Which keys there are depends only on the fitted tank, so that the tables of two
    nearby values of x can be subtracted.
    """

    def __init__(self, close: CloseFit, x: Array, sensor: Sensor, pump: Actuator, period: float) -> None:
        self._run, self._model = close
        self._sensor, self._pump, self._period = sensor, pump, period
        self._space, self._fitted = self._run.problem.space, self._run.tank
        self._tank: Tank = self._space.to_tank(x, self._run.free)

        self._level_curve = math.exp(self._space.value(x, "level_curve"))
        self._level_scale = _power_of_ten(sensor.range[1] - sensor.zero, usual=30)
        # The tank's own levels agree with a curved sensor's readings at the operating point.
        self._depth = self._space.mean_level - self._tank.bottom
        self._units_per_cm = self._depth / self._centimetres(self._space.mean_level)

        low, high = pump.range
        self._rises = self._space.signs[0] > 0
        self._pump_scale = float(self._space.signs[0]) * _power_of_ten(high - low, usual=10)
        self._pump_offset = max(low, 0) if self._rises else high
        # `[sim]` refuses a dead band that is negative or near full power, so the pump's scale then starts there.
        if not -1e-9 <= self._volts(self._fitted.dead_bands[0]) < 0.8 * RATED_VOLTS:
            self._pump_offset = self._fitted.dead_bands[0]

    def _centimetres(self, reading: float) -> float:
        return level_of_reading(reading, self._tank.bottom, self._level_scale, self._level_curve)

    def _volts(self, value: float) -> float:
        return (value - self._pump_offset) / self._pump_scale

    def keys(self) -> Keys:
        """Return the keys in the order in which they are printed, without those that keep their defaults."""
        upper_time = self._fitted.upper_time_constant(self._space.mean_level)
        has_upper_tank = upper_time > _SHORTEST_TIME or self._fitted.spill < NEVER
        keys: Keys = {"process": "two-tank" if has_upper_tank else "single-tank"}
        if not 0.5 <= self._period <= 2:  # The simulator's default step suits a sample time of about a second.
            keys["step"] = self._period / 50
        keys |= self._unit_keys() | self._water_keys(has_upper_tank) | self._timing_keys() | self._sensor_end_keys()
        return {name: value for name, value in keys.items() if value is not None}

    def _unit_keys(self) -> Keys:
        return {
            "level_scale": self._level_scale if self._level_scale != 1 else None,
            "level_offset": self._tank.bottom,
            "level_curve": self._level_curve if "level_curve" in self._run.free else None,
            "pump_scale": self._pump_scale if self._pump_scale != 1 else None,
            "pump_offset": self._pump_offset or None,
        }

    def _water_keys(self, has_upper_tank: bool) -> Keys:
        tank, fitted = self._tank, self._fitted
        height = self._lower_height()
        cone = 1 / (1 + tank.flare * self._units_per_cm * height)
        # The tank's flows are rises per sample at its floor, and the simulator's are cm per second at its rim.
        flow_scale = cone**2 / (self._units_per_cm * self._period)
        rated_flow = tank.inflow([self._pump_offset + RATED_VOLTS * self._pump_scale])
        keys = {
            "dead_band": self._volts(tank.dead_bands[0]),
            "pump_gain": flow_scale * rated_flow / RATED_VOLTS,
            "pump_curve": tank.curve if "curve" in self._run.free else None,
            "lower_outflow": flow_scale * tank.outflow * math.sqrt(self._units_per_cm),
            "lower_height": height,
            "cone": max(cone, 0.05) if fitted.flare else None,  # `[sim]` accepts no sharper cone.
        }
        if has_upper_tank:
            storage = max(tank.storage, _SHORTEST_TIME / (2 * tank.drain(self._space.mean_level)))
            upper_outflow = math.sqrt(flow_scale / (storage * self._period))
            full_power = self._pump.range[1] if self._rises else self._pump.range[0]
            flow_when_full = tank.spill if fitted.spill < NEVER else _SPARE_FLOW * tank.inflow([full_power])
            keys["upper_outflow"] = upper_outflow
            keys["upper_height"] = (flow_scale * flow_when_full / upper_outflow) ** 2
            keys["spill_share"] = tank.spill_share if fitted.spill < NEVER else None
        return keys

    def _lower_height(self) -> float:
        if self._fitted.rim < NEVER:
            return (self._tank.rim - self._tank.bottom) / self._units_per_cm
        if self._sensor.rim is not None:
            return self._centimetres(self._sensor.rim)
        return self._centimetres(max(self._sensor.range[1], self._run.problem.data.sensor.highest))

    def _timing_keys(self) -> Keys:
        tank, fitted, period = self._tank, self._fitted, self._period
        keys: Keys = {}
        for name in ("delay", "pump_lag", "sensor_lag"):
            if getattr(fitted, name) > _SHORTEST_TIME:
                keys[name] = period * getattr(tank, name)
        if fitted.prime > _SHORTEST_TIME:
            keys |= {"prime_time": period * tank.prime, "drain_time": period * tank.prime / tank.air_leak}
        if fitted.fade:
            keys |= {"pump_fade": tank.fade, "warming_time": period * tank.warming}
        if not self._space.starts_empty[0]:
            (holding,) = tank.steady_input(float(self._run.states[SENSED_LEVEL, 0]))
            keys["start_input"] = self._volts(float(np.clip(holding, *self._pump.range)))
        return keys

    def _sensor_end_keys(self) -> Keys:
        confirmed, clipped_at = self._model.sensor, self._run.problem.data.sensor.ceiling
        keys: Keys = {}
        if confirmed.floor is not None:
            keys["blind_zone"] = self._centimetres(confirmed.blind_below)
            keys["blind_reading"] = (confirmed.floor - self._tank.bottom) / self._level_scale
        if confirmed.ceiling < math.inf and clipped_at < math.inf:
            keys["sensor_top"] = (clipped_at - self._tank.bottom) / self._level_scale
        return keys


def level_of_reading(reading: float, offset: float, scale: float, curve: float) -> float:
    """Return the level, in cm, at which the simulator gives this reading. The other arguments are its `level_` keys."""
    return float(CURVE_PIVOT * (max(reading - offset, 0) / (scale * CURVE_PIVOT)) ** (1 / curve))


def _power_of_ten(size: float, usual: float) -> float:
    """Return the scale that brings a range near the `usual` cm or V that the simulator's defaults suit."""
    if usual / 8 <= size <= 8 * usual:
        return 1.0
    return float(10.0 ** round(math.log10(size / usual)))


def noise_keys(model: TankModel, y: Array, level_scale: float, period: float) -> Keys:
    """Return the keys for one sensor's noise, resolution, updates and spikes. `y` holds its recorded readings."""
    sensor = model.sensor
    is_coarse = sensor.quantum > model.noise / 2
    # Rounding to a quantum q adds q²/12 to the variance, and the simulator will add that again.
    rounding_variance = sensor.quantum**2 / 12 if is_coarse else 0.0
    keys: Keys = {"noise": math.sqrt(max(model.noise**2 - rounding_variance, 0)) / level_scale}
    if model.noise > 1.2 * sensor.jitter > 0:
        # The noise is coloured. With variance σ² and correlation ρ, its white part is about ⅔·σ²·(1 − ρ).
        correlation = max(1 - 1.5 * (sensor.jitter / model.noise) ** 2, 0.1)
        keys["noise_time"] = -period * sensor.interval / math.log(correlation)
    if is_coarse:
        keys["resolution"] = sensor.quantum / level_scale
    if sensor.interval > 1:
        keys["update_time"] = period * sensor.interval
    if sensor.spikes:
        keys |= {"spikes": sensor.spikes, "spike_size": _spike_size(model, y[np.isfinite(y)]) / level_scale}
    return keys


def _spike_size(model: TankModel, y: Array) -> float:
    """Return the median size of the spikes, which are the readings furthest from the median of their neighbours."""
    if model.interval > 1:
        return float(np.ptp(y)) / 4  # This is a guess, since a slow sensor's spikes outlast a median of three.
    distances = np.sort(np.abs(y[1:-1] - np.median([y[:-2], y[1:-1], y[2:]], axis=0)))
    half_of_the_spikes = max(round(model.sensor.spikes * len(y) / 2), 1)
    return float(distances[-half_of_the_spikes])


def height_comments(tank: Tank, sensor: Sensor) -> dict[str, str]:
    """Return comments that say where each tank's height comes from. Data shows a rim only if water ran over it."""
    if tank.rim < NEVER:
        lower = "the tank ran over here"
    elif sensor.rim is None:
        lower = "a guess, the top of the sensor's range: set `rim`"
    else:
        lower = "the sensor's `rim`"
    upper = "it spilled in the data" if tank.spill < NEVER else "the data does not show it, so it is too high to spill"
    return {"lower_height": lower, "upper_height": upper}


def empty_outside_range(table: SimTable, sensors: Mapping[str, Sensor]) -> list[str]:
    """Return a warning for each sensor whose empty simulated tank gives readings that the daemon takes for a fault."""
    warnings = []
    for name, sensor in sensors.items():
        keys, (low, high) = table.sensors.get(name, table), sensor.range
        noiseless = keys.model_copy(update={"noise": 0.0, "spikes": 0.0})
        empty = Transmitter(noiseless, random.Random(), 0.0).read(0.0, 0.0)
        reach = 0.0 if keys.blind_zone else NOISE_PEAK * keys.noise * keys.level_scale
        if empty - reach >= low:
            continue
        # The suggested range leaves twice the room that the noise needs, and is rounded down to three digits.
        decimals = 2 - math.floor(math.log10(high - low))
        new_low = math.floor((empty - 2 * reach) * 10**decimals) / 10**decimals
        reading = amount(empty, sensor.unit)
        warnings.append(
            f"in this simulator {name} reads {reading} when its tank is empty. With its noise, that is outside its "
            f"range [{low:g}, {high:g}]. A run trips as soon as that tank is empty. "
            f"Set range = [{new_low:g}, {high:g}] under [sensors.{name}]."
        )
    return warnings


def rounded(keys: Keys) -> Keys:
    """Round the keys as they will be printed, so that the table that is validated is the one that the user gets."""
    result = dict(keys)
    for name, value in keys.items():
        if isinstance(value, dict):
            result[name] = rounded(value)
        elif isinstance(value, float):
            # A large offset may dwarf the span of the readings, so it keeps more digits.
            digits = 8 if name.endswith("_offset") and abs(value) > 10 else 5
            result[name] = float(f"{value:.{digits}g}")
    return result


def as_toml(keys: Keys, comments: Mapping[str, str]) -> str:
    """Return the text of a `[sim]` table. Nested keys are written inline, so that the table is one block of lines."""
    comments = {**_COMMENTS, **comments}
    table = tomlkit.table()
    for name, value in keys.items():
        if isinstance(value, dict):
            inline = tomlkit.inline_table()
            inline.update(value)
            table.add(name, inline)
        elif name in comments:
            table.add(name, tomlkit.item(value).comment(comments[name]))
        else:
            table.add(name, value)
    return tomlkit.dumps({"sim": table})
