"""Fits `[sim]` to a configuration's data, and says how far the result can be trusted."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

from controller.arrays import Array
from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.errors import UserError
from controller.lab.rollout import simulated_rig
from controller.study.fit_table import (
    Keys,
    empty_outside_range,
    heights,
    rounded,
    sensor_keys,
    undetermined,
    water_keys,
)
from controller.tank.closest import Closest, closest
from controller.tank.record import last_known, stretches
from controller.tank.sensor_properties import FEWEST, examine, find_spikes
from sim.plant import CURVE_PIVOT, RATED_VOLTS
from sim.settings import SimTable

FEWEST_ROWS = 50
_HELD_OUT = 0.3  # of the data, at its end, where there is no other recording to judge the fit on
_POOR = 0.035  # of the readings' span, beyond the noise. The best fits of a real two-tank rig are off by about 3 %
_NO_TANK = 0.4  # of the readings' standard deviation: an error beyond the noise that no tank leaves
_QUICKER = 0.75  # of the slowest sensor's response time: a sensor this quick is on the upper tank
_SPAN = 0.01, 0.99  # the quantiles that bound the readings' span, so that spikes do not widen it
_FLAT = 1e-9  # of its range: the scale of a sensor that follows no tank, since a scale may not be zero


@dataclass(frozen=True)
class Fitted:
    keys: Keys
    remarks: dict[str, str]
    lower: str  # the sensor to which the water's keys were fitted
    doubts: list[str]

    @property
    def table(self) -> SimTable:
        return SimTable.model_validate(self.keys)


@dataclass(frozen=True)
class Judged:
    """Errors are root mean squares, by sensor and in its unit."""

    fitted: Fitted
    seen: dict[str, float]
    unseen: dict[str, float]
    unseen_data: str
    warnings: list[str]


def fit_simulator(config: Config, data: Dataset) -> Fitted:
    """Raises UserError for data that no simulator follows."""
    if len(data.inputs) > 1:
        raise UserError(
            f"{config.path}: it has {len(data.inputs)} actuators, and the simulator can be fitted to one pump with one "
            "tank or two. Write [sim] by hand, or fit a copy of the file that has one actuator."
        )
    if (rows := int(np.isfinite(data.y[:, 0]).sum())) < FEWEST_ROWS:
        raise UserError(
            f"{data.source}: {rows} rows are too few to fit. FitData at least {FEWEST_ROWS}, and better 1000."
        )
    lower, upper = _sensors(config, data)
    column, pump, period = data.outputs.index(lower), config.actuators[data.inputs[0]], data.sample_time
    above = data.plant.models[data.outputs.index(upper[0])].tank if upper else None
    fit = closest(data.u, data.y[:, column], data.ends[column], data.plant.models[column], above)
    if why := _why_no_tank(fit, config, data, lower):
        raise UserError(
            f"{data.source}: {lower} does not behave as the level of a tank that {data.inputs[0]} fills: {why}. "
            "Check the columns, or record with `wdpc collect`."
        )
    assert fit

    def water(x: Array) -> Keys:
        return water_keys(fit, x, config.sensors[lower], pump, period)

    keys = water(fit.solution.run.x)
    doubts = undetermined(fit, water, period)
    keys["dead_band"] = max(keys["dead_band"], 0.0)
    keys |= sensor_keys(fit.model, data.y[:, column], keys.get("level_scale", 1.0), period)
    if len(config.sensors) > 1:
        two = keys["process"] == "two-tank"
        keys["tanks"] = {name: "upper" if two and name in upper else "lower" for name in data.outputs}
    fitted = Fitted(rounded(keys), heights(fit, config.sensors[lower]), lower, doubts)
    if len(data.outputs) > 1:
        fitted = _with_other_sensors(config, data, fitted)
    return replace(fitted, doubts=doubts + empty_outside_range(fitted.table, config.sensors))


def _sensors(config: Config, data: Dataset) -> tuple[str, list[str]]:
    """The sensor on the lower tank, which answers the pump last, and those on the upper one."""
    first = (config.controlled or data.outputs)[0]
    if len(data.outputs) == 1:
        return data.outputs[0], []
    models = zip(data.outputs, data.plant.models, strict=True)
    times = {name: model.time_constant + model.lag for name, model in models if model.tank}
    upper = [name for name, time in times.items() if time < _QUICKER * max(times.values())]
    return max(times, key=times.__getitem__) if first in upper else first, upper


def _why_no_tank(fit: Closest | None, config: Config, data: Dataset, lower: str) -> str:
    name, pump = data.inputs[0], config.actuators[data.inputs[0]]
    if np.nanmax(data.u) == np.nanmin(data.u):
        return f"{name} never changes"
    if fit is None:
        return f"it does not follow {name} as a tank would, or too little to show in its noise"
    model, spread = fit.model, float(np.nanstd(data.y[:, data.outputs.index(lower)]))
    if model.gain[0] < 0 and pump.safe < sum(pump.range) / 2:
        return f"it falls as {name} rises from its safe value"
    if model.time_constant < 1:
        return f"it follows {name} within a sample"
    if model.error**2 - model.noise**2 > (_NO_TANK * spread) ** 2:
        return f"the closest tank is off by {model.error:.3g} {config.sensors[lower].unit}".strip()
    return ""


def _with_other_sensors(config: Config, data: Dataset, fitted: Fitted) -> Fitted:
    """Each gets the scale and the offset that turn its simulated tank's level into its readings."""
    others = [name for name in data.outputs if name != fitted.lower]
    plain = {"level_scale": 1.0, "level_offset": 0.0, "level_curve": 1.0}
    table = SimTable.model_validate(fitted.keys | {"sensors": dict.fromkeys(others, plain)})
    levels, own = free_run(config, table, data, fitted.lower), {}
    for name in others:
        i = data.outputs.index(name)
        known = np.isfinite(errors(data, levels)[:, i])
        scale, offset = np.polyfit(levels[known, i], data.y[known, i], 1).tolist() if known.any() else (0.0, 0.0)
        if not (scale > 0 and data.plant.models[i].tank):  # it is no tank's, and keeps near its mean
            scale, offset = _FLAT * np.ptp(config.sensors[name].range).item(), float(np.nanmean(data.y[:, i]))
        own[name] = {"level_scale": scale, "level_offset": offset}
        own[name] |= sensor_keys(data.plant.models[i], data.y[:, i], scale, data.sample_time)
        if lag := fitted.keys.get("sensor_lag"):
            own[name]["sensor_lag"] = lag
        if fitted.keys["tanks"][name] == "upper" and (rim := config.sensors[name].rim) is not None and rim > offset:
            height, remark = {"upper_height": (rim - offset) / scale}, {"upper_height": "its sensor's `rim`"}
            fitted = replace(fitted, keys=fitted.keys | rounded(height), remarks=fitted.remarks | remark)
    return replace(fitted, keys=fitted.keys | {"sensors": rounded(own)})


def judge(config: Config, data: Dataset, validation: Dataset | None) -> Judged:
    """Without `validation`, the unseen error is that of a second fit, which was not given the end of the data."""
    fitted = fit_simulator(config, data)
    seen, warnings = _rms(config, fitted, data), []
    if validation:
        unseen, where = _rms(config, fitted, validation), validation.source
        if fitted.lower not in unseen:
            raise UserError(f"{validation.source}: it has too few rows of {fitted.lower} to judge the fit on.")
    else:
        cut, where = round((1 - _HELD_OUT) * len(data.u)), f"the last {_HELD_OUT:.0%} of the data".replace("%", " %")
        try:
            early = fit_simulator(config, replace(data, u=data.u[:cut], y=data.y[:cut]))
            unseen = _rms(config, early, data, cut)
        except UserError:
            unseen = {}
            warnings.append(f"no tank fits the data without {where}, so the fit is untested. Use --validate.")
    for i, name in enumerate(data.outputs):
        noise, unit = data.plant.models[i].noise, config.sensors[name].unit
        span, error = float(np.ptp(np.nanquantile(data.y[:, i], _SPAN))), max(seen[name], unseen.get(name, 0))
        if error**2 - min(noise, seen[name]) ** 2 > (_POOR * span) ** 2 > 0:
            off = f"{error:.3g} {unit}".strip()
            warnings.append(
                f"the fit is poor: {name} is off by {off}, or {100 * error / span:.0f} % of its span in the data. "
                "Do not rely on this simulator. FitData at more levels, with nothing else acting on the rig."
            )
    return Judged(fitted, seen, unseen, where, warnings + fitted.doubts)


def _rms(config: Config, fitted: Fitted, data: Dataset, first: int = 0) -> dict[str, float]:
    if fitted.lower not in data.outputs or np.isfinite(data.y[:, 0]).sum() < FEWEST:
        return {}
    found = errors(data, free_run(config, fitted.table, data, fitted.lower))[first:]
    columns = zip(data.outputs, found.T, strict=True)
    return {name: math.sqrt(np.nanmean(column**2)) for name, column in columns if np.isfinite(column).any()}


FIRST_ROWS = 50  # at most: these give the water in both tanks at the start of a stretch
_PARTS, _FEWEST_FIRST = 5, 3  # they are at most one such part of it, yet more than the two unknowns
_NEARLY_EMPTY = 0.01  # of the lower tank's height
_QUIET = {"noise": 0.0, "spikes": 0.0, "resolution": 0.0, "update_time": 0.0, "blind_zone": 0.0, "sensor_top": None}
_NUDGE = 1e-4  # of the first state, for a finite difference


def free_run(config: Config, table: SimTable, data: Dataset, lower: str) -> Array:
    """What each output would read with a faultless sensor; NaN in gaps. `lower` is a sensor on the lower tank."""
    own = {name: keys.model_copy(update=_QUIET) for name, keys in table.sensors.items()}
    quiet, column = table.model_copy(update=_QUIET | {"sensors": own}), data.outputs.index(lower)
    y, predicted = data.y[:, column], np.full(data.y.shape, np.nan)
    u, (_, low, high) = data.u[last_known(y), 0], examine(data.u, y, data.ends[column][1])

    def run(start: Array, rows: slice) -> Array:
        volts, level = start.tolist()
        rig = simulated_rig(replace(config, sim=quiet.model_copy(update={"start_input": volts, "start_level": level})))
        readings = []
        for value in u[rows].tolist():
            reading = rig.read()
            readings.append([reading[name] for name in data.outputs])
            rig.write({data.inputs[0]: value})
            rig.advance(data.sample_time)
        return np.array(readings)

    def misses(start: Array, rows: slice) -> Array:
        readings = run(start, rows)[:, column]
        return np.asarray(readings - readings.clip(low[rows], high[rows]))

    for rows in stretches(y):
        count = int(np.clip((rows.stop - rows.start) // _PARTS, _FEWEST_FIRST, FIRST_ROWS))
        first = slice(rows.start, rows.start + count)
        start = _at_rest(table, float(np.nanmedian(y[rows][:3])) if np.isfinite(low[first][:3]).any() else -np.inf)
        if start.any():
            limits = ([0, 0], np.inf)
            start = least_squares(misses, start, bounds=limits, x_scale=start, diff_step=_NUDGE, args=(first,)).x
        predicted[rows] = run(start, rows)
    return predicted


def _at_rest(table: SimTable, reading: float) -> Array:
    """The volts and the level of a rig that rests at this reading; zeros for an empty one."""
    value = max(reading - table.level_offset, 0) / (table.level_scale * CURVE_PIVOT)
    level = min(CURVE_PIVOT * value ** (1 / table.level_curve), table.lower_height)
    if level < _NEARLY_EMPTY * table.lower_height:
        return np.zeros(2)
    drive = (table.lower_outflow * level**0.5 / (table.pump_gain * RATED_VOLTS)) ** (1 / table.pump_curve)
    return np.array([table.dead_band + (RATED_VOLTS - table.dead_band) * drive, level])


def errors(data: Dataset, predicted: Array) -> Array:
    """NaN where a row says nothing: in gaps, at spikes, and between a slow sensor's new values."""
    found = np.full_like(predicted, np.nan)
    for i, (y, (_, dead_zone)) in enumerate(zip(data.y.T, data.ends, strict=True)):
        _, low, high = examine(data.u, y, dead_zone)
        if not np.isfinite(high).any():  # it never moved
            low = high = y
        misses = predicted[:, i] - predicted[:, i].clip(low, high)
        rows = np.flatnonzero(np.isfinite(misses) & (np.isfinite(low) | np.isfinite(high)))
        if len(rows) >= FEWEST:
            rows = rows[
                ~find_spikes(misses[rows], float(np.median(np.abs(np.diff(misses[rows])))), float(np.ptp(y[rows])))
            ]
            found[rows, i] = misses[rows]
    return found
