"""The public functions of `controller.lab`, which return a recorded or a simulated run as columns of numbers."""

import os
import sys
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any, Protocol, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray
from threadpoolctl import threadpool_limits

from controller.config.load import load_config
from controller.config.model import Config
from controller.controllers.build import need_setpoint, open_planner
from controller.controllers.planner import Proposal, Query
from controller.controllers.step_planner import StepPlanner
from controller.data.load import load_data
from controller.dpc import SolveError
from controller.dpc.arguments import check_count
from controller.lab.rollout import OwnPlant, Trace, rollout
from controller.records.export import Columns, channel_columns, column_array, columns, cycle_columns
from controller.records.history import open_history


class Controller(Protocol):
    """A controller of your own, for `simulate`.

    It may keep state. If it has the attributes `past` and `horizon`, they say how many samples it wants to be given.
    """

    def step(self, u_past: Any, y_past: Any, reference: Any, /) -> ArrayLike:
        """Return the command u(k).

        Each argument has one row for each sample and one column for each channel, or is 1-D if there is one channel.

        Args:
            u_past: The commands up to u(k−1).
            y_past: The readings up to y(k).
            reference: The setpoints from r(k) on.
        """


class Plant(Protocol):
    """A plant of your own, for `simulate`."""

    def step(self, u: Any, /) -> ArrayLike:
        """Hold the command u(k) for one sample, and return every sensor's reading y(k+1).

        `u` is a number if there is one actuator, and otherwise has the shape (actuators,).
        """


def read_run(config: str | os.PathLike[str], run: int | None = None) -> dict[str, NDArray[Any]]:
    """Read a run from a rig's records.

    Args:
        config: The path of the rig's TOML file.
        run: The run's number, as `wdpc runs` lists it. The default is the latest run.

    Returns:
        The columns of `wdpc export` by their names, each an array of shape (cycles,).
    """
    if run is not None:
        check_count("run", run)
    with open_history(_load(config).state_dir) as history:
        chosen = history.run(run)
        return _as_arrays(columns(chosen, history.series(chosen)))


def simulate(
    config: str | os.PathLike[str],
    steps: int | None = None,
    *,
    controller: Controller | None = None,
    plant: Plant | Callable[[Any], ArrayLike] | None = None,
) -> dict[str, NDArray[Any]]:
    """Simulate what `wdpc run` would do against `wdpc sim`, under the same guards. Nothing is stored.

    Your controller and plant run in this process with no deadline, and what they raise reaches the caller.

    Args:
        config: The path of the rig's TOML file.
        steps: The number of cycles. The default is the whole setpoint schedule.
        controller: A controller to use in place of the configured one.
        plant: A plant to use in place of the `[sim]` table, or just its function from u(k) to y(k+1).

    Returns:
        The columns of `wdpc export` by their names, each an array of shape (steps,).
    """
    rig = _load(config)
    need_setpoint(rig)
    if steps is None:
        if rig.schedule_cycles == 1:
            raise ValueError(f"steps must be given, since the setpoints of {rig.path} have no last point to end at")
        steps = rig.schedule_cycles
    check_count("steps", steps)
    own_planner = None if controller is None else _OwnController(rig, controller)
    data = load_data(rig)
    own_plant = None
    if plant is not None:
        own_plant = OwnPlant(rig, _step_method("plant", plant, "step(u), or a function", may_be_function=True))
    opening = nullcontext(own_planner) if own_planner else open_planner(rig, data, _print_to_stderr)
    with threadpool_limits(1), opening as planner:
        try:
            trace = rollout(rig, data, steps, planner=planner, rig=own_plant)
        except _ControllerRaised as wrapper:
            error = wrapper.error
        else:
            return _as_arrays(_trace_columns(rig, trace))
    # It is raised outside the `except` block, so that its traceback does not show the wrapper.
    raise error


class _ControllerRaised(Exception):
    """Carries a user's exception past the step, which would take some kinds of exception for a failed solve."""

    def __init__(self, error: Exception) -> None:
        self.error = error


class _OwnController(StepPlanner):
    """Makes a planner of a user's controller."""

    def __init__(self, config: Config, controller: object) -> None:
        step = _step_method("controller", controller, "step(u_past, y_past, reference)")

        def wrapped_step(*arguments: Any) -> object:
            try:
                return step(*arguments)
            except SolveError:
                raise
            except Exception as error:
                raise _ControllerRaised(error) from None

        past, horizon = getattr(controller, "past", None), getattr(controller, "horizon", None)
        try:
            super().__init__(config, wrapped_step, past, horizon)
        except ValueError as error:
            raise ValueError(f"controller: {error}") from None

    def plan(self, query: Query, time_limit: float | None = None) -> Proposal:
        try:
            return super().plan(query)
        except ValueError as error:
            raise ValueError(f"controller.{error}") from None


def _load(config: str | os.PathLike[str]) -> Config:
    if not isinstance(config, str | os.PathLike):
        raise TypeError(f"config must be the path of a rig's TOML file, not {config!r:.60}")
    return load_config(Path(config))


def _step_method(argument: str, given: object, signature: str, *, may_be_function: bool = False) -> Callable[..., Any]:
    """Return the `step` method of a user's object, or raise a TypeError that names the argument."""
    if isinstance(given, type):
        raise TypeError(f"{argument} must be an object, not its class: pass {given.__name__}(…)")
    step = getattr(given, "step", given if may_be_function else None)
    if not callable(step):
        raise TypeError(f"{argument} must be an object with a method {signature}, not {given!r:.60}")
    return cast(Callable[..., Any], step)


def _print_to_stderr(level: str, text: str, **_: object) -> None:
    print(text, file=sys.stderr)


def _trace_columns(config: Config, trace: Trace) -> Columns:
    rows = trace.rows
    time = np.arange(len(rows), dtype=float) * config.rig.sample_time
    modes, reasons = [row.mode.value for row in rows], [str(row.reason) for row in rows]
    levels, written = np.array([row.levels for row in rows]), np.array([row.written for row in rows])
    per_cycle = cycle_columns(time, modes, reasons, 1e3 * trace.solve_seconds)
    return per_cycle | channel_columns(config, levels, written, trace.references)


def _as_arrays(named: Columns) -> dict[str, NDArray[Any]]:
    return {name: column_array(values) for name, values in named.items()}
