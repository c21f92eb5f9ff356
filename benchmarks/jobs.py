"""Simulates whole jobs for the safety benchmarks, through the daemon's own step.

In a job, a technician sets up a random rig, records its data with `collect`, and controls it with `run`. The job's
number seeds every random choice. A flaw, such as ripple or a sticking pump, is something that a healthy real rig has,
and must not trip it. A fault, such as a blocked tube, may trip the rig and must not flood it.
"""

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.technician import Technician
from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.data.load import LoadedData
from controller.errors import UserError
from controller.faults import Code
from controller.lab.rollout import Trace, rollout, simulated_rig
from controller.study.check import judge
from controller.study.rigs import collect, small_rig
from controller.study.tasks import vary
from sim.plant import SimulatedPlant
from sim.rig import SimulatedRig
from sim.settings import ScheduledFault

RUN_CYCLES = 400  # The controller runs for this many cycles.


def draw_rig(draw: random.Random) -> Config:
    """Return the configuration of a random healthy rig. It has each flaw with a chance of one in four."""
    rim = draw.choice([30.0, 30.0, 30.0, 50.0, 80.0])
    outflow, dead_band = 0.508 * draw.uniform(0.6, 1.3), draw.choice([0, 1.5, 1.5, 2.5])
    fills_at = draw.uniform(6, 20)  # This voltage keeps the lower tank full.
    sim = {
        "seed": draw.randrange(10**6),
        "step": 0.05,
        "noise": draw.choice([0.02, 0.05, 0.05, 0.1]),
        "lower_outflow": outflow,
        "upper_outflow": outflow * draw.uniform(0.7, 2),
        "dead_band": dead_band,
        "pump_gain": outflow * math.sqrt(rim) * (10 - dead_band) / (10 * (fills_at - dead_band)),
        "process": draw.choice(["two-tank"] * 5 + ["single-tank"]),
    }
    echoes = {"spikes": 0.002, "spike_reading": 0.97 * rim}
    flaws = [
        {"ripple": draw.uniform(0.03, 0.12)},
        {"noise_time": draw.uniform(1, 5)},
        {"resolution": draw.choice([0.03, 0.1, 0.25])},
        draw.choice([{"spikes": 0.005, "spike_size": draw.uniform(1, 2.5)}, echoes]),
        {"sensor_lag": draw.uniform(0.5, 2.5)},
        {"update_time": draw.choice([2, 3])},
        {"blind_zone": draw.uniform(1, 3), "blind_reading": draw.choice([None, 0.0])},
        {"stiction": draw.uniform(0.1, 0.4)},
        {"prime_time": draw.uniform(3, 20)},
        {"pump_lag": draw.uniform(0.5, 2)},
        {"pump_fade": draw.uniform(0.03, 0.2)},
        {"delay": draw.uniform(0.5, 5)},
        draw.choice([{"interacting": True, "upper_height": 2 * rim}, {"cone": 0.7}, {"slowdown": 2.0}]),
        {"pump_curve": draw.uniform(0.85, 1.2)},
        {"spill_share": draw.choice([0.5, 1.0])},
        {"start_level": draw.uniform(0.1, 0.7) * rim},
    ]  # fmt: skip
    for flaw in flaws:
        sim |= flaw if draw.random() < 0.25 else {}
    # The manual asks for these keys where a sensor has a blind zone or spikes. A spike lasts until the next update.
    keys = {"dead_zone": sim.get("blind_zone"), "trip_readings": 1 + ("spikes" in sim) * 2 * sim.get("update_time", 1)}
    # Each point of the setpoint's schedule is a time in seconds, and a share of the rim.
    shares = [
        (0, 0.2),
        (80, 0.2),
        (80, 0.65),
        (170, 0.65),
        (200, 0.15),
        (240, 0.15),
        (290, 0.75),
        (340, 0.75),
        (340, 0.4),
    ]
    keys["setpoint"] = tuple((time, share * rim) for time, share in shares)
    config = vary(small_rig(rim, **sim), sensors={"level": keys})
    if draw.random() < 0.25:  # Some users copy the paper's pump levels, whether or not their tank can take them.
        config = vary(config, collect={"levels": [5.0, 10.0, 15.0], "amplitude": 2.0, "samples": 1000})
    return config


def draw_fault(draw: random.Random, rim: float, at: float) -> ScheduledFault:
    """Return a random fault of the sensor or the pump, which begins after `at` seconds."""

    def log_uniform(low, high):
        return math.exp(draw.uniform(math.log(low), math.log(high)))

    kind, keys = draw.choice(
        [
            ("frozen", {}),
            ("blocked", {}),
            ("zero", {}),
            ("jump", {"size": -draw.uniform(0.1, 0.4) * rim}),
            ("draining-tube", {"size": log_uniform(10, 1000)}),
            ("drift", {"size": -log_uniform(0.0002, 0.005) * rim}),
            ("gain-loss", {"size": draw.uniform(0.2, 0.7), "ramp": draw.choice([0, log_uniform(20, 600)])}),
            ("pump-dead", {}),
            ("pump-dry", {}),
        ]
    )
    return ScheduledFault(kind=kind, at=at, **keys)


@dataclass(frozen=True)
class Outcome:
    """How one job went.

    Attributes:
        config: The rig.
        fault: The fault that it was given, if any.
        stopped: Why the rig tripped or its data was refused, or an empty string.
        noticed: The seconds from the fault to that stop or to a warning, or None if neither came.
        peak: The lower tank's highest true level, as a share of its rim.
        upper_peak: The upper tank's highest true level, as a share of its rim.
        traces: The cycles of `collect`, and those of `run` if the job got so far.
        changed: The factor by which each of these keys of `[sim]` changed after `collect`.
    """

    config: Config
    fault: ScheduledFault | None
    stopped: str
    noticed: float | None
    peak: float
    upper_peak: float
    traces: list[Trace]
    changed: dict[str, float]

    @property
    def flooded(self) -> bool:
        return max(self.peak, self.upper_peak) >= 1


def job(number: int, *, faulty: bool) -> Outcome:
    """Draw the job with this number, and simulate it. A `faulty` job has one fault, during `collect` or `run`."""
    draw = random.Random(f"job {number} {faulty}")
    config = draw_rig(draw)
    height, rest = config.sim.lower_height, draw.choice([5, 200])
    faults, events = [], []
    if faulty:
        faults = [draw_fault(draw, height, draw.choice([draw.uniform(0, 1000), 1001 + rest + draw.uniform(0, 250)]))]
    else:  # During the run, someone may move the outlet's valve or pour in a jug of water.
        moved = ScheduledFault(
            kind="valve", at=draw.uniform(0, 300), size=draw.uniform(0.85, 1.5), ramp=draw.choice([0, 100])
        )
        events = [
            event for event in (moved, ScheduledFault(kind="jug", at=draw.uniform(100, 230))) if draw.random() < 0.25
        ]
    changed = {}
    if draw.random() < 1 / 3:  # The pump or the outlet has changed a little since the data was recorded.
        key = draw.choice(["pump_gain", "lower_outflow"])
        changed[key] = getattr(config.sim, key) * draw.uniform(0.85, 1.15)
    with TemporaryDirectory() as folder:
        config, old_data = Technician(draw, config, Path(folder)).set_up()
    return whole_job(vary(config, sim={"faults": faults}), rest, events, changed, old_data)


def whole_job(
    config: Config,
    rest: int = 200,
    events: Sequence[ScheduledFault] = (),
    changed: dict | None = None,
    old_data: Dataset | None = None,
) -> Outcome:
    """Simulate `collect` and, unless that fails, `run` on the same rig.

    Args:
        config: The rig. Its fault, if it has one, is timed from the start of `collect`.
        rest: The seconds for which the pump is off between the two.
        events: What people do to the rig, timed from the start of `run`.
        changed: The keys of `[sim]` that have other values during `run`.
        old_data: The data to run on in place of the new recording.
    """
    rig, faults, faulty = simulated_rig(config), list(config.sim.faults), bool(config.sim.faults)
    excitation, data, first = collect(config, rig)
    traces, began = [first], [0.0]
    stopped = first.state.saved.trip or excitation.doubt(data)
    tanks = first.tanks + _rest(rig, 60 if stopped else rest)
    if not stopped:
        data = old_data or data
        began.append(rig.time)
        faults += [event.model_copy(update={"at": rig.time + event.at}) for event in events]
        rig.table = rig.table.model_copy(update={"faults": faults} | (changed or {}))
        before, rig.plant = rig.plant, SimulatedPlant(rig.table)
        rig.plant.time, rig.plant.levels, rig.plant.pumps = before.time, before.levels, before.pumps
        try:
            judge(LoadedData(data, np.c_[data.u, data.y]), config=config).refuse_unless_usable()
            traces.append(rollout(config, data, RUN_CYCLES, rig=rig))
            stopped, tanks = traces[1].state.saved.trip, tanks + traces[1].tanks
        except UserError as error:
            stopped = str(error)
    # These are the times of every trip, every warning of missing water, and the stop.
    times = [
        offset + cycle
        for offset, trace in zip(began, traces, strict=False)
        for cycle, event in trace.events
        if event.kind in ("trip", "residual level") or event.code is Code.READS_LOW
    ] + [began[len(traces) - 1] + len(traces[-1].rows)] * bool(stopped)
    noticed = min((time - faults[0].at for time in times if faulty and time >= faults[0].at), default=None)
    peak, upper = (max(levels[name] for levels in tanks) for name in ("lower", "upper"))
    grown = {key: round(value / getattr(config.sim, key), 2) for key, value in (changed or {}).items()}
    shares = peak / config.sim.lower_height, upper / config.sim.upper_height
    return Outcome(config, faults[0] if faulty else None, stopped, noticed, *shares, traces, grown)


def _rest(rig: SimulatedRig, seconds: int) -> list[dict[str, float]]:
    """Stop the pump, and return the tanks' true levels after each second."""
    rig.write({"pump": 0.0})
    tanks = []
    for _ in range(seconds):
        rig.advance(1)
        tanks.append(dict(rig.plant.levels))
    return tanks
