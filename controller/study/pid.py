"""The studies' rival: the `pid` preset's controller, tuned on the very run that judges it."""

import math

import numpy as np

from controller.arrays import Array
from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.lab.rollout import rollout
from controller.loop.pid_planner import PidGains, PidPlanner, survey

_PACES = (0.4, 1.0, 2.5)  # saturation and noise give the cost several valleys, so it starts bold, middling or timid
_PROBE = 0.1  # of each gain's logarithm: wide enough to step over the ripples that noise puts in the cost
_REACH = 4.0  # how far a logarithm may move from its start, which bounds the preview
_ITERATIONS, _SETTLED = 10, 0.01  # the search ends after these, or when one gains less than this share


def tune_pid(config: Config, data: Dataset, steps: int) -> PidGains:
    """The gains with the least squared error over `config`'s own setpoint and `[sim]`, by Gauss-Newton steps."""
    from scipy.optimize import least_squares

    _, slow, late = survey(config, data)
    runs: dict[bytes, Array] = {}

    def errors(logs: Array) -> Array:
        if (key := logs.tobytes()) not in runs:
            pid = PidPlanner(config, data, PidGains(*np.exp(logs).tolist()))
            runs[key] = rollout(config, data, steps, planner=pid).errors.ravel() / config.sim.level_scale
        return runs[key]

    def slopes(logs: Array) -> Array:
        return np.column_stack([errors(logs + probe) - errors(logs) for probe in _PROBE * np.eye(len(logs))]) / _PROBE

    starts = [np.log([slow / (pace * late), slow, late / 2, late / 2]) for pace in _PACES]
    start = min(starts, key=lambda logs: math.hypot(*errors(logs)))
    bounds = start - _REACH, start + _REACH
    found = least_squares(errors, start, slopes, bounds, ftol=_SETTLED, max_nfev=_ITERATIONS)
    return PidGains(*np.exp(found.x).tolist())
