"""How long `wdpc run` takes to give its first command, with and without the cached fit.

Both times are given as multiples of the time that the daemon's imports take by themselves.
"""

import re
import resource
import shutil
import socket
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.table import print_header, print_row
from controller.config.load import load_config
from controller.config.model import Config
from controller.study.rigs import collect

REPEATS = 5
WDPC = [sys.executable, "-m", "controller.cli"]
# This program exits without the interpreter's clean-up, which is no part of starting.
IMPORTS_ALONE = """
import os, controller.daemon.run, controller.data.load, controller.controllers.rig_planner, drivers.modbus.driver
os._exit(0)"""
# These keys of `[sim]` give the fit as much to find as a real rig would.
FLAWS = "\nnoise_time = 3\ndelay = 2\npump_lag = 1.5\n"


def processor_seconds(command: list[str]) -> float:
    """Run a command and return its processor time, which other load on the computer does not change."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(command, check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def make_rig(folder: Path) -> Config:
    """Write the demo's configuration with a free port, and a data file for it."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    text = (Path(__file__).parents[1] / "config" / "demo.toml").read_text()
    path = folder / "rig.toml"
    path.write_text(re.sub(r"port = \d+", f"port = {port}", text) + FLAWS)
    config = load_config(path)
    _, data, _ = collect(config)
    rows = np.column_stack([np.arange(len(data.u)), data.u, data.y])
    np.savetxt(config.data_paths[0], rows, "%g", ",", header="time,pump,level", comments="")
    return config


def main() -> None:
    imports, first_runs, cached_runs = [], [], []
    with tempfile.TemporaryDirectory() as folder:
        config = make_rig(Path(folder))
        run = [*WDPC, "run", str(config.path), "--lockstep", "--steps", "1"]
        with subprocess.Popen([*WDPC, "sim", str(config.path), "--lockstep"], stderr=subprocess.DEVNULL) as simulator:
            try:
                for _ in range(REPEATS):
                    shutil.rmtree(config.state_dir, ignore_errors=True)
                    imports.append(processor_seconds([sys.executable, "-c", IMPORTS_ALONE]))
                    first_runs.append(processor_seconds(run))
                    cached_runs.append(processor_seconds(run))
            finally:
                simulator.terminate()
    unit = statistics.median(imports)
    print_header("imports, s", "first run", "with the fit cached")
    print_row(unit, statistics.median(first_runs) / unit, statistics.median(cached_runs) / unit)


if __name__ == "__main__":
    main()
