"""The paper's study, for `wdpc compare`: DeePC, select-DPC and weight-DPC, beside the rig preset and a PID.

Each of the paper's methods runs with its published settings and, after a grid search, with its best ones. Weight-DPC
also runs with other distances and regularisers. Every method runs the tour and the leak of `tasks.py` on the same
seeds. The second half of this module lays the scores out as text and as CSV. docs/study.md describes the study.
"""

import csv
import io
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from itertools import groupby
from statistics import mean, median, stdev
from typing import Any, NamedTuple

import numpy as np

from controller.config.model import Config
from controller.controllers.build import build_planner
from controller.controllers.pid import PidGains, PidPlanner, TuningTask, tune_gains
from controller.controllers.planner import Planner
from controller.data.dataset import Dataset
from controller.dpc import Settings
from controller.dpc.paper.distances import NAMES
from controller.loop.modes import Mode
from controller.report.scores import cost
from controller.study import tasks
from controller.study.search import grid, run_in_parallel

DEEPC, SELECT, WEIGHT = "DeePC", "select-DPC", "weight-DPC"
OTHER_DISTANCES = tuple(name for name in NAMES if name != Settings.distance)
OTHER_REGULARISERS = ("l1", "spc")
TABLES = ("table.csv", "runs.csv")

# Settings are searched on these seeds. The methods are then judged on other seeds, from FIRST_SEED on.
_SEARCH_SEEDS = (500, 501, 502)
FIRST_SEED = 1000
# This many points of a grid go on from the first search seed to the others.
_FINALISTS = 3
# The PID is tuned on this many tours in a row, so that its gains do not merely suit one sequence of noise.
_PID_TUNING_TOURS = 3
# Between two of those tours, the setpoint returns to its start in this many seconds.
_PID_TUNING_PAUSE = 20
# The PID's search has twice the preset's rounds, so that the study's rival is as strong as it can be.
_PID_TUNING_ROUNDS = 10

Grid = Mapping[str, Sequence[float]]

# Each grid has 24 points, the published one among them. Its first axis is the strength of the regularisation.
_COARSE_GRIDS: dict[str, Grid] = {
    DEEPC: {"lambda_g": (6, 20, 60, 200, 600, 6000), "lambda_sigma": (1e2, 1e3, 1e4, 1e6)},
    SELECT: {"lambda_g": (4, 40, 400, 4000), "keep": (200, 400, 600), "lambda_sigma": (1e3, 1e5)},
    WEIGHT: {"lambda_w": (130, 1300, 13_000, 130_000), "lambda_g": (0.09, 0.9, 90), "lambda_sigma": (1e4, 1e6)},
}
# Another regulariser gives Λ another meaning, so its strength is searched anew. The grid is small, since ℓ1 is slow.
_REGULARISER_GRID: Grid = {"lambda_w": (130, 400, 1300, 13_000)}


@dataclass(frozen=True)
class Method:
    """A controller with its settings."""

    name: str
    origin: str  # Where the settings come from: "published", "searched" or "default".
    preset: str  # "paper", "rig" or "pid"
    settings: Mapping[str, Any]


def _published(name: str, **settings: float) -> Method:
    return Method(name, "published", "paper", {"past": 5, **settings})


PUBLISHED = (
    _published(DEEPC, horizon=19, lambda_g=60, lambda_w=0, lambda_sigma=1e4),
    _published(SELECT, horizon=17, lambda_g=40, lambda_w=0, lambda_sigma=1e5, keep=400),
    _published(WEIGHT, horizon=15, lambda_g=0.9, lambda_w=1300, lambda_sigma=1e4),
)
_RIG_PRESETS = (
    Method("rig preset", "default", "rig", {}),
    Method("rig, uniform weights", "default", "rig", {"lambda_w": 0}),
)


class Entrant(NamedTuple):
    """A method at one level of sensor noise, in cm. It gets one row of the study's table."""

    method: Method
    noise: float


@dataclass(frozen=True)
class StudyRun:
    """One method on one seed. The seed fixes the data and the noise, in the same way for every method."""

    method: Method
    noise: float
    seed: int

    def prepare(self) -> tuple[Config, Dataset, Planner]:
        """Return the arguments that the standard tasks take."""
        method, data = self.method, recorded(self.noise, self.seed)
        if method.preset == "pid":
            config = tasks.paper_rig(self.noise, self.seed)
            return config, data, PidPlanner(config, data, PidGains(**method.settings))
        config = tasks.paper_rig(self.noise, self.seed, preset=method.preset, **method.settings)
        return config, data, build_planner(config, data)


@dataclass(frozen=True)
class StudyScore:
    run: StudyRun
    cost: float  # The tour's summed squared error, in cm².
    offset: float  # The mean error in the last minute of the leak, in cm.
    travel: float  # The pump's travel in that minute, in V.
    left_auto: bool  # Whether a guard or the fallback took over, so that the figures are not the method's alone.


@lru_cache(maxsize=32)
def recorded(noise: float, seed: int) -> Dataset:
    """Return the data of the paper's experiment. Each process keeps it, and with it its fit, for the next method."""
    return tasks.standard_data(tasks.paper_rig(noise, seed))


def study(
    noises: Sequence[float], seeds: int, *, search: bool = True, scheduler: str | None = None
) -> list[StudyScore]:
    """Run every method at every level of noise.

    Args:
        noises: The sensor's standard deviations to try, in cm.
        seeds: On how many seeds each method is judged. No search has seen them.
        search: Whether to search for better settings than the published ones.
        scheduler: The address of a Dask scheduler to do the runs on.

    Returns:
        The scores, ordered by noise, then by method, and then by seed.
    """
    entrants = [Entrant(method, noise) for noise in noises for method in PUBLISHED]
    if search:
        coarse = best_on_grids(
            [(each, _COARSE_GRIDS[each.method.name]) for each in entrants], "coarse search", scheduler
        )
        entrants += best_on_grids([(each, _fine_grid(each.method)) for each in coarse], "fine search", scheduler)

    # Each other distance takes the place of the Euclidean one in weight-DPC's best settings, which were added last.
    best_weight_dpc = {noise: method for method, noise in entrants if method.name == WEIGHT}
    for noise, method in best_weight_dpc.items():
        for name in OTHER_DISTANCES:
            variant = replace(method, name=f"{WEIGHT}, {name}", settings={**method.settings, "distance": name})
            entrants.append(Entrant(variant, noise))
    variants = [Entrant(_with_regulariser(name), noise) for noise in noises for name in OTHER_REGULARISERS]
    if search:
        variants = best_on_grids([(each, _REGULARISER_GRID) for each in variants], "other regularisers", scheduler)
    entrants += variants
    entrants += [Entrant(method, noise) for noise in noises for method in _RIG_PRESETS]
    entrants += run_in_parallel(_tuned_pid, noises, "tuning the PID", scheduler=scheduler)

    entrants.sort(key=lambda entrant: entrant.noise)
    runs = [StudyRun(method, noise, FIRST_SEED + i) for method, noise in entrants for i in range(seeds)]
    return run_in_parallel(_score_run, runs, "judging", scheduler=scheduler)


def _with_regulariser(name: str) -> Method:
    """Return weight-DPC with its published settings, but for the regulariser."""
    published = PUBLISHED[-1]
    return replace(published, name=f"{WEIGHT}, {name}", settings={**published.settings, "regulariser": name})


def best_on_grids(searches: Sequence[tuple[Entrant, Grid]], label: str, scheduler: str | None = None) -> list[Entrant]:
    """For each entrant, find the point of its grid with the cheapest tour. All the searches share the workers."""
    groups = [
        [
            Entrant(replace(method, origin="searched", settings={**method.settings, **point}), noise)
            for point in grid(axes)
        ]
        for (method, noise), axes in searches
    ]
    # One seed is enough to drop most points, so only the finalists run on the other seeds.
    finalists = _keep_cheapest(groups, _FINALISTS, _SEARCH_SEEDS[:1], label, scheduler)
    winners = _keep_cheapest(finalists, 1, _SEARCH_SEEDS[1:], f"{label}, best points", scheduler)
    return [group[0] for group in winners]


def _keep_cheapest(
    groups: list[list[Entrant]], count: int, seeds: Sequence[int], label: str, scheduler: str | None
) -> list[list[Entrant]]:
    """Cut each group down to the `count` entrants whose tours cost least on these seeds."""
    jobs = [[StudyRun(method, noise, seed) for seed in seeds] for group in groups for method, noise in group]
    costs = iter(run_in_parallel(_summed_tour_cost, jobs, label, scheduler=scheduler))
    kept = []
    for group in groups:
        ranking = np.argsort([next(costs) for _ in group], kind="stable")
        kept.append([group[i] for i in ranking[:count]])
    return kept


def _fine_grid(method: Method) -> Grid:
    """Vary the strength of the regularisation around its best coarse value, and vary the two windows too."""
    strength = next(iter(_COARSE_GRIDS[method.name]))
    value = method.settings[strength]
    return {
        strength: (float(f"{value / 3:.2g}"), value, 3 * value),
        "past": (3, 5, 8),
        "horizon": (10, method.settings["horizon"], 24),
    }


def _summed_tour_cost(runs: Sequence[StudyRun]) -> float:
    return sum(cost(tasks.tour(*run.prepare()).errors) for run in runs)


def _tuned_pid(noise: float) -> Entrant:
    """Tune the PID controller on the very tour that will judge it, with the data of a search seed."""
    times, levels = np.transpose(tasks.TOUR)
    starts = (tasks.TOUR_SECONDS + _PID_TUNING_PAUSE) * np.arange(_PID_TUNING_TOURS)
    task = TuningTask(np.add.outer(starts, times).ravel(), np.tile(levels, _PID_TUNING_TOURS)[:, None])
    seed = _SEARCH_SEEDS[0]
    gains = tune_gains(tasks.paper_rig(noise, seed), recorded(noise, seed), task, _PID_TUNING_ROUNDS)
    return Entrant(Method("PID with preview", "searched", "pid", asdict(gains)), noise)


def _score_run(run: StudyRun) -> StudyScore:
    config, data, planner = run.prepare()
    tour, leak = tasks.tour(config, data, planner), tasks.leak(config, data, planner)
    left_auto = set(tour.modes + leak.modes) != {Mode.AUTO}
    return StudyScore(run, cost(tour.errors), tasks.offset(leak), tasks.final_travel(leak), left_auto)


def as_csv(scores: Sequence[StudyScore]) -> Iterator[str]:
    """Yield the content of each file in TABLES."""
    for rows in (_summary_rows(scores), [_run_row(score) for score in scores]):
        text = io.StringIO()
        writer = csv.DictWriter(text, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
        yield text.getvalue()


def as_text(scores: Sequence[StudyScore]) -> str:
    """Lay out a table for each level of noise, with what it shows and the settings that were found."""
    lines = []
    for noise, group in groupby(scores, lambda score: score.run.noise):
        at_noise = list(group)
        rows = _summary_rows(at_noise)
        lines.append(f"{f'Sensor noise {noise:g} cm':35}{'tour':>10}{'s.d.':>10}{'median':>10}  offset cm  travel V")
        for row in rows:
            costs = f"{row['cost_mean']:10.1f}{row['cost_sd']:10.1f}{row['cost_median']:10.1f}"
            leak = f"{row['offset_cm']:11.3f}{row['travel_v']:10.1f}"
            lines.append(f"{row['method']:25}{row['origin']:10}{costs}{leak}{' *' if row['left_auto'] else ''}")
        lines += ["", *_rankings(at_noise, "published"), *_rankings(at_noise, "searched")]
        for row in rows:
            if row["origin"] == "searched" and "distance" not in row["settings"]:
                lines.append(f"  {row['method']}: {row['settings']}")
        lines.append("")
    seeds = len({score.run.seed for score in scores})
    lines += [
        f"tour: Σ (y − r)² on the true level, as the mean, standard deviation and median of {seeds} paired seeds.",
        "offset, travel: the mean error and the sum of the pump's moves, in the last minute after a leak.",
        "*: in some runs a guard or the fallback took over.",
    ]
    return "\n".join(lines)


def _run_row(score: StudyScore) -> dict[str, Any]:
    return {
        "noise_cm": score.run.noise,
        "method": score.run.method.name,
        "origin": score.run.method.origin,
        "seed": score.run.seed,
        "cost": score.cost,
        "offset_cm": score.offset,
        "travel_v": score.travel,
        "left_auto": int(score.left_auto),
    }


def _summary_rows(scores: Sequence[StudyScore]) -> list[dict[str, Any]]:
    """Sum up the seeds in one row for each noise and method."""
    rows = []
    for (noise, method), group in groupby(scores, lambda score: (score.run.noise, score.run.method)):
        seeds = list(group)
        costs = [score.cost for score in seeds]
        settings = [
            f"{key}={value if isinstance(value, str) else f'{value:g}'}" for key, value in method.settings.items()
        ]
        figures = {
            "seeds": len(seeds),
            "cost_mean": mean(costs),
            "cost_sd": stdev(costs),
            "cost_median": median(costs),
            "offset_cm": mean(score.offset for score in seeds),
            "travel_v": mean(score.travel for score in seeds),
            "left_auto": sum(score.left_auto for score in seeds),
            "settings": " ".join(settings),
        }
        rows.append({"noise_cm": noise, "method": method.name, "origin": method.origin} | figures)
    return rows


def _rankings(scores: Sequence[StudyScore], origin: str) -> Iterator[str]:
    """Say whether the paper's order holds for settings of this origin, and how the seeds bear that out one by one."""
    costs: dict[str, list[float]] = {}
    for score in scores:
        if score.run.method.origin == origin:
            costs.setdefault(score.run.method.name, []).append(score.cost)
    if WEIGHT not in costs:
        return
    papers_order = [WEIGHT, SELECT, DEEPC]
    order = sorted(papers_order, key=lambda name: mean(costs[name]))
    verdict = "as in the paper" if order == papers_order else "not the paper's order"
    yield f"With {origin} settings, cheapest first: {', '.join(order)} ({verdict})."
    for rival in (SELECT, DEEPC):
        yield f"  {WEIGHT} beats {rival} {_paired_difference(costs[WEIGHT], costs[rival])}"
    for name in OTHER_DISTANCES:
        if variant := costs.get(f"{WEIGHT}, {name}"):
            yield f"  the {name} distance beats the euclidean {_paired_difference(variant, costs[WEIGHT])}"
    for regulariser in OTHER_REGULARISERS:
        if variant := costs.get(f"{WEIGHT}, {regulariser}"):
            yield f"  the {regulariser} regulariser beats l2 {_paired_difference(variant, costs[WEIGHT])}"


def _paired_difference(costs: Sequence[float], rival_costs: Sequence[float]) -> str:
    differences = [ours - theirs for ours, theirs in zip(costs, rival_costs, strict=True)]
    wins = sum(difference < 0 for difference in differences)
    standard_error = stdev(differences) / len(differences) ** 0.5
    return (
        f"on {wins} of {len(differences)} seeds; difference {mean(differences):+.1f} "
        f"({mean(differences) / mean(rival_costs):+.0%}), standard error {standard_error:.1f}"
    )
