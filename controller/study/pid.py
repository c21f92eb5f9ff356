"""The baseline: a PID controller that sees the setpoint ahead of time, tuned on the very run that judges it."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller.arrays import Array
from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.lab.rollout import INPUT_COST, simulated_rig
from controller.loop.planner import Proposal, Query

_SMOOTHING = 8  # the derivative's filter is this many times faster than the derivative time


@dataclass(frozen=True)
class PidGains:
    """Times are in samples."""

    gain: float  # over the inverse of the rig's steady gain, which also decouples several channels
    integral_time: float
    derivative_time: float
    preview: float


class PidPlanner:
    """u = K·(e + ∫e/Ti + Td·ė), where e = r(k + preview) − y(k). The integral stops while an actuator is saturated."""

    past = 1

    def __init__(self, config: Config, data: Dataset, gains: PidGains, *, decoupler: Array | None = None) -> None:
        self.outputs = config.controlled
        self.horizon = math.floor(gains.preview) + 1
        self.settings: dict[str, Any] = asdict(gains)
        self.notices: tuple[str, ...] = ()
        self._gains = gains
        self._scale = gains.gain * (_survey(config, data)[0] if decoupler is None else decoupler)
        self._low, self._high = np.array([actuator.range for actuator in config.actuators.values()]).T

    def plan(self, query: Query, time_limit: float | None = None) -> Proposal:
        share = self._gains.preview % 1
        error = (1 - share) * query.reference[-2] + share * query.reference[-1] - query.y[-1]
        u, memory = self.command(error, query.u[-1], query.memory if query.active else None)
        return Proposal(u[None], query.y[-1:], memory)

    def command(self, error: Array, last: Array, memory: Any) -> tuple[Array, Any]:
        gains, push = self._gains, self._scale.dot(error)
        integral, slope, before = memory or (last, 0.0, push)
        slope = slope + (push - before - slope) / (1 + gains.derivative_time / _SMOOTHING)
        grown = integral + push / gains.integral_time
        wanted = grown + push + gains.derivative_time * slope
        u = np.minimum(np.maximum(wanted, self._low), self._high)
        return u, (np.where((wanted - u) * push > 0, integral, grown), slope, push)

    def explain(self, query: Query) -> tuple[NDArray[np.intp], Array, Array]:
        """It uses no column of the data."""
        return np.zeros(0, np.intp), np.zeros(0), np.zeros(0)


def tune_pid(config: Config, data: Dataset, steps: int, *, skip: int = 0, trials: int = 200) -> PidGains:
    """The gains with the least cost over `config`'s own setpoint and `[sim]`, not counting the first `skip` steps."""
    from scipy.optimize import minimize

    decoupler, slow, late = _survey(config, data)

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


def _survey(config: Config, data: Dataset) -> tuple[Array, float, float]:
    """The inverse steady gain, the time constant, and how late the response begins."""
    response = data.plant.response.of([data.outputs.index(name) for name in config.controlled])
    slow = float(response.time_constant.max())
    late = float(np.max(response.lag + response.delay)) + slow / 20 + 0.5
    return np.asarray(np.linalg.pinv(response.gain), dtype=float), slow, late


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
