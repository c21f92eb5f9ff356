"""Runs the closed loop on a simulated rig, through the daemon's own step but with no link and no clock.

Every simulation in the studies, the benchmarks and the tests is a call of `rollout`.
"""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from controller.arrays import Array, Values
from controller.config.model import Config
from controller.controllers.planner import Planner, Proposal, Query, answer
from controller.data.dataset import Dataset
from controller.dpc.arguments import numbers
from controller.errors import UserError
from controller.faults import Event
from controller.loop.cycle import CycleInputs, CycleRecord, Refit, Request
from controller.loop.modes import Mode
from controller.loop.runner import CycleRunner, Learner, learner_for
from controller.loop.state import LoopState, SavedState
from controller.loop.step import Loop, build_loop
from sim.rig import SimulatedRig

# This takes each finished cycle, and returns the requests for the next one, or None to end the run.
Steer = Callable[[CycleRecord], Sequence[Request] | None]


@dataclass(frozen=True, eq=False)
class Trace:
    """A simulated run. The first axis of every array, and of every list but `events`, is the cycle."""

    rows: list[CycleRecord]
    events: list[tuple[int, Event]]  # Each event comes with its cycle.
    queries: list[Query | None]
    tanks: list[dict[str, float]]  # The true level of every tank, measured or not, in cm.
    levels: Array  # The true level at each sensor.
    references: Array  # The setpoints of the controlled sensors.
    errors: Array  # The true levels of the controlled sensors, less their setpoints.
    u: Array  # The commands.
    solve_seconds: Array  # This is NaN where nothing was solved.
    spilled: bool  # Whether any tank ran over.
    state: LoopState  # The loop's state after the last cycle.

    @property
    def modes(self) -> list[Mode]:
        return [row.mode for row in self.rows]

    @property
    def disturbance(self) -> Array:
        """What was added to each command, unknown to the controller."""
        return np.array([row.disturbance for row in self.rows])

    @property
    def cost(self) -> float:
        """The sum of the squared errors, Σ (y − r)²."""
        return float((self.errors**2).sum())


class OwnPlant:
    """Makes a user's function look like a simulated rig that has no faults, interlocks or tanks.

    `step` takes u(k) and returns y(k+1). It is called once at the start, with the safe values, to give y(0).
    """

    def __init__(self, config: Config, step: Callable[[Any], Any]) -> None:
        self.plant = SimpleNamespace(levels={}, spilled=False)
        self.commands = {name: actuator.safe for name, actuator in config.actuators.items()}
        self._sensors = list(config.sensors)
        self._step = step
        self.advance(config.rig.sample_time)

    def active(self, *kinds: str) -> list[Any]:
        return []

    def open_interlocks(self) -> tuple[str, ...]:
        return ()

    def true_level(self, sensor: str) -> float:
        return self._readings[sensor]

    def read(self) -> dict[str, float]:
        return self._readings

    def write(self, commands: Mapping[str, float]) -> None:
        self.commands.update(commands)

    def advance(self, seconds: float) -> None:
        u = list(self.commands.values())
        result = self._step(float(u[0]) if len(u) == 1 else np.array(u))
        y = numbers("plant's result", [] if result is None else result)
        if y.size != len(self._sensors) or not np.isfinite(y).all():
            names = " and ".join(self._sensors)
            raise ValueError(f"plant returned {result!r:.60}, and must return a finite reading of {names}")
        self._readings = dict(zip(self._sensors, y.ravel().tolist(), strict=True))


def simulated_rig(config: Config) -> SimulatedRig:
    """Build the rig that the configuration's `[sim]` table describes. Raises UserError."""
    try:
        return SimulatedRig(config.sim, config.sensors, list(config.actuators), config.controlled, config.interlocks)
    except ValueError as error:
        raise UserError(f"{config.path}: {error}") from None


def rollout(
    config: Config,
    data: Dataset | None,
    steps: int,
    *,
    steady: bool = False,
    planner: Planner | None = None,
    requests: Mapping[int, Sequence[Request]] | None = None,
    solve_faults: Mapping[int, str] | None = None,
    solver: Callable[[Planner, Query], Proposal | str] = answer,
    steer: Steer | None = None,
    loop: Loop | None = None,
    rig: SimulatedRig | OwnPlant | None = None,
    learner: Learner | None = None,
) -> Trace:
    """Simulate a run. Every refit takes over in the cycle after it is due, so the result always repeats.

    Args:
        config: The rig's configuration.
        data: The data to build the controller from. Without it, the run begins in manual mode at the safe values.
        steps: The number of cycles.
        steady: If true, the pumps have stood at `sim.start_input` for long enough to fill the controller's window,
            and cycle 0 follows a plan. Otherwise the run begins with the warm-up, as the daemon does.
        planner: A controller to use in place of the configured preset.
        requests: The operator's requests, by cycle.
        solve_faults: The cycles in which the solver is to fail, each with its message.
        solver: The function that asks the planner, for a caller that wants to watch each solve.
        steer: A function that chooses each cycle's requests from the cycle before, as an experiment does.
        loop: A loop that is built already, which saves the time of its fits.
        rig: A rig to use in place of a new one, so that the caller can watch it or use it again.
        learner: A learner to use in place of one that has learnt nothing.
    """
    loop = loop or build_loop(config, data, planner)
    rig = rig or simulated_rig(config)
    learner = learner or learner_for(loop)
    waiting = {cycle: tuple(asked) for cycle, asked in (requests or {}).items()}
    if loop.automatic and steady:
        state = _state_at_rest(loop, rig, loop.automatic.planner.past)
        waiting[0] = (Request("mode", Mode.AUTO), *waiting.get(0, ()))
    else:
        state = loop.start(SavedState(Mode.AUTO if loop.automatic else Mode.MANUAL))
    runner = CycleRunner(loop, state, learner)

    rows: list[CycleRecord] = []
    events, queries, tanks, true_levels = [], [], [], []
    solve_seconds: list[float] = []

    def solve(planner: Planner, query: Query) -> Proposal | str:
        began = time.perf_counter()
        proposal = (solve_faults or {}).get(len(rows)) or solver(planner, query)
        solve_seconds[-1] = time.perf_counter() - began
        return proposal

    advice: Sequence[Request] | None = ()
    last_write = 0
    for tick in range(steps):
        inputs = _read(config, rig, tick, (*waiting.get(tick, ()), *(advice or ())), tuple(runner.due_refits()))
        solve_seconds.append(math.nan)
        row, new_events, query = runner.run_cycle(inputs, solve, partial(_write, config, rig))
        rows.append(row)
        events += [(tick, event) for event in new_events]
        queries.append(query)
        tanks.append(dict(rig.plant.levels))
        true_levels.append([rig.true_level(name) for name in config.sensors])
        if not row.write_fault:
            last_write = tick
        elif config.sim.watchdog and (tick - last_write) * config.rig.sample_time >= config.sim.watchdog:
            _drop_outputs(config, rig)
        rig.advance(config.rig.sample_time)
        if steer and (advice := steer(row)) is None:
            break
    if learner:
        events += [(len(rows) - 1, event) for event in learner.finish()]

    levels, references = np.array(true_levels), np.array([row.references for row in rows])
    controlled = [list(config.sensors).index(name) for name in config.controlled]
    return Trace(
        rows=rows,
        events=events,
        queries=queries,
        tanks=tanks,
        levels=levels,
        references=references,
        errors=levels[:, controlled] - references,
        u=np.array([row.commands for row in rows]),
        solve_seconds=np.array(solve_seconds),
        spilled=rig.plant.spilled,
        state=runner.state,
    )


def _state_at_rest(loop: Loop, rig: SimulatedRig | OwnPlant, cycles: int) -> LoopState:
    """Return the loop's state after it has watched the rig in manual mode for so many cycles before tick 0.

    The rig's clock stands still meanwhile, so that its faults keep to their schedule.
    """
    commands = tuple(rig.commands.values())
    state = loop.start(SavedState(Mode.MANUAL))._replace(commands=commands, applied=commands, manual=commands)
    runner = CycleRunner(loop, state)
    for tick in range(-cycles, 0):
        inputs = CycleInputs(tick, tuple(rig.read().values()), refitted=(Refit.GUARDS,))
        runner.run_cycle(inputs, answer, lambda written: written)
    return runner.state


def _read(
    config: Config, rig: SimulatedRig | OwnPlant, tick: int, requests: tuple[Request, ...], refitted: tuple[Refit, ...]
) -> CycleInputs:
    """Stand in for the daemon's read of the link, with the faults that the rig has just now."""
    if rig.active("link-lost", "restart", "timeout"):
        nothing = (math.nan,) * len(config.sensors)
        return CycleInputs(tick, nothing, link_fault="no reply", requests=requests, refitted=refitted)
    readings = tuple(rig.read().values())
    interlocks = rig.open_interlocks() if config.interlocks else ()
    return CycleInputs(tick, readings, requests=requests, interlocks=interlocks, refitted=refitted)


def _write(config: Config, rig: SimulatedRig | OwnPlant, commands: Values) -> Values | str:
    """Stand in for the daemon's write. Returns what the rig holds, or why the write failed."""
    if rig.active("restart"):
        _drop_outputs(config, rig)
    if rig.active("link-lost", "restart", "write-refused"):
        return "the write failed"
    rig.write(dict(zip(config.actuators, commands, strict=True)))
    return commands


def _drop_outputs(config: Config, rig: SimulatedRig | OwnPlant) -> None:
    """Do what a device does by itself when it restarts, or when its watchdog runs out."""
    rig.write({name: actuator.safe for name, actuator in config.actuators.items()})
