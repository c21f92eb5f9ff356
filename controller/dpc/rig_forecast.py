"""How well one recording predicts another, by the rig preset's predictor."""

from dataclasses import replace

import numpy as np

from controller.arrays import Array
from controller.dpc.hankel import hankel
from controller.dpc.rig_predictor import Predictor
from controller.dpc.rig_settings import Nearness, Pace, Weighting, make_pace

_PAST = 8
_DEADLINE = 0.02  # seconds: thins long training data to a few thousand columns
_MOST_TRIALS = 1000
_CLIPPED = 0.01  # the share of readings at an extreme value, beyond which the sensor clips there
# With no setpoint, the inputs are the surest sign of where the level is going.
_OPEN_LOOP = Nearness(past_inputs=8, inputs_ahead=8, neighbours=1, moves=0, excitation=0)


def forecast_errors(
    u_train: Array, y_train: Array, u_test: Array, y_test: Array, *, horizon: int, weighted: bool
) -> Array:
    """The root-mean-square error [horizon, outputs] at 1, 2, … steps ahead. Raises DataError for unusable data."""
    pace = replace(make_pace(_PAST, horizon), ahead=(1,) * horizon)
    weighting = Weighting() if weighted else Weighting(lambda_w=0)
    misses = forecast_misses((u_train, y_train), (u_test, y_test), pace, weighting, _OPEN_LOOP, _MOST_TRIALS)
    return np.asarray(np.sqrt(np.mean(misses**2, axis=0)))


def forecast_misses(
    train: tuple[Array, Array],
    test: tuple[Array, Array],
    pace: Pace,
    weighting: Weighting,
    nearness: Nearness,
    trials: int,
) -> Array:
    """Predicted less recorded, as [trial, block ahead, output], at up to `trials` places spread evenly in time.

    A forecast knows the past window and the inputs ahead, and nothing of the outputs that it is judged on. In control
    the weights look at the setpoint; here they look at a first forecast, made with uniform weights.
    """
    past, horizon = pace.past, pace.horizon
    predictor = Predictor(*train, pace, weighting, range(train[1].shape[1]), _DEADLINE, nearness=nearness)
    rows = hankel(*test, past, horizon, lead=1, most=20 * trials).rows
    rows = rows[np.unique(np.linspace(0, len(rows) - 1, trials).astype(int))]
    u, y = predictor.u_units.remove(test[0]), predictor.y_units.remove(test[1])
    ends = predictor.y_units.remove(_sensor_ends(train[1]))
    uniform = predictor.fit(np.full(len(predictor.rows), 1 / len(predictor.rows)))
    misses = []
    for row in rows:
        u_past, y_past, u_ahead = u[row - past : row], y[row - past + 1 : row + 1], u[row : row + horizon]
        planned = predictor.ahead.dot(u_ahead)
        causes = [np.concatenate([history, planned], axis=None) for history in predictor.histories(u_past, y_past)]
        forecast = _apply(uniform, causes, ends)
        if weighting.lambda_w > 0 or weighting.keep is not None:
            ahead = [np.repeat(forecast, pace.ahead, axis=0), *([u_ahead] if nearness.inputs_ahead else [])]
            forecast = _apply(predictor.fit(predictor.shares(u_past, y_past, *ahead)), causes, ends)
        misses.append(forecast - predictor.ahead.dot(y[row + 1 : row + horizon + 1]))
    return np.asarray(np.array(misses) * predictor.y_units.spread)


def _apply(fits: list[tuple[Array, Array]], causes: list[Array], ends: Array) -> Array:
    forecast = np.array([future.dot(own) for (future, _), own in zip(fits, causes, strict=True)]).T
    return np.asarray(np.minimum(np.maximum(forecast, ends[0]), ends[1]))


def _sensor_ends(y: Array) -> Array:
    """[lowest and highest, output]: the values at which the readings pile up, and infinite where they do not."""
    ends = np.array([[-np.inf], [np.inf]]).repeat(y.shape[1], axis=1)
    for i, readings in enumerate(y.T):
        values, counts = np.unique(readings[np.isfinite(readings)], return_counts=True)
        # A coarse sensor repeats every value; a clipped one repeats its end far more than the value beside it.
        for end, beside in ((0, 1), (-1, -2)):
            if counts[end] > max(_CLIPPED * counts.sum(), 4 * counts[beside]):
                ends[end, i] = values[end]
    return ends
