"""Recordings of a 30 cm bench, each made once."""

from functools import cache

import numpy as np

from controller.tank import identify_sensor
from controller.tank.fit_data import prepare
from controller.tank.free_run import FitProblem
from tests.rigs import bench, record


def experiment(rows=600, levels=(6, 9, 12)):
    """A slow ramp on the empty tank, and then three plateaus with a binary sequence on top."""
    time = np.arange(rows)
    base = np.interp(time, [0, 60, *(rows * np.array([0.35, 0.4, 0.65, 0.7]))], [0, *np.repeat(levels, 2)[:-1]])
    return base + (time >= 60) * 1.5 * np.repeat(np.random.default_rng(1).choice([-1, 1], rows), 3)[:rows]


@cache
def recorded(levels=(6, 9, 12), **sim):
    """Return the inputs and the readings of that experiment, on tanks that are too high to run over."""
    data = record(bench(**{"upper_height": 200.0, "lower_height": 200.0} | sim), experiment(levels=levels))
    return data.u[:, 0], data.y[:, 0]


@cache
def fitted(**sim):
    return identify_sensor(*recorded(**sim))


def fit_problem(u, y):
    return FitProblem(prepare(u[:, None], y, zero=0.0, dead_zone=-np.inf, most_rows=len(y)), signs=np.ones(1))


def levels(tank, inputs, state=None):
    """Step a tank through the inputs, from empty by default, and return its true and its sensed levels."""
    state, found = state or tank.steady_state([tank.dead_bands[0]]), []
    for value in np.asarray(inputs, dtype=float).tolist():
        found.append((state.level, state.sensed_level))
        state = tank.step(state, [value])
    return np.array(found).T
