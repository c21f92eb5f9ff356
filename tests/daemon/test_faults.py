"""Faults of the rig and of the computer, over a real socket and with the daemon as a real process."""

import contextlib
import re
import signal
import sqlite3

import pytest

from controller.faults import Code
from controller.records.history import open_history
from tests.daemon.bench import logged_codes
from tests.support import wait_for


def fault(kind, duration=None):
    return f'[[sim.faults]]\nkind = "{kind}"\nat = 80\n' + (f"duration = {duration}\n" if duration else "")


@pytest.mark.sweep(2)
@pytest.mark.parametrize("kind", ["nan", "out-of-range", "jump", "timeout", "write-refused"])
def test_three_bad_cycles_are_ridden_through(benches, kind):
    bench = benches(fault(kind, 3)).plug()
    assert bench.wdpc("run", "--lockstep", "--steps", 120).returncode == 0
    rows = bench.rows()
    column = "pump" if kind == "write-refused" else "level"
    assert [k for k, row in enumerate(rows) if not row[column]] == [80, 81, 82]
    assert all(float(row["level"]) == pytest.approx(20, abs=1) for row in rows[83:])
    assert bench.wdpc("replay").returncode == 0


@pytest.mark.sweep(3)
@pytest.mark.parametrize(
    "kind", ["nan", "out-of-range", "timeout", "write-refused", "frozen", "blocked", "zero", "pump-dead", "pump-dry"]
)
def test_a_lasting_fault_trips(benches, kind):
    bench = benches(fault(kind, 6 if kind == "timeout" else None)).plug()
    # A sensor that sticks exactly at the setpoint harms nothing until the setpoint moves.
    bench.path.write_text(bench.path.read_text().replace("setpoint = 20", "setpoint = [[85, 20], [90, 25]]"))
    done = bench.wdpc("run", "--lockstep", "--steps", 200)
    unconfirmed = kind == "write-refused"
    assert (done.returncode, Code.SAFE_WRITE_FAILED in logged_codes(done.stderr)) == (
        1 if unconfirmed else 3,
        unconfirmed,
    )
    assert len(bench.events("trip")) == 1
    assert not bench.device.rig.plant.spilled
    assert bench.writes[-1] == 0 or kind == "write-refused"


def test_a_trip_is_safe_in_its_own_cycle_and_latches_across_restarts(bench):
    daemon = bench.pumping()
    bench.device.forced = 75.0
    tripped = bench.wait(lambda status: status["mode"] == "tripped")
    assert tripped["codes"]["trip"] == Code.HIGH_LEVEL
    assert "would be refused" in bench.wdpc("status").stdout
    refused = bench.wdpc("reset")
    assert (refused.returncode, "75 cm" in refused.stderr) == (1, True)
    daemon.terminate()
    assert daemon.wait(60) == 3
    first = next(row for row in bench.rows() if row["mode"] == "tripped" or row["level"] == "75.0")
    assert (first["mode"], float(first["pump"])) == ("tripped", 0)
    assert bench.wdpc("reset").returncode == 1
    bench.device.forced = None
    bench.writes.clear()
    bench.daemon()
    status = bench.wait_cycles(30)
    assert (status["mode"], status["codes"]["trip"], status["reset_refusal"]) == ("tripped", Code.HIGH_LEVEL, "")
    assert status["tripped_at"] == pytest.approx(tripped["tripped_at"], abs=0.5)
    assert set(bench.writes) == {0}
    assert bench.wdpc("reset").returncode == 0
    bench.wait(lambda status: status["mode"] == "auto")


def test_a_reset_counts_before_the_cycle_that_applies_it(bench):
    bench.device.forced = 80.0
    assert bench.wdpc("run", "--lockstep", "--steps", 1).returncode == 3
    bench.device.forced = None
    daemon = bench.daemon("--speed", 0.001)
    bench.wait(lambda status: status["cycle"])
    assert bench.wdpc("reset").returncode == 0
    assert "tripped" not in bench.wdpc("mode", "auto").stdout + bench.wdpc("set", "level", 9).stdout
    assert bench.status()["reason"] in bench.wdpc("status").stdout != ""
    daemon.terminate()
    assert daemon.wait(60) == 0


def test_a_trip_can_be_reset_with_no_daemon(bench):
    bench.device.forced = 80.0
    assert bench.wdpc("run", "--lockstep", "--steps", 5).returncode == 3
    bench.device.forced = None
    assert bench.wdpc("reset").returncode == 0
    assert "reset" in bench.events("request")[-1].text
    assert bench.wdpc("run", "--lockstep", "--steps", 5).returncode == 0


def test_after_a_long_loss_the_first_write_is_safe_and_the_trip_stands(bench):
    bench.pumping()
    bench.unplug()
    bench.wait(lambda status: status["codes"]["trip"] in (Code.READ_FAILED, Code.WRITE_FAILED))
    assert bench.wdpc("reset").returncode == 1
    bench.writes.clear()
    bench.plug()
    wait_for(lambda: len(bench.writes) > 10, "writes")
    assert set(bench.writes) == {0}
    assert bench.status()["mode"] == "tripped"
    wait_for(lambda: [event.level for event in bench.events("link")][-2:] == ["warning", "info"], "the events")


def test_an_absent_device_is_waited_for(benches):
    bench = benches()
    daemon = bench.daemon()
    bench.wait(lambda status: str(bench.config.link.port) in status["reason"])
    wait_for(lambda: bench.config.address + ":" in daemon.output(), "the log")
    assert bench.wdpc("set", "level", 9).returncode == 0
    bench.plug()
    assert bench.wait(lambda status: status["mode"] == "auto")["setpoints"] == {"level": 9}


def test_a_bounded_run_gives_up_on_an_absent_device(benches):
    bench = benches()
    done = bench.wdpc("run", "--steps", 3, "--speed", 1)
    assert done.returncode == 1
    assert str(bench.config.link.port) in done.stderr


def test_a_pause_skips_cycles_and_says_so(bench):
    daemon = bench.pumping()
    # This rig's water waits for the daemon, which is true to life only while the level is steady.
    bench.wait(lambda status: status["cycle"] > 40 and abs(status["sensors"]["level"] - 20) < 0.3)
    daemon.send_signal(signal.SIGSTOP)
    assert bench.wdpc("status").returncode == 1  # This waits for its whole time-out.
    daemon.send_signal(signal.SIGCONT)
    bench.wait(lambda status: status["counts"]["missed_cycles"] >= 40 and status["mode"] == "auto")
    daemon.terminate()
    assert daemon.wait(60) == 0
    assert bench.events("missed")
    assert bench.wdpc("replay").returncode == 0


@pytest.mark.parametrize("how", ["sound", "warning"])
def test_a_blocked_log_pipe_holds_nothing_up(bench, full_pipe, how):
    first = f"from tests.daemon.broken import spoil; spoil({how!r})"
    assert bench.daemon("--lockstep", "--steps", 100, first=first, **full_pipe).wait(60) == 0
    assert len(bench.writes) == 101


def test_a_blocked_log_pipe_does_not_keep_a_refused_run_alive(bench, full_pipe):
    bench.path.with_name("data.csv").unlink()
    assert bench.daemon("--lockstep", **full_pipe).wait(60) == 2


def test_a_blocked_log_pipe_does_not_keep_a_crashed_run_alive(bench, full_pipe):
    broken_import = "import sys; sys.modules['controller.daemon.run'] = None"
    assert bench.daemon("--lockstep", first=broken_import, **full_pipe).wait(60) == 1


def test_locked_records_hold_nothing_up_and_lose_nothing(bench):
    daemon = bench.pumping()
    with contextlib.closing(sqlite3.connect(bench.config.state_dir / "records.sqlite", timeout=60)) as other:
        other.execute("BEGIN IMMEDIATE")
        bench.wait(lambda status: Code.CANNOT_SAVE in status["codes"]["warnings"])
        bench.wait_cycles(10)
    daemon.terminate()
    assert daemon.wait(60) == 0
    assert len(bench.rows()) == len(bench.writes) - 1


def test_a_full_disk_is_reported_and_control_goes_on(bench):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))"
    daemon = bench.daemon("--lockstep", "--steps", 600, first=limit)
    assert daemon.wait(200) == 0
    assert len(bench.writes) == 601
    assert Code.CANNOT_SAVE in logged_codes(daemon.output())
    with open_history(bench.config.state_dir) as history:
        assert history.runs()[-1].cycles < 600


def test_a_sensor_that_fell_to_zero_must_move_before_a_reset(benches):
    bench = benches(fault("zero")).plug()
    assert bench.wdpc("run", "--lockstep", "--steps", 120).returncode == 3
    assert re.search(r"level .* 0 cm", bench.wdpc("reset").stderr)
    bench.device.forced = 0.04
    assert bench.wdpc("reset").returncode == 0
