"""The acceptance trial of `wdpc hil` (hardware in the loop), which shows that a rig and its protections work.

`parts` holds the trial from top to bottom, and `protections` its tests of the watchdog and the switches. This module
is the rig as they see it: one cycle after another, and the levels that those bring. None of them does any I/O.

The trial is written as generators, so that it reads like a script. Each `yield` hands the daemon what an operator would
ask of one cycle, and gets back what happened in it. So every command passes the guards, as in any other run. A part
that passes returns a sentence about what it saw. Any other raises `Failed`, `Defective` or `Untried`.
"""

import math
from collections import deque
from collections.abc import Generator
from typing import TypeVar

import numpy as np

from controller.arrays import Array
from controller.config.model import Config
from controller.daemon.cycles import Advice
from controller.faults import Code, amount, code_of
from controller.loop.cycle import CycleRecord, Request
from controller.records.codec import Timing
from controller.tank.outlook import TankOutlook
from controller.tank.sweep import Drives, ceiling

T = TypeVar("T")
Script = Generator[Advice | None, tuple[CycleRecord, Timing], T]

# The link is timed over this many cycles, and a level must hold for as many to count as at rest or at its setpoint.
WATCHED = 20
# A tank may take this many cycles or seconds, whichever is longer, to drain or to settle.
DRAIN_TIME = 900


class Failed(Exception):
    """A part has failed in a way that ends the trial, since the parts after it rely on it."""


class Defective(Exception):
    """A protection is missing or does not work. That fails its own part, but the trial goes on."""


class Untried(Exception):
    """A part cannot be tried. The message gives the reason, in words that follow "because"."""


class TrialRig:
    """Lets cycles pass, and remembers their levels. Arrays have an entry for each sensor.

    Attributes:
        floor: The level of each empty tank.
        ceiling: The highest level that an experiment may use.
        recent: The latest levels that the guards accepted, with one array for each cycle.
        row, timing: What happened in the latest cycle.
        figures: What the present part has measured, by name, for programs.
    """

    row: CycleRecord
    timing: Timing

    def __init__(self, config: Config) -> None:
        self.config, self.drives, self.names = config, Drives(config), list(config.sensors)
        self.floor, self.ceiling = np.array([(each.zero, ceiling(each)) for each in config.sensors.values()]).T
        self.recent = deque([np.full(len(self.names), math.nan)], maxlen=WATCHED)
        self.tick = 0
        self.figures: dict[str, float] = {}

    def cycle(self, *requests: Request, silent_cycles: int = 0, expects_interlock: bool = False) -> Script[CycleRecord]:
        """Let one cycle pass, and return its record. `Advice` explains the arguments."""
        self.row, self.timing = yield Advice(requests, silent_cycles, expects_interlock)
        if self.row.trip and not (expects_interlock and code_of(self.row.trip) is Code.INTERLOCK):
            yield None  # This ends the run, so that the trip is what fails the present part.
        self.tick = self.row.inputs.tick
        self.recent.append(np.where(np.isnan(self.row.levels), self.recent[-1], self.row.levels))
        return self.row

    def level(self, readings: int = 3) -> Array:
        """Return each sensor's level as the median of its last few readings, which ignores a spike."""
        return np.asarray(np.median(list(self.recent)[-readings:], axis=0))

    def outlook(self) -> tuple[TankOutlook, ...]:
        assert self.row.guards
        return self.row.guards.outlook()

    def cycles(self, time: float) -> int:
        """Return the number of cycles that is at least `time`, and lasts at least `time` seconds."""
        return math.ceil(time / min(self.config.rig.sample_time, 1))

    def seconds_since(self, tick: int) -> float:
        return (self.tick - tick) * self.config.rig.sample_time

    def duration(self, cycles: int) -> str:
        return f"{cycles * self.config.rig.sample_time:g} s"

    def show(self, sensor: int, value: float) -> str:
        return amount(float(f"{value:.3g}"), self.config.sensors[self.names[sensor]].unit)
