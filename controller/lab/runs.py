"""Runs as columns of numbers, from the records or from a simulation."""

import os
import sys
from collections.abc import Callable, Mapping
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
from controller.dpc import SolveError
from controller.dpc.arguments import check_count
from controller.lab.own_plant import OwnPlant
from controller.lab.rollout import Trace, rollout

Run = dict[str, NDArray[Any]]


class Controller(Protocol):
    """It may keep state. Attributes `past` and `horizon`, if it has them, say how many samples it wants."""

    def step(self, u_past: Any, y_past: Any, reference: Any, /) -> ArrayLike:
        """u(k), where `u_past` ends at k−1, `y_past` ends at k and `reference` starts at k. One channel is 1-D."""


class Plant(Protocol):
    def step(self, u: Any, /) -> ArrayLike:
        """Holds u(k) for one sample, and returns every sensor's reading y(k+1). One actuator's value is a number."""


def read_run(config: str | os.PathLike[str], run: int | None = None) -> Run:
    """A recorded run of the rig that `config` describes, with the columns of `wdpc export`. The latest by default."""
    from controller.records.export import columns
    from controller.records.history import open_history

    if run is not None:
        check_count("run", run)
    with open_history(_load(config).state_dir) as history:
        chosen = history.run(run)
        return _arrays(columns(chosen, history.series(chosen)))


def simulate(
    config: str | os.PathLike[str],
    steps: int | None = None,
    *,
    controller: Controller | None = None,
    plant: Plant | Callable[[Any], ArrayLike] | None = None,
) -> Run:
    """What `wdpc run` would do on `wdpc sim`, under the same guards, with the columns of `wdpc export`.

    `steps` is by default the whole setpoint schedule. `controller` takes the configured one's place, and `plant` that
    of `[sim]`. Both run in this process with no deadline, and what they raise reaches the caller. Nothing is stored.
    """
    from controller.data.load import load_data

    rig = _load(config)
    need_setpoint(rig)
    if steps is None and rig.schedule_cycles == 1:
        raise ValueError(f"steps must be given, since the setpoints of {rig.path} have no last point to end at")
    check_count("steps", steps := rig.schedule_cycles if steps is None else steps)
    own = None if controller is None else _OwnController(rig, controller)
    data = load_data(rig)
    water = None if plant is None else OwnPlant(rig, _step("plant", plant, "step(u), or a function", function=True))
    with threadpool_limits(1), nullcontext(own) if own else open_planner(rig, data, _show) as planner:
        try:
            trace = rollout(rig, data, steps, planner=planner, rig=water)
        except _Raised as wrapper:
            error = wrapper.error
        else:
            return _arrays(_columns(rig, trace))
    raise error


class _Raised(Exception):
    """Carries a user's exception past the step, which would take some kinds for a failed solve."""

    def __init__(self, error: Exception) -> None:
        self.error = error


class _OwnController(StepPlanner):
    def __init__(self, config: Config, controller: object) -> None:
        step = _step("controller", controller, "step(u_past, y_past, reference)")

        def guarded(*arguments: Any) -> object:
            try:
                return step(*arguments)
            except SolveError:
                raise
            except Exception as error:
                raise _Raised(error) from None

        try:
            super().__init__(config, guarded, getattr(controller, "past", None), getattr(controller, "horizon", None))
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


def _step(name: str, given: object, wanted: str, *, function: bool = False) -> Callable[..., Any]:
    if isinstance(given, type):
        raise TypeError(f"{name} must be an object, not its class: pass {given.__name__}(…)")
    step = getattr(given, "step", given if function else None)
    if not callable(step):
        raise TypeError(f"{name} must be an object with a method {wanted}, not {given!r:.60}")
    return cast(Callable[..., Any], step)


def _show(level: str, text: str, **_: object) -> None:
    print(text, file=sys.stderr)


def _columns(config: Config, trace: Trace) -> dict[str, Any]:
    rows = trace.rows
    return {
        "time": np.round(np.arange(len(rows)) * config.rig.sample_time, 9),
        "mode": [row.mode.value for row in rows],
        "reason": [row.reason for row in rows],
        "solve_ms": 1e3 * trace.solve_seconds,
        **dict(zip(config.sensors, np.array([row.levels for row in rows]).T, strict=True)),
        **dict(zip(config.actuators, np.array([row.written for row in rows]).T, strict=True)),
        **{f"{name}_ref": values for name, values in zip(config.controlled, trace.references.T, strict=True)},
    }


def _arrays(columns: Mapping[str, Any]) -> Run:
    """Texts are kept as objects: a week's reasons, each padded to the longest, would take a gigabyte."""
    return {name: np.array(values, object if isinstance(values, list) else float) for name, values in columns.items()}
