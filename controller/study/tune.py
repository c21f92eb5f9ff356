"""Settings for a weight-DPC preset, by a search in closed loop that judges both the error and the pump's travel."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from controller.config.model import Config
from controller.controllers.build import build_planner
from controller.data.dataset import Dataset
from controller.dpc import Settings
from controller.dpc.rig.blocking import LONGEST
from controller.errors import JobError, UserError
from controller.lab.rollout import rollout, simulated_rig
from controller.study.closed_loop import Score, Task, rehearse, response_time, score, tour, unmodelled, until_a_trip
from controller.study.search import each, grid
from controller.study.tasks import vary

# The default comes first on every axis.
_PAST_SHARES, _R_SHARES = (1, 0.7, 1.5), (1, 0.3, 3, 10, 30)
_PAPER_GRID = {
    "lambda_g": [Settings.lambda_g, 0.03, 30.0],
    "lambda_w": [Settings.lambda_w, 0.0, 30.0, 200.0],
    "lambda_sigma": [Settings.lambda_sigma, 100.0, 1e6],
}
_LONGEST_SCHEDULE = 5000  # cycles
_FILLING = 3  # time constants that the simulated tanks get to fill, unscored
_CLEAR_GAIN = 0.93  # a default gives way only to a cost below this share of its own, since less may be chance
_NEGLIGIBLE_ERROR, _NEGLIGIBLE_TRAVEL = 1e-5, 2e-3  # added to each, or a pump that never moves would cost nothing
_MORE_TRAVEL = 1.2  # times the defaults' travel: any more must buy a fall of the error in the same proportion


@dataclass(frozen=True)
class _Preference:
    """A candidate costs error × travel ** `travel_weight`. It may have `most_error` times the defaults' error."""

    travel_weight: float
    most_error: float


_TIGHT, _CALM = _Preference(0.3, 1.05), _Preference(2.0, 1.4)


@dataclass(frozen=True)
class Tuned:
    settings: dict[str, Any]  # `[controller]` keys
    notes: list[str]  # why, in words for the user


def tune(
    config: Config, data: Dataset, *, calm: bool = False, sim: bool = False, scheduler: str | None = None
) -> Tuned:
    """Searches on the fitted model, or with `sim` on the rig of `[sim]`. Raises UserError or JobError."""
    candidates, task = _candidates(config, data), tour(config, data)
    rig = "the simulated rig" if sim else "the fitted model"
    if sim:
        simulated_rig(config)  # a mistake in [sim] is reported once, and not as a failure of every candidate
        task = _from_empty_tanks(config if _has_schedule(config) else task.config, data)
    elif names := unmodelled(data, config.controlled):
        raise UserError(
            f"{data.source}: no tank model follows {' or '.join(names)}, so there is no rig to try settings on. "
            "Record new data with `wdpc collect`, or describe the rig in [sim] and add --sim."
        )
    scores = each(partial(_try, task, data, sim), candidates, "closed-loop search", scheduler=scheduler)
    held = {i: found for i, found in enumerate(scores) if found and not found.failure}
    if not held:
        remedy = f"Check that [sim] in {config.path} describes the rig that gave {data.source}, or leave --sim out."
        raise JobError(f"every candidate tripped or flooded {rig}. {remedy if sim else '`wdpc check` says why.'}")
    best = choose(held, calm=calm)
    notes = [f"{len(candidates)} candidates ran for {task.seconds:g} s on {rig}."]
    if scores[0]:
        notes.append(f"With the defaults, the controller {scores[0].in_words(config)}.")
    notes.append(f"With the best, it {held[best].in_words(config)}." if best else "No other is clearly better.")
    return Tuned(candidates[best], notes)


def choose(scores: dict[int, Score], *, calm: bool) -> int:
    """Nothing that is clearly worse than candidate 0, the defaults, can win. If they failed, the closest stands in."""
    preference = _CALM if calm else _TIGHT
    usual = 0 if 0 in scores else min(scores, key=lambda i: scores[i].relative_error)
    costs = {usual: _CLEAR_GAIN}
    for i, found in scores.items():
        error = (found.relative_error + _NEGLIGIBLE_ERROR) / (scores[usual].relative_error + _NEGLIGIBLE_ERROR)
        travel = (found.relative_travel + _NEGLIGIBLE_TRAVEL) / (scores[usual].relative_travel + _NEGLIGIBLE_TRAVEL)
        if i != usual and error <= preference.most_error and (travel <= _MORE_TRAVEL or error * travel <= 1):
            costs[i] = error * travel**preference.travel_weight
    return min(costs, key=lambda i: costs[i])


def _candidates(config: Config, data: Dataset) -> list[dict[str, Any]]:
    """The first has the defaults. Building the controller refuses unusable data in its own words."""
    if config.controller.preset == "paper":
        build_planner(config, data)
        return grid(_PAPER_GRID)
    usual = build_planner(vary(config, controller={"past": None, "r": None}), data).settings
    pasts = dict.fromkeys(min(round(usual["past"] * share), LONGEST) for share in _PAST_SHARES)
    return grid({"past": list(pasts), "r": [float(f"{usual['r'] * share:.2g}") for share in _R_SHARES]})


def _try(task: Task, data: Dataset, sim: bool, candidate: dict[str, Any]) -> Score | None:
    """None if the data is too short for this candidate's windows."""
    config = vary(task.config, controller=candidate)
    try:
        planner = build_planner(config, data)
    except UserError:
        return None
    if sim:
        return score(task, data, rollout(config, data, task.cycles, planner=planner, steer=until_a_trip))
    return rehearse(task, data, planner)


def _has_schedule(config: Config) -> bool:
    """Whether its own setpoints move, and end soon enough to search on."""
    moves = any(np.ptp(np.array(config.sensors[name].setpoint)[:, 1]) for name in config.controlled)
    return moves and config.schedule_cycles <= _LONGEST_SCHEDULE


def _from_empty_tanks(config: Config, data: Dataset) -> Task:
    """Its setpoints on `[sim]`, put off until the tanks have filled."""
    slow = min(response_time(config, data), _LONGEST_SCHEDULE / _FILLING)
    skip, period = round(_FILLING * slow), config.rig.sample_time
    setpoints = {
        name: {"setpoint": tuple((time + skip * period, level) for time, level in sensor.setpoint)}
        for name, sensor in config.sensors.items()
        if sensor.setpoint
    }
    # The noise must be new, since the data may have come from this very simulator.
    later = vary(config, sensors=setpoints, sim={"faults": [], "seed": config.sim.seed + 1})
    return Task(later, later.schedule_cycles + math.ceil(slow / 2), skip)
