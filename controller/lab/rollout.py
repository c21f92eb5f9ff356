"""The one closed loop on the simulated rig, through the daemon's own step but with no link and no clock."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from controller.arrays import Array
from controller.config.model import Config
from controller.controllers.planner import Planner, Query, answer
from controller.data.dataset import Dataset
from controller.errors import UserError
from controller.faults import Event
from controller.lab.own_plant import OwnPlant
from controller.loop.build import build_loop
from controller.loop.cycle import Inputs, Request, Row, Values
from controller.loop.learning import Learner, learner_for
from controller.loop.modes import Mode
from controller.loop.state import SavedState, State
from controller.loop.step import Loop
from sim.rig import SimulatedRig

INPUT_COST = 1e-5  # the paper's R

Steer = Callable[[Row], Sequence[Request] | None]


@dataclass(frozen=True, eq=False)
class Trace:
    """Time is the first axis. `levels` are the true ones, of every sensor; `errors` are of the controlled ones."""

    rows: list[Row]
    events: list[tuple[int, Event]]  # with their cycles
    queries: list[Query | None]
    tanks: list[dict[str, float]]  # every tank's true level, in cm
    levels: Array
    references: Array
    errors: Array
    u: Array
    solve_seconds: Array  # NaN where nothing was solved
    spilled: bool
    state: State  # after the last cycle

    @property
    def modes(self) -> list[Mode]:
        return [row.mode for row in self.rows]

    @property
    def stage_costs(self) -> Array:
        return np.asarray((self.errors**2).sum(axis=1) + INPUT_COST * (self.u**2).sum(axis=1))

    @property
    def cost(self) -> float:
        return float(self.stage_costs.sum())


def simulated_rig(config: Config) -> SimulatedRig:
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
    steer: Steer | None = None,
    loop: Loop | None = None,
    rig: SimulatedRig | OwnPlant | None = None,
    learner: Learner | None = None,
) -> Trace:
    """`requests` and `solve_faults` are by cycle. With no data the run begins in manual mode, at the safe values.

    With `steady`, the pumps have stood at `sim.start_input` for long enough to fill the window when the run begins.
    Otherwise it begins as the daemon does, with the warm-up.
    `steer` gets each finished row, and returns the requests for the next cycle, or None to end the run.
    A `loop` that is built already saves the fits, and a `rig` that is passed in can be watched or used again.
    With `learn` the run starts with nothing learnt, unless it is given a `learner`.
    """
    loop, rig = loop or build_loop(config, data, planner), rig or simulated_rig(config)
    planner = loop.automatic.planner if loop.automatic else None
    learner = learner or learner_for(loop)
    state = loop.start(SavedState(Mode.AUTO if planner and not steady else Mode.MANUAL))
    asks = {cycle: tuple(asked) for cycle, asked in (requests or {}).items()}
    lead_in = planner.past if planner and steady else 0
    if lead_in:
        start = tuple(rig.commands.values())
        state = replace(state, commands=start, applied=start, manual=start)
        asks[0] = (Request("mode", Mode.AUTO), *asks.get(0, ()))
    rows, events, queries, tanks, levels, seconds = [], [], [], [], [], []
    for tick in range(-lead_in, steps):
        # The plant rests during the lead-in, so that faults keep to their schedule.
        if tick >= 0 and rig.active("link-lost", "restart", "timeout"):
            inputs = Inputs(tick, (math.nan,) * len(config.sensors), {}, "no reply", asks.pop(tick, ()))
        else:
            inputs = Inputs(tick, tuple(rig.read().values()), requests=asks.pop(tick, ()))
            inputs = replace(inputs, interlocks=rig.open_interlocks()) if config.interlocks and tick >= 0 else inputs
        if learner:
            inputs = replace(inputs, refitted=bool(learner.job))
            events += [(tick, event) for event in learner.begin(inputs)]
            planner = learner.planner
        seen = loop.observe(state, inputs)
        proposal, took = None, math.nan
        if planner and seen.query:
            began = time.perf_counter()
            proposal = (solve_faults or {}).get(tick) or answer(planner, seen.query)
            took = time.perf_counter() - began
        decision = loop.decide(seen, proposal)
        written = decision.commands if tick < 0 else _write(config, rig, decision.commands)
        state, row, news = loop.confirm(decision, written)
        if tick < 0:
            continue
        rows.append(row)
        events += [(tick, event) for event in news + (learner.end(seen, row) if learner else [])]
        queries.append(seen.query)
        tanks.append(dict(rig.plant.levels))
        levels.append([rig.true_level(name) for name in config.sensors])
        seconds.append(took)
        rig.advance(config.rig.sample_time)
        if steer:
            if (advice := steer(row)) is None:
                break
            asks[tick + 1] = (*asks.get(tick + 1, ()), *advice)
    events += [(tick, event) for event in (learner.finish() if learner else [])]
    true, references = np.array(levels), np.array([row.references for row in rows])
    errors = true[:, [list(config.sensors).index(name) for name in config.controlled]] - references
    u = np.array([row.commands for row in rows])
    return Trace(rows, events, queries, tanks, true, references, errors, u, np.array(seconds), rig.plant.spilled, state)


def _write(config: Config, rig: SimulatedRig | OwnPlant, commands: Values) -> Values | str:
    """What the device holds, or why the write failed."""
    if rig.active("restart"):
        rig.write({name: actuator.safe for name, actuator in config.actuators.items()})
    if rig.active("link-lost", "restart", "write-refused"):
        return "the write failed"
    rig.write(dict(zip(config.actuators, commands, strict=True)))
    return commands
