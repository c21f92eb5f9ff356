"""`wdpc hil` as a user runs it: over a socket, with a terminal or without one."""

import json
import os
import re
import signal
from xml.etree import ElementTree

import pytest

from tests.daemon.bench import Bench
from tests.support import wait_for, wdpc

WATCHDOG = "[sim]\nwatchdog = 5\n"
INTERLOCK = '[interlocks.lid]\nok = 1\nregister = { table = "discrete", address = 0 }\n'


@pytest.fixture
def plug(tmp_path, start):
    benches = []
    yield lambda extra="": benches.append(Bench(tmp_path, start, extra).plug()) or benches[-1]
    for bench in benches:
        bench.unplug()


def verdicts(text):
    return " ".join(line[:4] for line in text.splitlines() if line[:6] in ("PASS  ", "FAIL  ", "SKIP  "))


def test_nothing_runs_without_a_yes_and_a_pipe_is_no_person(plug):
    bench = plug(INTERLOCK)
    for answer in ("", "no\n", "y\n"):
        declined = wdpc("hil", bench.path, "--lockstep", input=answer)
        assert (declined.returncode, declined.stdout, bench.writes) == (1, "", [])
    done = wdpc("hil", bench.path, "--lockstep", input="yes\n" * 9)
    assert verdicts(done.stdout) == "PASS PASS PASS SKIP SKIP SKIP PASS", done.stdout
    assert (done.returncode, bench.writes[-1], "INCOMPLETE" in done.stderr) == (0, 0, True)


def test_the_report_the_json_and_junit_agree_and_the_run_replays(plug, tmp_path):
    bench = plug(WATCHDOG)
    done = bench.wdpc("hil", "--yes", "--lockstep", "--json", "--junit", tmp_path / "out" / "hil.xml")
    told = json.loads(done.stdout)
    assert (done.returncode, told["passed"], told["rig"]) == (0, False, "simulated")
    assert " ".join(result["verdict"] for result in told["results"]) == "PASS PASS PASS PASS SKIP PASS"
    assert told["results"][3]["figures"]["stop_seconds"] == pytest.approx(5, abs=1)
    (report,) = bench.config.state_dir.glob(f"hil-{told['date'][:10]}-*.txt")
    assert (str(report), verdicts(report.read_text())) == (told["report"], "PASS PASS PASS PASS SKIP PASS")
    cases = ElementTree.parse(tmp_path / "out" / "hil.xml").iter("testcase")
    assert [case.get("name") for case in cases if case.find("skipped") is not None] == ["float switch"]
    assert not bench.events("missed") or bench.events("missed")[0].level == "info"
    assert bench.wdpc("replay").returncode == 0


def test_a_device_without_a_watchdog_fails_the_command(plug):
    done = plug("[sim]\nwatchdog = 1e6\n").wdpc("hil", "--yes", "--lockstep")
    assert (done.returncode, verdicts(done.stdout)) == (1, "PASS PASS PASS FAIL SKIP PASS")


def test_a_junit_file_that_would_be_lost_is_refused_before_any_write(plug):
    bench = plug()
    done = bench.wdpc("hil", "--yes", "--lockstep", "--junit", bench.path)
    assert (done.returncode, bench.writes, str(bench.path) in done.stderr) == (2, [], True)


def test_a_dead_pump_fails_its_step(plug):
    bench = plug()
    bench.device.rig.plant.pumps[0].health = 0.0
    done = bench.wdpc("hil", "--yes", "--lockstep")
    assert done.returncode in (1, 3)
    assert ("FAIL  pump step" in done.stdout, bench.writes[-1]) == (True, 0)


def test_with_no_data_the_command_says_how_to_get_some(plug):
    bench = plug()
    bench.path.with_name("data.csv").unlink()
    done = bench.wdpc("hil", "--yes", "--lockstep")
    assert done.returncode == 0
    assert re.search("SKIP  closed loop: .*`wdpc collect", done.stdout)


@pytest.mark.parametrize("how", ["signal", "stop"])
def test_a_stop_ends_a_silence_with_the_pump_safe_and_a_report(plug, start, how):
    bench = plug()
    trial = start("hil", bench.path, "--yes", "--speed", 25)
    wait_for(lambda: "sending nothing" in trial.output(), "the silence")
    trial.send_signal(signal.SIGINT) if how == "signal" else bench.wdpc("mode", "off")
    assert (trial.wait(60), bench.writes[-1]) == (1, 0)
    (report,) = bench.config.state_dir.glob("hil-*.txt")
    assert verdicts(report.read_text()).startswith("PASS PASS PASS FAIL SKIP")


def test_a_person_at_a_terminal_tries_an_interlock_and_the_float_switch(plug, start):
    bench = plug(INTERLOCK + WATCHDOG)
    rig, opened = bench.device.rig, []
    rig.open_interlocks = lambda: tuple(opened)
    keyboard, terminal = os.openpty()
    trial = start("hil", bench.path, "--lockstep", stdin=terminal)

    def when_asked(words):
        wait_for(lambda: words in trial.output() or trial.poll() is not None, words)
        assert trial.poll() is None, trial.output()

    os.write(keyboard, b"yes\n\n\n")  # What is typed ahead answers no later question.
    when_asked("Open interlock lid")
    opened.append("lid")
    when_asked("Close interlock lid")
    os.write(keyboard, b"\n")
    when_asked("still open")
    assert bench.writes[-1] == 0
    opened.clear()
    os.write(keyboard, b"\n")
    when_asked("Open the float switch")
    os.write(keyboard, b"what?\n")
    when_asked("Press Enter alone")
    rig.plant.pumps[0].health = 0.0
    os.write(keyboard, b"\n")
    when_asked("Close the float switch")
    rig.plant.pumps[0].health = 1.0
    os.write(keyboard, b"\n")
    assert (trial.wait(90), verdicts(trial.output())) == (0, " ".join(["PASS"] * 7)), trial.output()
    os.close(keyboard)
    os.close(terminal)
