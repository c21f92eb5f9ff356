"""The standard tasks on the paper's plant and on every catalogue rig, over what the first release scored on them.

Data and noise are the same on both sides, so a ratio above 1.05 is a real loss, and makes the exit status 1.
`paired.json` holds the first release's scores: `--store` wrote it at commit c713d9a, which still gave
the release's commands.
"""

import argparse
import json
import sys
from functools import partial
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

from benchmarks.control import RIG_NAMES, WEAK_PUMP, afresh, catalogue_rig, schedule
from benchmarks.table import head, row
from controller.lab.rollout import rollout
from controller.loop.build import build_planner
from controller.loop.cycle import Request
from controller.study import tasks
from controller.study.tasks import jitter
from sim.settings import Fault

BASELINE = Path(__file__).with_suffix(".json")
SEEDS, PAPER_SEEDS = range(500, 520), range(500, 560)  # lower ones took part in the tuning
WORST = 1.05


def paper_plant(seed: int) -> dict[str, float]:
    scores = {}
    for noise in (0.2, 0.05):
        config = tasks.paper_rig(noise, seed)
        data = tasks.standard_data(config)
        planner = build_planner(config, data)
        scores[f"tour, {noise} cm"] = tasks.tour(config, data, planner).cost
    leak = tasks.leak(config, data, planner)
    return scores | {
        "steps": tasks.steps(config, data, planner).cost,
        "leak": float(np.sum(leak.errors**2)),
        "weak pump": float(np.sum(tasks.leak(config, data, planner, WEAK_PUMP).errors ** 2)),
        "jitter": jitter(leak),
    }


def catalogue(name: str, seed: int) -> dict[str, float]:
    """One run from empty tanks: the rig's own tour, a step up, a leak and a step down. Errors are in cm²."""
    config = catalogue_rig(name, seed)
    toured, fill = schedule(config)
    leaks, falls = toured + fill, toured + 3 * fill
    requests = {
        cycle: [Request("set", sensor, config.sensors[sensor].setpoint[point][1]) for sensor in config.controlled]
        for cycle, point in ((toured, 2), (falls, 0))
    }
    leak = Fault(kind="leak", at=leaks * config.rig.sample_time, size=0.2)
    run = tasks.vary(afresh(config), sim={"faults": [leak]})
    trace = rollout(run, tasks.standard_data(config), falls + fill, requests=requests)
    squares = ((trace.errors / config.sim.level_scale) ** 2).sum(axis=1)
    return {
        "fill": squares[: fill * 2 // 3].sum(),
        "tour": squares[fill * 2 // 3 : toured].sum(),
        "steps": squares[toured:leaks].sum() + squares[falls:].sum(),
        "leak": squares[leaks:falls].sum(),
        "jitter": np.abs(np.diff(trace.u[falls - fill : falls], axis=0)).mean(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rigs", nargs="*", default=["paper", *RIG_NAMES])
    parser.add_argument("--store", action="store_true", help="make this code's scores the baseline")
    args = parser.parse_args()
    baseline, ratios = {} if args.store else json.loads(BASELINE.read_text()), {}
    for name in args.rigs:
        task, seeds = (paper_plant, PAPER_SEEDS) if name == "paper" else (partial(catalogue, name), SEEDS)
        runs = Parallel(-1)(map(delayed(task), seeds))
        scores = {task: float(f"{np.mean([run[task] for run in runs]):.6g}") for task in runs[0]}
        before = baseline.setdefault(name, scores)
        ratios |= {f"{name}: {task}": scores[task] / before[task] for task in scores}
        cells = (f"{task} {scores[task]:.4g} ×{scores[task] / before[task]:.2f}" for task in scores)
        print(f"{name:15}", *(f"{cell:21}" for cell in cells), flush=True)
    if args.store:
        BASELINE.write_text(json.dumps(baseline, indent=1) + "\n")
    worst = max(ratios, key=ratios.__getitem__)
    head("tasks", "median ratio", "worst ratio", "worst task")
    row(len(ratios), np.median(list(ratios.values())), ratios[worst], worst)
    sys.exit(ratios[worst] > WORST)


if __name__ == "__main__":
    main()
