"""Records outlive a wrong clock and a damaged page, and can be copied while the daemon writes them."""

import math
import os
import re
import shutil
import subprocess
import time

import pytest

from controller.faults import Code, Event
from controller.loop.state import SavedState
from controller.records import schema
from controller.records.history import open_history
from controller.records.recorder import Recorder, expired
from tests.daemon.bench import Bench
from tests.records.made import edit, make_rig, record
from tests.support import ROOT, need_program, wait_for, wdpc

DAY, PAGE = 86400, 4096


@pytest.fixture
def bench(tmp_path, start):
    rig = Bench(tmp_path, start, "[rig]\nkeep_days = 30\n").plug()
    rig.config.state_dir.mkdir()
    yield rig
    rig.unplug()


@pytest.mark.parametrize(
    ("starts", "running", "gone"),
    [
        pytest.param([0, 20, 40, 41], 0, [1], id="a right clock"),
        pytest.param([0, 1, 2, 367], 0, [], id="a year ahead"),
        pytest.param([0, 1, 2, 367, 367.2, 368], 0, [], id="a year ahead at three starts"),
        pytest.param([0, 1, 2, 62], 0, [], id="two months ahead"),
        pytest.param([0, 1, 62, 2, 3], 0, [], id="two months ahead, and set right"),
        pytest.param([0, 1, 62, 63], 0, [1, 2], id="a holiday, borne out by a second start"),
        pytest.param([-20000, 0, 1], 0, [], id="a computer that once woke in 1970"),
        pytest.param([0, 365, 2, 40, 41], 0, [1, 3], id="a run from the future holds up no other"),
        pytest.param([0, 1, 367], 31, [1, 2], id="a daemon that runs on for a month"),
    ],
)
def test_a_run_expires_only_by_time_that_can_be_trusted(starts, running, gone):
    runs = [(number, day * DAY, day * DAY + 60) for number, day in enumerate(starts, 1)]
    now = (starts[-1] + running) * DAY
    assert expired(runs, 30, running * DAY, now) == gone
    if not gone:
        killed = [(number, started, None) for number, started, _ in runs]
        assert expired(killed, 30, running * DAY, now) == []


def test_the_daemon_names_each_run_that_it_removes(bench):
    for number, age in enumerate((50, 45, 40, 5), 1):
        record(bench.config, 10)
        then = time.time() - age * DAY
        edit(
            bench.config,
            "UPDATE runs SET started = ?, ended = ? WHERE id = ?",
            then,
            None if number == 2 else then,
            number,
        )
    daemon = bench.daemon()
    wait_for(lambda: "removing run 3" in daemon.output() and len(edit(bench.config, "SELECT id FROM runs")) == 2)
    assert re.findall(r"removing run (\d)", daemon.output()) == ["1", "2", "3"]
    assert edit(bench.config, "SELECT DISTINCT run FROM cycles WHERE run < 5") == [(4,)]


def spoil(path, page):
    with path.open("r+b") as file:
        file.seek(page * PAGE)
        file.write(b"\xa5" * PAGE)


def test_whichever_page_is_damaged_the_next_run_is_recorded_whole(tmp_path):
    config = make_rig(tmp_path)
    record(config, 60)
    path = config.state_dir / schema.FILE_NAME
    sound = path.read_bytes()
    for page in range(len(sound) // PAGE):
        shutil.rmtree(config.state_dir)
        config.state_dir.mkdir()
        path.write_bytes(sound)
        spoil(path, page)
        trace = record(config, 3)
        with open_history(config.state_dir) as history:
            runs = history.runs()
            assert repr(list(history.rows(runs[-1]))) == repr(trace.rows), page
            assert history.data(runs[-1]).u.max() < 22
        assert len(runs) == 2 or path.with_stem("records.damaged-1").stat().st_size == len(sound)


def test_a_run_says_where_the_damaged_records_went(bench):
    record(bench.config)
    spoil(path := bench.config.state_dir / schema.FILE_NAME, 0)
    damaged = path.read_bytes()
    listed = bench.wdpc("runs")
    assert (listed.returncode, "is damaged" in listed.stderr) == (2, True)
    done = bench.wdpc("run", "--steps", 5, "--lockstep")
    assert (done.returncode, "records.damaged-1.sqlite" in done.stderr, "chown" in done.stderr) == (0, True, False)
    assert len(bench.rows()) == 5
    assert path.with_stem("records.damaged-1").read_bytes() == damaged


@pytest.mark.parametrize("word", [b"CREATE TABLE cycles", b'"sample_time": 1.0, "speed"', b"auto"])
def test_a_garbled_word_gives_a_plain_error_and_stops_no_run(tmp_path, word):
    config = make_rig(tmp_path)
    record(config)
    path = config.state_dir / schema.FILE_NAME
    path.write_bytes(path.read_bytes().replace(word, word[:-3] + b" \xff("))
    done = wdpc("replay", config.path)
    assert (done.returncode, "is damaged" in done.stderr) == (2, True)
    record(config, 3)
    assert "3 cycles" in wdpc("replay", config.path).stdout


def test_damage_that_only_a_write_meets_puts_the_file_aside_too(tmp_path, monkeypatch):
    monkeypatch.setattr("controller.records.recorder._LARGEST_CHECKED", 0)
    config = make_rig(tmp_path)
    record(config)
    ((root,),) = edit(config, "SELECT rootpage FROM sqlite_master WHERE name = 'events'")
    spoil(config.state_dir / schema.FILE_NAME, root - 1)
    recorder = Recorder(config, "run", None, SavedState(), math.inf, {})
    assert (recorder.run_id, recorder.damage) == (2, "")
    recorder.add_event(0, event := Event("start", "info", "starting"))
    recorder.close("done")
    assert [news.code for news in recorder.take_news()] == [Code.RECORDS_DAMAGED]
    with open_history(config.state_dir) as history:
        assert [logged.event for logged in history.events(history.run(1))] == [event]


def test_the_manuals_backup_works_while_the_daemon_runs(bench, tmp_path):
    need_program("sqlite3")
    (command,) = re.findall(r"(?m)^sqlite3 .*VACUUM.*", (ROOT / "docs/records.md").read_text())
    bench.pumping()
    wait_for(lambda: edit(bench.config, "SELECT 1 FROM cycles"))
    (restored := tmp_path / "restored/state").mkdir(parents=True)
    subprocess.run(["bash", "-c", command], cwd=bench.config.state_dir, env=os.environ | {"HOME": restored}, check=True)
    next(restored.iterdir()).rename(restored / schema.FILE_NAME)
    assert "same commands" in wdpc("replay", restored.with_name("rig.toml")).stdout
