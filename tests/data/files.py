"""A clean recording, and the means to write it again in other ways."""

from datetime import datetime, timedelta
from functools import cache

import numpy as np

from controller.config.load import parse_config
from controller.data.columns import ChannelRequest, ReadOptions
from controller.data.load import load_files
from sim.plant import SimulatedPlant
from sim.settings import SimTable

RIG = """
[link]
type = "modbus-tcp"
host = "127.0.0.1"
port = 5020
[sensors.level]
unit = "cm"
range = [-1, 90]
trip = 75
setpoint = 20
register = { table = "input", address = 0, type = "float32" }
[actuators.pump]
unit = "V"
range = [0, 22]
safe = 0
register = { table = "holding", address = 0, type = "float32" }
"""


def levels(u, noise=0.05, step=1.0, seed=0, **rig):
    plant, seen = SimulatedPlant(SimTable(**{"start_input": float(u[0]), **rig})), []
    for volts in u:
        seen.append(plant.levels["lower"])
        plant.drive([float(volts)])
        plant.advance(step)
    return np.round(seen + noise * np.random.default_rng(seed).standard_normal(len(u)), 4)


def excited(count, hold=1, seed=0):
    """The paper's experiment."""
    base = np.interp(np.arange(count) / count, [0.3, 0.35, 0.65, 0.7], [5, 10, 10, 15])
    return np.round(base + np.repeat(np.random.default_rng(seed).choice([-2, 2], count), hold)[:count], 4)


@cache
def _clean(count):
    u = excited(count)
    return u, levels(u)


def clean(count=200):
    return tuple(column.copy() for column in _clean(count))


def text(u, y, time=None, header="time,pump,level", row="{t},{u},{y}"):
    time = range(len(u)) if time is None else time
    rows = [row.format(i=i, t=t, u=a, y=b) for i, (t, a, b) in enumerate(zip(time, u, y, strict=True))]
    return "\n".join([header, *rows] if header else rows) + "\n"


def write(folder, content, name="data.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def read(*paths, pump="pump", level="level", given=None, expected=None, **choices):
    requests = [ChannelRequest("pump", pump, True, "Choose."), ChannelRequest("level", level, False, "Choose.")]
    return load_files(paths, requests, ReadOptions(given, expected or given, "--sample-time", **choices)).data


def configured(folder, more="", rig=RIG):
    return parse_config(rig + more, folder / "rig.toml")


def assert_twin(data, u, y, step=1.0):
    """Assert that `data` holds just these inputs and outputs, at this sample time."""
    assert data.sample_time == step
    np.testing.assert_allclose(data.u[:, 0], u, rtol=1e-12)
    np.testing.assert_allclose(data.y[:, 0], y, rtol=1e-12)


def gapped(column, *cuts):
    """`column` with a NaN in place of each (first, end) of rows."""
    column = np.array(column, float)
    for first, end in sorted(cuts, reverse=True):
        column = np.concatenate([column[:first], [np.nan], column[end:]])
    return column


def stamps(form, start=datetime(2024, 3, 4, 23, 58, 30), step=1.0):
    return [(start + timedelta(seconds=i * step)).strftime(form) for i in range(200)]
