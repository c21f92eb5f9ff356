"""The fit's free run and its Jacobian, checked against `Tank.step` and against finite differences of whole runs."""

import numpy as np
import pytest

from controller.tank import Tank
from controller.tank.parameters import GAIN_LOSS
from tests.tank.recordings import fit_problem, levels, recorded

EVERY_PART = Tank(
    gains=(0.21,),
    dead_bands=(1.55,),
    direct=(0.0,),
    outflow=0.5,
    bottom=0.1,
    storage=2.5,
    pump_lag=1.2,
    sensor_lag=0.8,
    flare=0.01,
    spill=1.8,
    spill_share=0.5,
    rim=16.0,
    delay=2.3,
    prime=6.5,
    air_leak=1.3,
    curve=0.9,
    fade=0.1,
    warming=300.0,
)


def test_the_free_run_gives_the_same_levels_as_stepping_the_tank():
    u, y = recorded()
    problem = fit_problem(u, y)
    run = problem.run(problem.space.to_vector(EVERY_PART), problem.space.slices)
    assert run.tank[3:] == pytest.approx(EVERY_PART[3:])
    _, stepped = levels(EVERY_PART, u)
    assert run.readings[5:] == pytest.approx(stepped[5:], abs=1e-3)
    assert run.readings[50:] == pytest.approx(stepped[50:], abs=1e-9)


@pytest.mark.parametrize(("level_curve", "loss"), [(0.0, 0.0), (0.2, 0.0), (0.0, 0.3)])
def test_the_jacobian_matches_whole_runs_with_one_unknown_changed(level_curve, loss):
    u, y = (values.copy() for values in recorded())
    u[300:310] = y[300:310] = np.nan
    problem = fit_problem(u[100:], y[100:])
    space = problem.space
    x = space.to_vector(EVERY_PART)
    x[space.indices(["level_curve", *GAIN_LOSS])] = level_curve, loss, 100.5, 350.5
    run = problem.run(x, space.slices)
    for column, index in zip(run.jacobian.T, space.indices(run.free), strict=True):
        changed = problem.run(x + 1e-7 * (np.arange(len(x)) == index), run.free)
        assert column == pytest.approx((changed.readings - run.readings) / 1e-7, rel=1e-2, abs=1e-2)
