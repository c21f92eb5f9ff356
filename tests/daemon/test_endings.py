"""However a run ends, the pump is left safe and the records are whole."""

import json
import re
import signal
from pathlib import Path

import pytest

from controller.faults import Code
from controller.records.history import last_ending
from tests.daemon.bench import logged_codes
from tests.daemon.broken import LATE_CYCLES
from tests.support import WDPC, wait_for, wdpc


def broken(how):
    return f"from tests.daemon.broken import spoil; spoil({how!r})"


def test_a_bounded_run_controls_records_and_ends_safe(bench):
    done = bench.wdpc("run", "--lockstep", "--steps", 120)
    rows = bench.rows()
    assert done.returncode == 0
    assert [float(row["time"]) for row in rows] == list(range(120))
    assert [float(row["pump"]) for row in rows] == bench.writes[:-1]
    assert bench.writes[-1] == 0
    assert (rows[0]["mode"], rows[-1]["mode"]) == ("warmup", "auto")
    assert float(rows[-1]["level"]) == pytest.approx(20, abs=0.4)
    assert all(json.loads(line)["event"] for line in done.stderr.splitlines())
    assert done.stdout == ""


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGQUIT])
def test_a_signal_ends_the_run_safely(bench, number):
    daemon = bench.pumping()
    daemon.send_signal(number)
    assert daemon.wait(60) == 0
    assert bench.writes[-1] == 0
    assert len(bench.rows()) == len(bench.writes) - 1
    assert number.name in bench.events("end")[0].text


def test_a_sigint_during_a_solve_is_not_lost(bench):
    assert bench.daemon("--lockstep", first=broken("interrupted")).wait(60) == 0
    assert bench.writes[-1] == 0
    assert "SIGINT" in bench.events("end")[0].text


def test_a_crash_while_tripped_is_a_failure(bench):
    bench.device.forced = 80.0
    daemon = bench.daemon("--lockstep", first=broken("bug while tripped"))
    assert daemon.wait(60) == 1
    assert re.search("failed: .*; tripped: level .*80", bench.events("end")[0].text)
    assert last_ending(bench.config.state_dir).crashes == 1


def test_a_bug_ends_the_run_safely_and_shows_no_traceback(bench):
    daemon = bench.daemon("--lockstep", first=broken("bug"))
    assert daemon.wait(60) == 1
    assert bench.writes[-1] == 0
    assert len(bench.rows()) == len(bench.writes) - 1
    assert "a bug" in daemon.output()
    assert "Traceback" not in daemon.output()


@pytest.mark.parametrize("how", ["infeasible", "nan", "late", "stuck"])
def test_a_failing_solver_is_ridden_out_and_replays(bench, how):
    daemon = bench.daemon("--lockstep", first=broken(how))
    late = how in ("late", "stuck")
    counted = "missed_deadlines" if late else "failed_solves"
    bench.wait(lambda status: status["counts"][counted] >= LATE_CYCLES and status["cycle"] > 100)
    bench.wait(lambda status: status["mode"] == ("fallback" if how == "stuck" else "auto"))
    daemon.terminate()
    assert daemon.wait(60) == 0
    rows = bench.rows()
    assert {row["mode"] for row in rows} == {"warmup", "auto", "fallback"}
    assert (Code.SOLVE_LATE if late else Code.SOLVE_FAILED) in logged_codes(daemon.output())
    assert bench.writes[-1] == 0
    assert bench.wdpc("replay").returncode == 0


def test_after_a_kill_safe_stops_the_pump_and_a_restart_resumes(bench):
    daemon = bench.pumping()
    assert bench.wdpc("set", "level", 12).returncode == 0
    assert bench.wdpc("mode", "manual").returncode == bench.wdpc("set", "pump", 7.5).returncode == 0
    seen = bench.wait_cycles(2)["cycle"]
    wait_for(lambda: len(bench.rows()) >= seen, "the rows")
    daemon.kill()
    daemon.wait()
    assert len(bench.rows()) >= seen
    data = bench.path.with_name("data.csv")
    hidden = data.rename(data.with_name("hidden"))
    status = bench.wdpc("status")
    assert (status.returncode, "run 1" in status.stderr) == (1, True)
    assert re.search(rf"pump = 7.5.*`wdpc safe {bench.path}`", status.stderr)
    assert bench.wdpc("safe").returncode == 0
    assert bench.writes[-1] == 0
    ending = last_ending(bench.config.state_dir)
    assert (ending.crashes, ending.may_run, ending.read_back) == (1, False, True)
    hidden.rename(data)
    bench.daemon()
    status = bench.wait(lambda status: status["cycle"] > 0)
    assert (status["mode"], status["setpoints"], status["actuators"]) == ("manual", {"level": 12}, {"pump": 0})


@pytest.mark.parametrize("command", ["run", "collect"])
def test_a_second_driver_is_refused_before_it_writes(bench, command):
    first = bench.pumping()
    first.send_signal(signal.SIGSTOP)
    copy = bench.path.with_name("copy.toml")
    copy.write_text('[rig]\nstate_dir = "elsewhere"\n' + bench.path.read_text())
    wdpc("--version")  # By the time that this ends, any write that was under way has arrived.
    before = len(bench.writes)
    for path in (bench.path, copy):
        done = wdpc(command, path, "--lockstep")
        assert done.returncode == 1
        assert (str(bench.config.state_dir) if path == bench.path else bench.config.address) in done.stderr
    assert len(bench.writes) == before


def test_a_bad_configuration_or_missing_data_writes_nothing(bench):
    bench.path.with_name("data.csv").unlink()
    done = bench.wdpc("run", "--steps", 3, "--speed", 1)
    assert (done.returncode, "wdpc collect" in done.stderr) == (2, True)
    bench.path.write_text(bench.path.read_text().replace("trip =", "tirp ="))
    done = bench.wdpc("run", "--steps", 3)
    assert (done.returncode, "trip" in done.stderr) == (2, True)
    assert bench.writes == []


def test_a_signal_during_start_up_still_makes_the_pump_safe(bench):
    daemon = bench.daemon(program=WDPC)
    blocked = re.compile(r"SigBlk:\s*0*[1-9a-f]")
    wait_for(lambda: blocked.search(Path(f"/proc/{daemon.pid}/status").read_text()), "the start")
    daemon.terminate()
    assert daemon.wait(60) == 0
    assert bench.writes[-1] == 0
