"""The tour's cost on five paired seeds: both presets, their peers, and MPC with the true model as the limit."""

import warnings

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.peers import NOT_INSTALLED, Deepctools, do_mpc_tour, installed
from benchmarks.table import print_header, print_row
from controller.controllers.build import build_planner
from controller.study.tasks import paper_rig, standard_data, tour, vary

NOISES, SEEDS = (0.01, 0.05, 0.2), range(5)
METHODS = {
    "rig preset": build_planner,
    "the same with uniform weights": lambda config, data: build_planner(vary(config, controller={"lambda_w": 0}), data),
    "paper preset": lambda config, data: build_planner(vary(config, controller={"preset": "paper"}), data),
    "deepctools": lambda _, data: Deepctools(data),
}


def main() -> None:
    rigs = {noise: [paper_rig(noise, seed) for seed in SEEDS] for noise in NOISES}
    recorded = {noise: [(config, standard_data(config)) for config in configs] for noise, configs in rigs.items()}
    print_header("method", *(f"noise of {noise} cm" for noise in NOISES))
    for name, build in METHODS.items():
        if name != "deepctools" or installed(name):
            print_row(
                name, *(np.mean([tour(*case, build(*case)).cost for case in cases]) for cases in recorded.values())
            )
    if installed("do_mpc"):
        with warnings.catch_warnings(action="ignore"):  # it lists the optional features that it lacks
            print_row("do-mpc, given the true model and state", *[do_mpc_tour(paper_rig())] * len(NOISES))
    for name in ("deepctools", "do_mpc"):
        if not installed(name):
            print(f"\n{name}: {NOT_INSTALLED}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
