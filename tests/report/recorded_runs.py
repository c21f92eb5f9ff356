"""Helpers that set up a rig with its data, and put simulated runs into its records without a daemon."""

import math
import re
from dataclasses import replace

import numpy as np

from controller.config.load import load_config
from controller.controllers.build import build_planner
from controller.lab.rollout import rollout
from controller.loop.state import SavedState
from controller.records.codec import Timing
from controller.records.export import write_csv
from controller.records.recorder import Recorder
from controller.study.tasks import standard_data
from tests.support import ROOT, free_port

# A name or a unit with this text would run a script, if anything showed it as HTML.
MARKUP = '<a href="x">cm</a><img src=x onerror="window.ran=1"></script>'


def make_rig(folder, example="modbus-tcp.toml", changes=None, extra=""):
    """Write a shipped example, on a port of its own, and its data file. Return the configuration and the data."""
    text = re.sub(r"port = \d+", f"port = {free_port()}", (ROOT / "config" / example).read_text())
    if example == "modbus-tcp.toml":  # This one gets the paper's experiment.
        text = text.replace("# samples =", "levels = [5, 10, 15]\namplitude = 2\nsamples =")
    for old, new in (changes or {}).items():
        assert old in text
        text = text.replace(old, new)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "rig.toml").write_text(text + extra)
    config = load_config(folder / "rig.toml")
    data = standard_data(config)
    columns = dict(zip((*data.outputs, *data.inputs), np.hstack([data.y, data.u]).T, strict=True))
    write_csv({"time": np.arange(len(data.u)) * data.sample_time, **columns}, config.data_paths[0])
    return config, data


def recorder_for(config, data, kind="run"):
    config.state_dir.mkdir(parents=True, exist_ok=True)
    return Recorder(config, kind, data, SavedState(), 1.0, build_planner(config, data).settings if data else {})


def record(config, data, steps, outcome="done", kind="run", *, cycles=0, **options):
    """Simulate a run, and record it as the daemon would. Its last cycle is repeated until there are `cycles`."""
    trace, recorder = rollout(config, data, steps, **options), recorder_for(config, data, kind)
    for cycle in range(max(cycles, len(trace.rows))):
        index = min(cycle, len(trace.rows) - 1)
        row, seconds = trace.rows[index], trace.solve_seconds[index]
        if cycle > index:
            row = replace(row, cycle=cycle, inputs=replace(row.inputs, tick=cycle))
        recorder.add_cycle(row, Timing(seconds * 1e3, 2 + (0 if math.isnan(seconds) else seconds * 1e3), 0.1))
    for cycle, event in trace.events:
        recorder.add_event(cycle * config.rig.sample_time, event)
    recorder.close(outcome)
    return trace
