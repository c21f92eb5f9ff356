"""Data that several tests share, and runs on the paper's plant."""

from dataclasses import replace
from functools import cache

import numpy as np

from controller.controllers.planner import Query
from controller.lab.rollout import rollout
from controller.loop.modes import Mode
from controller.study import tasks
from controller.study.rigs import catalogue_rig


@cache
def recorded(noise=0.05, seed=0, levels=(5, 10, 15), amplitude=2, **sim):
    config = tasks.vary(tasks.paper_rig(noise, seed), collect={"levels": list(levels), "amplitude": amplitude}, sim=sim)
    return config, tasks.standard_data(config)


@cache
def catalogued(name):
    config = catalogue_rig(name)
    return config, tasks.standard_data(config)


def hold(config, data, setpoint, steps, *, level=(), pump=(), sim=(), **options):
    """From empty tanks, unless `sim` says otherwise. The run must end under the plan."""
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
    past, horizon = planner.past, planner.horizon
    windows = np.full((past, 1), float(u)), np.full((past + 1, 1), float(y))
    return Query(*windows, np.full((horizon + 1, 1), float(reference)), None, True)


def with_gaps(data, rows):
    u, y = data.u.copy(), data.y.copy()
    u[rows] = y[rows] = np.nan
    return replace(data, u=u, y=y)
