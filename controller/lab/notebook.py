"""The public functions of `controller.lab`, which return a recorded or a simulated run as columns of numbers."""

import os
import sys
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any, Protocol, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray
from threadpoolctl import threadpool_limits

from controller.config.load import TABLE_MODELS, check_controller, load_config
from controller.config.model import Config
from controller.config.problems import Problems
from controller.config.tables import ControlTable
from controller.controllers.build import need_setpoint, open_planner
from controller.controllers.planner import Proposal, Query
from controller.controllers.step_planner import StepPlanner
from controller.data.load import load_data
from controller.dpc import SolveError
from controller.dpc.arguments import check_count
from controller.lab.rollout import OwnPlant, Trace, rollout
from controller.records.export import (
    Columns,
    channel_columns,
    column_array,
    columns,
    cycle_columns,
    disturbance_columns,
)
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
    seed: int | None = None,
    settings: Mapping[str, Any] | None = None,
) -> dict[str, NDArray[Any]]:
    """Simulate what `wdpc run` would do against `wdpc sim`, under the same guards. Nothing is stored.

    Your controller and plant run in this process with no deadline, and what they raise reaches the caller.

    Args:
        config: The path of the rig's TOML file.
        steps: The number of cycles. The default is the whole setpoint schedule.
        controller: A controller to use in place of the configured one.
        plant: A plant to use in place of the `[sim]` table, or just its function from u(k) to y(k+1).
        seed: The seed of the simulator's noise, in place of `sim.seed`.
        settings: Keys of `[controller]`, in place of the file's. A mistake in them raises UserError, as in the file.

    Returns:
        The columns of `wdpc export` by their names, each an array of shape (steps,). Unless `plant` is given, there is
        also a column NAME_true for each sensor, with what it would read if it were perfect.
    """
    rig = _load(config)
    if seed is not None:
        rig = _with_seed(rig, seed)
    if settings is not None:
        rig = _with_settings(rig, settings)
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
            return _as_arrays(_trace_columns(rig, trace, with_true_levels=plant is None))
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


def _with_seed(config: Config, seed: object) -> Config:
    if isinstance(seed, bool) or not isinstance(seed, Integral) or int(seed) < 0:
        raise ValueError(f"seed must be a whole number, 0 or more, not {seed!r:.60}")
    return replace(config, sim=config.sim.model_copy(update={"seed": int(seed)}))


def _with_settings(config: Config, settings: object) -> Config:
    if not isinstance(settings, Mapping):
        raise TypeError(f'settings must be a dictionary, such as {{"r": 1e-4}}, not {settings!r:.60}')
    # A sweep's values often come from numpy, whose types the table does not take.
    plain = {key: value.tolist() if hasattr(value, "tolist") else value for key, value in settings.items()}
    problems = Problems(config.path, TABLE_MODELS)
    if overrides := problems.validate(ControlTable, "settings", plain):
        config = replace(config, controller=config.controller.overridden(overrides))
        check_controller(config, problems)
    problems.raise_any()
    return config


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


def _trace_columns(config: Config, trace: Trace, *, with_true_levels: bool) -> Columns:
    rows = trace.rows
    time = np.arange(len(rows), dtype=float) * config.rig.sample_time
    modes, reasons = [row.mode.value for row in rows], [str(row.reason) for row in rows]
    levels, written = np.array([row.levels for row in rows]), np.array([row.written for row in rows])
    per_cycle = cycle_columns(time, modes, reasons, 1e3 * trace.solve_seconds)
    named = per_cycle | channel_columns(config, levels, written, trace.references)
    named |= disturbance_columns(config, trace.disturbance)
    if with_true_levels:
        for name, true_levels in zip(config.sensors, trace.levels.T, strict=True):
            named.setdefault(f"{name}_true", true_levels)  # A channel of that very name keeps its column.
    return named


def _as_arrays(named: Columns) -> dict[str, NDArray[Any]]:
    return {name: column_array(values) for name, values in named.items()}
