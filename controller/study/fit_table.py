"""A fitted tank as the keys of `[sim]`."""

import json
import math
import random
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from controller.arrays import Array
from controller.config.channels import Actuator, Sensor
from controller.tank import TankModel
from controller.tank.closest import Closest
from controller.tank.equations import NEVER
from controller.tank.free_run import NUDGE
from sim.plant import CURVE_PIVOT, RATED_VOLTS, Transmitter
from sim.settings import SimTable

Keys = dict[str, Any]

_STEPS = 50  # of Euler's method in a sample, where the simulator's usual step would give far more or fewer
_BRIEF = 0.05  # samples: a shorter time is none, and the simulator's steps could not follow it
_SPARE = 1.5  # times the highest level that it could reach: the height of a tank whose rim is not known
_COLOURED = 1.2  # times its part that changes from sample to sample: noise from which the colour is stated
_SEEN = 2 / 3  # of what first-order noise adds in a sample: the part that third differences see
_REMARKS = {
    "level_scale": "sensor units per cm",
    "level_offset": "the reading of an empty tank",
    "pump_scale": "actuator units per V",
    "pump_offset": "the actuator's value at 0 V",
    "start_input": "the tanks start at rest, as high as the recording did",
    "step": "seconds in each step of Euler's method",
}
_USUAL_HEIGHT, _USUAL_VOLTS, _SUITS = 30, 10, 8  # the simulator's defaults suit sizes within this factor of these
_USUAL_PERIODS = 0.5, 2  # seconds: the sample times that its usual step suits
_DEAD_BANDS = -1e-9, 0.8 * RATED_VOLTS  # V: within what `[sim]` accepts, with room for rounding
_LEAST_CONE = 0.05  # the sharpest that `[sim]` accepts
_LEAST_KEPT = 0.1  # of coloured noise, from one sample to the next: its logarithm gives the time
_SPIKE_SIZE = 0.25  # of the readings' span: a guess for a slow sensor, whose spikes outlast the median of three


def _scale(size: float, usual: float) -> float:
    """1 for a size that the simulator's defaults suit, and else a power of ten."""
    return 1.0 if usual / _SUITS <= size <= _SUITS * usual else float(10.0 ** round(math.log10(size / usual)))


def water_keys(fit: Closest, x: Array, sensor: Sensor, pump: Actuator, period: float) -> Keys:
    """For the parameters `x`. Which keys there are depends on the fit alone, so that two tables can be compared."""
    problem, run = fit.problem, fit.solution.run
    tank, level = problem.parameters.tank(x, problem.signs, run.free), problem.parameters.level
    power, height = problem.power(x), level - tank.bottom
    scale = _scale(sensor.range[1] - sensor.zero, _USUAL_HEIGHT)
    unit = height / (CURVE_PIVOT * (height / (scale * CURVE_PIVOT)) ** (1 / power))  # of the tank's level, in a cm

    def centimetres(reading: float) -> float:
        return float(CURVE_PIVOT * (max(reading - tank.bottom, 0) / (scale * CURVE_PIVOT)) ** (1 / power))

    sign, (low, high) = float(problem.signs[0]), pump.range
    volt, idle = sign * _scale(high - low, _USUAL_VOLTS), max(low, 0) if sign > 0 else high
    if not _DEAD_BANDS[0] <= (run.tank.dead_bands[0] - idle) / volt < _DEAD_BANDS[1]:
        idle = run.tank.dead_bands[0]
    highest = max(sensor.range[1], problem.record.sensor.highest) if sensor.rim is None else sensor.rim
    rim = (tank.rim - tank.bottom) / unit if run.tank.rim < NEVER else centimetres(highest)
    cone = 1 / (1 + tank.flare * unit * rim)
    flow = cone**2 / (unit * period)  # turns a flow of the tank's into cm per second
    upper, lags = 2 * run.tank.storage * run.tank.outflow * math.sqrt(height), (tank.pump_lag, tank.sensor_lag)
    keys: Keys = {
        "process": "two-tank" if upper > _BRIEF or run.tank.spill < NEVER else "single-tank",
        "step": period / _STEPS if not _USUAL_PERIODS[0] <= period <= _USUAL_PERIODS[1] else None,
        "level_scale": scale if scale != 1 else None,
        "level_offset": tank.bottom,
        "level_curve": power if "level_curve" in run.free else None,
        "pump_scale": volt if volt != 1 else None,
        "pump_offset": idle or None,
        "dead_band": (tank.dead_bands[0] - idle) / volt,
        "pump_gain": flow * tank.inflow([idle + RATED_VOLTS * volt]) / RATED_VOLTS,
        "pump_curve": tank.curve if "curve" in run.free else None,
        "lower_outflow": flow * tank.outflow * math.sqrt(unit),
        "lower_height": rim,
        "cone": max(cone, _LEAST_CONE) if run.tank.flare else None,
    }
    if keys["process"] == "two-tank":
        storage = max(tank.storage, _BRIEF / (2 * tank.outflow * math.sqrt(height)))
        keys["upper_outflow"] = outflow = math.sqrt(flow / (storage * period))
        full = tank.spill if run.tank.spill < NEVER else _SPARE * tank.inflow([high if sign > 0 else low])
        keys["upper_height"] = (flow * full / outflow) ** 2
        keys["spill_share"] = tank.spill_share if run.tank.spill < NEVER else None
    keys["delay"] = period * tank.delay if run.tank.delay > _BRIEF else None
    for name, lag in zip(("pump_lag", "sensor_lag"), lags, strict=True):
        keys[name] = period * lag if getattr(run.tank, name) > _BRIEF else None
    if run.tank.prime > _BRIEF:
        keys |= {"prime_time": period * tank.prime, "drain_time": period * tank.prime / tank.air_leak}
    if run.tank.fade:
        keys |= {"pump_fade": tank.fade, "warming_time": period * tank.warming}
    if not problem.parameters.dry[0]:
        first = tank.steady_input(float(run.states[-1, 0]))[0]
        keys["start_input"] = (min(max(first, low), high) - idle) / volt
    if fit.model.sensor.floor is not None:
        keys["blind_zone"] = centimetres(fit.model.sensor.blind_below)
        keys["blind_reading"] = (fit.model.sensor.floor - tank.bottom) / scale
    if fit.model.sensor.ceiling < math.inf and problem.record.sensor.ceiling < math.inf:
        keys["sensor_top"] = (problem.record.sensor.ceiling - tank.bottom) / scale
    return {key: value for key, value in keys.items() if value is not None}


def sensor_keys(model: TankModel, y: Array, scale: float, period: float) -> Keys:
    """The noise and the habits of one sensor, whose readings were `y`."""
    sensor, noise = model.sensor, model.noise
    coarse = sensor.quantum > noise / 2
    keys: Keys = {"noise": math.sqrt(max(noise**2 - coarse * sensor.quantum**2 / 12, 0)) / scale}
    if noise > _COLOURED * sensor.jitter > 0:
        kept = max(1 - (sensor.jitter / noise) ** 2 / _SEEN, _LEAST_KEPT)
        keys["noise_time"] = -period * sensor.interval / math.log(kept)
    if coarse:
        keys["resolution"] = sensor.quantum / scale
    if sensor.interval > 1:
        keys["update_time"] = period * sensor.interval
    if sensor.spikes:
        known = y[np.isfinite(y)]
        heights = np.sort(np.abs(known[1:-1] - np.median([known[:-2], known[1:-1], known[2:]], axis=0)))
        middle = max(round(sensor.spikes * len(known) / 2), 1)
        size = heights[-middle] if sensor.interval == 1 else np.ptp(known) * _SPIKE_SIZE
        keys |= {"spikes": sensor.spikes, "spike_size": float(size) / scale}
    return keys


def rounded(keys: Keys) -> Keys:
    """As they are printed, and so as they are judged. Offsets keep more digits, since they may dwarf the span."""
    return {
        key: rounded(value) if isinstance(value, dict)
        else float(f"{value:.{8 if key.endswith('_offset') and abs(value) > 10 else 5}g}") if isinstance(value, float)
        else value
        for key, value in keys.items()
    }  # fmt: skip


def as_toml(keys: Keys, remarks: dict[str, str]) -> str:
    remarks = _REMARKS | remarks
    lines = [
        f"{key} = {_value(value)}" + (f" # {remarks[key]}" if key in remarks else "") for key, value in keys.items()
    ]
    return "\n".join(["[sim]", *lines])


def _value(value: Any) -> str:
    if not isinstance(value, dict):
        return json.dumps(value, ensure_ascii=False)
    names = (key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key) for key in value)
    return "{ " + ", ".join(f"{name} = {_value(one)}" for name, one in zip(names, value.values(), strict=True)) + " }"


_LOOSE = 0.25  # of a key's own size, or of the size that it is measured against: a larger standard error leaves it open
_WIDER = "FitData over a wider range of levels, from an empty tank."
_LIVELIER = "FitData with larger and quicker moves of the pump."
_REMEDIES = {
    "level_offset": _WIDER, "dead_band": _WIDER, "level_curve": _WIDER, "pump_curve": _WIDER, "cone": _WIDER,
    "pump_gain": _LIVELIER, "upper_outflow": _LIVELIER, "delay": _LIVELIER, "pump_lag": _LIVELIER,
    "sensor_lag": _LIVELIER, "lower_outflow": "FitData for longer, and let the level settle or fall.",
    "prime_time": "FitData several starts after a rest.", "pump_fade": "FitData for longer.",
    "drain_time": "FitData starts after rests of several lengths.",
}  # fmt: skip
_PARTS = 5  # a key that may be near zero is measured against one such part of the time constant, level or voltage
_NOISE_REACH = 3  # Readings often stray by up to this many standard deviations. The remedy leaves twice that room.


def undetermined(fit: Closest, keys_for: Callable[[Array], Keys], period: float) -> list[str]:
    """The fit's covariance is carried over to the keys by finite differences."""
    run, parameters = fit.solution.run, fit.problem.parameters
    keys = keys_for(run.x)
    names = [name for name in keys if name in _REMEDIES]
    nudged = [keys_for(run.x + NUDGE * (np.arange(len(run.x)) == i)) for i in parameters.indices(run.free)]
    slopes = np.array([[(other[name] - keys[name]) / NUDGE for name in names] for other in nudged])
    spreads = np.sqrt(np.abs(np.sum(slopes * np.linalg.solve(fit.solution.information, slopes), axis=0)))
    volts = abs(float(parameters.u[0]) - run.tank.dead_bands[0]) / abs(keys.get("pump_scale", 1))
    brief = period * max(fit.model.time_constant / _PARTS, 2)
    sizes = {"level_offset": (parameters.level - run.tank.bottom) / _PARTS, "dead_band": volts / _PARTS}
    sizes |= {name: max(brief, keys.get(name, 0)) for name in ("delay", "pump_lag", "sensor_lag")}
    return [
        f"{name} = {keys[name]:.3g} is not determined by the data: "
        f"its standard error is {spread:.2g}. {_REMEDIES[name]}"
        for name, spread in zip(names, spreads, strict=True)
        if spread > _LOOSE * sizes.get(name, abs(keys[name]))
    ]


def empty_outside_range(table: SimTable, sensors: Mapping[str, Sensor]) -> list[str]:
    """A warning for each sensor whose simulated tank, when empty, gives readings that the daemon takes for a fault."""
    warnings = []
    for name, sensor in sensors.items():
        keys, (low, high) = table.sensors.get(name, table), sensor.range
        quiet = keys.model_copy(update={"noise": 0.0, "spikes": 0.0})
        empty = Transmitter(quiet, random.Random(), 0.0).read(0.0, 0.0)
        noise = 0.0 if keys.blind_zone else _NOISE_REACH * keys.noise * keys.level_scale
        if empty - noise < low:
            digits = 2 - math.floor(math.log10(high - low))
            wider = math.floor((empty - 2 * noise) * 10**digits) / 10**digits
            reading = f"{empty:.4g} {sensor.unit}".strip()
            warnings.append(
                f"in this simulator {name} reads {reading} when its tank is empty, which "
                f"{'is' if empty < low else 'its noise takes'} outside its range [{low:g}, {high:g}]. A run trips as "
                f"soon as that tank is empty. Set range = [{wider:g}, {high:g}] under [sensors.{name}]."
            )
    return warnings


def heights(fit: Closest, sensor: Sensor) -> dict[str, str]:
    """Where each tank's height comes from. Data shows a rim only if the water ran over it."""
    tank = fit.solution.run.tank
    stated = "a guess, the top of the sensor's range: set `rim`" if sensor.rim is None else "the sensor's `rim`"
    return {
        "lower_height": "the tank ran over here" if tank.rim < NEVER else stated,
        "upper_height": "it spilled in the data" if tank.spill < NEVER else "not in the data, so too high to spill",
    }
