"""Either preset's settings by a search in closed loop on the simulated rig, as the paper does."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from controller.arrays import Array
from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.dpc import Settings
from controller.dpc.rig.blocking import SOON
from controller.dpc.rig.settings import DEFAULT_R, Weighting
from controller.errors import JobError, UserError
from controller.lab.rollout import rollout, simulated_rig
from controller.loop.build import build_planner
from controller.loop.cycle import Row
from controller.loop.modes import Mode
from controller.plant import Response
from controller.study.search import grid, search
from controller.study.tasks import vary
from controller.study.tune import CALM_R, TIGHT_R, Tuned, default_planner, pasts

_LONGEST_TASK = 5000  # steps of a configuration's own setpoints
_SETTLE = 3  # time constants that the tanks get to fill, uncounted
_TIGHT, _CALM = 1e-3, 1.0  # the price of a move, beside the square of what it does to the level early on
_SHORTEST_LEG = 10.0  # samples in each ramp and each hold of a tour, so that a plan can show its worth
_STOPS = (0.2, 0.5, 0.8, 0.3)  # the quantiles of the data's levels that a tour visits
# Each published value comes first, beside others that are orders of magnitude away.
_PAPER_GRID = {
    "lambda_g": [Settings.lambda_g, 0.03, 30.0],
    "lambda_w": [Settings.lambda_w, 0.0, 30.0, 200.0],
    "lambda_sigma": [Settings.lambda_sigma, 100.0, 1e6],
}
_RIG_GRID = {"lambda_w": [Weighting.lambda_w, 1e5], "r": [DEFAULT_R, TIGHT_R, CALM_R, 10 * CALM_R]}


@dataclass(frozen=True, eq=False)
class _Trial:
    """Scores a candidate. Errors count in standard deviations of the data, so that several levels may be added."""

    config: Config
    data: Dataset
    steps: int
    skip: int
    spread: Array
    move_prices: Array

    def __call__(self, candidate: dict[str, Any]) -> float:
        try:
            trace = rollout(vary(self.config, controller=candidate), self.data, self.steps, steer=_until_a_trip)
        except UserError:  # the data is too short for this candidate's windows
            return math.inf
        if trace.spilled or Mode.TRIPPED in trace.modes:
            return math.inf
        moves = np.diff(trace.u[self.skip :], axis=0)
        return float(np.sum((trace.errors[self.skip :] / self.spread) ** 2) + np.sum(moves**2 * self.move_prices))


def _until_a_trip(row: Row) -> tuple[()] | None:
    return None if row.mode is Mode.TRIPPED else ()


def tune_in_closed_loop(config: Config, data: Dataset, *, calm: bool = False, scheduler: str | None = None) -> Tuned:
    simulated_rig(config)  # a mistake in [sim] is reported once, and not as a failure of every candidate
    candidates = _candidates(config, data)
    columns = [data.outputs.index(name) for name in config.controlled]
    y = data.y[:, columns]
    response, spread = data.plant.response.of(columns), np.nanstd(y, axis=0)
    task, steps, skip, what = _task(config, y, response)
    effects = response.gain * (response.arrived(SOON) / spread)[:, None]
    trial = _Trial(task, data, steps, skip, spread, (_CALM if calm else _TIGHT) * (effects**2).sum(axis=0))
    ranked = search(trial, candidates, "closed-loop search", scheduler=scheduler)
    cost, best = ranked[0]
    if cost == math.inf:
        raise JobError(
            f"every candidate tripped or flooded the simulated rig. Check that [sim] in {config.path} describes the "
            f"rig that gave {data.source}, or tune from the data alone, without --sim."
        )
    usual = next(cost for cost, candidate in ranked if candidate == candidates[0])
    gain = f"costs {cost / usual:.0%} of what the defaults do" if usual < math.inf else "holds where the defaults trip"
    return Tuned(best, [f"Of {len(candidates)} candidates, on {what}, the best {gain}."])


def _candidates(config: Config, data: Dataset) -> list[dict[str, Any]]:
    """The defaults come first, and so win a tie."""
    if config.controller.preset == "paper":
        build_planner(config, data)  # refuses unusable data in its own words
        return grid(_PAPER_GRID)
    return grid({"past": pasts(default_planner(config, data).past), **_RIG_GRID})


def _task(config: Config, y: Array, response: Response) -> tuple[Config, int, int, str]:
    """The run that scores a candidate, its steps, how many of them are not counted, and its name."""
    period, slow = config.rig.sample_time, max(float(np.max(response.time_constant + response.delay)), _SHORTEST_LEG)
    points = [np.array(config.sensors[name].setpoint, dtype=float) for name in config.controlled]
    what = "the configuration's setpoints"
    if not any(np.ptp(p[:, 1]) for p in points) or max(p[-1, 0] for p in points) > _LONGEST_TASK * period:
        what = "a tour of the data's range"
        times = np.arange(2 * len(_STOPS)) * min(slow, _LONGEST_TASK / (2 * len(_STOPS))) * period
        points = [np.column_stack([times, np.repeat(np.nanquantile(levels, _STOPS), 2)]) for levels in y.T]
    skip = min(round(_SETTLE * slow), _LONGEST_TASK)
    steps = skip + round(max(p[-1, 0] for p in points) / period + slow / 2)
    setpoints = {
        name: {"setpoint": tuple((time + skip * period, level) for time, level in p.tolist())}
        for name, p in zip(config.controlled, points, strict=True)
    }
    # Another seed, since the data may have come from this very simulator.
    return vary(config, sensors=setpoints, sim={"faults": [], "seed": config.sim.seed + 1}), steps, skip, what
