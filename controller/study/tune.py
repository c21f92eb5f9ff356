"""Finds settings for a weight-DPC preset, for `wdpc tune`.

Each candidate on a small grid runs the same tour in closed loop, and is judged by both its error and the pump's
travel. The default settings are the first candidate, and they give way only to one that is clearly better.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from controller.config.model import Config
from controller.controllers.build import build_planner
from controller.data.dataset import Dataset
from controller.dpc import Settings
from controller.dpc.rig.windows import LONGEST
from controller.errors import JobError, UserError
from controller.lab.rollout import rollout, simulated_rig
from controller.study import closed_loop
from controller.study.closed_loop import Tour, TourScore
from controller.study.search import grid, run_in_parallel
from controller.study.tasks import vary

# The paper preset is tried with every combination of these. The default comes first on every axis.
_PAPER_GRID = {
    "lambda_g": [Settings.lambda_g, 0.03, 30.0],
    "lambda_w": [Settings.lambda_w, 0.0, 30.0, 200.0],
    "lambda_sigma": [Settings.lambda_sigma, 100.0, 1e6],
}
# With `--sim`, the configuration's own setpoints serve as the tour unless they last for more than this many cycles.
_MAX_SCHEDULE_CYCLES = 5000
# The simulated tanks get this many time constants to fill before the scoring begins.
_FILLING_TIME_CONSTANTS = 3
# The defaults give way only to a cost below this fraction of their own, since a smaller gain may be chance.
_CLEAR_GAIN = 0.93
# These are added to the relative error and travel before they are compared, or a pump that never moves would win.
_NEGLIGIBLE_ERROR = 1e-5
_NEGLIGIBLE_TRAVEL = 2e-3
# A candidate may have this many times the defaults' travel. With more, its error must fall in the same proportion.
_FREE_TRAVEL_RATIO = 1.2


@dataclass(frozen=True)
class Tuned:
    """The result of a search."""

    settings: dict[str, Any]  # The chosen keys of `[controller]`.
    notes: list[str]  # Sentences that tell the user what was tried, and how the choice did.


def tune(
    config: Config, data: Dataset, *, calm: bool = False, sim: bool = False, scheduler: str | None = None
) -> Tuned:
    """Search for the best settings of the configured preset, which must be `rig` or `paper`.

    Args:
        config: The rig's configuration.
        data: The recording that the controller is built from.
        calm: Whether a calm pump matters more than tight tracking.
        sim: Whether to search on the rig of `[sim]`, and not on the model that is fitted to the data.
        scheduler: The address of a Dask scheduler to run the candidates on.

    Raises:
        UserError: The data gives no controller, or no model to search on.
        JobError: Every candidate tripped the rig or flooded it.
    """
    candidates = _candidates(config, data)
    tour = closed_loop.design_tour(config, data)
    if sim:
        # Building the simulator here reports a mistake in [sim] once, and not as a failure of every candidate.
        simulated_rig(config)
        tour = _tour_from_empty_tanks(config if _has_usable_schedule(config) else tour.config, data)
    elif names := closed_loop.unmodelled_outputs(data, config.controlled):
        raise UserError(
            f"{data.source}: no tank model follows {' or '.join(names)}, so there is no rig to try settings on. "
            "Record new data with `wdpc collect`, or describe the rig in [sim] and add --sim."
        )

    work = partial(_score_candidate, tour, data, sim)
    scores = run_in_parallel(work, candidates, "closed-loop search", scheduler=scheduler)
    finishers = {i: score for i, score in enumerate(scores) if score and not score.failure}
    rig = "the simulated rig" if sim else "the fitted model"
    if not finishers:
        remedy = f"Check that [sim] in {config.path} describes the rig that gave {data.source}, or leave --sim out."
        raise JobError(f"every candidate tripped or flooded {rig}. {remedy if sim else '`wdpc check` says why.'}")

    best = choose(finishers, calm=calm)
    notes = [f"{len(candidates)} candidates ran for {tour.seconds:g} s on {rig}."]
    if scores[0]:
        notes.append(f"With the defaults, the controller {scores[0].describe(config)}.")
    notes.append(
        "No other is clearly better." if best == 0 else f"With the best, it {finishers[best].describe(config)}."
    )
    return Tuned(candidates[best], notes)


def choose(scores: dict[int, TourScore], *, calm: bool) -> int:
    """Return the number of the best candidate.

    Each is compared with candidate 0, which has the defaults. If that one did not finish, the candidate with the least
    error takes its place.
    """
    # With error and travel as ratios to the baseline's, a candidate costs error × travel ** travel_exponent.
    travel_exponent, max_error = (2.0, 1.4) if calm else (0.3, 1.05)
    baseline = 0 if 0 in scores else min(scores, key=lambda i: scores[i].relative_error)
    costs = {baseline: _CLEAR_GAIN}
    for i, score in scores.items():
        error = (score.relative_error + _NEGLIGIBLE_ERROR) / (scores[baseline].relative_error + _NEGLIGIBLE_ERROR)
        travel = (score.relative_travel + _NEGLIGIBLE_TRAVEL) / (scores[baseline].relative_travel + _NEGLIGIBLE_TRAVEL)
        travel_is_justified = travel <= _FREE_TRAVEL_RATIO or error * travel <= 1
        if i != baseline and error <= max_error and travel_is_justified:
            costs[i] = error * travel**travel_exponent
    return min(costs, key=lambda i: costs[i])


def _candidates(config: Config, data: Dataset) -> list[dict[str, Any]]:
    """List the settings to try, with the defaults first. Raises UserError if no controller can be built at all."""
    if config.controller.preset == "paper":
        build_planner(config, data)
        # A user's weighting takes the place of two of the settings, and SPC has no use for the third.
        unused = {"lambda_g", "lambda_w"} if config.controller.weighting else set()
        if config.controller.regulariser == "spc":
            unused.add("lambda_sigma")
        return grid({key: values for key, values in _PAPER_GRID.items() if key not in unused})
    defaults = build_planner(vary(config, controller={"past": None, "r": None}), data).settings
    pasts = [min(round(defaults["past"] * factor), LONGEST) for factor in (1, 0.7, 1.5)]
    move_prices = [float(f"{defaults['r'] * factor:.2g}") for factor in (1, 0.3, 3, 10, 30)]
    return grid({"past": list(dict.fromkeys(pasts)), "r": move_prices})


def _score_candidate(tour: Tour, data: Dataset, sim: bool, candidate: dict[str, Any]) -> TourScore | None:
    """Run the tour with these settings. Return None if the data is too short for them."""
    config = vary(tour.config, controller=candidate)
    try:
        planner = build_planner(config, data)
    except UserError:
        return None
    if not sim:
        return closed_loop.rehearse(tour, data, planner)
    trace = rollout(config, data, tour.cycles, planner=planner, steer=closed_loop.stop_at_a_trip)
    return closed_loop.score_tour(tour, data, trace)


def _has_usable_schedule(config: Config) -> bool:
    """Say whether the configuration's own setpoints move, and end soon enough to search on."""
    moves = any(np.ptp(np.array(config.sensors[name].setpoint)[:, 1]) for name in config.controlled)
    return moves and config.schedule_cycles <= _MAX_SCHEDULE_CYCLES


def _tour_from_empty_tanks(config: Config, data: Dataset) -> Tour:
    """Delay the configuration's setpoints until the simulated tanks have filled, and add time to settle at the end."""
    time_constant = min(closed_loop.response_time(config, data), _MAX_SCHEDULE_CYCLES / _FILLING_TIME_CONSTANTS)
    filling_cycles = round(_FILLING_TIME_CONSTANTS * time_constant)
    delay = filling_cycles * config.rig.sample_time
    sensors = {
        name: {"setpoint": tuple((time + delay, level) for time, level in sensor.setpoint)}
        for name, sensor in config.sensors.items()
        if sensor.setpoint
    }
    # The noise must be new, since the data may have come from this very simulator.
    delayed = vary(config, sensors=sensors, sim={"faults": [], "seed": config.sim.seed + 1})
    return Tour(delayed, delayed.schedule_cycles + math.ceil(time_constant / 2), filling_cycles)
