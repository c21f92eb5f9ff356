"""Identifies a rig from a recording: one `TankModel` for each sensor.

For each sensor, the steps are these:

1. `fit_data` finds the sensor's properties, chooses the rows to fit, and finds a rough tank by linear regression.
2. `least_squares` fits the basic model's free run to the readings.
3. `search` adds the optional parts that the readings call for, and tries both orders of the two tanks.
4. `_summarise` judges whether the result is a tank at all, and works out its uncertainty.

Values are in the rig's own units, and times are in samples. The same recording always gives the same model, to the
last bit, and a fit changes nothing that another thread can see.
"""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from controller.arrays import Array
from controller.tank import gain_loss
from controller.tank.equations import NEVER, Tank
from controller.tank.fit_data import FitData, first_guess, prepare
from controller.tank.free_run import UPPER_OUTFLOW, FitProblem, FreeRun
from controller.tank.least_squares import information, solve
from controller.tank.model import NEIGHBOUR_DISTANCE, RigModel, TankModel, linearise
from controller.tank.parameters import BASIC, FIRST_STATE, GAIN_LOSS
from controller.tank.search import (
    CAUTIOUS,
    CLEARLY_BETTER,
    SIGNIFICANT,
    THOROUGH,
    fit_both_orders,
    is_noise_alone,
    search,
)
from controller.tank.sensor_properties import SensorProperties, coloured_noise, find_spikes, roughness

# The daemon's fit uses at most this many rows, which keeps it to a few seconds.
MOST_ROWS = 8000

# The inputs' effect on the reading must be this many times the model's error for a linear response to be reported, and
# this many times for a tank.
_EFFECT_FOR_RESPONSE, _EFFECT_FOR_TANK = 0.65, 1.5
# The readings' changes are judged over one part in this many of the recording, plus a few rows that outweigh the noise.
_CHANGE_WINDOWS, _CHANGE_EXTRA_ROWS = 30, 3
# A model may leave at most this share of the variance of those changes unexplained.
_MOST_UNEXPLAINED = 0.6


def identify(u: ArrayLike, y: ArrayLike, ends: Sequence[tuple[float, float]] = ()) -> RigModel:
    """Fit a model for each sensor of a recording. One that shows nothing gives zero gain and no tank, not an error.

    Args:
        u: [rows, pumps] The inputs. u(k) is written after y(k) is read, and a row with NaN is a gap.
        y: [rows, sensors] The readings. Either array may be one-dimensional, if it has a single channel.
        ends: For each sensor, the `zero` and the `dead_zone` that `identify_sensor` takes.
    """
    columns = _as_columns(y).T
    ends = ends or [(0.0, -np.inf)] * len(columns)
    return RigModel(tuple(identify_sensor(u, column, *own) for column, own in zip(columns, ends, strict=True)))


def identify_sensor(
    u: ArrayLike,
    y: ArrayLike,
    zero: float = 0.0,
    dead_zone: float = -np.inf,
    *,
    start: TankModel | None = None,
    most_rows: int = MOST_ROWS,
) -> TankModel:
    """Fit the equations of `controller.tank.equations` to one sensor's readings.

    Args:
        u: [rows, pumps] The inputs. u(k) is written after y(k) is read, and a row with NaN is a gap.
        y: [rows] The readings.
        zero: The likely reading of an empty tank.
        dead_zone: A reading up to this value says only that the level is low.
        start: The model of the same recording when that was shorter. The fit then takes only a few steps from it, and
            tries no further part.
        most_rows: Of a longer recording, only about this many rows with the most movement are fitted.
    """
    inputs, readings = _as_columns(u), np.asarray(y, dtype=float)
    data = prepare(inputs, readings, zero, dead_zone, most_rows)
    if isinstance(data, SensorProperties):
        return TankModel.unresponsive(data, inputs.shape[1])
    if start and start.tank:
        return _model_in_both_orders(solve(_run_of_model(data, start), most_steps=2))

    tank = first_guess(data)
    if not tank:
        return TankModel.unresponsive(data.sensor, inputs.shape[1])
    fit = search(solve(_run_of_tank(data, tank, BASIC)), CAUTIOUS)

    # A pump or a sensor that fades can lead the fit to a wrong minimum, so a poor fit gets two more starts. One is the
    # tank of the recording's first half. The other takes the readings' first large fall for a loss of gain.
    if _is_poor(fit) and len(data.rows) > 300:  # Half of a shorter recording gives no fair tank.
        half = data.rows[len(data.rows) // 2]
        first_half = identify_sensor(inputs[:half], readings[:half], zero, dead_zone)
        if first_half.tank:
            fit = _better_fit(fit, _run_of_model(data, first_half))
    if _is_poor(fit) and (loss := gain_loss.loss_at_first_large_fall(data)):
        tank = first_guess(gain_loss.with_loss_undone(data, loss))
        if tank:
            fit = _better_fit(fit, _run_of_tank(data, tank, (*BASIC, *GAIN_LOSS), loss))
    return _model_in_both_orders(fit)


def _as_columns(values: ArrayLike) -> Array:
    array = np.asarray(values, dtype=float)
    return array[:, None] if array.ndim == 1 else array


def _run_of_tank(data: FitData, tank: Tank, free: Collection[str], other_unknowns: Sequence[float] = ()) -> FreeRun:
    """Run a tank on the data. `other_unknowns` is that field of `TankModel`, or only its values for a loss of gain."""
    problem = FitProblem(data, np.sign(tank.gains))
    x = problem.space.to_vector(tank)
    places = problem.space.indices((*GAIN_LOSS, *FIRST_STATE))
    if len(other_unknowns) == len(places):
        x[places] = other_unknowns
    elif other_unknowns:
        # The first states are missing, or are those of a recording that had other stretches.
        x[problem.space.indices(GAIN_LOSS)] = other_unknowns[: len(GAIN_LOSS)]
    return problem.run(x, free)


def _run_of_model(data: FitData, model: TankModel) -> FreeRun:
    return _run_of_tank(data, model.fitted_tank, model.fitted_parameters, model.other_unknowns)


def _is_poor(fit: FreeRun) -> bool:
    """Whether the error exceeds 1 % of the readings' span, which that of a sound rig seldom does."""
    return bool(np.std(fit.errors) > 0.01 * fit.problem.data.span)


def _better_fit(fit: FreeRun, start: FreeRun) -> FreeRun:
    """Fit again from another start. Keep the given fit unless it is clearly worse."""
    other = solve(start)
    if other.cost < fit.cost:
        other = search(other, CAUTIOUS._replace(tries_gain_loss=False))
    return other if other.cost < CLEARLY_BETTER * fit.cost else fit


def _model_in_both_orders(fit: FreeRun) -> TankModel:
    best, other = fit_both_orders(fit)
    model = _summarise(best)
    if other and (other_order := _summarise(other)).tank:
        return model._replace(other_order=other_order)
    return model


def modelled_readings(model: TankModel, u: Array, y: Array, zero: float = 0.0, dead_zone: float = -np.inf) -> Array:
    """Return the [rows] readings of a model's free run, with NaN in the rows that its fit left out.

    The other arguments must be those that `identify_sensor` was given.
    """
    data, readings = prepare(u, y, zero, dead_zone, MOST_ROWS), np.full(len(y), np.nan)
    if model.tank and isinstance(data, FitData):
        levels = _run_of_model(data, model).readings.tolist()
        readings[data.rows] = [model.sensor.reading_at(level) for level in levels]
    return readings


class CloseFit(NamedTuple):
    """The result of `fit_closely`. The sensor's curve is among the fit's unknowns, and is not in the model."""

    fit: FreeRun
    model: TankModel


def fit_closely(
    u: Array, y: Array, zero: float, dead_zone: float, cautious: TankModel, upper_tank: Tank | None
) -> CloseFit | None:
    """Fit the model that follows a recording most closely, for `wdpc fit`. Return None if no tank follows it.

    Args:
        u, y, zero, dead_zone: These are as for `identify_sensor`.
        cautious: The model that `identify_sensor` gave. It has tried several starts, so it may offer a better one.
        upper_tank: The upper tank as a sensor of its own shows it, if it has one.
    """
    data = prepare(u, y, zero, dead_zone, most_rows=100_000)  # So many keep the memory under a gigabyte.
    if isinstance(data, SensorProperties) or not (tank := first_guess(data)):
        return None
    found = _search_thoroughly(_run_of_tank(data, tank, BASIC), upper_tank)
    if found and is_noise_alone(found.fit):
        return found
    # A pump that fades can lead this first start to a wrong minimum, which the daemon's fit has then clearly beaten.
    started_badly = not found or cautious.error < 0.7 * found.model.error
    if started_badly and cautious.tank and not cautious.gain_lost:
        return _search_thoroughly(_run_of_tank(data, cautious.fitted_tank, cautious.fitted_parameters), upper_tank)
    return found


def _search_thoroughly(start: FreeRun, upper_tank: Tank | None) -> CloseFit | None:
    fit = solve(start)
    if upper_tank:
        fit = _with_measured_upper_tank(fit, upper_tank)
    fit = search(fit, THOROUGH)
    # The usual size of the errors is now known, so only what lies far beyond it is treated as an outlier.
    start.problem.outlier = max(start.problem.outlier, 3 * float(np.sqrt(np.mean(fit.errors**2))))
    fit = solve(fit.problem.run(fit.x, fit.free), THOROUGH.final_steps)
    model = _summarise(fit)
    return CloseFit(fit, model) if model.tank else None


def _with_measured_upper_tank(run: FreeRun, upper_tank: Tank) -> FreeRun:
    """Fit again, with the upper tank's time constant held at the one that its own sensor shows."""
    space, x = run.problem.space, run.x.copy()
    measured = upper_tank.time_constant(upper_tank.steady_level(run.tank.steady_input(space.mean_level)))
    # The lower level gives little more than the sum of the two time constants, so the new start keeps that sum.
    lower = run.tank.time_constant(space.mean_level)
    new_lower = max(lower + space.value(x, "upper_time") - measured, 0.2 * lower)  # It must stay well above zero.
    x[space.indices(("gain", "lower_rate"))] += math.log(lower / new_lower)
    # The bounds keep the search from changing it, when that starts a trial from another tank.
    held = space.slices["upper_time"]
    x[held] = space.least[held] = space.most[held] = measured
    return solve(run.problem.run(x, [name for name in BASIC if name != "upper_time"]))


def _summarise(fit: FreeRun) -> TankModel:
    """Turn a fit into a model, which claims only as much as the fit has shown."""
    data, space = fit.problem.data, fit.problem.space
    # Spikes that were hidden among the level's large moves stand out from the errors.
    is_spike = find_spikes(fit.errors[data.exact], span=data.span)
    errors, readings = fit.errors[data.exact][~is_spike], data.low[data.exact][~is_spike]
    error, effect = float(np.sqrt(np.mean(errors**2))), _effect_of_inputs(fit)
    if not (effect > _EFFECT_FOR_RESPONSE * error and _explains_changes(errors, readings, data.sensor.jitter)):
        return TankModel.unresponsive(data.sensor, len(data.u))

    linear = linearise(data.sensor, fit.tank, data.u[:, data.wet], data.level[data.wet], longest=2.0 * len(data.level))
    noise = coloured_noise(errors, min(linear.time_constant + linear.lag, len(errors) / _CHANGE_WINDOWS))
    sensor = _with_confirmed_ends(fit, noise)._replace(
        jitter=min(data.sensor.jitter, roughness(errors)),
        spikes=data.sensor.spikes + float(is_spike.sum() * data.sensor.interval / len(data.level)),
    )
    # A slow sensor's reading is on average half of its interval old, which acts as a further delay.
    model = linear._replace(sensor=sensor, noise=noise, delay=linear.delay + (sensor.interval - 1) / 2)
    if effect < _EFFECT_FOR_TANK * error:
        return model

    gain_lost = 1 - math.exp(-space.value(fit.x, "loss"))
    penalty = SIGNIFICANT * fit.variance / len(errors) if "loss" in fit.free else 0.0
    # Water at a rim still shows the noise. A noisy sensor whose top readings are all alike is at the end of its scale.
    is_clipped = data.sensor.ceiling < np.inf and data.sensor.jitter > 2 * data.sensor.quantum
    without_rim = set(fit.free) - {"rim"}
    return model._replace(
        tank=fit.tank._replace(rim=NEVER),
        error=error,
        penalised_error=error**2 + penalty,
        overflows=fit.tank.rim < NEVER and not is_clipped,
        largest_upper_outflow=float(fit.states[UPPER_OUTFLOW].max()),
        fitted_parameters=fit.free,
        gain_lost=gain_lost,
        gain_lost_abruptly=min(gain_lost, gain_loss.share_lost_abruptly(data)),
        other_unknowns=tuple(fit.x[space.indices((*GAIN_LOSS, *FIRST_STATE))].tolist()),
        neighbours=tuple(space.to_tank(fit.x + NEIGHBOUR_DISTANCE * axis, without_rim) for axis in _error_axes(fit)),
        fade_neighbours=tuple(
            (space.to_tank(fit.x + NEIGHBOUR_DISTANCE * test.shift, without_rim), test.score)
            for test in gain_loss.tests_of_ongoing_loss(fit)
        ),
    )


def _effect_of_inputs(run: FreeRun) -> float:
    """Return the standard deviation of what the inputs' moves add to the modelled readings."""
    data = run.problem.data
    constant_inputs = np.broadcast_to(data.u.mean(axis=1, keepdims=True), data.u.shape)
    without_moves = run.problem.run(run.x, run.free, constant_inputs)
    return float(np.std((run.readings - without_moves.readings)[data.exact]))


def _explains_changes(errors: Array, readings: Array, jitter: float) -> bool:
    """Whether the model explains how the readings change. A slow model can follow a random walk, but not its steps."""
    rows_apart = len(errors) // _CHANGE_WINDOWS + _CHANGE_EXTRA_ROWS

    def variance_of_changes(values: Array) -> float:
        return float(np.mean((values[rows_apart:] - values[:-rows_apart]) ** 2) - 2 * jitter**2)

    return variance_of_changes(errors) < _MOST_UNEXPLAINED * variance_of_changes(readings)


def _with_confirmed_ends(run: FreeRun, noise: float) -> SensorProperties:
    """Return the sensor's properties, with only the floor and the ceiling that the model bears out.

    A coarse sensor also stands still on a level at rest. An end is real only if the model goes well beyond it.
    """
    data, sensor = run.problem.data, run.problem.data.sensor
    margin = 3 * max(noise, sensor.quantum)
    lowest_while_blind = run.readings[data.high == sensor.blind_below].min(initial=np.inf)
    if lowest_while_blind > sensor.blind_below - margin:
        sensor = sensor._replace(floor=None, blind_below=-np.inf)
    if run.tank.rim < NEVER:
        return sensor._replace(ceiling=min(run.tank.rim, sensor.ceiling))
    highest_while_clipped = run.readings[data.low == sensor.ceiling].max(initial=-np.inf)
    if highest_while_clipped < sensor.ceiling + margin:
        return sensor._replace(ceiling=np.inf)
    return sensor


def _error_axes(fit: FreeRun) -> Array:
    """Return the [axes, len(x)] changes of x by one standard error, along each principal axis of its uncertainty."""
    space = fit.problem.space
    # A loss of gain might be of any size if it began before the first water, so its start is taken as it was fitted.
    uncertain = space.indices(set(fit.free) - {"loss_from"})
    is_uncertain = np.isin(space.indices(fit.free), uncertain)
    precision = information(fit)[np.ix_(is_uncertain, is_uncertain)]
    scales = np.sqrt(np.diag(precision))
    eigenvalues, eigenvectors = np.linalg.eigh(precision / np.outer(scales, scales))
    axes = np.zeros((len(uncertain), len(fit.x)))
    # Rounding may make an eigenvalue negative.
    axes[:, uncertain] = (eigenvectors / np.sqrt(eigenvalues.clip(1e-14))).T / scales
    return axes
