"""Refuses data from which the predictor has not learnt how the rig responds."""

import numpy as np

from controller.dpc.errors import DataError
from controller.dpc.rig.blocking import PAST
from controller.dpc.rig.predictor import Names, Predictor
from controller.dpc.rig.settings import RigSettings
from controller.tank import LinearResponse

_LEAST_SIGNAL = 1.3  # A level whose spread is less than this many times its noise shows no response.
_AGREEMENT = 0.15  # The predictor must show at least this share of the fitted model's step response.


def agreement(predictor: Predictor, response: LinearResponse, output: int) -> float:
    """The predictor's step response over the fit's. Two models of sound data give about 1."""
    blocking = predictor.blocking
    arrived = response.share_arrived(max(blocking.horizon - blocking.ahead[-1] / 2 - blocking.delay, 1))[output]
    expected = arrived * response.gain[output] * predictor.u_units.spread / predictor.y_units.spread[output]
    return float(predictor.step_response()[output] @ expected / (expected @ expected))


def check_response(predictor: Predictor, response: LinearResponse, settings: RigSettings, names: Names) -> None:
    inputs, outputs = names
    blocking = predictor.blocking
    for i in settings.controlled:
        if predictor.y_units.spread[i] < _LEAST_SIGNAL * response.noise[i]:
            raise DataError(
                f"{outputs[i]} moves no more than its noise, so the data shows no response. "
                "Check the pump and the sensor, and record again with a larger amplitude."
            )
        # Under feedback and a still setpoint the pump follows the level, and a fit learns the controller for the rig.
        # Windows that the user has cut short explain a poor predictor by themselves.
        short = min(blocking.past, blocking.horizon) < PAST + response.dead_time[i]
        excused = short and (settings.past or settings.horizon)
        if not response.gain[i].any() or (agreement(predictor, response, i) < _AGREEMENT and not excused):
            raise DataError(
                f"it does not show how {outputs[i]} responds to {' or '.join(inputs)}, as happens with the wrong "
                "columns or a run at one setpoint. Record with `wdpc collect`, or while the setpoint moves up and down."
            )
    if settings.horizon and settings.horizon <= (delay := float(np.max(response.delay[settings.controlled]))):
        raise ValueError(
            f"horizon = {settings.horizon} ends before the rig responds, which takes about {delay + 1:.0f} samples; "
            "lengthen it, or leave it out"
        )
