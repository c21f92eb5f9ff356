"""Simulated rigs for experiments, and a way to steer one through the real step, with no link or clock."""

from dataclasses import replace

import numpy as np

from controller.config.load import load_config
from controller.config.tables import CollectTable
from controller.lab.rollout import rollout
from controller.loop.cycle import Request
from controller.loop.modes import Mode
from controller.study.rigs import collect
from controller.study.tasks import vary
from tests.support import ROOT

PAPER_LEVELS = {"levels": [5.0, 10.0, 15.0], "amplitude": 2.0, "samples": 1000}
SHIPPED = {path.stem: load_config(path) for path in sorted((ROOT / "config" / "rigs").glob("*.toml"))}
PAPER = vary(SHIPPED["delay"], sim={"delay": 0.0}, controller={"data": "data.csv"})
_BENCH = vary(SHIPPED["bench-30cm"], collect=PAPER_LEVELS, actuators={"pump": {"range": (0, 22)}})
_LOW = replace(_BENCH, sensors={"level": _BENCH.sensors["level"]})
_QUAD = vary(SHIPPED["quadruple-tank"], collect={"levels": [2.0, 4.0, 6.0], "amplitude": 1.0})


def _slowed(config, factor):
    points = tuple((factor * time, value) for time, value in config.sensors["level"].setpoint)
    return vary(config, sim={"slowdown": factor}, sensors={"level": {"setpoint": points}})


# Their configured levels would flood every one of these.
CRAMPED = {
    "30 cm": _LOW,
    "no max": vary(_LOW, sensors={"level": {"max": None}}),
    "delay": vary(_LOW, sim={"delay": 8.0}),
    "strong pump": vary(_LOW, sim={"pump_gain": 0.8}),
    "strong and late": vary(_LOW, sim={"pump_gain": 0.65, "delay": 4.0}),
    "strong with a dead band": vary(_LOW, sim={"pump_gain": 0.8, "dead_band": 4.0}),
    "strong and slow": _slowed(vary(_LOW, sim={"pump_gain": 0.6}), 8.0),
    "slow": _slowed(_LOW, 10.0),
    "quick": vary(_LOW, sim={"slowdown": 0.25}),
    "noisy": vary(_LOW, sim={"noise": 0.3}, sensors={"level": {"range": (-3, 32)}}),
    "coarse": vary(_LOW, sim={"resolution": 0.5}),
    "no noise": vary(_LOW, sim={"noise": 0.0}),
    "conical": vary(_LOW, sim={"cone": 0.4}),
    "spilling": vary(_LOW, sim={"upper_height": 6.0, "spill_share": 1.0}),
    # With this `upper_rim`, it is the upper tank's own sensor that sets the limit.
    "guarded upper": vary(_BENCH, sim={"upper_outflow": 0.47}, sensors={"level": {"upper_rim": 60.0}}),
    "rate limit": vary(_LOW, actuators={"pump": {"max_rate": 0.5}}),
    "nearly full": vary(_LOW, sim={"start_input": 10.25}),
    "last plateau": vary(PAPER, sensors={"level": {"max": 55.0, "trip": 60.0}}),
    "quadruple": _QUAD,
    "crossed quadruple": vary(_QUAD, sim={"splits": [0.43, 0.34]}),
}


def without_table(config):
    return replace(config, collect=CollectTable())


def fly(config, advise, data=None):
    """The rows and true levels of a run that a sequencer steers. It ends at a trip."""

    def steer(row):
        requests = advise(row)
        return None if row.mode is Mode.TRIPPED else requests

    trace = rollout(config, data, 10**6, steer=steer, requests={0: [Request("mode", Mode.MANUAL)]})
    return trace.rows, trace.levels


def experiment(config):
    """The excitation, its data, the true levels and the trip, if any."""
    excitation, data, trace = collect(config)
    return excitation, data, trace.levels, trace.state.saved.trip


def tracking(config, data):
    """The RMS error over the configured setpoints once the tanks have filled, as a share of the highest setpoint."""
    points = config.sensors[config.controlled[0]].setpoint
    first, last = (round(points[index][0] / config.rig.sample_time) for index in (1, -1))
    trace = rollout(vary(config, sim={"seed": 99, "start_input": 0.0}), data, last)
    if Mode.TRIPPED in trace.modes:
        return np.inf
    return float(np.sqrt(np.mean(trace.errors[first * 2 // 3 :] ** 2)) / trace.references.max())
