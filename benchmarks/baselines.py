"""The `pid` and `mpc` presets beside the `rig` preset, on the standard tasks with paired seeds."""

import time

import numpy as np
from threadpoolctl import threadpool_limits

from controller.controllers.build import build_planner
from controller.study import tasks
from controller.study.tasks import final_mean_move

PRESETS, NOISES, SEEDS = ("rig", "pid", "mpc"), (0.05, 0.2), (11, 12, 13)


def main() -> None:
    found: dict[tuple[str, float], list[list[float]]] = {}
    for noise in NOISES:
        for seed in SEEDS:
            data = tasks.standard_data(tasks.paper_rig(noise, seed))
            for preset in PRESETS:
                config = tasks.paper_rig(noise, seed, preset=preset)
                planner = build_planner(config, data)
                tour, leak = tasks.tour(config, data, planner), tasks.leak(config, data, planner)
                queries, began = [query for query in tour.queries[::6] if query], time.process_time()
                for query in queries:
                    planner.plan(query)
                step = 1e3 * (time.process_time() - began) / len(queries)
                found.setdefault((preset, noise), []).append([tour.cost, leak.cost, final_mean_move(leak), step])
    print("| preset | noise, cm | tour | leak | mean move at rest, V | step, ms |\n|---|---|---|---|---|---|")
    for (preset, noise), rows in found.items():
        print(f"| `{preset}` | {noise} |", " | ".join(f"{value:.3g}" for value in np.mean(rows, axis=0)), "|")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
