"""What `wdpc tune` gains: the error and travel with its settings, divided by those with the defaults.

Every catalogue rig is tried at two levels of noise. Both controllers run the rig's own tour from empty tanks, with the
same data and the same noise. `tune` sees only the data.
"""

import argparse
import math

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.control import schedule, tour_error
from benchmarks.table import print_header, print_row
from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.lab.rollout import rollout
from controller.loop.modes import Mode
from controller.report.scores import travel
from controller.study.rigs import RIG_NAMES, catalogue_rig, with_fresh_noise
from controller.study.tasks import standard_data, vary
from controller.study.tune import tune

NOISES = (0.01, 0.2)  # The sensor's standard deviation, in cm.


def error_and_travel(config: Config, data: Dataset) -> tuple[float, float]:
    """Run the rig's own tour. The error is NaN if the rig trips."""
    cycles, _ = schedule(config)
    trace = rollout(with_fresh_noise(config), data, cycles)
    error = math.nan if Mode.TRIPPED in trace.modes else tour_error(config, trace)
    return error, float(travel(trace.u).sum())


def tuned_over_defaults(name: str, noise: float, seeds: int, *, calm: bool) -> tuple[float, float]:
    """Print and return the ratios of the error and of the travel, for one rig at one level of noise."""
    with_defaults, when_tuned = [], []
    for seed in range(seeds):
        config = vary(catalogue_rig(name, seed), sim={"noise": noise})
        data = standard_data(config)
        settings = tune(config, data, calm=calm).settings
        with_defaults.append(error_and_travel(config, data))
        when_tuned.append(error_and_travel(vary(config, controller=settings), data))
    error_ratio, travel_ratio = np.mean(when_tuned, axis=0) / np.mean(with_defaults, axis=0)
    print(f"{name:16}{noise:10}{error_ratio:8.2f}{travel_ratio:8.2f}   {settings}", flush=True)
    return error_ratio, travel_ratio


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rigs", nargs="*", default=RIG_NAMES)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--calm", action="store_true", help="tune as with `--prefer calm`")
    args = parser.parse_args()
    print(f"{'rig':16}{'noise, cm':>10}{'error':>8}{'travel':>8}   settings for the last seed")
    ratios = [tuned_over_defaults(name, noise, args.seeds, calm=args.calm) for name in args.rigs for noise in NOISES]
    print_header("tuned over defaults", "cases", "best ratio", "median", "worst")
    for title, column in zip(("squared error", "travel"), np.transpose(ratios), strict=True):
        print_row(title, len(column), np.min(column), np.median(column), np.max(column))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
