"""The computer is kept awake, and a suspend that happens all the same is a stall."""

import os
import time

import pytest

from controller.faults import Code
from tests.daemon.bench import logged_codes
from tests.support import need_program, wait_for


def suspend_when(flag, seconds):
    """Run in the daemon. Once the file exists, its clocks stand as the kernel leaves them after a suspend."""
    real = time.clock_gettime
    time.clock_gettime = lambda clock: real(clock) + seconds * (clock == time.CLOCK_BOOTTIME and os.path.exists(flag))


def test_a_suspend_is_missed_cycles_and_does_not_wait_for_the_rest_of_a_long_cycle(bench, tmp_path):
    flag = tmp_path / "suspended"
    first = f"from tests.daemon.test_suspend import suspend_when; suspend_when({str(flag)!r}, 6000)"
    daemon = bench.daemon("--speed", 0.001, first=first)
    bench.wait(lambda status: status["cycle"])
    flag.touch()
    assert bench.wait(lambda status: status["cycle"] == 2)["counts"]["missed_cycles"] == 5
    daemon.terminate()
    assert daemon.wait(60) == 0
    assert {Code.SUSPENDED, Code.MISSED_CYCLES} <= set(logged_codes(daemon.output()))
    assert "6000 s" in bench.events("awake")[-1].text
    assert bench.wdpc("replay").returncode == 0


@pytest.fixture
def with_bus(tmp_path, start):
    """The environment of a computer whose system bus is the test's own, with no logind on it."""
    address = f"unix:path={tmp_path}/bus"
    start("--session", "--nofork", f"--address={address}", program=[need_program("dbus-daemon")])
    wait_for((tmp_path / "bus").exists, "the bus")
    return os.environ | {"DBUS_SYSTEM_BUS_ADDRESS": address}


@pytest.mark.parametrize("ending", ["terminate", "kill"])
def test_the_lock_is_held_for_as_long_as_the_daemon_lives(bench, tmp_path, with_bus, ending):
    lock, program = tmp_path / "lock", tmp_path / "systemd-inhibit"
    program.write_text(f'#!/bin/sh\necho "$1" > {lock}\nshift 3\n"$@"\nrm {lock}\n')
    program.chmod(0o755)
    daemon = bench.pumping(env=with_bus | {"PATH": f"{tmp_path}:{os.environ['PATH']}"})
    assert wait_for(lambda: lock.exists() and lock.read_text()) == "--what=sleep:idle:handle-lid-switch\n"
    getattr(daemon, ending)()
    wait_for(lambda: not lock.exists(), "the lock to go")


def test_a_refused_lock_is_told_and_control_goes_on(bench, with_bus):
    need_program("systemd-inhibit")
    bench.pumping(env=with_bus)
    (event,) = wait_for(lambda: bench.events("awake"), "the warning")
    assert "Failed to inhibit" in event.text
