"""Adapts a user's own controller, which has a `step(u_past, y_past, reference)` method, to the planner interface.

`controller.lab.simulate` uses it directly. The daemon uses it through `plugin/`, which adds a separate process.
"""

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from controller.arrays import Array
from controller.config.model import Config
from controller.controllers.planner import Proposal, Query, Unweighted
from controller.data.dataset import Dataset
from controller.dpc import Settings
from controller.dpc.arguments import numbers

# A user's window may hold at most this many samples, because every cycle copies it.
_LONGEST_WINDOW = 10_000


class StepPlanner(Unweighted):
    """A planner that calls the user's `step`. That may keep state, so its answers are recorded for replay.

    Args:
        config: The rig's configuration, which gives the windows' lengths if the user's controller does not.
        step: The user's method.
        past: The `past` attribute of the user's controller, or None. A wrong value raises ValueError.
        horizon: Its `horizon` attribute, or None. A wrong value raises ValueError.
    """

    def __init__(self, config: Config, step: Callable[[Array, Array, Array], object], past: Any, horizon: Any) -> None:
        self.past = _window_length("past", past, config.controller.past or Settings.past)
        self.horizon = _window_length("horizon", horizon, config.controller.horizon or Settings.horizon)
        self.outputs = config.controlled
        self.settings: dict[str, Any] = {"past": self.past, "horizon": self.horizon}
        self.notices: tuple[str, ...] = ()
        self._step = step
        self._actuator_count = len(config.actuators)

    def plan(self, query: Query, time_limit: float | None = None) -> Proposal:
        """Call `step`. Raises ValueError if it does not return one finite number for each actuator."""
        result = self._step(_copy_for_user(query.u), _copy_for_user(query.y), _copy_for_user(query.reference))
        command = _checked_command(result, self._actuator_count)
        return Proposal(command[None], np.zeros((0, len(self.outputs))), recorded=True)


def recording(data: Dataset, sensors: Sequence[str]) -> tuple[Array, Array]:
    """Return the `u` and `y` that a user's controller is built from: all actuators, and these sensors."""
    columns = [data.outputs.index(name) for name in sensors]
    return _copy_for_user(data.u), _copy_for_user(data.y[:, columns])


def _copy_for_user(values: Array) -> Array:
    """Return a copy that the user's code may change. A single channel becomes a 1-D array."""
    return np.array(values[:, 0] if values.shape[1] == 1 else values)


def _window_length(name: str, value: Any, default: int) -> int:
    if value is None:
        return default
    if isinstance(value, bool) or not isinstance(value, Integral) or not 0 <= int(value) <= _LONGEST_WINDOW:
        raise ValueError(
            f"its attribute `{name}` must be a whole number from 0 to {_LONGEST_WINDOW}, not {value!r:.60}"
        )
    return max(int(value), 1)


def _checked_command(result: Any, actuator_count: int) -> Array:
    wanted = "one number" if actuator_count == 1 else f"{actuator_count} numbers, one for each actuator"
    try:
        # numpy would read None as NaN, and the text "3" as a number.
        if result is None or isinstance(result, str):
            raise ValueError
        command = numbers("the result", result)
    except ValueError:
        raise ValueError(f"step returned {result!r:.60}, and must return {wanted}") from None
    if command.size != actuator_count:
        raise ValueError(f"step returned an array of shape {command.shape}, and must return {wanted}")
    if not np.isfinite(command).all():
        raise ValueError("step returned NaN or infinity, and must return finite numbers")
    return command.flatten()
