"""Simulated rigs, recordings of them, and ways to run them, which the tests of several packages share."""

from dataclasses import replace
from functools import cache

import numpy as np

from controller.controllers.planner import Query
from controller.lab.rollout import rollout
from controller.loop.modes import Mode
from controller.study import tasks
from controller.study.rigs import catalogue_rig

HEIGHT = 30.0  # The height of the bench rig's tanks, in cm.
_PLANT = {"pump_gain": 0.18, "dead_band": 1.5, "upper_outflow": 0.6, "lower_height": HEIGHT, "upper_height": HEIGHT}


def bench(period=1.0, **sim):
    """Two 30 cm tanks with no limits but the sensor's range, in the units that the keys of `sim` give them."""
    config = tasks.vary(tasks.paper_rig(), rig={"sample_time": period}, sim=_PLANT | sim)
    table = config.sim
    level_range = tuple(table.level_offset + table.level_scale * cm for cm in (-1, HEIGHT + 2))
    stopped, full_power = table.pump_offset, table.pump_offset + 22 * table.pump_scale
    return tasks.vary(
        config,
        sensors={"level": {"range": level_range, "trip": None, "max": None}},
        actuators={"pump": {"range": tuple(sorted((stopped, full_power))), "safe": stopped}},
    )


def volts(seed, rows=1000):
    """A pump input with six plateaus for every 1000 rows, in random order, and a binary sequence on top."""
    random = np.random.default_rng(seed)
    plateaus = np.concatenate([random.permutation(np.linspace(4, 12.5, 6)) for _ in range(rows // 1000 + 1)])
    return np.repeat(plateaus, 167)[:rows] + 1.5 * np.repeat(random.choice([-1, 1], rows), 4)[:rows]


def record(config, inputs, seed=0):
    """Record the rig in open loop. The inputs are in volts, and the data is in the rig's own units."""
    commands = config.sim.pump_offset + config.sim.pump_scale * np.asarray(inputs, float)
    return tasks.record(tasks.vary(config, sim={"seed": seed}), commands).on(config)


@cache
def recorded(noise=0.05, seed=0, levels=(5, 10, 15), amplitude=2, **sim):
    """Return the paper's plant and the data of its experiment. Tests share the result, and with it its fit."""
    config = tasks.vary(tasks.paper_rig(noise, seed), collect={"levels": list(levels), "amplitude": amplitude}, sim=sim)
    return config, tasks.standard_data(config)


@cache
def catalogued(name):
    """Return a rig of the catalogue, and the data of the paper's experiment on it."""
    config = catalogue_rig(name)
    return config, tasks.standard_data(config)


def hold(config, data, setpoint, steps, *, level=(), pump=(), sim=(), **options):
    """Hold a setpoint, from empty tanks unless `sim` says otherwise, and assert that the run ends in automatic mode.

    `level`, `pump` and `sim` change keys of the sensor, of the actuator and of the simulator.
    """
    changed = tasks.vary(
        config,
        sensors={"level": {"setpoint": ((0, setpoint),), **dict(level)}},
        actuators={"pump": dict(pump)},
        sim={"seed": 99, **dict(sim)},
    )
    trace = rollout(changed, data, steps, **options)
    assert trace.modes[-1] is Mode.AUTO, trace.rows[-1].reason
    return trace


def resting_query(planner, u, y, reference):
    """Return the query of a rig that has rested at command `u` and level `y`."""
    past, horizon = planner.past, planner.horizon
    windows = np.full((past, 1), float(u)), np.full((past + 1, 1), float(y))
    return Query(*windows, np.full((horizon + 1, 1), float(reference)), None, True)


def with_gaps(data, rows):
    """Return a copy of the data in which these rows are missing."""
    u, y = data.u.copy(), data.y.copy()
    u[rows] = y[rows] = np.nan
    return replace(data, u=u, y=y)
