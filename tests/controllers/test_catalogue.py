"""The default preset on the catalogue's rigs."""

import subprocess
import sys

import numpy as np
import pytest

from controller.lab.rollout import rollout
from controller.study import tasks
from controller.study.rigs import RIG_NAMES, catalogue_rig
from tests.rigs import catalogued
from tests.support import ROOT


@pytest.mark.sweep(1)
@pytest.mark.parametrize("name", ["bench-30cm", "coarse-sensor", "slow updates"])
def test_the_defaults_beat_a_tuned_pid_from_empty_tanks(name):
    """The benchmark fails if the PID controller wins. These rigs have the narrowest margins over it."""
    command = [sys.executable, "-m", "benchmarks.control", name, "--seeds", "1"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    assert f"| {name} |" in done.stdout


@pytest.mark.parametrize("name", RIG_NAMES)
def test_a_catalogue_rigs_experiment_stays_below_its_max(name):
    config, data = catalogued(name)
    assert (data.y.max(axis=0) < [sensor.max for sensor in config.sensors.values()]).all()


def test_a_quadruple_tank_that_answers_the_wrong_way_stays_under_control():
    level = {"setpoint": ((0, 12),)}
    config = tasks.vary(
        catalogue_rig("quadruple-tank"),
        sim={"splits": [0.43, 0.34], "start_input": 3.0},
        sensors={"level1": level, "level2": level},
    )
    assert np.abs(rollout(config, tasks.standard_data(config), 500, steady=True).errors[-100:]).max() < 1
