"""What the benchmarks of the real daemon share: a rig's folder, its simulator, and its records."""

import re
import socket
import time
from contextlib import contextmanager

import numpy as np

from controller.cli.demo import child
from controller.config.load import load_config
from controller.daemon.client import ask
from controller.daemon.lock import is_simulated
from controller.errors import JobError
from controller.files import shipped_text
from controller.records.history import open_history
from controller.study.tasks import paper_rig, standard_data


def make_rig(folder, link="modbus-tcp", sample_time=1.0, extra=""):
    """Write the example rig of `wdpc init` and its data into a folder, with a setpoint of 20 cm, and load it.

    The plant is slowed in step with the sample time, so that the control problem is always the same.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    text = re.sub(r"\b(5020|4840)\b", str(port), shipped_text(f"config/{link}.toml"))
    text = re.sub(r"(?m)^sample_time = .*", f"sample_time = {sample_time}", text)
    text = re.sub(r"(?m)^setpoint = .*", "setpoint = 20", text)
    text = re.sub(r"(?ms)^\[sim\].*", "", text)
    (folder / "rig.toml").write_text(f"{text}[sim]\nstart_input = 8.8\nslowdown = {sample_time}\n{extra}")
    data = standard_data(paper_rig())
    table = np.column_stack([sample_time * np.arange(len(data.u)), data.y, data.u])
    np.savetxt(folder / "data.csv", table, delimiter=",", header="time,level,pump", comments="")
    return load_config(folder / "rig.toml")


@contextmanager
def simulator(config, *flags):
    with child(config.folder, "sim", config.path, *flags) as sim:
        sim.wait_for(lambda: is_simulated(config))
        yield sim


def daemon(config, *flags):
    return child(config.folder, "run", config.path, *flags)


def status_when(config, running, holds=lambda status: status["cycle"] > 0):
    """Return the first status for which `holds` is true. Raises if the daemon ends before that."""
    while True:
        try:
            if holds(status := ask(config.state_dir, {"do": "status"})):
                return status
        except JobError:
            if running.process.poll() is not None:
                raise running.failure() from None
        time.sleep(0.05)


def recorded(config):
    """Return the cycles of the rig's latest run."""
    with open_history(config.state_dir) as history:
        return history.series(history.run())


def spread(milliseconds):
    """Write the median, the 99.9th percentile and the worst value as three columns."""
    return "".join(f"{value:9.2f}" for value in np.nanquantile(milliseconds, [0.5, 0.999, 1]))


def missed(config, series):
    """Count the cycles that were skipped, and the cycles that had no fresh plan."""
    skipped = round(series.time[-1] / config.rig.sample_time) + 1 - len(series.time)
    return skipped, series.mode.count("fallback") + series.mode.count("tripped")
