"""A closed loop on the simulated rig, through the daemon's own step but with no link and no clock."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from controller.arrays import Array
from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.errors import UserError
from controller.loop.build import answer, build_loop
from controller.loop.cycle import Event, Inputs, Request, Row
from controller.loop.modes import Mode
from controller.loop.planner import Planner, Query
from controller.loop.state import Kept
from sim.rig import SimulatedRig

INPUT_COST = 1e-5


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
        return SimulatedRig(config.sim, config.sensors, list(config.actuators), config.controlled)
    except ValueError as error:
        raise UserError(f"{config.path}: {error}") from None


def simulate(
    config: Config,
    data: Dataset | None,
    steps: int,
    *,
    steady: bool = False,
    planner: Planner | None = None,
    requests: Mapping[int, Sequence[Request]] | None = None,
    solve_faults: Mapping[int, str] | None = None,
) -> Trace:
    """`requests` and `solve_faults` are by cycle. With no data the run begins in manual mode.

    With `steady`, the pumps have stood at `sim.start_input` for long enough to fill the window when the run begins.
    Otherwise it begins as the daemon does, with the warm-up.
    """
    loop, rig = build_loop(config, data, planner), simulated_rig(config)
    planner = loop.automatic.planner if loop.automatic else None
    state = loop.start(Kept(Mode.AUTO if planner and not steady else Mode.MANUAL))
    asks = {cycle: tuple(asked) for cycle, asked in (requests or {}).items()}
    lead_in = planner.past if planner and steady else 0
    if lead_in:
        start = tuple(rig.commands.values())
        state = replace(state, commands=start, applied=start, manual=start)
        asks[0] = (Request("mode", Mode.AUTO), *asks.get(0, ()))
    rows, events, queries, tanks, levels, seconds = [], [], [], [], [], []
    for tick in range(-lead_in, steps):
        # The plant rests during the lead-in, so that faults keep to their schedule.
        lost = rig.active("link-lost", "restart") and tick >= 0
        if lost or (rig.active("timeout") and tick >= 0):
            inputs = Inputs(tick, (math.nan,) * len(config.sensors), {}, "no reply", asks.get(tick, ()))
        else:
            inputs = Inputs(tick, tuple(rig.read().values()), requests=asks.get(tick, ()))
        seen = loop.observe(state, inputs)
        proposal, took = None, math.nan
        if planner and seen.query:
            began = time.perf_counter()
            proposal = (solve_faults or {}).get(tick) or answer(planner, seen.query)
            took = time.perf_counter() - began
        decision = loop.decide(seen, proposal)
        refused = lost or (rig.active("write-refused") and tick >= 0)
        state, row, news = loop.confirm(decision, "the write failed" if refused else decision.commands)
        if tick < 0:
            continue
        if not refused:
            rig.write(dict(zip(config.actuators, decision.commands, strict=True)))
        elif rig.active("restart"):
            rig.write(dict(zip(config.actuators, loop.bounds.safe, strict=True)))
        rows.append(row)
        events += [(tick, event) for event in news]
        queries.append(seen.query)
        tanks.append(dict(rig.plant.levels))
        levels.append([rig.true_level(name) for name in config.sensors])
        seconds.append(took)
        rig.advance(config.rig.sample_time)
    true, references = np.array(levels), np.array([row.references for row in rows])
    errors = true[:, [list(config.sensors).index(name) for name in config.controlled]] - references
    u = np.array([row.commands for row in rows])
    return Trace(rows, events, queries, tanks, true, references, errors, u, np.array(seconds), rig.plant.spilled)
