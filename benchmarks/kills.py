"""Kills the daemon at random moments. Each time the records must open, and a restart must work.

python -m benchmarks.kills [KILLS]
"""

import random
import sqlite3
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

from benchmarks.live import daemon, make_rig, simulator, status_when
from controller.daemon.client import ask
from controller.records.history import open_history
from controller.records.state_file import load_state

LONGEST_RUN = 1.2  # Seconds that a daemon may run before it is killed.


def start_up_seconds(config):
    began = time.monotonic()
    with daemon(config, "--lockstep") as running:
        status_when(config, running)
        return time.monotonic() - began


def kill_while_starting(config, seconds):
    with daemon(config, "--lockstep") as running:
        time.sleep(seconds)
        running.process.kill()


def kill_while_steering(config, chance):
    """Send setpoints until the kill. Returns the moment of each reply, with the count of cycles that it gave."""
    saved_setpoints = dict(load_state(config).setpoints)
    replies = []
    with daemon(config, "--lockstep") as running:
        status = status_when(config, running)
        assert status["mode"] != "tripped", status["reason"]
        assert status["setpoints"] == (saved_setpoints or {"level": 20})
        end = time.monotonic() + chance.uniform(0, LONGEST_RUN)
        while not replies or time.monotonic() < end:
            status = ask(config.state_dir, {"do": "set", "name": "level", "value": chance.uniform(18, 22)})
            replies.append((time.monotonic(), status["cycle"]))
        running.process.kill()
    return replies


def check_files(config):
    """Check that the stored files are whole, and return the number of cycles that the latest run has recorded."""
    with closing(sqlite3.connect(config.state_dir / "records.sqlite")) as database:
        assert database.execute("PRAGMA quick_check").fetchone() == ("ok",)
    assert not load_state(config).trip
    with open_history(config.state_dir) as history:
        run = history.runs()[-1]
        assert history.series(run).cycle.tolist() == list(range(run.cycles))
    return run.cycles


def kill_often(config, kills):
    """Return the most seconds of records that any kill lost."""
    chance, most_lost = random.Random(0), 0.0
    start_up = start_up_seconds(config)
    for number in range(kills):
        replies = []
        if number % 3 == 2:
            kill_while_starting(config, chance.uniform(0.5, 1.1) * start_up)
        else:
            replies = kill_while_steering(config, chance)
        recorded_cycles = check_files(config)
        unrecorded = [moment for moment, cycles in replies if cycles > recorded_cycles]
        if unrecorded:
            most_lost = max(most_lost, unrecorded[-1] - unrecorded[0])
    with daemon(config, "--lockstep", "--steps", 20) as running:
        assert running.process.wait() == 0
    return most_lost


def main(kills=100):
    with tempfile.TemporaryDirectory() as scratch:
        config = make_rig(Path(scratch))
        with simulator(config, "--lockstep"):
            lost = kill_often(config, kills)
    print(f"{kills} kills: the records opened and a restart worked each time; at most {lost:.2f} s of rows were lost")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
