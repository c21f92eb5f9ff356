"""A simulated rig on a real socket, served from a thread, so that a test sees every write that reaches the pump."""

import asyncio
import csv
import functools
import json
import math
import threading

import numpy as np

from controller.config.load import load_config
from controller.daemon.client import ask
from controller.errors import JobError
from controller.lab.rollout import simulated_rig
from controller.records.history import open_history
from controller.study.tasks import paper_rig, standard_data
from sim.device import Device
from sim.servers import serve
from tests.support import free_port, wait_for, wdpc

PACE = ("--speed", 50)
CONFIG = """
[link]
type = "modbus-tcp"
host = "127.0.0.1"
port = {port}
[sensors.level]
unit = "cm"
range = [-1, 90]
trip = 75
setpoint = 20
register = {{ table = "input", address = 0, type = "float32" }}
[actuators.pump]
unit = "V"
range = [0, 22]
safe = 0
register = {{ table = "holding", address = 0, type = "float32" }}
"""


@functools.cache
def _data():
    data = standard_data(paper_rig())
    return np.column_stack([np.arange(len(data.u)), data.y, data.u])


def write_rig(folder, extra=""):
    folder.mkdir(parents=True, exist_ok=True)
    np.savetxt(folder / "data.csv", _data(), delimiter=",", header="time,level,pump", comments="")
    (folder / "rig.toml").write_text(CONFIG.format(port=free_port()) + extra)
    return folder / "rig.toml"


def logged_codes(log):
    """Return the code of each fault that a daemon's log reports."""
    entries = [json.loads(line) for line in log.splitlines() if line.startswith("{")]
    return [entry["code"] for entry in entries if "code" in entry]


class Watched(Device):
    """A device that notes each write, and whose reading a test can force.

    Its water moves in lockstep whatever the daemon's pace, so that a busy machine cannot change what it does.
    """

    def __init__(self, config):
        super().__init__(simulated_rig(config), {"pump": 0.0}, 1.0, math.inf)
        self.writes, self.forced, self.refusing = [], None, False
        self.peak = 0.0  # The highest true level so far.

    def read(self):
        readings = super().read()
        self.peak = max(self.peak, self.rig.true_level("level"))
        return readings if self.forced is None else {"level": self.forced}

    def write(self, name, value):
        accepted = not self.refusing and super().write(name, value)
        if accepted:
            self.writes.append(value)
        return accepted


class Bench:
    """A rig's folder and its device. `plug` serves the device, and `daemon` starts `wdpc run` against it."""

    def __init__(self, folder, start, extra=""):
        self.path = write_rig(folder, extra)
        self.config = load_config(self.path)
        self.device = Watched(self.config)
        self.writes = self.device.writes
        self._start, self._thread, self._unplugged = start, None, threading.Event()

    def rewrite(self, old, new):
        assert old in self.config.text
        self.path.write_text(self.config.text.replace(old, new))
        self.config = load_config(self.path)

    def plug(self):
        async def server():
            async with serve(self.config.link, self.config.wiring, self.device):
                serving.set()
                while not self._unplugged.is_set():
                    await asyncio.sleep(0.02)

        serving = threading.Event()
        self._unplugged.clear()
        self._thread = threading.Thread(target=lambda: asyncio.run(server()), daemon=True)
        self._thread.start()
        wait_for(serving.is_set, "the rig")
        return self

    def unplug(self):
        self._unplugged.set()
        if self._thread:
            self._thread.join()

    def daemon(self, *flags, **options):
        return self._start("run", self.path, *(flags or PACE), **options)

    def pumping(self, *flags, **options):
        """Start a daemon, and wait until it is in auto with the pump running."""
        process = self.daemon(*flags, **options)
        self.wait(lambda status: status["mode"] == "auto" and (status["actuators"]["pump"] or 0) > 0)
        return process

    def status(self):
        return ask(self.config.state_dir, {"do": "status"})

    def wait(self, holds):
        """Return the first status for which `holds` is true."""

        def look():
            try:
                status = self.status()
            except JobError:
                return None
            return holds(status) and status

        return wait_for(look, "a status")

    def wait_cycles(self, count):
        end = self.wait(lambda _: True)["cycle"] + count
        return self.wait(lambda status: status["cycle"] >= end)

    def wdpc(self, command, *words):
        return wdpc(command, self.path, *words)

    def rows(self):
        file = self.path.with_name("run.csv")
        assert self.wdpc("export", file).returncode == 0
        with file.open() as lines:
            return list(csv.DictReader(lines))

    def events(self, kind=None):
        with open_history(self.config.state_dir) as history:
            return [e.event for e in history.events(history.runs()[-1]) if kind in (None, e.event.kind)]
