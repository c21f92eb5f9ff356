"""`wdpc collect` as a process: what it refuses, what it shows, and what is left however it ends."""

import contextlib
import os
import pty
import signal

import pytest

from controller.daemon.client import ask
from controller.errors import JobError, UserError
from controller.records.history import open_history
from tests.daemon.bench import Bench
from tests.experiment.served import column
from tests.support import wait_for, wdpc


@pytest.fixture
def rig(tmp_path, start):
    """A rig that counts its writes. It has a data file already."""
    benches = []

    def plug(samples=100_000, levels="[5, 10]"):
        benches.append(Bench(tmp_path, start, f"\n[collect]\nlevels = {levels}\namplitude = 2\nsamples = {samples}\n"))
        return benches[-1].plug()

    yield plug
    for bench in benches:
        bench.unplug()


def under_way(bench, start):
    process = start("collect", bench.path, "--speed", 100)
    wait_for(lambda: len(bench.writes) > 40, "40 cycles")
    return process


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, "off"])
def test_an_interrupted_experiment_keeps_its_rows_and_the_earlier_file(rig, start, tmp_path, how):
    bench, before = rig(), (tmp_path / "data.csv").read_bytes()
    process = under_way(bench, start)
    if how == "off":
        ask(bench.config.state_dir, {"do": "mode", "name": "off"})
    else:
        process.send_signal(how)
    assert process.wait() == 1
    assert bench.writes[-1] == 0
    assert list(column(tmp_path / "data.partial-1.csv", "pump")[:39]) == bench.writes[1:40]
    assert (tmp_path / "data.csv").read_bytes() == before
    assert "data.partial-1.csv" in process.output()
    assert "error: the experiment was stopped by" in process.output()


def test_after_a_kill_the_rows_are_in_the_records(rig, start, tmp_path):
    def recorded():
        with contextlib.suppress(UserError, JobError), open_history(bench.config.state_dir) as history:
            return len(history.series(history.run()).time) >= 30

    bench, before = rig(), (tmp_path / "data.csv").read_bytes()
    process = under_way(bench, start)
    wait_for(recorded, "the records")
    process.kill()
    process.wait()
    assert f"wdpc export {bench.path} rescued.csv" in process.output()
    assert wdpc("export", bench.path, tmp_path / "rescued.csv").returncode == 0
    assert list(column(tmp_path / "rescued.csv", "pump")[:30]) == bench.writes[:30]
    assert (tmp_path / "data.csv").read_bytes() == before


def test_a_trip_keeps_the_rows_and_bars_the_next_experiment_until_a_reset(rig, start, tmp_path):
    bench = rig(samples=400, levels="[5]")
    process = under_way(bench, start)
    bench.device.forced = bench.config.sensors["level"].trip + 1
    assert process.wait() == 3
    assert bench.writes[-1] == 0
    assert 40 <= len(column(tmp_path / "data.partial-1.csv", "level")) < 400
    bench.device.forced, writes = None, len(bench.writes)
    for words in (["collect"], ["hil", "--yes"]):
        refused = bench.wdpc(*words, "--lockstep")
        assert (refused.returncode, len(bench.writes)) == (3, writes)
        assert "wdpc reset" in refused.stderr
    assert bench.wdpc("reset").returncode == 0
    assert bench.wdpc("collect", "--lockstep").returncode == 0


def test_levels_out_of_range_are_refused_before_any_write(rig):
    bench = rig(levels="[5, 30]")
    refused = bench.wdpc("collect", "--lockstep")
    assert (refused.returncode, bench.writes) == (2, [])
    assert "collect.levels: 30 is outside" in refused.stderr


def test_a_blocked_standard_error_holds_up_nothing(rig, start, tmp_path):
    bench, (reader, writer) = rig(samples=200), os.pipe()
    os.set_blocking(writer, False)
    with contextlib.suppress(BlockingIOError):
        while True:
            os.write(writer, b"x")
    os.set_blocking(writer, True)
    assert start("collect", bench.path, "--lockstep", stderr=writer).wait(120) == 0
    assert len(column(tmp_path / "data.csv", "time")) == 200
    os.close(reader)
    os.close(writer)


def test_progress_is_a_bar_on_a_terminal_and_a_few_plain_lines_elsewhere(rig, start):
    bench, (screen, terminal), shown = rig(samples=150), pty.openpty(), b""
    process = start("collect", bench.path, "--lockstep", stderr=terminal)
    os.close(terminal)
    with contextlib.suppress(OSError):
        while chunk := os.read(screen, 4096):
            shown += chunk
    os.close(screen)
    assert process.wait() == 0, shown
    assert b"\r[#" in shown
    assert b" left" in shown
    plain = bench.wdpc("collect", "--lockstep").stderr
    assert 1 <= plain.count("collecting: ") <= 11
    assert "\x1b" not in plain
