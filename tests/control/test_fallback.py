import numpy as np
import pytest

from benchmarks.control import RIG_NAMES, catalogue_rig
from controller.lab.rollout import simulated_rig
from controller.loop.fallback import Fallback
from controller.study.tasks import standard_data, vary
from tests.control.rigs import recorded


def run_alone(config, setpoint, steps):
    """The true levels of every sensor, from empty tanks."""
    fallback, rig = Fallback(config, standard_data(config)), simulated_rig(config)
    low, high = np.array([actuator.range for actuator in config.actuators.values()]).T
    u, before, levels = low, np.zeros(len(setpoint)), []
    for _ in range(steps):
        readings = rig.read()
        now = np.array([readings[name] for name in config.controlled])
        u, before = np.clip(fallback.command(u, before, now, setpoint), low, high), now
        rig.write(dict(zip(config.actuators, u.tolist(), strict=True)))
        rig.advance(config.rig.sample_time)
        levels.append([rig.true_level(name) for name in config.sensors])
    return np.array(levels)


@pytest.mark.parametrize("name", RIG_NAMES)
def test_it_fills_and_holds_every_catalogue_rig_alone(name):
    config = catalogue_rig(name)
    setpoint = np.array([config.sensors[sensor].setpoint[3][1] for sensor in config.controlled])
    shares = run_alone(config, setpoint, 3000 if name == "slow" else 600)[:, : len(setpoint)] / setpoint
    assert shares.max() < 1.05
    assert np.abs(shares[-50:] - 1).max() < 0.02


def test_it_keeps_to_the_limits_of_both_tanks():
    bench = catalogue_rig("bench-30cm")
    assert run_alone(vary(bench, sensors={"level": {"max": 12}}), np.array([20.0]), 400)[:, 0].max() < 12.24
    assert run_alone(vary(bench, sensors={"upper": {"max": 5}}), np.array([22.0]), 400)[:, 1].max() < 5.5


def test_it_takes_over_without_a_bump_and_ignores_a_missing_reading():
    command, nine, level = Fallback(*recorded()).command, np.array([9.0]), np.array([20.0])
    assert command(nine, level, level, level) == 9
    assert 9 < command(nine, level, level, level + 10) < 9.5
    assert command(nine, level, np.array([np.nan]), level) == 9
