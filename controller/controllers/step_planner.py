"""A user's own controller, with its `step(u_past, y_past, reference)`, behind the step's planner interface."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np

from controller.arrays import Array
from controller.config.model import Config
from controller.controllers.planner import Proposal, Query, Unweighted
from controller.data.dataset import Dataset
from controller.dpc import Settings
from controller.dpc.arguments import numbers

_LONGEST = 10_000  # samples in either window, which every cycle copies


class StepPlanner(Unweighted):
    """`step` may keep state, so unlike a preset's its answers cannot be computed again, and are recorded instead.

    `past` and `horizon` are the controller's attributes, or None. Raises ValueError for a wrong one.
    """

    def __init__(self, config: Config, step: Callable[[Array, Array, Array], object], past: Any, horizon: Any) -> None:
        self.past = _samples("past", past, config.controller.past or Settings.past)
        self.horizon = _samples("horizon", horizon, config.controller.horizon or Settings.horizon)
        self.outputs, self._step, self._actuators = config.controlled, step, len(config.actuators)
        self.settings: dict[str, Any] = {"past": self.past, "horizon": self.horizon}
        self.notices: tuple[str, ...] = ()

    def plan(self, query: Query, time_limit: float | None = None) -> Proposal:
        """Raises ValueError if the answer is no command."""
        result: Any = self._step(_plain(query.u), _plain(query.y), _plain(query.reference))
        return self.proposal(_command(result, self._actuators))

    def proposal(self, command: Array) -> Proposal:
        return Proposal(command[None], np.zeros((0, len(self.outputs))), recorded=True)


def recording(config: Config, data: Dataset) -> tuple[Array, Array]:
    """The `u` and `y` that a plug-in is built from."""
    return _plain(data.u), _plain(data.y[:, [data.outputs.index(name) for name in config.controlled]])


def _plain(values: Array) -> Array:
    """A copy that the user may change, and 1-D for one channel."""
    return np.array(values[:, 0] if values.shape[1] == 1 else values)


def _samples(name: str, value: Any, default: int) -> int:
    if value is None:
        return default
    if isinstance(value, bool) or not isinstance(value, Integral) or not 0 <= int(value) <= _LONGEST:
        raise ValueError(f"its attribute `{name}` must be a whole number from 0 to {_LONGEST}, not {value!r:.60}")
    return max(int(value), 1)


def _command(result: Any, actuators: int) -> Array:
    wanted = "one number" if actuators == 1 else f"{actuators} numbers, one for each actuator"
    try:
        if result is None or isinstance(result, str):
            raise ValueError
        command = numbers("the result", result)
    except ValueError:
        raise ValueError(f"step returned {result!r:.60}, and must return {wanted}") from None
    if command.size != actuators:
        raise ValueError(f"step returned an array of shape {command.shape}, and must return {wanted}")
    if not np.isfinite(command).all():
        raise ValueError("step returned NaN or infinity, and must return finite numbers")
    return command.flatten()
