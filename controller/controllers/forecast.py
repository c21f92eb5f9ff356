"""Measures how well one recording predicts another with the rig preset's predictor. `wdpc check` reports the result."""

from dataclasses import replace

import numpy as np

from controller.arrays import Array, Indices
from controller.dpc.hankel import hankel
from controller.dpc.rig.predictor import DistanceMetric, Predictor, Weighting
from controller.dpc.rig.windows import Windows
from controller.tank.sensor_properties import clipped_ends

# The past window has this many samples. That is enough for two lags, and short recordings still serve.
_PAST = 8
# This deadline, in seconds, thins long training data to a few thousand columns.
_DEADLINE = 0.02
# At most this many windows are forecast, which gives the error to two digits.
_MOST_TRIALS = 1000
# Long test data is first thinned to this many windows, and the trials are spread evenly over those.
_MOST_CANDIDATES = 20 * _MOST_TRIALS
# Without a setpoint, the inputs are the surest sign of where the level is going.
_OPEN_LOOP_METRIC = DistanceMetric(past_inputs=8, inputs_ahead=8, neighbours=1)


def forecast_errors(
    u_train: Array, y_train: Array, u_test: Array, y_test: Array, *, horizon: int, weighted: bool
) -> Array:
    """Forecast windows of the test data from the training data. Raises DataError if either cannot serve.

    A forecast knows the past window and the inputs ahead, but none of the outputs that it is judged on. In control, the
    weights look at the setpoint. Here they look at a first forecast, which is made with uniform weights.

    Args:
        u_train: (samples, inputs). The inputs to predict from. A row with NaN is a gap.
        y_train: (samples, outputs). The outputs to predict from.
        u_test: (other samples, inputs). The inputs of the windows to forecast.
        y_test: (other samples, outputs). Their outputs.
        horizon: How many samples ahead to forecast.
        weighted: Whether similar columns count more, as in weight-DPC, or all count the same, as in DeePC.

    Returns:
        (horizon, outputs). The root-mean-square error at 1, 2, … samples ahead.
    """
    windows = replace(Windows.of(_PAST, horizon), ahead=(1,) * horizon)
    weighting = Weighting() if weighted else Weighting(lambda_w=0)
    all_outputs = range(y_train.shape[1])
    predictor = Predictor(u_train, y_train, windows, weighting, all_outputs, _DEADLINE, metric=_OPEN_LOOP_METRIC)
    candidates = hankel(u_test, y_test, _PAST, horizon, lead=1, most=_MOST_CANDIDATES).rows
    u, y = predictor.u_scaling.standardise(u_test), predictor.y_scaling.standardise(y_test)
    # A sensor that clips can never read beyond its ends, so neither may a forecast.
    low, high = predictor.y_scaling.standardise(np.array([clipped_ends(column) for column in y_train.T]).T)

    uniform_models, errors = predictor.fit(), []
    for row in spread_evenly(candidates, _MOST_TRIALS):
        u_past, y_past, u_ahead = u[row - _PAST : row], y[row - _PAST + 1 : row + 1], u[row : row + horizon]
        forecast = predictor.predict(uniform_models, u_past, y_past, u_ahead).clip(low, high)
        if weighted:
            models = predictor.fit(predictor.weights(u_past, y_past, forecast, u_ahead))
            forecast = predictor.predict(models, u_past, y_past, u_ahead).clip(low, high)
        errors.append(forecast - y[row + 1 : row + horizon + 1])
    return np.asarray(np.sqrt(np.mean(np.square(errors), axis=0)) * predictor.y_scaling.spread)


def spread_evenly(rows: Indices, most: int) -> Indices:
    """Return at most `most` of the rows, evenly spaced from the first to the last."""
    return rows.take(np.unique(np.linspace(0, len(rows) - 1, most).astype(int)))
