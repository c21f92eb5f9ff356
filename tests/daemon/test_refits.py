"""The daemon's side, in real time: cycles never wait for a refit or a disk."""

import threading
from dataclasses import replace

from controller.daemon.learning import Learning

from controller.controllers.learning.refit import Refitter
from controller.controllers.planner import answer
from controller.lab.rollout import simulated_rig
from controller.loop.cycle import CycleInputs
from controller.loop.state import SavedState
from controller.loop.step import Loop
from controller.records.learnt_file import learnt_path
from controller.records.replay import replay
from controller.study import tasks
from tests.controllers.learning.rigs import runs
from tests.support import wait_for


class Run:
    def __init__(self, folder):
        config = tasks.vary(runs().config, rig={"state_dir": str(folder)}, controller={"learn": True})
        self.config = tasks.at_rest(config, ((0, 8), (150, 50)))
        self.loop, self.rig = Loop(self.config, runs().loop._guards, runs().loop.automatic), simulated_rig(self.config)
        self.learning = Learning(self.loop, runs().data, lockstep=False)
        self.state, self.rows = self.loop.start(SavedState()), []

    def cycles(self, count):
        for _ in range(count):
            inputs, _ = self.learning.begin(CycleInputs(len(self.rows), tuple(self.rig.read().values())))
            seen = self.loop.observe(self.state, inputs)
            decision = self.loop.decide(seen, seen.query and answer(self.learning.learner.planner, seen.query))
            self.rig.write({"pump": decision.commands[0]})
            self.rig.advance(1)
            self.state, row, _ = self.loop.confirm(decision, decision.commands)
            self.learning.end(seen, row)
            self.rows.append(row)

    def until_taken_over(self):
        wait_for(lambda: self.learning.learner.job.result, "the refit")
        self.cycles(1)


def test_a_slow_refit_takes_over_late_and_the_run_replays(tmp_path, monkeypatch):
    allowed, refit = threading.Event(), Refitter.refit
    monkeypatch.setattr(Refitter, "refit", lambda *arguments: allowed.wait(90) and refit(*arguments))
    run = Run(tmp_path)
    run.cycles(100)
    allowed.set()
    run.until_taken_over()
    run.cycles(10)
    run.learning.close(failed=False)
    assert [row.cycle for row in run.rows if row.inputs.refitted] == [100]

    def again(rows):
        return [row.commands for _, row, _ in replay(run.loop, SavedState(), rows, runs().learner())]

    assert again(run.rows) == [row.commands for row in run.rows]
    assert again([replace(row, inputs=replace(row.inputs, refitted=False)) for row in run.rows]) != again(run.rows)


def test_a_failing_disk_is_a_warning_and_a_request_to_forget_needs_no_cycle(tmp_path):
    run = Run(tmp_path / "gone")
    run.cycles(80)
    run.until_taken_over()
    assert "cannot save" in wait_for(run.learning.warnings, "the warning")[0]
    run.config.state_dir.mkdir()
    run.cycles(62)
    wait_for(learnt_path(run.config).exists, "the file")
    run.learning.forget()
    assert run.learning.close(failed=False) == []
    assert not learnt_path(run.config).exists()


def test_a_bug_in_a_refit_stops_learning_and_not_control(tmp_path, monkeypatch):
    monkeypatch.setattr(Refitter, "refit", lambda *_: [][0])
    run = Run(tmp_path)
    run.cycles(80)
    assert "learning has stopped" in wait_for(run.learning.warnings, "the warning")[0]
    run.cycles(5)
    assert run.state.mode == "auto"
    assert "IndexError" in run.learning.close(failed=False)[0].text
