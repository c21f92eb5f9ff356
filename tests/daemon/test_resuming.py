"""After an unclean end the schedule goes on from where it would be, and after a clean one it starts again."""

import re
import time
from dataclasses import replace

import pytest

from controller.loop.state import Bookmark
from controller.records.state_file import load_state, save_state
from tests.support import wait_for


@pytest.fixture
def draining(bench):
    """Its schedule fills the tank to 20 cm, and from 100 s on lowers it by 1 cm in 10,000 s from 10 cm."""
    schedule = "setpoint = [[0, 20], [99, 20], [100, 10], [50100, 5]]"
    bench.rewrite("setpoint = 20", schedule)
    return bench


def references(bench):
    return [float(row["level_ref"]) for row in bench.rows()]


def leave_bookmark(bench, seconds, clock):
    bench.config.state_dir.mkdir(exist_ok=True)
    save_state(bench.config, replace(load_state(bench.config), bookmark=Bookmark(seconds, clock)))


def test_a_killed_daemon_does_not_refill_the_tank_that_it_drained(draining):
    daemon = draining.daemon()
    wait_for(lambda: (mark := load_state(draining.config).bookmark) and mark.seconds > 100, "the schedule's fall")
    daemon.kill()
    daemon.wait()
    assert draining.wdpc("safe").returncode == 0
    assert draining.wdpc("run", "--speed", 50, "--steps", 40).returncode == 0
    assert 5 < min(references(draining)) <= max(references(draining)) < 10
    assert float(draining.rows()[0]["time"]) == 0
    assert re.search(r"schedule .*\d s", draining.events("start")[-1].text)
    assert draining.wdpc("replay").returncode == 0

    assert draining.wdpc("run", "--lockstep", "--steps", 2).returncode == 0
    assert references(draining) == [20, 20]


def test_the_time_without_a_daemon_counts(draining):
    leave_bookmark(draining, 100, time.time() - 5000)
    assert draining.wdpc("run", "--speed", 2, "--steps", 1).returncode == 0
    assert references(draining) == [pytest.approx(9, abs=0.05)]


def test_a_clock_that_was_put_back_leaves_the_place_as_it_was(draining):
    leave_bookmark(draining, 20100, time.time() + 1e6)
    assert draining.wdpc("run", "--speed", 2, "--steps", 1).returncode == 0
    assert references(draining) == [8]


def test_a_new_schedule_begins_at_its_start(draining):
    leave_bookmark(draining, 20100, None)
    draining.rewrite("[[0, 20]", "[[0, 18]")
    assert draining.wdpc("run", "--lockstep", "--steps", 1).returncode == 0
    assert references(draining) == [18]


def test_a_failed_start_keeps_the_place(draining):
    leave_bookmark(draining, 20100, None)
    draining.unplug()
    daemon = draining.daemon()
    draining.wait(lambda status: status["activity"] == "waiting")
    daemon.kill()
    daemon.wait()
    assert draining.plug().wdpc("run", "--lockstep", "--steps", 1).returncode == 0
    assert references(draining) == [8]
