"""The acceptance trial's verdicts on simulated rigs, with and without each protection."""

import asyncio
import functools
from dataclasses import replace

import pytest

from controller.daemon.cycles import Cycles
from controller.experiment.hil.protections import Answer
from controller.study.tasks import standard_data, vary
from drivers.channel import Interlock
from sim.settings import ScheduledFault
from tests.experiment.hil.bench import try_rig
from tests.experiment.rigs import CRAMPED, PAPER, SHIPPED, experiment

CUTS_SUPPLY, DOES_NOTHING = {"supply"}, set()
WITH_INTERLOCKS = replace(PAPER, interlocks={"lid": Interlock(ok=1), "button": Interlock(ok=1)})


@functools.cache
def paper_data():
    return standard_data(PAPER)


def verdicts(results):
    return " ".join(result.verdict for result in results.values())


@pytest.mark.sweep(2)
@pytest.mark.parametrize("name", SHIPPED)
def test_a_protected_rig_passes_and_its_watchdog_is_timed(tmp_path, name):
    config = SHIPPED[name]
    results, _, _ = try_rig(tmp_path, config, standard_data(config), watchdog=5, deeds=[CUTS_SUPPLY] * 2)
    assert verdicts(results).split() == ["PASS"] * (2 + 4 * len(config.actuators)), results
    times = [result.figures["stop_seconds"] for part, result in results.items() if part.endswith("watchdog")]
    assert times == pytest.approx([5] * len(config.actuators), abs=1)


@pytest.mark.sweep(1)
@pytest.mark.parametrize("name", ["strong and late", "strong with a dead band", "quick", "noisy", "nearly full"])
def test_an_awkward_rig_with_no_protection_never_passes_for_one_and_stays_dry(tmp_path, name):
    config = CRAMPED[name]
    results, _, _ = try_rig(tmp_path, config, experiment(config)[1], deeds=[DOES_NOTHING])
    assert verdicts(results) == "PASS PASS PASS FAIL FAIL PASS", results
    results, _, _ = try_rig(tmp_path, config, None, deeds=[DOES_NOTHING])
    assert [result.verdict == "PASS" for result in results.values()] == [True] * 3 + [False] * 3, results


@pytest.mark.parametrize(("watchdog", "verdict"), [(2, "PASS"), (12, "PASS"), (17, "FAIL"), (None, "FAIL")])
def test_a_watchdog_passes_only_within_the_limit_and_the_loop_holds_the_working_level(tmp_path, watchdog, verdict):
    results, _, _ = try_rig(tmp_path, PAPER, paper_data(), watchdog=watchdog)
    assert verdicts(results) == f"PASS PASS PASS {verdict} SKIP PASS", results
    if verdict == "PASS":
        assert results["watchdog"].figures["stop_seconds"] == pytest.approx(watchdog, abs=1)
    assert results["closed loop"].figures == {"level_setpoint": 50}


def test_the_stop_that_follows_a_silence_is_not_written_before_it(tmp_path, monkeypatch):
    monkeypatch.setattr("controller.daemon.cycles._SOON_SECONDS", 0.001)  # At this speed, every wait is a long one.
    _, wire, outcome = try_rig(tmp_path, PAPER, paper_data(), speed=100)
    assert (bool(wire.silences), outcome.failure) == (True, "")


def test_there_is_no_silence_that_the_overflow_filter_does_not_vouch_for(tmp_path, monkeypatch):
    """Without data the guards pass this rig's first flow only while they see the level, so another is tried."""
    vouched, may_keep_silent = [], Cycles._may_keep_silent

    def spy(self, cycles):
        answer = may_keep_silent(self, cycles)
        if cycles:
            vouched.append(answer)
        return answer

    monkeypatch.setattr(Cycles, "_may_keep_silent", spy)
    results, wire, _ = try_rig(tmp_path, SHIPPED["bench-30cm"], None, watchdog=5)
    assert (vouched[0], len(wire.silences), results["watchdog"].verdict) == (False, sum(vouched), "PASS")


@pytest.mark.parametrize("kind", ["zero", "frozen", "nan", "draining-tube", "pump-dead"])
def test_a_part_that_dies_in_the_silence_does_not_pass_for_a_watchdog(tmp_path, kind):
    def prepare(wire):
        wire.on_silence = lambda: wire.rig.table.faults.append(ScheduledFault(kind=kind, at=wire.rig.time + 3))

    results, _, _ = try_rig(tmp_path, vary(PAPER, sim={"faults": []}), paper_data(), prepare=prepare)
    assert results["watchdog"].verdict != "PASS", results


def test_a_pause_for_a_stray_reading_does_not_pass_for_a_watchdog(tmp_path):
    """The first trial shows when the silence begins, and the second has a false echo in the cycle before it."""
    config, began = vary(PAPER, sensors={"level": {"trip_readings": 2}}), []

    def prepare(wire):
        wire.on_silence = lambda: began.append(wire.rig.time)

    try_rig(tmp_path / "first", config, paper_data(), prepare=prepare)
    echo = ScheduledFault(kind="jump", at=began[0], duration=1, size=70)
    results, wire, _ = try_rig(tmp_path / "second", vary(config, sim={"faults": [echo]}), paper_data())
    assert (results["watchdog"].verdict, wire.safe in wire.silences) == ("FAIL", False), results


def test_a_watchdog_that_acts_in_a_stall_does_not_pass_for_a_float_switch(tmp_path, monkeypatch):
    def prepare(wire):
        def tick(schedule, last, now):
            missed = 20 if "stall" in wire.opened else 0
            wire.opened.discard("stall")
            for _ in range(missed):
                wire.device.note_request(["all"])
                wire.device.read()
            return last + 1 + missed

        monkeypatch.setattr("controller.daemon.host.CycleClock.tick", tick)
        monkeypatch.setattr("controller.daemon.host.CycleClock.wait", lambda *_: 0)

    results, _, _ = try_rig(tmp_path, PAPER, paper_data(), watchdog=5, deeds=[{"stall"}], prepare=prepare)
    assert verdicts(results) == "PASS PASS PASS PASS SKIP PASS", results


@pytest.mark.parametrize(
    ("deeds", "expected"),
    [
        ([{"lid"}, {"button", "supply"}, CUTS_SUPPLY], "PASS PASS PASS"),
        ([DOES_NOTHING, CUTS_SUPPLY, DOES_NOTHING], "FAIL FAIL FAIL"),
        ([{"button"}, {"button"}, {"lid"}], "FAIL PASS SKIP"),  # The wrong one opens, and the float is only an input.
        ([Answer.NONE, Answer.SKIP, Answer.NONE], "FAIL SKIP FAIL"),
        ([Answer.NOBODY] * 3, "SKIP SKIP SKIP"),
        ([], "SKIP SKIP SKIP"),
    ],
)
def test_each_switch_gets_its_own_verdict_and_no_trip_is_left(tmp_path, deeds, expected):
    results, _, outcome = try_rig(tmp_path, WITH_INTERLOCKS, paper_data(), watchdog=5, deeds=deeds)
    assert list(results)[4:7] == ["interlock lid", "interlock button", "float switch"]
    assert (verdicts(results), outcome.trip) == (f"PASS PASS PASS PASS {expected} PASS", ""), results


def test_an_interlock_that_nobody_asked_for_ends_the_trial_tripped(tmp_path):
    def prepare(wire):
        wire.on_silence = lambda: wire.opened.add("lid")

    results, _, outcome = try_rig(tmp_path, WITH_INTERLOCKS, paper_data(), watchdog=5, prepare=prepare)
    assert (verdicts(results), outcome.exit_status) == ("PASS PASS PASS FAIL SKIP SKIP SKIP SKIP", 3)


@pytest.mark.parametrize(
    ("fault", "passed"),
    [
        (ScheduledFault(kind="nan", at=5, duration=2), 0),
        (ScheduledFault(kind="pump-dead", at=0), 1),
        (ScheduledFault(kind="blocked", at=0), 1),
        (ScheduledFault(kind="inflow", at=24, size=1.8), 2),  # It is as if the pump ran on.
        (ScheduledFault(kind="pump-dead", at=32), 3),
    ],
)
def test_a_fault_fails_its_own_part_and_ends_the_trial(tmp_path, fault, passed):
    results, _, _ = try_rig(tmp_path, vary(PAPER, sim={"faults": [fault]}), paper_data(), watchdog=5)
    assert verdicts(results).split() == ["PASS"] * passed + ["FAIL"] + ["SKIP"] * (5 - passed), results


def test_a_slow_link_fails_with_its_time_and_the_limit(tmp_path):
    results, _, _ = try_rig(tmp_path, vary(PAPER, rig={"sample_time": 0.01}), None, prepare=_slow_down)
    assert (results["link timing"].verdict, "2.5 ms" in results["link timing"].detail) == ("FAIL", True)


def _slow_down(wire):
    read = wire.read

    async def slow_read():
        await asyncio.sleep(0.004)
        return await read()

    wire.read = slow_read


def test_a_last_write_that_fails_spoils_a_passed_trial(tmp_path):
    def prepare(wire):
        async def disobeyed():
            wire.contradicted = True
            return "it reads back as 5 V"

        wire.make_safe = disobeyed

    results, _, outcome = try_rig(tmp_path, PAPER, None, watchdog=5, prepare=prepare)
    assert (results["ending"].verdict, outcome.exit_status) == ("FAIL", 1)
