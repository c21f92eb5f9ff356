"""The studies' rival: the `pid` preset's controller, tuned on the very run that judges it."""

import math
from typing import Any

import numpy as np

from controller.arrays import Array
from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.lab.rollout import INPUT_COST, simulated_rig
from controller.loop.pid_planner import PidGains, PidPlanner, survey

__all__ = ["PidGains", "PidPlanner", "tune_pid"]


def tune_pid(config: Config, data: Dataset, steps: int, *, skip: int = 0, trials: int = 200) -> PidGains:
    """The gains with the least cost over `config`'s own setpoint and `[sim]`, not counting the first `skip` steps."""
    from scipy.optimize import minimize

    decoupler, slow, late = survey(config, data)

    def cost(logs: Array) -> float:
        gains = PidGains(*np.exp(logs).tolist())
        return math.log(_cost(config, PidPlanner(config, data, gains, decoupler=decoupler), gains.preview, steps, skip))

    bounds = [(-12, math.log(100 * slow))] * 3 + [(-12, math.log(10 * late + slow))]

    def descend(start: Array, size: float, budget: int) -> Any:
        options = {"maxfev": budget, "initial_simplex": start + np.vstack([np.zeros(4), size * np.eye(4)])}
        return minimize(cost, start, method="Nelder-Mead", bounds=bounds, options=options)

    # Saturation and noise give the cost several valleys, so the search starts bold, middling and timid.
    starts = [np.log([slow / (pace * late), slow / 1.5, 0.8 * late, 0.5 * late]) for pace in (0.4, 1.0, 2.5)]
    best = min((descend(start, 0.6, trials // 5) for start in starts), key=lambda found: found.fun)
    return PidGains(*np.exp(descend(best.x, 0.3, trials * 2 // 5).x).tolist())


def _cost(config: Config, pid: PidPlanner, preview: float, steps: int, skip: int) -> float:
    """Of the bare loop: a search needs many runs, and none of the daemon's guards."""
    rig, names, period = simulated_rig(config), config.controlled, config.rig.sample_time
    points = [np.array(config.sensors[name].setpoint).T for name in names]
    now, ahead = (np.array([np.interp((np.arange(steps) + t) * period, *p) for p in points]).T for t in (0, preview))
    u, memory, levels, commands = np.array(list(rig.commands.values())), None, [], []
    for reference in ahead:
        readings = rig.read()
        levels.append([rig.true_level(name) for name in names])
        u, memory = pid.command(reference - [readings[name] for name in names], u, memory)
        commands.append(u)
        rig.write(dict(zip(config.actuators, u.tolist(), strict=True)))
        rig.advance(period)
    pump = np.array(commands)[skip:] / config.sim.pump_scale
    errors = (np.array(levels) - now)[skip:] / config.sim.level_scale
    return float(np.sum(errors**2) + INPUT_COST * np.sum(pump**2))
