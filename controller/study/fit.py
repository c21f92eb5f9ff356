"""`wdpc fit`: fits the `[sim]` table to a configuration's data, and measures how well that simulator follows the rig.

`controller.tank` fits the equations, and `fit_table` converts them to keys. The errors that are reported come from
running the simulator itself on the recorded inputs, so they also check that conversion.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

from controller.arrays import Array
from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.errors import UserError
from controller.faults import amount
from controller.lab.rollout import simulated_rig
from controller.study import fit_table
from controller.study.fit_table import Keys
from controller.tank.fit_data import find_stretches, last_known_rows
from controller.tank.identification import CloseFit, fit_closely
from controller.tank.sensor_properties import FEWEST_READINGS, examine, find_spikes
from sim.plant import RATED_VOLTS
from sim.settings import SimTable

# A recording with fewer rows than this is refused.
_FEWEST_ROWS = 50
# If there is no second recording to validate on, this percentage of the data, at its end, is held out.
_HELD_OUT_PERCENT = 30
# A fit is poor if its error, beyond the noise, exceeds this share of the readings' span. The best fits of a real
# two-tank rig are off by about 3 %.
_POOR_ERROR = 0.035
# The readings are not those of a tank if the error, beyond the noise, exceeds this share of their standard deviation.
_NO_TANK_ERROR = 0.4
# A sensor is on the upper tank if it responds in less than this share of the slowest sensor's time.
_UPPER_TANK_TIME = 0.75
# These keys make a simulated sensor read the level without any flaw.
_FLAWLESS = {"noise": 0.0, "spikes": 0.0, "resolution": 0.0, "update_time": 0.0, "blind_zone": 0.0, "sensor_top": None}


@dataclass(frozen=True)
class FittedSimulator:
    """A `[sim]` table that was fitted to a recording.

    Attributes:
        keys: The table's keys, rounded as they are printed.
        comments: Comments to print beside some of the keys.
        lower_sensor: The sensor on the lower tank, to which the pump and the tanks were fitted.
        warnings: What the user must know before relying on the table.
    """

    keys: Keys
    comments: dict[str, str]
    lower_sensor: str
    warnings: list[str]

    @property
    def table(self) -> SimTable:
        return SimTable.model_validate(self.keys)


@dataclass(frozen=True)
class ValidatedSimulator:
    """A fitted table, with the root mean square error of its free run for each sensor, in that sensor's unit.

    Attributes:
        fitted: The table.
        fitted_errors: The errors on the data that it was fitted to.
        validation_errors: The errors on data that the fit did not see.
        validated_on: A description of that data.
        warnings: The warnings of the validation, followed by those of the fit.
    """

    fitted: FittedSimulator
    fitted_errors: dict[str, float]
    validation_errors: dict[str, float]
    validated_on: str
    warnings: list[str]


def fit_simulator(config: Config, data: Dataset) -> FittedSimulator:
    """Fit `[sim]` to the data. Raises UserError for data that no simulator follows."""
    if len(data.inputs) > 1:
        raise UserError(
            f"{config.path}: it has {len(data.inputs)} actuators, and the simulator can be fitted to one pump with one "
            "tank or two. Write [sim] by hand, or fit a copy of the file that has one actuator."
        )
    rows = int(np.isfinite(data.y[:, 0]).sum())
    if rows < _FEWEST_ROWS:
        raise UserError(
            f"{data.source}: {rows} rows are too few to fit. Record at least {_FEWEST_ROWS}, and better 1000."
        )
    lower, upper_sensors = _place_sensors(config, data)
    column, models = data.outputs.index(lower), data.plant.models
    upper_tank = models[data.outputs.index(upper_sensors[0])].tank if upper_sensors else None
    close = fit_closely(data.u, data.y[:, column], *data.ends[column], models[column], upper_tank)
    if reason := _why_no_tank(close, config, data, lower):
        raise UserError(
            f"{data.source}: {lower} does not behave as the level of a tank that {data.inputs[0]} fills: {reason}. "
            "Check the columns, or record with `wdpc collect`."
        )
    assert close

    sensor, pump = config.sensors[lower], config.actuators[data.inputs[0]]
    keys, warnings = fit_table.plant_keys(close, sensor, pump, data.sample_time)
    keys |= fit_table.noise_keys(close.model, data.y[:, column], keys.get("level_scale", 1.0), data.sample_time)
    if len(config.sensors) > 1:
        on_upper = upper_sensors if keys["process"] == "two-tank" else []
        keys["tanks"] = {name: "upper" if name in on_upper else "lower" for name in data.outputs}
    comments = fit_table.height_comments(close.fit.tank, sensor)
    fitted = FittedSimulator(fit_table.rounded(keys), comments, lower, warnings)
    if len(data.outputs) > 1:
        fitted = _with_other_sensors(config, data, fitted)
    return replace(fitted, warnings=warnings + fit_table.empty_outside_range(fitted.table, config.sensors))


def _place_sensors(config: Config, data: Dataset) -> tuple[str, list[str]]:
    """Return the sensor to fit as the lower tank's, and the sensors on the upper tank, which answer the pump sooner."""
    models = zip(data.outputs, data.plant.models, strict=True)
    times = {name: model.time_constant + model.lag for name, model in models if model.tank}
    upper_sensors = [name for name, time in times.items() if time < _UPPER_TANK_TIME * max(times.values())]
    lower = (config.controlled or data.outputs)[0]
    if lower in upper_sensors:
        lower = max(times, key=lambda name: times[name])
    return lower, upper_sensors


def _why_no_tank(close: CloseFit | None, config: Config, data: Dataset, lower: str) -> str:
    """Return the reason why the sensor's readings are not those of a tank, or an empty string if they are."""
    pump_name, pump = data.inputs[0], config.actuators[data.inputs[0]]
    if np.nanmax(data.u) == np.nanmin(data.u):
        return f"{pump_name} never changes"
    if close is None:
        return f"it does not follow {pump_name} as a tank would, or too little to show in its noise"
    model, spread = close.model, float(np.nanstd(data.y[:, data.outputs.index(lower)]))
    if model.gain[0] < 0 and pump.safe < sum(pump.range) / 2:
        return f"it falls as {pump_name} rises from its safe value"
    if model.time_constant < 1:
        return f"it follows {pump_name} within a sample"
    if model.error**2 - model.noise**2 > (_NO_TANK_ERROR * spread) ** 2:
        return f"the closest tank is off by {amount(model.error, config.sensors[lower].unit)}"
    return ""


def _with_other_sensors(config: Config, data: Dataset, fitted: FittedSimulator) -> FittedSimulator:
    """Give each further sensor the scale and the offset that turn its simulated tank's level into its readings."""
    others = [name for name in data.outputs if name != fitted.lower_sensor]
    in_centimetres = {"level_scale": 1.0, "level_offset": 0.0, "level_curve": 1.0}
    table = SimTable.model_validate(fitted.keys | {"sensors": dict.fromkeys(others, in_centimetres)})
    levels = _simulate(config, table, data, fitted.lower_sensor)
    is_usable = np.isfinite(_errors(data, levels))

    keys: Keys = fitted.keys | {"sensors": {}}
    comments = dict(fitted.comments)
    for name in others:
        column, sensor = data.outputs.index(name), config.sensors[name]
        model, readings, rows = data.plant.models[column], data.y[:, column], is_usable[:, column]
        scale, offset = np.polyfit(levels[rows, column], readings[rows], 1).tolist() if rows.any() else (0.0, 0.0)
        if not (scale > 0 and model.tank):
            # This sensor follows no tank, so the simulator keeps it near its mean. A scale may not be zero.
            scale, offset = 1e-9 * (sensor.range[1] - sensor.range[0]), float(np.nanmean(readings))
        own_keys = {"level_scale": scale, "level_offset": offset}
        own_keys |= fit_table.noise_keys(model, readings, scale, data.sample_time)
        if "sensor_lag" in keys:
            own_keys["sensor_lag"] = keys["sensor_lag"]
        keys["sensors"][name] = own_keys
        if keys["tanks"][name] == "upper" and sensor.rim is not None and sensor.rim > offset:
            keys["upper_height"], comments["upper_height"] = (sensor.rim - offset) / scale, "its sensor's `rim`"
    return replace(fitted, keys=fit_table.rounded(keys), comments=comments)


def fit_and_validate(config: Config, data: Dataset, validation: Dataset | None) -> ValidatedSimulator:
    """Fit `[sim]` to the data, and measure its error on data that the fit did not see.

    That is `validation`, if it is given. Otherwise a second fit is made without the end of the data, and is measured on
    that end. Raises UserError for data that no simulator follows.
    """
    fitted = fit_simulator(config, data)
    fitted_errors, warnings = _rms_errors(config, fitted, data), []
    if validation:
        validated_on, validation_errors = validation.source, _rms_errors(config, fitted, validation)
        if fitted.lower_sensor not in validation_errors:
            raise UserError(f"{validation.source}: it has too few rows of {fitted.lower_sensor} to judge the fit on.")
    else:
        validated_on = f"the last {_HELD_OUT_PERCENT} % of the data"
        cut = round((1 - _HELD_OUT_PERCENT / 100) * len(data.u))
        try:
            second_fit = fit_simulator(config, replace(data, u=data.u[:cut], y=data.y[:cut]))
            validation_errors = _rms_errors(config, second_fit, data, first_row=cut)
        except UserError:
            validation_errors = {}
            warnings.append(f"no tank fits the data without {validated_on}, so the fit is untested. Use --validate.")

    for name, readings, model in zip(data.outputs, data.y.T, data.plant.models, strict=True):
        error = max(fitted_errors[name], validation_errors.get(name, 0))
        noise = min(model.noise, fitted_errors[name])
        span = float(np.ptp(np.nanquantile(readings, (0.01, 0.99))))  # Spikes must not widen it.
        if span > 0 and error**2 - noise**2 > (_POOR_ERROR * span) ** 2:
            off_by = amount(error, config.sensors[name].unit)
            warnings.append(
                f"the fit is poor: {name} is off by {off_by}, or {100 * error / span:.0f} % of its span in the data. "
                "Do not rely on this simulator. Record at more levels, with nothing else acting on the rig."
            )
    return ValidatedSimulator(fitted, fitted_errors, validation_errors, validated_on, warnings + fitted.warnings)


def _rms_errors(config: Config, fitted: FittedSimulator, data: Dataset, first_row: int = 0) -> dict[str, float]:
    """Return the simulator's root mean square error from `first_row` on, for each sensor that has rows to judge."""
    if fitted.lower_sensor not in data.outputs or np.isfinite(data.y[:, 0]).sum() < FEWEST_READINGS:
        return {}
    errors = _errors(data, _simulate(config, fitted.table, data, fitted.lower_sensor))[first_row:]
    columns = zip(data.outputs, errors.T, strict=True)
    return {name: math.sqrt(np.nanmean(column**2)) for name, column in columns if np.isfinite(column).any()}


def _simulate(config: Config, table: SimTable, data: Dataset, lower_sensor: str) -> Array:
    """Return the [rows, outputs] readings of flawless simulated sensors under the recorded inputs, with NaN in gaps.

    The recorded readings are used only to estimate the water in both tanks at the start of each stretch.
    """
    flawless_sensors = {name: keys.model_copy(update=_FLAWLESS) for name, keys in table.sensors.items()}
    flawless = table.model_copy(update=_FLAWLESS | {"sensors": flawless_sensors})
    column = data.outputs.index(lower_sensor)
    y = data.y[:, column]
    u = data.u[last_known_rows(y), 0]
    _, low, high = examine(data.u, y, data.ends[column][1])

    def run(start: Array, rows: slice) -> Array:
        volts, level = start.tolist()
        started = flawless.model_copy(update={"start_input": volts, "start_level": level})
        rig, readings = simulated_rig(replace(config, sim=started)), []
        for command in u[rows].tolist():
            reading = rig.read()
            readings.append([reading[name] for name in data.outputs])
            rig.write({data.inputs[0]: command})
            rig.advance(data.sample_time)
        return np.array(readings)

    def residuals(start: Array, rows: slice) -> Array:
        readings = run(start, rows)[:, column]
        return np.asarray(readings - readings.clip(low[rows], high[rows]))

    simulated = np.full(data.y.shape, np.nan)
    for stretch in find_stretches(y):
        # The first fifth of the stretch gives the two unknowns of its start. That takes at least three readings.
        first_rows = slice(stretch.start, stretch.start + np.clip((stretch.stop - stretch.start) // 5, 3, 50))
        starts_blind = not np.isfinite(low[stretch][:3]).any()
        start = _start_at_rest(table, -np.inf if starts_blind else float(np.nanmedian(y[stretch][:3])))
        if start.any():
            start = least_squares(
                residuals, start, bounds=(0, np.inf), x_scale=start, diff_step=1e-4, args=(first_rows,)
            ).x
        simulated[stretch] = run(start, stretch)
    return simulated


def _start_at_rest(table: SimTable, reading: float) -> Array:
    """Return the `start_input` and `start_level` of a rig that rests at this reading. Both are 0 if nearly empty."""
    level = fit_table.level_of_reading(reading, table.level_offset, table.level_scale, table.level_curve)
    level = min(level, table.lower_height)
    if level < 0.01 * table.lower_height:
        return np.zeros(2)
    share_of_rated_flow = table.lower_outflow * math.sqrt(level) / (table.pump_gain * RATED_VOLTS)
    volts = table.dead_band + (RATED_VOLTS - table.dead_band) * share_of_rated_flow ** (1 / table.pump_curve)
    return np.array([volts, level])


def _errors(data: Dataset, simulated: Array) -> Array:
    """Return the [rows, outputs] errors. They are NaN in gaps, at spikes, and between a slow sensor's new values."""
    errors = np.full_like(simulated, np.nan)
    for column, (y, (_, dead_zone)) in enumerate(zip(data.y.T, data.ends, strict=True)):
        _, low, high = examine(data.u, y, dead_zone)
        if not np.isfinite(high).any():
            low = high = y  # This sensor never moved, so its readings are taken as they are.
        misses = simulated[:, column] - simulated[:, column].clip(low, high)
        rows = np.flatnonzero(np.isfinite(misses) & (np.isfinite(low) | np.isfinite(high)))
        if len(rows) >= FEWEST_READINGS:
            rows = rows[~find_spikes(misses[rows], span=float(np.ptp(y[rows])))]
            errors[rows, column] = misses[rows]
    return errors
