"""Measures how a step's time and memory grow with the data, the horizon and the channels.

`WeightDPC` uses every sample. The daemon's presets thin long data, so their growth is shown as well.
A time is processor time, the mean over 20 windows of the least of several tries; memory is numpy's, by tracemalloc.
"""

import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from timeit import Timer

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.table import print_header, print_row
from controller.controllers.build import build_planner
from controller.controllers.planner import Query
from controller.data.dataset import Dataset
from controller.dpc import Settings, WeightDPC
from controller.study.tasks import paper_rig, standard_data, vary

# These are the lengths of the recordings, and how often each step is timed.
SAMPLES = (1000, 10_000, 100_000)
TRIES = 5
# A step function plans from the window at the data row that it is given.
Step = Callable[[int], object]


def weight_dpc_step(u: np.ndarray, y: np.ndarray, horizon: int = 15) -> Step:
    dpc = WeightDPC(u, y, Settings(horizon=horizon, u_min=0, u_max=22))
    return lambda k: dpc.solve(u[k - 5 : k], y[k - 5 : k], y[k] + 2)


def preset_step(name: str, data: Dataset) -> Step:
    planner = build_planner(paper_rig(preset=name), data)
    past, ahead = planner.past, np.full((planner.horizon + 1, 1), 2.0)
    return lambda k: planner.plan(Query(data.u[k - past : k], data.y[k - past : k + 1], data.y[k] + ahead, None, True))


def measure(build: Callable[[], Step]) -> tuple[float, float, float]:
    """Return a step's milliseconds, the megabytes that the controller holds, and the most that building it takes."""
    tracemalloc.start()
    step = build()
    step(100)
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    times = [min(Timer(partial(step, k), timer=time.thread_time).repeat(TRIES, 1)) for k in range(100, 1000, 45)]
    return 1e3 * float(np.mean(times)), held / 1e6, peak / 1e6


def main() -> None:
    data = {n: standard_data(vary(paper_rig(), collect={"samples": n})) for n in SAMPLES}
    print_header("samples", "`WeightDPC`, ms", "held, MB", "peak, MB", "paper preset, ms", "rig preset, ms")
    for n, each in data.items():
        presets = (measure(partial(preset_step, name, each))[0] for name in ("paper", "rig"))
        print_row(f"{n:,}", *measure(partial(weight_dpc_step, each.u, each.y)), *presets)
    rigs = [standard_data(paper_rig(seed=seed)) for seed in range(8)]
    u, y, factors = np.hstack([d.u for d in rigs]), np.hstack([d.y for d in rigs]), (1, 2, 4, 8)
    print_header("`WeightDPC`, ms", *(f"×{n}" for n in factors))
    print_row("horizon", *(measure(partial(weight_dpc_step, u[:, 0], y[:, 0], 15 * n))[0] for n in factors))
    print_row("channels", *(measure(partial(weight_dpc_step, u[:, :n], y[:, :n]))[0] for n in factors))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
