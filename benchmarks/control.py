"""Control quality of the rig preset with default settings, through the daemon's own step.

The standard tasks on the paper's plant. Then every catalogue rig, and small rigs with real habits, from empty tanks
against a PID controller with preview that is tuned on the same rig and setpoints. A loss to it makes the exit status 1.
"""

import argparse
import sys

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.table import print_header, print_row
from controller.config.model import Config
from controller.controllers.pid import PidGains, PidPlanner
from controller.data.dataset import Dataset
from controller.lab.rollout import Trace, rollout
from controller.study import tasks
from controller.study.rigs import catalogue_rig, collect, collected_on_paper_plant, small_rig, with_fresh_noise
from controller.study.tasks import final_mean_move, offset, overshoot

HABITS = {
    "slow updates": {"update_time": 3.0},
    "slow priming": {"prime_time": 15.0},
    "all a little": {"delay": 2.0, "stiction": 0.2, "prime_time": 5.0, "pump_lag": 1.5}
    | {"ripple": 0.05, "noise_time": 3.0, "sensor_lag": 2.0},
}
# Searched on each rig's own run with seed 0. `--tune` searches afresh, which takes minutes.
PIDS = {
    "bench-30cm": PidGains(10.2, 17, 3.07, 1.73),
    "coarse-sensor": PidGains(11.2, 22.2, 5.19, 2.3),
    "conical": PidGains(11, 14.7, 2.95, 1.36),
    "dead-band": PidGains(15.1, 24.1, 5.48, 1.8),
    "delay": PidGains(3.25, 24.5, 6.9, 7.6),
    "other-units": PidGains(9.21, 19, 5.71, 2.61),
    "quadruple-tank": PidGains(10.9, 42.3, 0.209, 3.5),
    "slow": PidGains(50.9, 259, 14.3, 7.88),
    "spilling": PidGains(14.4, 22.3, 3.82, 1.78),
    "slow updates": PidGains(5.44, 21.6, 7.75, 2.74),
    "slow priming": PidGains(14.4, 37.8, 3.03, 1.75),
    "all a little": PidGains(1.9, 26.4, 9.79, 8.76),
}
LEVEL = 1.05  # on a rig with habits, a draw will do
FRESH = 200  # the first seed; none from here on took part in any tuning


def schedule(config: Config) -> tuple[int, int]:
    """The steps of the rig's own tour, and how many of them pass before its setpoint first moves."""
    points, period = config.sensors[config.controlled[0]].setpoint, config.rig.sample_time
    assert points
    return round(points[-1][0] / period), round(points[1][0] / period)


def whole_error(config: Config, trace: Trace) -> float:
    """Σ (y − r)² in cm², with the fill."""
    return float(np.sum((trace.errors / config.sim.level_scale) ** 2))


def tour_error(config: Config, trace: Trace) -> float:
    """Σ (y − r)² in cm², from a little before the setpoint first moves: the tanks have had time to fill."""
    return float(np.sum((trace.errors[schedule(config)[1] * 2 // 3 :] / config.sim.level_scale) ** 2))


def standard_tasks(seed: int) -> dict[str, float]:
    config, own = collected_on_paper_plant(seed)
    data = tasks.standard_data(paper := tasks.paper_rig(0.05, seed))
    # The offset is mostly the mean of a minute's noise, so it needs many runs.
    leaks = [tasks.leak(tasks.vary(config, sim={"seed": seed + 100 * i}), own) for i in range(4)]
    no_plan = dict.fromkeys(range(tasks.TOUR_SECONDS), "no plan")
    on_pi = rollout(tasks.at_rest(config, tasks.TOUR), own, tasks.TOUR_SECONDS, solve_faults=no_plan)
    return {
        "tour on the paper's experiment, cm²": tasks.tour(paper, data).cost,
        "tour on the data of collect, cm²": tasks.tour(config, own).cost,
        "the same on the PI controller, cm²": on_pi.cost,
        "fill from empty to 6 cm, cm²": rollout(config, own, 60).cost,
        "offset after the leak, cm": np.mean([offset(leak) for leak in leaks]),
        "mean move after the leak, V": np.mean([final_mean_move(leak) for leak in leaks]),
        "overshoot of the unannounced step, %": overshoot(tasks.steps(config, own)),
    }


def rig_and_data(name: str, seed: int = 0) -> tuple[Config, Dataset]:
    """A rig with habits has two 30 cm tanks, the tour scaled to suit, and the data of `wdpc collect`."""
    if name not in HABITS:
        config = catalogue_rig(name, seed)
        return with_fresh_noise(config), tasks.standard_data(config)
    points = tuple((time and time + 60, 2 + 0.4 * level) for time, level in tasks.TOUR)
    config = tasks.vary(small_rig(seed=seed, **HABITS[name]), sensors={"level": {"setpoint": points}})
    return with_fresh_noise(config), collect(config)[1]


def duel(config: Config, data: Dataset, gains: PidGains) -> tuple[Trace, Trace]:
    steps = schedule(config)[0]
    return rollout(config, data, steps), rollout(config, data, steps, planner=PidPlanner(config, data, gains))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rigs", nargs="*", default=["paper", *PIDS])
    parser.add_argument("--seeds", type=int, default=2, help="for each rig; the paper's plant gets four times as many")
    args, lost = parser.parse_args(), False
    if "paper" in args.rigs:
        runs = [standard_tasks(FRESH + i) for i in range(4 * args.seeds)]
        print_header("the paper's plant", "mean", "worst seed")
        for task in runs[0]:
            print_row(task, np.mean([run[task] for run in runs]), max(run[task] for run in runs))
    print_header("rig", "rig preset", "tuned PID", "rig preset, once full", "PID, once full")
    for name in (name for name in args.rigs if name != "paper"):
        gains, errors = PIDS[name], []
        for seed in range(FRESH, FRESH + args.seeds * (3 if name in HABITS else 1)):  # habits make the runs scatter
            config, data = rig_and_data(name, seed)
            errors.append([(whole_error(config, run), tour_error(config, run)) for run in duel(config, data, gains)])
        ours, theirs = np.mean(errors, axis=0)
        lost |= bool(ours[0] > theirs[0] * (LEVEL if name in HABITS else 1))
        print_row(name, ours[0], theirs[0], ours[1], theirs[1])
    sys.exit(lost)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
