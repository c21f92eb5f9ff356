"""How long `wdpc run` takes to its first command, with and without the cached fit, beside the time of its imports."""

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

from controller.config.load import load_config
from controller.study.rigs import collect

_WDPC = [sys.executable, "-m", "controller.cli"]
_IMPORTS = """
import os, controller.daemon.run, controller.data.load, controller.controllers.rig_planner, drivers.modbus.driver
os._exit(0)"""


def _seconds(words: list[str]) -> float:
    """Of processor time, which another load on the computer does not change."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(words, check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, socket.socket() as spare:
        spare.bind(("127.0.0.1", 0))
        text = (Path(__file__).parents[1] / "config" / "demo.toml").read_text()
        path = Path(folder) / "rig.toml"
        habits = "\nnoise_time = 3\ndelay = 2\npump_lag = 1.5\n"
        path.write_text(re.sub(r"port = \d+", f"port = {spare.getsockname()[1]}", text) + habits)
        spare.close()
        config = load_config(path)
        data = collect(config)[1]
        np.savetxt(
            config.data_paths[0],
            np.c_[0 : len(data.u), data.u, data.y],
            "%g",
            ",",
            header="time,pump,level",
            comments="",
        )
        run, times = [*_WDPC, "run", str(path), "--lockstep", "--steps", "1"], []
        with subprocess.Popen([*_WDPC, "sim", str(path), "--lockstep"], stderr=subprocess.DEVNULL) as simulator:
            try:
                for _ in range(5):
                    shutil.rmtree(config.state_dir, ignore_errors=True)
                    times.append([_seconds([sys.executable, "-c", _IMPORTS]), _seconds(run), _seconds(run)])
            finally:
                simulator.terminate()
    imports, first, again = map(statistics.median, zip(*times, strict=True))
    print("| imports, s | first run | with the fit cached |\n|---|---|---|")
    print(f"| {imports:.2f} | {first / imports:.2f} | {again / imports:.2f} |")


if __name__ == "__main__":
    main()
