"""A fitted tank as the keys of `[sim]`, whose lengths are in cm, pump values in V and times in seconds."""

import json
import math
import re
from typing import Any

import numpy as np

from controller.arrays import Array
from controller.config.channels import Actuator, Sensor
from controller.fit.closest import Closest
from controller.plant import Model
from controller.plant.tank import NEVER
from sim.pump import RATED
from sim.sensor import CURVE_PIVOT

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
_DEAD_BANDS = -1e-9, 0.8 * RATED  # V: within what `[sim]` accepts, with room for rounding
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
        "pump_gain": flow * tank.inflow([idle + RATED * volt]) / RATED,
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
        keys["blind_zone"] = centimetres(fit.model.sensor.blind)
        keys["blind_reading"] = (fit.model.sensor.floor - tank.bottom) / scale
    if fit.model.sensor.ceiling < math.inf and problem.record.sensor.ceiling < math.inf:
        keys["sensor_top"] = (problem.record.sensor.ceiling - tank.bottom) / scale
    return {key: value for key, value in keys.items() if value is not None}


def sensor_keys(model: Model, y: Array, scale: float, period: float) -> Keys:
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
