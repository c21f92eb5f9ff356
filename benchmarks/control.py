"""How well the rig preset controls with its default settings, through the daemon's own step.

The first table has the standard tasks on the paper's plant. In the second, each catalogue rig and three small rigs with
real-world flaws start from empty tanks, and the preset meets a PID controller that is tuned for that rig and its
setpoints. The exit status is 1 if the PID controller wins anywhere.
"""

import argparse
import sys

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.table import print_header, print_row
from controller.config.model import Config
from controller.controllers.pid import PidGains, PidPlanner, TuningTask, tune_gains
from controller.data.dataset import Dataset
from controller.lab.rollout import Trace, rollout
from controller.report.scores import cost
from controller.study import rigs, tasks

# Keys of `[sim]` for each of the small rigs with flaws.
FLAWS = {
    "slow updates": {"update_time": 3.0},
    "slow priming": {"prime_time": 15.0},
    "all a little": {"delay": 2.0, "stiction": 0.2, "prime_time": 5.0, "pump_lag": 1.5}
    | {"ripple": 0.05, "noise_time": 3.0, "sensor_lag": 2.0},
}
# On a rig with flaws a draw will do, so the preset may cost this many times as much as the PID controller.
DRAW = 1.05
# No seed from this one on has taken part in any tuning.
FIRST_SEED = 200
# The PID controller's search has twice the rounds of the `pid` preset's, to make it as strong a rival as it can be.
PID_TUNING_ROUNDS = 10


def schedule(config: Config) -> tuple[int, int]:
    """Return the cycles in the rig's own tour, and how many of them pass before its setpoint first moves."""
    points, period = config.sensors[config.controlled[0]].setpoint, config.rig.sample_time
    return round(points[-1][0] / period), round(points[1][0] / period)


def whole_error(config: Config, trace: Trace) -> float:
    """Return the cost of the whole run in cm², with the filling of the tanks."""
    return cost(trace.errors / config.sim.level_scale)


def tour_error(config: Config, trace: Trace) -> float:
    """Return the cost in cm² from shortly before the setpoint first moves, when the tanks have had time to fill."""
    _, first_move = schedule(config)
    return cost(trace.errors[first_move * 2 // 3 :] / config.sim.level_scale)


def standard_tasks(seed: int) -> dict[str, float]:
    """Return each figure of the first table, by its row's title."""
    paper = tasks.paper_rig(0.05, seed)
    config, data = rigs.collected_on_paper_plant(seed)
    # The offset is mostly the mean of a minute's noise, so it needs several runs.
    leaks = [tasks.leak(tasks.vary(config, sim={"seed": seed + 100 * i}), data) for i in range(4)]
    no_plan = dict.fromkeys(range(tasks.TOUR_SECONDS), "no plan")
    on_fallback = rollout(tasks.at_rest(config, tasks.TOUR), data, tasks.TOUR_SECONDS, solve_faults=no_plan)
    return {
        "tour on the paper's experiment, cm²": cost(tasks.tour(paper, tasks.standard_data(paper)).errors),
        "tour on the data of collect, cm²": cost(tasks.tour(config, data).errors),
        "the same on the PI controller, cm²": cost(on_fallback.errors),
        "fill from empty to 6 cm, cm²": cost(rollout(config, data, 60).errors),
        "offset after the leak, cm": np.mean([tasks.offset(leak) for leak in leaks]),
        "travel in the last minute of the leak, V": np.mean([tasks.final_travel(leak) for leak in leaks]),
        "overshoot of the unannounced step, %": tasks.overshoot(tasks.steps(config, data)),
    }


def rig_and_data(name: str, seed: int) -> tuple[Config, Dataset]:
    """A rig with flaws has two 30 cm tanks, the standard tour scaled to suit them, and the data of `wdpc collect`."""
    if name in FLAWS:
        # The first level is held for a minute longer, so that the tanks can fill.
        points = tuple((time + 60 if time else 0, 2 + 0.4 * level) for time, level in tasks.TOUR)
        config = tasks.vary(rigs.small_rig(seed=seed, **FLAWS[name]), sensors={"level": {"setpoint": points}})
        _, data, _ = rigs.collect(config)
    else:
        config = rigs.catalogue_rig(name, seed)
        data = tasks.standard_data(config)
    return rigs.with_fresh_noise(config), data


def rival_gains(name: str) -> PidGains:
    """Tune a PID controller for the rig's own setpoints, on the data of a seed that does not judge it."""
    config, data = rig_and_data(name, seed=0)
    cycles = np.arange(schedule(config)[0] + 1.0)
    schedules = [np.transpose(config.sensors[sensor].setpoint) for sensor in config.controlled]
    setpoints = np.column_stack([np.interp(cycles * config.rig.sample_time, *points) for points in schedules])
    # The tuning starts at rest at its first setpoints, so these stand for the empty tanks.
    setpoints[0] = config.sim.level_offset
    return tune_gains(config, data, TuningTask(cycles, setpoints), PID_TUNING_ROUNDS)


def duel(name: str, seeds: int) -> bool:
    """Print one rig's row of the second table, and return whether the preset held its own."""
    gains, preset_costs, pid_costs = rival_gains(name), [], []
    # Flaws make the runs scatter, so those rigs get more seeds.
    for seed in range(FIRST_SEED, FIRST_SEED + (3 * seeds if name in FLAWS else seeds)):
        config, data = rig_and_data(name, seed)
        for costs, planner in ((preset_costs, None), (pid_costs, PidPlanner(config, data, gains))):
            trace = rollout(config, data, schedule(config)[0], planner=planner)
            costs.append((whole_error(config, trace), tour_error(config, trace)))
    (preset, preset_once_full), (pid, pid_once_full) = np.mean([preset_costs, pid_costs], axis=1)
    print_row(name, preset, pid, preset_once_full, pid_once_full)
    return preset <= (DRAW * pid if name in FLAWS else pid)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rigs", nargs="*", default=["paper", *rigs.RIG_NAMES, *FLAWS])
    parser.add_argument("--seeds", type=int, default=2, help="for each rig; the paper's plant gets four times as many")
    args = parser.parse_args()
    if "paper" in args.rigs:
        runs = [standard_tasks(FIRST_SEED + i) for i in range(4 * args.seeds)]
        print_header("the paper's plant", "mean", "worst seed")
        for title in runs[0]:
            figures = [run[title] for run in runs]
            print_row(title, np.mean(figures), max(figures))
    print_header("rig", "rig preset", "tuned PID", "rig preset, once full", "PID, once full")
    held_its_own = [duel(name, args.seeds) for name in args.rigs if name != "paper"]
    sys.exit(0 if all(held_its_own) else 1)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
