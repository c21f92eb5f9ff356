"""Kills the daemon at random moments, from its start on. Each time the records must open and a restart must work."""

import random
import sqlite3
import tempfile
import time
from contextlib import closing
from pathlib import Path

from benchmarks.live import daemon, make_rig, simulator, status_when
from controller.daemon.client import ask
from controller.records.history import open_history
from controller.records.state_file import load_state


def kill_often(folder, kills, longest=1.2):
    """The most seconds of records that a kill lost. A daemon runs for up to `longest` seconds."""
    config, chance, most_lost = make_rig(folder), random.Random(0), 0.0
    with simulator(config, "--lockstep"):
        began = time.monotonic()
        with daemon(config, "--lockstep") as running:
            status_when(config, running)
            start_up = time.monotonic() - began
        setpoints = {}
        for kill in range(kills):
            seen = []  # when each count of cycles was reported
            with daemon(config, "--lockstep") as running:
                if kill % 3 == 2:
                    time.sleep(chance.uniform(0.5, 1.1) * start_up)
                else:
                    status = status_when(config, running)
                    assert status["mode"] != "tripped", status["reason"]
                    assert status["setpoints"] == (setpoints or {"level": 20})
                    end = time.monotonic() + chance.uniform(0, longest)
                    while not seen or time.monotonic() < end:
                        setpoints = {"level": chance.uniform(18, 22)}
                        status = ask(config.state_dir, {"do": "set", "name": "level", "value": setpoints["level"]})
                        seen.append((time.monotonic(), status["cycle"]))
                running.process.kill()
            with closing(sqlite3.connect(config.state_dir / "records.sqlite")) as database:
                assert database.execute("PRAGMA quick_check").fetchone() == ("ok",)
            with open_history(config.state_dir) as history:
                run = history.runs()[-1]
                assert history.series(run).cycle.tolist() == list(range(run.cycles))
            saved = load_state(config)
            assert not saved.trip
            # A slow disk may not have taken the very last request.
            setpoints = dict(saved.setpoints)
            most_lost = max([most_lost, *(seen[-1][0] - moment for moment, cycle in seen if cycle > run.cycles)])
        with daemon(config, "--lockstep", "--steps", 20) as running:
            assert running.process.wait() == 0
    return most_lost


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        lost = kill_often(Path(scratch), 100)
    print(f"100 kills: the records opened and a restart worked each time; at most {lost:.2f} s of rows were lost")
