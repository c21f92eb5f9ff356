"""Error and travel with the settings of `wdpc tune`, over those with the defaults: every catalogue rig, two noises.

Both run the rig's own tour from empty tanks, on the same data and the same noise. `tune` sees only the data.
"""

import argparse
import math

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.control import schedule, tour_error
from benchmarks.recordings import travel
from benchmarks.table import print_header, print_row
from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.lab.rollout import rollout
from controller.loop.modes import Mode
from controller.study.rigs import RIG_NAMES, catalogue_rig, with_fresh_noise
from controller.study.tasks import standard_data, vary
from controller.study.tune import tune

NOISES = (0.01, 0.2)


def figures(config: Config, data: Dataset) -> tuple[float, float]:
    trace = rollout(with_fresh_noise(config), data, schedule(config)[0])
    return math.nan if Mode.TRIPPED in trace.modes else tour_error(config, trace), travel(trace)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rigs", nargs="*", default=RIG_NAMES)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--calm", action="store_true", help="tune as with `--prefer calm`")
    args, ratios = parser.parse_args(), []
    print(f"{'rig':16}{'noise, cm':>10}{'error':>8}{'travel':>8}   settings for the last seed")
    for name in args.rigs:
        for noise in NOISES:
            runs = []
            for seed in range(args.seeds):
                config = vary(catalogue_rig(name, seed), sim={"noise": noise})
                data = standard_data(config)
                settings = tune(config, data, calm=args.calm).settings
                runs.append((figures(config, data), figures(vary(config, controller=settings), data)))
            usual, tuned = np.mean(runs, axis=0)
            ratios.append(tuned / usual)
            print(f"{name:16}{noise:10}{ratios[-1][0]:8.2f}{ratios[-1][1]:8.2f}   {settings}", flush=True)
    print_header("tuned over defaults", "cases", "best ratio", "median", "worst")
    for label, column in zip(("squared error", "travel"), np.transpose(ratios), strict=True):
        print_row(label, len(column), np.min(column), np.median(column), np.max(column))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
