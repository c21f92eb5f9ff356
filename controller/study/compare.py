"""The paper's study: which methods run, how their settings are searched, and how a run is scored."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.dpc import SolveError
from controller.lab.rollout import INPUT_COST, Trace, simulated_rig
from controller.loop.build import build_planner
from controller.loop.modes import Mode
from controller.loop.planner import Planner, Query
from controller.study.pid import PidGains, PidPlanner, tune_pid
from controller.study.search import each, grid
from controller.study.tasks import TOUR, TOUR_SECONDS, at_rest, leak, paper_rig, standard_data, tour

DEEPC, SELECT, WEIGHT = "DeePC", "select-DPC", "weight-DPC"
SEARCH_SEEDS = (500, 501, 502)
FIRST_SEED = 1000  # of those that judge


@dataclass(frozen=True)
class Method:
    name: str
    origin: str  # of its settings: published, searched or default
    preset: str  # paper, rig or pid
    settings: Mapping[str, Any]


@dataclass(frozen=True)
class Run:
    """One method on one seed, which fixes the data and the noise for every method alike."""

    method: Method
    noise: float
    seed: int

    def prepare(self) -> tuple[Config, Dataset, Planner]:
        method, data = self.method, recorded(self.noise, self.seed)
        if method.preset == "pid":
            config = paper_rig(self.noise, self.seed)
            return config, data, PidPlanner(config, data, PidGains(**method.settings))
        config = paper_rig(self.noise, self.seed, preset=method.preset, **method.settings)
        return config, data, build_planner(config, data)


@dataclass(frozen=True)
class Score:
    run: Run
    cost: float  # of the tour
    offset: float  # after the leak, in cm
    unrest: float  # mean |Δu| after the leak, in V
    left_auto: bool  # a guard or the fallback took over, so the figures are not the method's alone


def _published(name: str, **settings: float) -> Method:
    return Method(name, "published", "paper", {"past": 5, **settings})


PUBLISHED = (
    _published(DEEPC, horizon=19, lambda_g=60, lambda_w=0, lambda_sigma=1e4),
    _published(SELECT, horizon=17, lambda_g=40, lambda_w=0, lambda_sigma=1e5, keep=400),
    _published(WEIGHT, horizon=15, lambda_g=0.9, lambda_w=1300, lambda_sigma=1e4),
)
_RIG = (Method("rig preset", "default", "rig", {}), Method("rig, uniform weights", "default", "rig", {"lambda_w": 0}))

# Each grid has 24 points, the published one among them. Its first axis is the strength of the regularisation.
_COARSE: dict[str, dict[str, Sequence[float]]] = {
    DEEPC: {"lambda_g": (6, 20, 60, 200, 600, 6000), "lambda_sigma": (1e2, 1e3, 1e4, 1e6)},
    SELECT: {"lambda_g": (4, 40, 400, 4000), "keep": (200, 400, 600), "lambda_sigma": (1e3, 1e5)},
    WEIGHT: {"lambda_w": (130, 1300, 13_000, 130_000), "lambda_g": (0.09, 0.9, 90), "lambda_sigma": (1e4, 1e6)},
}


@lru_cache(maxsize=32)
def recorded(noise: float, seed: int) -> Dataset:
    return standard_data(paper_rig(noise, seed))


def study(noises: Sequence[float], seeds: int, *, search: bool = True, scheduler: str | None = None) -> list[Score]:
    """Every method at every noise, on the same seeds, which no search has seen."""
    entrants = [(method, noise) for noise in noises for method in PUBLISHED]
    if search:
        found = cheapest([(m, noise, _COARSE[m.name]) for m, noise in entrants], "coarse search", scheduler)
        entrants += cheapest([(m, noise, _fine(m)) for m, noise in found], "fine search", scheduler)
    entrants += [(method, noise) for noise in noises for method in _RIG]
    entrants += zip(each(_tuned_pid, noises, "tuning the PID", scheduler=scheduler), noises, strict=True)
    entrants.sort(key=lambda entrant: entrant[1])
    runs = [Run(method, noise, FIRST_SEED + i) for method, noise in entrants for i in range(seeds)]
    return each(_score, runs, "judging", scheduler=scheduler)


def cheapest(
    searches: Sequence[tuple[Method, float, Mapping[str, Sequence[float]]]], label: str, scheduler: str | None = None
) -> list[tuple[Method, float]]:
    """For each method, noise and grid: the method with the grid's best settings, and that noise."""
    groups = [
        [(replace(method, origin="searched", settings={**method.settings, **point}), noise) for point in grid(axes)]
        for method, noise, axes in searches
    ]
    costs = iter(each(_search_cost, [entrant for group in groups for entrant in group], label, scheduler=scheduler))
    return [group[int(np.argmin([next(costs) for _ in group]))] for group in groups]


def _fine(method: Method) -> dict[str, Sequence[float]]:
    strength = next(iter(_COARSE[method.name]))
    value = method.settings[strength]
    return {
        strength: (float(f"{value / 3:.2g}"), value, 3 * value),
        "past": (3, 5, 8),
        "horizon": (10, method.settings["horizon"], 24),
    }


def _search_cost(entrant: tuple[Method, float]) -> float:
    try:
        return sum(bare_tour(Run(*entrant, seed)) for seed in SEARCH_SEEDS)
    except SolveError:
        return math.inf


def bare_tour(run: Run) -> float:
    """The tour's cost for one of the paper's methods with no guards round it, which makes a search much quicker."""
    config, _, planner = run.prepare()
    config, past = at_rest(config, TOUR), planner.past
    rig, cost = simulated_rig(config), 0.0
    reference = np.interp(np.arange(TOUR_SECONDS + planner.horizon), *np.array(TOUR).T)[:, None]
    u, y = np.full((past + TOUR_SECONDS, 1), config.sim.start_input), np.empty((past + TOUR_SECONDS, 1))
    y[:past, 0] = [rig.read()["level"] for _ in range(past)]
    for k in range(TOUR_SECONDS):
        y[k + past] = rig.read()["level"]
        query = Query(u[k : k + past], y[k : k + past + 1], reference[k : k + planner.horizon + 1], None, True)
        u[k + past] = volts = float(planner.plan(query).u[0, 0])
        cost += (rig.true_level("level") - reference[k, 0]) ** 2 + INPUT_COST * volts**2
        rig.write({"pump": volts})
        rig.advance(config.rig.sample_time)
    return float(cost)


def _tuned_pid(noise: float) -> Method:
    seed = SEARCH_SEEDS[0]
    gains = tune_pid(at_rest(paper_rig(noise, seed), TOUR), recorded(noise, seed), TOUR_SECONDS)
    return Method("PID with preview", "searched", "pid", asdict(gains))


def _score(run: Run) -> Score:
    parts = run.prepare()
    toured, leaked = tour(*parts), leak(*parts)
    offset, unrest = abs(leaked.errors[-60:].mean()), np.abs(np.diff(leaked.u[-61:, 0])).mean()
    return Score(run, toured.cost, float(offset), float(unrest), _left_auto(toured) or _left_auto(leaked))


def _left_auto(trace: Trace) -> bool:
    return set(trace.modes) != {Mode.AUTO}
