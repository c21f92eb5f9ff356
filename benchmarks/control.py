"""Control quality of the rig preset with default settings, through the daemon's own step.

The standard tasks on the paper's plant, and then every catalogue rig from empty tanks against a PID controller with
preview that is tuned on the same rig and setpoints.
"""

import argparse
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from controller.arrays import Array
from controller.config.load import load_config
from controller.config.model import Config
from controller.lab.rollout import Trace, rollout
from controller.study import tasks
from controller.study.pid import PidGains, PidPlanner, tune_pid
from controller.study.tasks import jitter, offset
from sim.settings import Fault

RIGS = Path(__file__).parent.parent / "config" / "rigs"
RIG_NAMES = sorted(path.stem for path in RIGS.glob("*.toml"))
WEAK_PUMP = Fault(kind="pump-weak", at=40, size=0.2)


def catalogue_rig(name: str, seed: int = 0) -> Config:
    return tasks.vary(load_config(RIGS / f"{name}.toml"), sim={"seed": seed})


def schedule(config: Config) -> tuple[int, int]:
    """The steps of the rig's own tour, and how many of them pass before its setpoint first moves."""
    points, period = config.sensors[config.controlled[0]].setpoint, config.rig.sample_time
    assert points
    return round(points[-1][0] / period), round(points[1][0] / period)


def afresh(config: Config) -> Config:
    """With other noise than its data had."""
    return tasks.vary(config, sim={"seed": config.sim.seed + 1000})


def whole_error(config: Config, trace: Trace) -> float:
    """Σ (y − r)² in cm², with the fill."""
    return float(np.sum((trace.errors / config.sim.level_scale) ** 2))


def tour_error(config: Config, trace: Trace) -> float:
    """Σ (y − r)² in cm², from a little before the setpoint first moves: the tanks have had time to fill."""
    return float(np.sum((trace.errors[schedule(config)[1] * 2 // 3 :] / config.sim.level_scale) ** 2))


def overshoot(trace: Trace) -> float:
    """Of the steps task, in per cent of the step."""
    return 100 * max(float(trace.errors[20:80].max()) / 19, float(-trace.errors[80:].min()) / 22)


def standard_tasks(seed: int) -> dict[str, float]:
    figures = {}
    for noise in (0.01, 0.2, 0.05):
        config = tasks.paper_rig(noise, seed)
        data = tasks.standard_data(config)
        figures[f"tour at {noise} cm of noise"] = tasks.tour(config, data).cost
    leak = tasks.leak(config, data)
    return figures | {
        "tour at 0.05 cm, uniform weights": tasks.tour(tasks.vary(config, controller={"lambda_w": 0}), data).cost,
        "offset after the leak, cm": offset(leak),
        "offset after the pump loses 20 %, cm": offset(tasks.leak(config, data, fault=WEAK_PUMP)),
        "mean |Δu| at rest, V": jitter(leak),
        "overshoot of the unannounced step, %": overshoot(tasks.steps(config, data)),
    }


def against_pid(name: str, seeds: int) -> tuple[PidGains, Array]:
    """The errors as [seed, ours and the PID controller's, with the fill and without]."""
    config = catalogue_rig(name)
    steps = schedule(config)[0]
    gains = tune_pid(afresh(config), tasks.standard_data(config), steps)
    errors = []
    for seed in range(seeds):
        config = catalogue_rig(name, seed)
        data, run = tasks.standard_data(config), afresh(config)
        # The PID controller keeps the decoupling of the data that it was tuned with.
        pid = PidPlanner(run, tasks.standard_data(catalogue_rig(name)), gains)
        traces = rollout(run, data, steps), rollout(run, data, steps, planner=pid)
        errors.append([(whole_error(run, trace), tour_error(run, trace)) for trace in traces])
    return gains, np.array(errors)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    seeds = parser.parse_args().seeds
    runs = [standard_tasks(seed) for seed in range(seeds)]
    print(f"{'the paper’s plant':40}{'mean':>9}{'worst':>9}")
    for task in sorted(runs[0]):
        figures = [run[task] for run in runs]
        print(f"{task:40}{np.mean(figures):9.3g}{max(figures):9.3g}", flush=True)
    print(f"\n{'Σ (y − r)², cm²':20}{'whole':>9}{'PID':>9}{'once full':>11}{'PID':>9}   K, Ti, Td and preview")
    for name in RIG_NAMES:
        gains, errors = against_pid(name, seeds)
        ours, theirs = errors.mean(axis=0)
        tuned = ", ".join(f"{value:.3g}" for value in vars(gains).values())
        cells = f"{ours[0]:9.4g}{theirs[0]:9.4g}{ours[1]:11.3g}{theirs[1]:9.3g}"
        print(f"{name:20}{cells}   {tuned}", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
