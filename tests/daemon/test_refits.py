"""In real time, no cycle waits for a refit or for a disk, and the run still replays exactly."""

import threading
from dataclasses import replace

from controller.controllers.learning.refit import Refitter
from controller.controllers.planner import answer
from controller.daemon.stores import LearningStore
from controller.daemon.workers import BackgroundRefits
from controller.faults import Code
from controller.lab.rollout import simulated_rig
from controller.loop.cycle import CycleInputs, Refit
from controller.loop.runner import CycleRunner
from controller.loop.state import SavedState
from controller.loop.step import Loop
from controller.records.history import open_history
from controller.records.learnt_file import learnt_path
from controller.records.replay import replay
from controller.study import tasks
from tests.controllers.learning.rigs import runs
from tests.support import wait_for


class LearningRun:
    """The daemon's learning, refits and runner on a simulated rig, with cycles that run when the test says so."""

    def __init__(self, folder):
        config = tasks.vary(runs().config, rig={"state_dir": str(folder)}, controller={"learn": True})
        self.config = tasks.at_rest(config, ((0, 8), (150, 50)))
        self.loop = Loop(self.config, runs().loop.guards, runs().loop.automatic)
        self.rig = simulated_rig(self.config)
        self.refits = BackgroundRefits(awaited=[Refit.LEARNING])
        self.store = LearningStore(self.loop, runs().data, self.refits.give_way)
        self.runner = CycleRunner(self.loop, self.loop.start(SavedState()), self.store.learner)
        self.rows = []

    def cycles(self, count):
        for _ in range(count):
            inputs = CycleInputs(len(self.rows), tuple(self.rig.read().values()), refitted=self.refits.begin_cycle())
            self.rows.append(self.runner.run_cycle(inputs, answer, self._write)[0])
            self.store.save()
            self.refits.end_cycle(self.runner.due_refits())

    def finish_refit(self):
        wait_for(lambda: not self.refits.holds_up_cycle, "the refit")
        self.cycles(1)

    def _write(self, commands):
        self.rig.write({"pump": commands[0]})
        self.rig.advance(1)
        return commands


def test_a_slow_refit_takes_over_late_and_the_run_replays(tmp_path, monkeypatch):
    allowed, refit = threading.Event(), Refitter.refit
    monkeypatch.setattr(Refitter, "refit", lambda *arguments: allowed.wait(90) and refit(*arguments))
    run = LearningRun(tmp_path)
    run.cycles(100)
    allowed.set()
    run.finish_refit()
    run.cycles(10)
    run.store.close(failed=False)
    assert [row.cycle for row in run.rows if row.inputs.refitted] == [100]

    def replayed(rows):
        return [row.commands for _, row, _ in replay(run.loop, SavedState(), rows, runs().learner())]

    unmarked = [replace(row, inputs=replace(row.inputs, refitted=())) for row in run.rows]
    assert replayed(run.rows) == [row.commands for row in run.rows] != replayed(unmarked)


def test_a_failing_disk_is_a_warning_and_a_request_to_forget_needs_no_cycle(tmp_path):
    run = LearningRun(tmp_path / "gone")
    run.cycles(80)
    run.finish_refit()
    assert wait_for(lambda: run.store.trouble, "the warning").code is Code.CANNOT_SAVE
    run.config.state_dir.mkdir()
    wait_for(learnt_path(run.config).exists, "the file")
    run.store.forget()
    assert run.store.close(failed=False) == []
    assert not learnt_path(run.config).exists()


def test_a_bug_in_a_refit_stops_learning_and_not_control(tmp_path, monkeypatch):
    monkeypatch.setattr(Refitter, "refit", lambda *_: [][0])
    run = LearningRun(tmp_path)
    run.cycles(80)
    run.finish_refit()
    run.cycles(5)
    assert run.runner.state.mode == "auto"
    assert run.refits.learning_fault.code is Code.LEARNING_STOPPED
    assert "IndexError" in run.refits.learning_fault


def collect_with_held_fits(bench, start, folder):
    """Start `wdpc collect`, and return once the guards' first fit is under way."""
    bench.path.with_name("data.csv").unlink()
    first = f"from tests.daemon.broken import hold_guard_fits; hold_guard_fits({str(folder)!r})"
    experiment = start("collect", bench.path, "--lockstep", first=first)
    wait_for((folder / "began").exists, "the fit")
    return experiment


def test_stop_does_not_wait_for_a_fit_of_the_guards(bench, start, tmp_path):
    experiment = collect_with_held_fits(bench, start, tmp_path)
    bench.wait_cycles(3)
    assert bench.wdpc("mode", "off").returncode == 0
    experiment.wait(60)
    assert bench.writes[-1] == 0
    assert "the operator" in bench.events("end")[0].text


def test_a_late_fit_of_the_guards_is_recorded_where_it_took_over_and_replays(bench, start, tmp_path):
    def takeovers():
        with open_history(bench.config.state_dir) as history:
            return [row.cycle for row in history.rows(history.runs()[-1]) if Refit.GUARDS in row.inputs.refitted]

    experiment = collect_with_held_fits(bench, start, tmp_path)
    still_waiting = bench.wait_cycles(3)["cycle"]
    (tmp_path / "release").touch()
    wait_for(lambda: len(takeovers()) >= 3, "three fits")
    experiment.terminate()
    experiment.wait(60)
    assert takeovers()[0] >= still_waiting
    assert bench.wdpc("replay").returncode == 0
