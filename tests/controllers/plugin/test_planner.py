from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from controller.controllers.build import open_planner
from controller.controllers.planner import Proposal, Query, answer
from controller.errors import JobError, UserError
from controller.study.tasks import paper_rig
from tests.lab.rigs import paper_data
from tests.support import wait_for

UNRULY = f"{Path(__file__).with_name('unruly.py')}:Unruly"
QUERY = Query(np.full((2, 1), 8.8), np.full((3, 1), 20.0), np.full((2, 1), 20.0), None, True)
PATIENT = 60.0  # seconds: no load makes an answer late


@contextmanager
def running(folder, plugin=UNRULY, stopping=bool, **options):
    config, log = replace(paper_rig(plugin=plugin, options=options, deadline=PATIENT), path=folder / "rig.toml"), []
    with open_planner(config, paper_data(), lambda _, text, **__: log.append(text), stopping) as planner:
        yield planner, log


def next_command(planner):
    return wait_for(lambda: isinstance(found := answer(planner, QUERY), Proposal) and found).u[0, 0]


def alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def test_each_kind_of_bad_step_costs_one_cycle_and_is_named(tmp_path):
    deeds = {"divide": 1, "quit": 2, "nan": 3, "shape": 4, "text": 5, "talk": 6, "flood": 7}
    with running(tmp_path, **deeds) as (planner, log):
        answers = [answer(planner, QUERY) for _ in range(8)]
    assert answers[0].startswith("the plug-in raised ZeroDivisionError: division by zero (unruly.py, line ")
    for found, words in zip(answers[1:5], ["SystemExit: 4", "NaN", "shape (2, 3)", "returned '5'"], strict=True):
        assert words in found
    assert [round(found.u[0, 0]) for found in answers[5:]] == [9, 9, 9]
    assert "Traceback" in log[0]
    assert "return 1 / 0" in log[0]
    assert "worker.py" not in log[0]
    assert "the plug-in says: hello [2J" in log
    assert len(log) < 300
    assert any("left out" in line for line in log)


@pytest.mark.parametrize(("deed", "words"), [("exit", "exited with status 7"), ("crash", "was ended by SIGSEGV")])
def test_a_process_that_ends_is_started_afresh(tmp_path, deed, words):
    with running(tmp_path, **{deed: 2}) as (planner, log):
        next_command(planner)
        assert answer(planner, QUERY) == f"the plug-in {words}"
        assert next_command(planner) == pytest.approx(8.85, abs=0.05)
    assert deed == "exit" or any("unruly.py" in line for line in log)


def test_a_late_answer_is_never_taken_for_a_later_cycles(tmp_path):
    with running(tmp_path, dawdle=1) as (planner, log):
        planner._deadline = 0.05
        assert "late" in answer(planner, QUERY)
        wait_for(lambda: any("unruly.py" in line for line in log), "where it stands")
        planner._deadline = PATIENT
        assert "late" in answer(planner, QUERY)
        (tmp_path / "go-on").touch()
        assert next_command(planner) < 9


def test_a_hung_process_is_ended_with_all_that_it_started(tmp_path, monkeypatch):
    with running(tmp_path, hang=1) as (planner, _):
        planner._deadline = 0.05
        assert "late" in answer(planner, QUERY)
        pids = wait_for(lambda: (tmp_path / "pids").exists() and (tmp_path / "pids").read_text().split())
        monkeypatch.setattr("controller.controllers.plugin.user_code.HANG_TIMEOUT", 0)
        wait_for(lambda: "hung" in answer(planner, QUERY))
        wait_for(lambda: not any(map(alive, pids)))


def test_a_module_beside_the_configuration_can_be_named_and_hides_no_library(tmp_path):
    (tmp_path / "controller.py").write_text("raise SystemExit")
    (tmp_path / "bench2.py").write_text("import controller\nclass Mine:\n def __init__(s, u, y): s.step = lambda *_: 3")
    with running(tmp_path, "bench2:Mine") as (planner, _):
        assert (planner.past, planner.horizon, next_command(planner)) == (5, 15, 3)


@pytest.mark.parametrize(
    ("code", "words"),
    [
        (None, "mine.py: No such file"),
        ("def (", "SyntaxError"),
        ("Other = 1", "there is no class Mine"),
        ("class Mine:\n def __init__(s, u, y): pass", "no method step"),
        ("class Mine:\n def __init__(s, u, y): y[5000]", r"IndexError.*mine.py\", line 2"),
        ("class Mine:\n past = -1\n def __init__(s, u, y): s.step = abs", "`past` must be a whole number"),
        ("import os; os._exit(3)", "exited with status 3"),
    ],
)
def test_a_plug_in_that_cannot_be_built_is_refused_with_its_cause(tmp_path, code, words):
    if code:
        (tmp_path / "mine.py").write_text(code)
    with (
        pytest.raises(UserError, match=f"(?s)controller.plugin: mine.py:Mine.*{words}"),
        running(tmp_path, "mine.py:Mine"),
    ):
        pass


def test_a_start_that_hangs_can_be_stopped_and_ends_by_itself(tmp_path, monkeypatch):
    with pytest.raises(JobError, match="stopped by SIGTERM"), running(tmp_path, stopping=lambda: "SIGTERM", dawdle=0):
        pass
    monkeypatch.setattr("controller.controllers.plugin.user_code.START_TIMEOUT", 0.2)
    with pytest.raises(UserError, match="not built within"), running(tmp_path, dawdle=0):
        pass
