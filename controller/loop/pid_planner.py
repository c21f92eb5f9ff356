"""The `pid` preset, a baseline: a PID controller that sees the setpoint ahead of time."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from controller.arrays import Array, clip
from controller.config.model import Config
from controller.controllers import presets
from controller.controllers.planner import Proposal, Query, Unweighted
from controller.data.dataset import Dataset

_SMOOTHING = 8  # the derivative's filter is this many times faster than the derivative time
_WARM_UP = 8  # samples beyond the delay: as with the other presets, the PI controller begins a fill
_AT_REST = 0.05  # of an actuator's range: the most that it moves in those samples on a rig at rest
_HELD_BACK = 0.01  # of an actuator's range: more than rounding takes from a command
_FASTEST = 20  # times the rig's own speed: so one with no lag or delay still gets a finite gain


@dataclass(frozen=True)
class PidGains:
    """Times are in samples. In a search each is an array, with a value for every candidate."""

    gain: Any  # over the inverse of the rig's steady gain, which also decouples several channels
    integral_time: Any
    derivative_time: Any
    preview: Any


class PidPlanner(Unweighted):
    """u = K·(e + ∫e/Ti + Td·ė), where e = r(k + preview) − y(k). The integral stops while an actuator is held back."""

    def __init__(self, config: Config, data: Dataset, gains: PidGains, *, decoupler: Array | None = None) -> None:
        self.outputs = config.controlled
        self._plant, self._columns = data.plant, [data.outputs.index(name) for name in self.outputs]
        self.past = math.ceil(data.plant.response.delay[self._columns].max()) + _WARM_UP
        self.horizon = math.floor(gains.preview) + 1
        self.settings: dict[str, Any] = {"preset": "pid"} | asdict(gains)
        self.notices = presets.unused_settings(config)
        self._gains, self._limits = gains, presets.limits(config, self.outputs)
        self._decoupler = survey(config, data)[0] if decoupler is None else decoupler

    def plan(self, query: Query, time_limit: float | None = None) -> Proposal:
        share, limits = self._gains.preview % 1, self._limits
        wanted = np.clip((1 - share) * query.reference[-2] + share * query.reference[-1], limits.y_min, limits.y_max)
        memory, last = query.memory if query.active else None, query.u[-1]
        if not memory and np.any(np.ptp(query.u, axis=0) > _AT_REST * (limits.u_max - limits.u_min)):
            # Amid a transient, the last command is no guide to where the integral belongs.
            steady = self._plant.steady_input(wanted, self._columns)
            last = last if steady is None else np.clip(steady, limits.u_min, limits.u_max)
        u, memory = self.command(wanted - query.y[-1], last, memory)
        return Proposal(u[None], np.zeros((0, len(self.outputs))), memory)

    def command(self, error: Array, last: Array, memory: Any) -> tuple[Array, Any]:
        return pid_step(self._gains, self._decoupler.dot(error), last, memory, self._limits.u_min, self._limits.u_max)


def pid_step(gains: PidGains, error: Array, last: Array, memory: Any, low: Array, high: Array) -> tuple[Array, Any]:
    """`error` is in the actuators' units, and `last` is what was really written."""
    push = gains.gain * error
    integral, slope, before, asked = memory or (last, 0.0, push, last)
    slope = slope + (push - before - slope) / (1 + gains.derivative_time / _SMOOTHING)
    grown = integral + push / gains.integral_time
    wanted = grown + push + gains.derivative_time * slope
    u = clip(wanted, low, high)
    winding = ((wanted - u) * push > 0) | ((asked - last) * np.sign(push) > _HELD_BACK * (high - low))
    return u, (np.where(winding, integral, grown), slope, push, u)


def survey(config: Config, data: Dataset) -> tuple[Array, float, float]:
    """The inverse steady gain, the time constant, and how late the response begins."""
    response = data.plant.response.of([data.outputs.index(name) for name in config.controlled])
    slow = float(response.time_constant.max())
    late = float(np.max(response.lag + response.delay)) + slow / _FASTEST + 0.5
    return np.asarray(np.linalg.pinv(response.gain), dtype=float), slow, late
