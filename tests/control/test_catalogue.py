import numpy as np
import pytest

from benchmarks.control import RIG_NAMES, afresh, catalogue_rig, schedule, tour_error, whole_error
from controller.lab.rollout import rollout
from controller.loop.modes import Mode
from controller.study import tasks
from controller.study.pid import PidGains, PidPlanner, tune_pid
from tests.control.rigs import catalogued, recorded

# As `python -m benchmarks.control` tunes them, which takes minutes.
PIDS = {
    "bench-30cm": PidGains(27.7, 13.2, 1.24, 0.583),
    "coarse-sensor": PidGains(26.3, 25.8, 2.67, 1.53),
    "conical": PidGains(17.8, 14.6, 1.37, 0.837),
    "dead-band": PidGains(29, 27, 2.71, 1.48),
    "delay": PidGains(3.73, 20.7, 7.1, 6.62),
    "other-units": PidGains(32.9, 22, 3.79, 1.5),
    "quadruple-tank": PidGains(18, 11.4, 0.0518, 2.18),
    "slow": PidGains(50.9, 259, 14.3, 7.88),
    "spilling": PidGains(25.4, 23.6, 1.83, 1.41),
}


@pytest.mark.parametrize("name", RIG_NAMES)
def test_the_defaults_beat_a_tuned_pid_from_empty_tanks(name):
    config = afresh(catalogue_rig(name))
    data, steps = catalogued(name)[1], schedule(config)[0]
    assert (data.y.max(axis=0) < [sensor.max for sensor in config.sensors.values()]).all()
    ours, pid = (rollout(config, data, steps, planner=p) for p in (None, PidPlanner(config, data, PIDS[name])))
    assert set(ours.modes) == set(pid.modes) == {Mode.WARMUP, Mode.AUTO}
    assert tour_error(config, ours) < 0.7 * tour_error(config, pid)
    assert whole_error(config, ours) < whole_error(config, pid)


def test_a_quadruple_tank_that_answers_the_wrong_way_stays_under_control():
    level = {"setpoint": ((0, 12),)}
    config = tasks.vary(
        catalogue_rig("quadruple-tank"),
        sim={"splits": [0.43, 0.34], "start_input": 3.0},
        sensors={"level1": level, "level2": level},
    )
    assert np.abs(rollout(config, tasks.standard_data(config), 500, steady=True).errors[-100:]).max() < 1


def test_the_pid_tuner_finds_a_worthy_baseline():
    config, data = recorded()
    gains = tune_pid(tasks.at_rest(config, tasks.TOUR), data, tasks.TOUR_SECONDS)
    assert tasks.tour(config, data, PidPlanner(config, data, gains)).cost < 39
