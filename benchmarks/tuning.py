"""Closed-loop cost with the settings of `wdpc tune`, over that with the defaults: every catalogue rig, two noises.

Both run the rig's own tour from empty tanks, on the same data and the same noise.
"""

import argparse
import math

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.control import RIG_NAMES, afresh, catalogue_rig, schedule, tour_error
from benchmarks.table import head, row
from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.lab.rollout import rollout
from controller.loop.modes import Mode
from controller.study.tasks import standard_data, vary
from controller.study.tune import tune

NOISES = (0.01, 0.2)


def cost(config: Config, data: Dataset) -> float:
    trace = rollout(afresh(config), data, schedule(config)[0])
    return math.nan if Mode.TRIPPED in trace.modes else tour_error(config, trace)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1)
    seeds, ratios = parser.parse_args().seeds, []
    print(f"{'rig':16}{'noise, cm':>10}{'defaults':>10}{'tuned':>10}{'ratio':>8}   settings for the last seed")
    for name in RIG_NAMES:
        for noise in NOISES:
            costs = []
            for seed in range(seeds):
                config = vary(catalogue_rig(name, seed), sim={"noise": noise})
                data = standard_data(config)
                settings = tune(config, data).settings
                costs.append((cost(config, data), cost(vary(config, controller=settings), data)))
            usual, tuned = np.mean(costs, axis=0)
            ratios.append(tuned / usual)
            print(f"{name:16}{noise:10}{usual:10.3g}{tuned:10.3g}{ratios[-1]:8.2f}   {settings}", flush=True)
    head("cases", "best ratio", "median", "worst")
    row(len(ratios), np.min(ratios), np.median(ratios), np.max(ratios))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
