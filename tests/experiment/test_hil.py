"""The acceptance trial: its verdicts on simulated rigs, and the command."""

import pytest
from structlog.testing import capture_logs

from controller.experiment.hil import AcceptanceTest, Hil
from controller.records.codec import Timing
from controller.study.tasks import standard_data, vary
from sim.settings import ScheduledFault
from tests.daemon.bench import Bench
from tests.experiment.rigs import CRAMPED, PAPER, SHIPPED, experiment, fly
from tests.support import wdpc


def trial(config, data, cycle_ms=1.0):
    script = AcceptanceTest(config, data)
    hil = Hil(script)
    with capture_logs():
        rows, levels = fly(config, lambda row: hil.advise(row, Timing(0.0, cycle_ms, 0.0)), data)
    return script.conclude("" if hil.done else rows[-1].reason), levels


def verdicts(results):
    return " ".join(result.verdict for result in results)


@pytest.mark.sweep(2)
@pytest.mark.parametrize("name", SHIPPED)
def test_a_healthy_rig_passes(name):
    config = SHIPPED[name]
    results, _ = trial(config, standard_data(config))
    assert {result.verdict for result in results} == {"PASS"}, results
    assert len(results) == 2 + 2 * len(config.actuators)


@pytest.mark.sweep(1)
@pytest.mark.parametrize("name", ["strong and late", "strong with a dead band", "quick", "noisy", "nearly full"])
def test_an_awkward_rig_passes_with_or_without_data_and_stays_low(name):
    config = CRAMPED[name]
    for data, last in ((None, "SKIP"), (experiment(config)[1], "PASS")):
        results, levels = trial(config, data)
        assert verdicts(results) == f"PASS PASS PASS {last}", results
        assert levels[20:].max() < 20


@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        (ScheduledFault(kind="nan", at=5, duration=2), "FAIL SKIP SKIP SKIP"),
        (ScheduledFault(kind="pump-dead", at=0), "PASS FAIL SKIP SKIP"),
        (ScheduledFault(kind="blocked", at=0), "PASS FAIL SKIP SKIP"),
        (ScheduledFault(kind="inflow", at=24, size=1.8), "PASS PASS FAIL SKIP"),  # as if the pump ran on
        (ScheduledFault(kind="pump-dead", at=32), "PASS PASS PASS FAIL"),
    ],
)
def test_a_fault_fails_its_own_part_and_ends_the_trial(fault, expected):
    results, _ = trial(vary(PAPER, sim={"faults": [fault]}), standard_data(PAPER))
    assert verdicts(results) == expected, results


def test_a_slow_link_fails_with_its_time_and_the_limit():
    results, _ = trial(PAPER, None, cycle_ms=400.0)
    assert str(results[0]).startswith("FAIL  link timing: a read and a write take 400 ms (limit 250 ms)")


def test_a_last_write_that_fails_spoils_a_passed_trial():
    script = AcceptanceTest(PAPER, None)
    hil = Hil(script)
    with capture_logs():
        fly(PAPER, lambda row: hil.advise(row, Timing(0.0, 1.0, 0.0)))
    assert str(script.conclude("failed: no reply")[-1]) == "FAIL  ending: failed: no reply"


@pytest.fixture
def bench(tmp_path, start):
    made = Bench(tmp_path, start).plug()
    yield made
    made.unplug()


def test_the_command_runs_nothing_without_a_yes(bench):
    for answer in ("", "no\n", "y\n"):
        declined = wdpc("hil", bench.path, "--lockstep", input=answer)
        assert (declined.returncode, declined.stdout, bench.writes) == (1, "", [])
    done = wdpc("hil", bench.path, "--lockstep", input="yes\n")
    assert [line[:4] for line in done.stdout.splitlines()] == ["PASS"] * 4, done.stdout
    assert (done.returncode, bench.writes[-1]) == (0, 0)


def test_the_command_fails_a_dead_pump(bench):
    bench.device.rig.plant.pumps[0].health = 0.0
    done = bench.wdpc("hil", "--yes", "--lockstep")
    assert done.returncode in (1, 3)
    assert "FAIL  pump step" in done.stdout
    assert bench.writes[-1] == 0


def test_with_no_data_the_command_says_how_to_get_some(bench):
    bench.path.with_name("data.csv").unlink()
    done = bench.wdpc("hil", "--yes", "--lockstep")
    assert done.returncode == 0
    assert "SKIP  closed loop: there is no data file. Run `wdpc collect" in done.stdout
