"""What the overflow filter remembers and tells, through the real commands, on a rig of two 30 cm tanks."""

import re

import numpy as np
import pytest

from controller.faults import Code
from controller.records.state_file import load_state
from sim.settings import ScheduledFault
from tests.alerts.conftest import hook  # noqa: F401
from tests.daemon.bench import logged_codes

SIM = "[sim]\npump_gain = 0.2126\ndead_band = 1.5\nupper_height = 30.0\nlower_height = 30.0\n"


@pytest.fixture
def small(benches):
    """Makes a rig that has no data yet. Each lockstep command goes on where the last one left the water."""

    def make(extra="", sim="upper_outflow = 0.508\n"):
        bench = benches(f"{extra}[collect]\nsamples = 500\n{SIM}{sim}")
        bench.rewrite("[-1, 90]\ntrip = 75\nsetpoint = 20", "[-2, 33]\ntrip = 28\nrim = 30\nsetpoint = 24")
        bench.path.with_name("data.csv").unlink()
        return bench.plug()

    return make


def run(bench, steps):
    done = bench.wdpc("run", "--lockstep", "--steps", steps)
    assert done.returncode == 0, done.stderr
    return done


def surplus(bench):
    return load_state(bench.config).handover.surplus.get("level", 0)


def test_a_tightening_is_told_and_outlives_a_restart_and_a_failed_experiment_but_not_new_data(small, hook):  # noqa: F811
    bench = small(hook.table)
    rig = bench.device.rig
    assert bench.wdpc("collect", "--lockstep").returncode == 0
    valve = ScheduledFault(kind="valve", at=rig.time, duration=250, size=0.88)
    rig.table = rig.table.model_copy(update={"faults": [valve]})
    bench.rewrite("setpoint = 24", "setpoint = 15")
    run(bench, 250)
    assert (tightened := surplus(bench)) > 0.08
    assert hook.kinds == ["tightened"]

    bench.rewrite("setpoint = 15", "setpoint = 26")
    run(bench, 250)
    assert surplus(bench) == tightened
    assert "held-short" in hook.kinds

    bench.device.forced = 29.0
    assert bench.wdpc("collect", "--lockstep").returncode == 3
    bench.device.forced = None
    assert bench.wdpc("reset").returncode == 0
    assert Code.TIGHTENED in logged_codes(run(bench, 3).stderr)
    assert surplus(bench) == tightened

    assert bench.wdpc("collect", "--lockstep").returncode == 0
    assert Code.TIGHTENED not in logged_codes(run(bench, 3).stderr)
    assert surplus(bench) == 0
    assert (rig.plant.spilled, rig.plant.upper_spilled) == (False, False)


def test_restarts_in_the_middle_of_a_fill_do_not_spill_the_upper_tank(small):
    bench = small()
    assert bench.wdpc("collect", "--lockstep").returncode == 0
    assert bench.wdpc("run", "--lockstep", "--mode", "off", "--steps", 150).returncode == 0
    plant = bench.device.rig.plant
    assert bench.wdpc("run", "--lockstep", "--mode", "auto", "--steps", 14).returncode == 0
    assert plant.levels["upper"] > 15 > 1.3 * plant.levels["lower"]
    for steps in (12, 12, 60):
        run(bench, steps)
    assert plant.levels["lower"] > 20
    assert (plant.spilled, plant.upper_spilled) == (False, False)


def test_an_experiment_stops_soon_after_its_tank_runs_over_and_neither_check_nor_run_takes_its_rows(small):
    bench = small(sim="level_scale = 0.5\n")
    done, data = bench.wdpc("collect", "--lockstep"), bench.path.with_name("data.csv")
    assert (done.returncode, bool(re.search(r"error: .*level .* 15", done.stderr)), data.exists()) == (1, True, False)
    rows = bench.path.with_name("data.partial-1.csv").rename(data)
    levels = np.loadtxt(rows, delimiter=",", skiprows=1)[:, 1]
    assert len(levels) - np.argmax(levels > 14.9) < 60
    assert bench.writes[-1] == 0
    assert_refused(bench, "level runs over at 15", "--lockstep")


def test_neither_check_nor_run_takes_data_in_which_the_level_does_not_follow_the_pump(bench):
    data = bench.path.with_name("data.csv")
    table = np.loadtxt(data, delimiter=",", skiprows=1)
    table[:, 1] = np.random.default_rng(0).normal(20, 3, len(table))
    np.savetxt(data, table, delimiter=",", header="time,level,pump", comments="")
    assert_refused(bench, "data.csv", "--lockstep")


def test_neither_check_nor_run_takes_the_data_of_a_rehearsal_for_a_calibrated_real_rig(small):
    bench = small()
    assert bench.wdpc("collect", "--lockstep").returncode == bench.wdpc("check").returncode == 0
    bench.rewrite("rim = 30", "rim = 30\nruler = [[0, 0], [20, 20]]")
    assert_refused(bench, "rehearsal")


def assert_refused(bench, why, *flags):
    bench.writes.clear()
    check, refused = bench.wdpc("check"), bench.wdpc("run", "--steps", 5, *flags)
    assert (check.returncode, refused.returncode) == (2, 2)
    assert (why in check.stderr, why in refused.stderr) == (True, True)
    assert bench.writes == []
