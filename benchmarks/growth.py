"""How a step's time and the controller's memory grow with the data, the horizon and the channels.

`WeightDPC` uses every sample. The daemon's presets thin long data, so their growth is shown as well.
A time is processor time, the mean over 20 windows of the least of several tries; memory is numpy's, by tracemalloc.
"""

import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from controller.data.dataset import Dataset
from controller.dpc import Settings, WeightDPC
from controller.loop.build import build_planner
from controller.loop.planner import Query
from controller.study.tasks import paper_rig, standard_data, vary

SAMPLES, TRIES = (1000, 10_000, 100_000), 9
Step = Callable[[int], object]  # solves for the window at this data row


def library(u: np.ndarray, y: np.ndarray, horizon: int = 15) -> Step:
    dpc = WeightDPC(u, y, Settings(horizon=horizon, u_min=0, u_max=22))
    return lambda k: dpc.solve(u[k - 5 : k], y[k - 5 : k], y[k] + 2)


def preset(name: str, data: Dataset) -> Step:
    planner = build_planner(paper_rig(preset=name), data)
    past, ahead = planner.past, np.full((planner.horizon + 1, 1), 2.0)
    return lambda k: planner.plan(Query(data.u[k - past : k], data.y[k - past : k + 1], data.y[k] + ahead, None, True))


def table(title: str, builders: dict[int, Callable[[], Step]]) -> None:
    steps, setups, memories = [], [], []
    for build in builders.values():
        began = time.thread_time()
        steps.append(build())
        setups.append(time.thread_time() - began)
        tracemalloc.start()
        step = build()
        step(100)
        memories.append(np.array(tracemalloc.get_traced_memory()) / 1e6)
        tracemalloc.stop()
    rows = range(100, 1000, 45)
    seconds = np.full((len(steps), len(rows)), np.inf)
    for _ in range(TRIES):
        for i, step in enumerate(steps):
            for j, k in enumerate(rows):
                began = time.thread_time()
                step(k)
                seconds[i, j] = min(seconds[i, j], time.thread_time() - began)
    print(f"\n{title:26}" + "".join(f"{head:>10}{'':8}" for head in ("step ms", "held MB", "peak MB")) + "set-up ms")
    figures = np.column_stack([1e3 * seconds.mean(axis=1), memories])
    for i, size in enumerate(builders):
        ratios = [f"×{ratio:.1f}" if i else "" for ratio in figures[i] / figures[i - 1]]
        cells = "".join(f"{figure:10.2f} {ratio:7}" for figure, ratio in zip(figures[i], ratios, strict=True))
        print(f"{size:<26,}{cells}{1e3 * setups[i]:9.0f}", flush=True)


def main() -> None:
    data = {n: standard_data(vary(paper_rig(), collect={"samples": n})) for n in SAMPLES}
    table("samples, WeightDPC", {n: partial(library, d.u, d.y) for n, d in data.items()})
    for name in ("paper", "rig"):
        table(f"samples, {name} preset", {n: partial(preset, name, d) for n, d in data.items()})
    table("horizon, 1,000 samples", {f: partial(library, data[1000].u, data[1000].y, f) for f in (15, 30, 60, 120)})
    rigs = [standard_data(paper_rig(seed=seed)) for seed in range(8)]
    u, y = np.hstack([d.u for d in rigs]), np.hstack([d.y for d in rigs])
    table("inputs, as many outputs", {n: partial(library, u[:, :n], y[:, :n]) for n in (1, 2, 4, 8)})


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
