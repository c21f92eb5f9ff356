"""Records the runs that replay as tests: python -m tests.records.pin [FOLDER [WDPC]]

FOLDER is `pinned` beside this file, and WDPC is this checkout's command, unless they are given.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from controller.daemon.client import ask
from controller.errors import JobError
from tests.daemon.bench import write_rig
from tests.support import WDPC, wait_for

PINNED = Path(__file__).with_name("pinned")
SCHEDULE = "setpoint = [[0, 6], [20, 6], [35, 25], [60, 25], [70, 12]]"
FAULT = '[[sim.faults]]\nkind = "{}"\nat = {}\nduration = {}\n'
STEERING = (
    {"do": "set", "name": "level", "value": 15},
    {"do": "mode", "name": "manual"},
    {"do": "set", "name": "pump", "value": 9},
    {"do": "mode", "name": "auto"},
)


class PinnedRun(NamedTuple):
    extra: str = ""  # what it adds to the configuration
    requests: tuple = ()
    status: int = 0
    cycles: int = 100
    command: str = "run"


RUNS = [
    PinnedRun(FAULT.format("nan", 40, 2) + FAULT.format("write-refused", 50, 1)),
    PinnedRun('[controller]\npreset = "paper"\n'),
    PinnedRun('[controller]\npreset = "pid"\n'),
    PinnedRun('[controller]\npreset = "mpc"\n'),
    PinnedRun("[controller]\nlearn = true\n", cycles=300),
    PinnedRun("[collect]\nsamples = 400\n", cycles=401, command="collect"),
    PinnedRun(requests=STEERING),
    PinnedRun(FAULT.format("out-of-range", 60, 100), status=3),
]


def cycle(rig):
    try:
        return ask(rig / "state", {"do": "status"})["cycle"]
    except JobError:
        return 0


def record(rig, wdpc, run):
    config = write_rig(rig, run.extra)
    config.write_text(config.read_text().replace("setpoint = 20", SCHEDULE))
    pace = ["--speed", "10"] if run.requests else ["--lockstep"]
    steps = ["--steps", str(run.cycles)] if run.command == "run" else []
    with subprocess.Popen([*wdpc, "sim", "rig.toml", "--lockstep"], cwd=rig) as simulator:
        try:
            daemon = subprocess.Popen([*wdpc, run.command, "rig.toml", *steps, *pace], cwd=rig)
            for number, request in enumerate(run.requests, 1):
                wait_for(lambda number=number: cycle(rig) >= 15 * number)
                ask(rig / "state", request)
            return daemon.wait()
        finally:
            simulator.terminate()


def main(folder=PINNED, *wdpc):
    with tempfile.TemporaryDirectory() as scratch:
        rig = Path(scratch)
        for run in RUNS:
            assert record(rig, wdpc or WDPC, run) == run.status
        Path(folder, "state").mkdir(parents=True, exist_ok=True)
        for name in ("rig.toml", "state/records.sqlite"):
            shutil.copyfile(rig / name, Path(folder, name))


if __name__ == "__main__":
    main(*sys.argv[1:])
