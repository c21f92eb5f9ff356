import numpy as np
import pytest

from controller.tank import Tank
from controller.tank.closest import CurvedSensor
from controller.tank.free_run import FreeRun
from controller.tank.parameters import Parameters
from controller.tank.record import prepare
from tests.tank.recordings import levels, recorded

EVERY_PART = Tank(
    (0.21,), (1.55,), (0.0,), 0.5, 0.1, 2.5, 1.2, 0.8, 0.01, 1.8, 0.5, 16.0, 2.3, 6.5, 1.3, 0.9, 0.1, 300.0
)  # fmt: skip


def problem(kind, u, y):
    record = prepare(u[:, None], y, 0.0, -np.inf, 8000)
    parameters = Parameters(record)
    return kind(record, parameters, np.ones(1)), parameters.vector(EVERY_PART), tuple(parameters.at)


def test_the_fit_runs_the_very_model_that_steps_a_sample_at_a_time():
    u, y = recorded()
    runner, x, free = problem(FreeRun, u, y)
    run = runner.run(x, free)
    assert run.tank[3:] == pytest.approx(EVERY_PART[3:])
    assert run.readings[5:] == pytest.approx(levels(EVERY_PART, u)[1][5:], abs=1e-3)
    assert run.readings[50:] == pytest.approx(levels(EVERY_PART, u)[1][50:], abs=1e-9)


@pytest.mark.parametrize("kind", [FreeRun, CurvedSensor])
def test_the_jacobian_is_that_of_whole_runs_with_one_parameter_nudged(kind):
    u, y = (values.copy() for values in recorded())
    u[300:310] = y[300:310] = np.nan
    runner, x, free = problem(kind, u[100:], y[100:])
    x[runner.parameters.at["level_curve"]] = 0.2
    run = runner.run(x, free)
    for column, index in zip(runner.jacobian(run).T, runner.parameters.indices(free), strict=True):
        nudged = runner.run(x + 1e-7 * (np.arange(len(x)) == index), free)
        assert column == pytest.approx((nudged.readings - run.readings) / 1e-7, rel=1e-2, abs=1e-2)
