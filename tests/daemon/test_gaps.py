"""A sensor that falls to zero during a stall or a restart is not believed, and a sound one is."""

import math
import signal
import time
from dataclasses import replace

import pytest

from controller.faults import Code
from controller.records.history import open_history
from controller.records.state_file import load_state, save_state
from tests.support import wait_for

CRAWL = 1e-4  # At this speed, a run's second cycle is hours away.


def holding(bench, *flags):
    daemon = bench.pumping(*flags)
    bench.wait(lambda status: status["cycle"] > 40 and abs(status["sensors"]["level"] - 20) < 0.3)
    return daemon


def since(bench):
    with open_history(bench.config.state_dir) as history:
        return next(history.rows(history.run())).inputs.since


def test_a_sensor_that_falls_to_zero_during_a_stall_trips_the_rig(bench):
    daemon = holding(bench)
    daemon.send_signal(signal.SIGSTOP)
    time.sleep(0.1)  # At the bench's pace this is five samples.
    bench.device.forced, bench.device.peak = 0.0, 0.0
    daemon.send_signal(signal.SIGCONT)
    status = bench.wait(lambda status: status["mode"] == "tripped")
    assert status["counts"]["missed_cycles"] >= 3
    # On a busy computer the stall is longer, and the tank may have had time to drain.
    assert bench.device.peak < (21 if status["counts"]["missed_cycles"] < 10 else 27)
    daemon.terminate()
    assert daemon.wait(60) == 3
    assert bench.wdpc("replay").returncode == 0


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
def test_a_restart(bench, ending):
    daemon = holding(bench, "--lockstep")
    wait_for(lambda: (saved := load_state(bench.config).handover) and saved.levels["level"][0] > 15, "a periodic save")
    daemon.send_signal(ending)
    daemon.wait(60)
    saved = load_state(bench.config)
    assert (saved.handover.commands["pump"][0] == 0) is (ending == signal.SIGTERM)

    def restart_one_second_later():
        """The rig's clock runs so slowly that the time which the daemon takes to start does not count."""
        save_state(bench.config, replace(saved, handover=replace(saved.handover, clock=time.time() - 1 / CRAWL)))
        daemon = bench.daemon("--speed", CRAWL)
        status = bench.wait(lambda status: status["cycle"])
        daemon.terminate()
        daemon.wait(60)
        assert since(bench) == pytest.approx(1, abs=0.1)
        return status

    assert restart_one_second_later()["rejected"] == {}
    bench.device.forced = 0.0
    status = restart_one_second_later()
    assert (status["codes"]["rejected"], status["actuators"]) == ({"level": Code.JUMP}, {"pump": 0})
    assert bench.wdpc("replay").returncode == 0


def test_a_stop_in_real_time_saves_when_the_pump_stopped(bench):
    began = time.time()
    daemon = bench.daemon("--speed", CRAWL)
    assert bench.wait(lambda status: status["cycle"])["actuators"]["pump"] > 0
    daemon.terminate()
    assert daemon.wait(60) == 0
    handover = load_state(bench.config).handover
    assert handover.commands["pump"][0] == 0
    assert began < handover.clock < time.time()


def test_without_a_clock_the_level_still_hardly_rises(bench):
    assert bench.wdpc("run", "--lockstep", "--steps", 60).returncode == 0
    assert load_state(bench.config).handover.clock is None
    bench.device.forced, bench.device.peak = 0.0, 0.0
    assert bench.wdpc("run", "--lockstep", "--steps", 150).returncode == 3
    assert (since(bench), bench.device.peak < 27) == (None, True)
    assert bench.wdpc("replay").returncode == 0


@pytest.mark.parametrize("clock", [4e9, math.nan])
def test_a_clock_that_was_put_back_counts_as_none(bench, clock):
    assert bench.wdpc("run", "--lockstep", "--steps", 2).returncode == 0
    saved = load_state(bench.config)
    save_state(bench.config, replace(saved, handover=replace(saved.handover, clock=clock)))
    assert bench.wdpc("run", "--steps", 1, "--speed", 1).returncode == 0
    assert since(bench) is None
