"""The `pid` and `mpc` presets beside the `rig` preset, on the standard tasks and on the same seeds."""

import time

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.table import print_header, print_row
from controller.controllers.build import build_planner
from controller.data.dataset import Dataset
from controller.report.scores import cost
from controller.study import tasks

PRESETS = ("rig", "pid", "mpc")
NOISES = (0.05, 0.2)  # The sensor's standard deviation, in cm.
SEEDS = (11, 12, 13)


def measure(preset: str, noise: float, seed: int, data: Dataset) -> tuple[float, float, float, float]:
    """Return the tour's cost, the leak's cost, the travel at the leak's end, and the milliseconds that a plan takes."""
    config = tasks.paper_rig(noise, seed, preset=preset)
    planner = build_planner(config, data)
    tour, leak = tasks.tour(config, data, planner), tasks.leak(config, data, planner)
    queries = [query for query in tour.queries[::6] if query]
    began = time.process_time()
    for query in queries:
        planner.plan(query)
    milliseconds = 1e3 * (time.process_time() - began) / len(queries)
    return cost(tour.errors), cost(leak.errors), tasks.final_travel(leak), milliseconds


def main() -> None:
    print_header("preset", "noise, cm", "tour", "leak", "travel in a minute at rest, V", "step, ms")
    for noise in NOISES:
        recordings = {seed: tasks.standard_data(tasks.paper_rig(noise, seed)) for seed in SEEDS}
        for preset in PRESETS:
            runs = [measure(preset, noise, seed, data) for seed, data in recordings.items()]
            print_row(f"`{preset}`", noise, *np.mean(runs, axis=0))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
