"""Scores the rig preset on the standard tasks, the catalogue's rigs and labs' data, beside a stored baseline.

Both sides use the same seeds. The exit status is 1 if any task's error has grown by more than a tenth.
`paired.json` holds the scores of the last release, which `--store` wrote.
"""

import argparse
import json
import sys
from functools import partial
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

from benchmarks.control import schedule
from benchmarks.recordings import KINDS, error, travel
from benchmarks.table import print_header, print_row
from controller.controllers.build import build_planner
from controller.lab.rollout import rollout
from controller.loop.cycle import Request
from controller.study import tasks
from controller.study.rigs import RIG_NAMES, catalogue_rig, with_fresh_noise
from controller.study.tasks import WEAK_PUMP, overshoot
from sim.settings import ScheduledFault

BASELINE = Path(__file__).with_suffix(".json")
# Lower seeds than this took part in the tuning.
FIRST_SEED = 500
# A task fails if its error is more than this many times the baseline's.
WORST = 1.1

# For each task, these are its summed squared error and the pump's travel.
Scores = dict[str, tuple[float, float]]


def paper_plant(seed: int) -> Scores:
    """Score the standard tasks. All but the first tour have 0.05 cm of noise."""
    traces = {}
    for noise in (0.2, 0.05):
        config = tasks.paper_rig(noise, seed)
        data = tasks.standard_data(config)
        planner = build_planner(config, data)
        traces[f"tour at {noise} cm"] = tasks.tour(config, data, planner)
    steps, leak = tasks.steps(config, data, planner), tasks.leak(config, data, planner)
    traces |= {"steps": steps, "leak": leak, "weak pump": tasks.leak(config, data, planner, WEAK_PUMP)}
    return {name: (error(trace), travel(trace)) for name, trace in traces.items()} | {
        "overshoot, %": (overshoot(steps), travel(steps)),
        "offset, cm": (tasks.offset(leak), travel(leak)),
    }


def catalogue(name: str, seed: int) -> Scores:
    """Score one run from empty tanks: the rig's own tour, a step up, a leak and a step down. Errors are in cm²."""
    config = catalogue_rig(name, seed)
    tour_end, fill = schedule(config)
    leak_start, step_down = tour_end + fill, tour_end + 3 * fill
    requests = {
        cycle: [Request("set", sensor, config.sensors[sensor].setpoint[point][1]) for sensor in config.controlled]
        for cycle, point in ((tour_end, 2), (step_down, 0))
    }
    leak = ScheduledFault(kind="leak", at=leak_start * config.rig.sample_time, size=0.2)
    run = tasks.vary(with_fresh_noise(config), sim={"faults": [leak]})
    trace = rollout(run, tasks.standard_data(config), step_down + fill, requests=requests)
    squares = ((trace.errors / config.sim.level_scale) ** 2).sum(axis=1)
    moves = np.abs(np.diff(trace.u, axis=0, prepend=trace.u[:1]) / config.sim.pump_scale).sum(axis=1)
    parts = {
        "fill": np.r_[: fill * 2 // 3],
        "tour": np.r_[fill * 2 // 3 : tour_end],
        "steps": np.r_[tour_end:leak_start, step_down : step_down + fill],
        "leak": np.r_[leak_start:step_down],
    }
    return {task: (squares[cycles].sum(), moves[cycles].sum()) for task, cycles in parts.items()}


def recorded(kind: str, seed: int) -> Scores:
    """Score the tour on one kind of data, for the rig preset and for the pid preset."""
    recording = KINDS[kind](seed)
    traces = {"tour": recording.tour(), "pid": recording.tour(preset="pid")}
    return {name: (error(trace), travel(trace)) for name, trace in traces.items()}


def _mean_scores(name: str) -> Scores:
    if name == "paper":
        task, seeds = paper_plant, 16
    else:
        task, seeds = partial(recorded if name in KINDS else catalogue, name), 4
    runs = Parallel(-1)(delayed(task)(FIRST_SEED + seed) for seed in range(seeds))
    return {task: [float(f"{mean:.5g}") for mean in np.mean([run[task] for run in runs], axis=0)] for task in runs[0]}


def _format_score(score: tuple[float, float]) -> str:
    return f"{score[0]:.3g} / {score[1]:.0f}" if score[0] < 1000 else f"{score[0]:,.0f} / {score[1]:.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rigs", nargs="*", default=[*KINDS, "paper", *RIG_NAMES])
    parser.add_argument("--store", action="store_true", help="make this code's scores the baseline")
    args = parser.parse_args()
    scores = {name: _mean_scores(name) for name in args.rigs}
    if args.store:
        lines = (f" {json.dumps(name)}: {json.dumps(each)}" for name, each in scores.items())
        BASELINE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    before = json.loads(BASELINE.read_text())
    print_header("tour: error / travel", "rig preset", "last release", "pid preset")
    for name in filter(KINDS.__contains__, scores):
        print_row(
            name,
            _format_score(scores[name]["tour"]),
            _format_score(before[name]["tour"]),
            _format_score(scores[name]["pid"]),
        )
    worst = 0.0
    print_header("rig", "each task's error / travel, over that of the last release")
    for name in (name for name in scores if name not in KINDS):
        ratios = {task: np.divide(score, before[name][task]) for task, score in scores[name].items()}
        print_row(name, "; ".join(f"{task} {ratio[0]:.2f} / {ratio[1]:.2f}" for task, ratio in ratios.items()))
        worst = max(worst, *(ratio[0] for ratio in ratios.values()))
    sys.exit(bool(worst > WORST))


if __name__ == "__main__":
    main()
