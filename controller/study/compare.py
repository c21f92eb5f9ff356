"""The paper's study: which methods run, how their settings are searched, and how a run is scored."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from controller.config.model import Config
from controller.controllers.build import build_planner
from controller.controllers.pid import PidGains, PidPlanner, TuningTask, tune_gains
from controller.controllers.planner import Planner
from controller.data.dataset import Dataset
from controller.dpc import Settings
from controller.dpc.distances import NAMES
from controller.lab.rollout import Trace
from controller.loop.modes import Mode
from controller.study.search import each, grid
from controller.study.tasks import TOUR, jitter, leak, offset, paper_rig, standard_data, tour

DEEPC, SELECT, WEIGHT = "DeePC", "select-DPC", "weight-DPC"
OTHER_DISTANCES = tuple(name for name in NAMES if name != Settings.distance)
SEARCH_SEEDS = (500, 501, 502)
_FINALISTS = 3  # points of a grid that go on from the first of those seeds to the others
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
    # Each distance takes the place of the Euclidean one in weight-DPC's best settings.
    best = {noise: method for method, noise in entrants if method.name == WEIGHT}
    entrants += [
        (replace(method, name=f"{WEIGHT}, {name}", settings={**method.settings, "distance": name}), noise)
        for noise, method in best.items()
        for name in OTHER_DISTANCES
    ]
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
    # Successive halving: one seed is enough to drop most points.
    for seeds, kept, stage in ((SEARCH_SEEDS[:1], _FINALISTS, label), (SEARCH_SEEDS[1:], 1, f"{label}, best points")):
        jobs = [(*entrant, seeds) for group in groups for entrant in group]
        costs = iter(each(_search_cost, jobs, stage, scheduler=scheduler))
        groups = [sorted(group, key=lambda _: next(costs))[:kept] for group in groups]
    return [group[0] for group in groups]


def _fine(method: Method) -> dict[str, Sequence[float]]:
    strength = next(iter(_COARSE[method.name]))
    value = method.settings[strength]
    return {
        strength: (float(f"{value / 3:.2g}"), value, 3 * value),
        "past": (3, 5, 8),
        "horizon": (10, method.settings["horizon"], 24),
    }


def _search_cost(job: tuple[Method, float, Sequence[int]]) -> float:
    method, noise, seeds = job
    return sum(tour(*Run(method, noise, seed).prepare()).cost for seed in seeds)


def _tuned_pid(noise: float) -> Method:
    seed = SEARCH_SEEDS[0]
    corners = np.array(TOUR, dtype=float)
    gains = tune_gains(paper_rig(noise, seed), recorded(noise, seed), TuningTask(corners[:, 0], corners[:, 1:]))
    return Method("PID with preview", "searched", "pid", asdict(gains))


def _score(run: Run) -> Score:
    parts = run.prepare()
    toured, leaked = tour(*parts), leak(*parts)
    return Score(run, toured.cost, offset(leaked), jitter(leaked), _left_auto(toured) or _left_auto(leaked))


def _left_auto(trace: Trace) -> bool:
    return set(trace.modes) != {Mode.AUTO}
