"""The default preset on data as labs have it, which no experiment was designed for. A benchmark tries more kinds."""

import numpy as np
import pytest

from controller.lab.rollout import rollout
from controller.loop.modes import Mode
from controller.report.scores import cost, travel
from controller.study import tasks
from controller.study.rigs import collected_on_paper_plant, small_rig, with_fresh_noise

SEED = 300
TOUR = tuple(
    zip((0, 60, 90, 160, 200, 280, 350, 400, 430, 480), np.repeat([5, 13, 20, 10, 4], 2).tolist(), strict=True)
)


def smooth_input(random):
    phases = np.outer(np.arange(1000), random.uniform(0.005, 0.2, 30)) + random.uniform(0, 2 * np.pi, 30)
    return (8 + 0.5 * np.sin(phases).sum(axis=1)).clip(0.5).round(3)


def eight_steps(random):
    return np.repeat(random.permutation(np.linspace(5, 11, 8)), 125)


def four_steps(random):
    return np.repeat(random.permutation(np.linspace(5, 11, 4)), 250)


@pytest.mark.sweep(2)
@pytest.mark.parametrize("make_input", [smooth_input, eight_steps, four_steps])
def test_the_default_preset_does_no_worse_than_the_pid_preset(make_input):
    config = small_rig(pump_gain=0.2126, start_input=7.0, seed=SEED)
    data = tasks.record(config, make_input(np.random.default_rng(SEED))).on(config)
    # A pump at 6.04 V holds the tour's first level of 5 cm.
    config = tasks.vary(with_fresh_noise(config), sensors={"level": {"setpoint": TOUR}}, sim={"start_input": 6.04})
    default = rollout(config, data, 480, steady=True)
    pid = rollout(tasks.vary(config, controller={"preset": "pid"}), data, 480, steady=True)
    assert set(default.modes) == {Mode.AUTO}
    assert cost(default.errors) < cost(pid.errors)
    assert travel(default.u) < 1.5 * travel(pid.u)


def test_the_pump_is_calm_on_the_data_of_collect():
    assert travel(tasks.tour(*collected_on_paper_plant(SEED)).u) < 400
