"""Builds the controller that a configuration asks for, and turns any failure to do so into a message for the user."""

import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from typing import Any

import numpy as np

from controller.config.model import Config
from controller.controllers.planner import Planner
from controller.data.dataset import Dataset
from controller.dpc import DataError
from controller.errors import UserError

# The user's functions may take this share of the deadline between them. The rest is left for the solve.
_FUNCTIONS_SHARE = 0.8


def build_planner(config: Config, data: Dataset, functions: Mapping[str, Callable[..., Any]] | None = None) -> Planner:
    """Build the configured preset from the data. Raises UserError if the data or the settings do not allow it.

    A plug-in is ignored here, because its process must be closed afterwards: `open_planner` does that.
    `functions` are those of `open_functions`. Without them, any that are needed run for as long as the planner lives.
    """
    if functions is None and config.controller.functions:
        with ExitStack() as running:
            planner = build_planner(config, data, running.enter_context(open_functions(config, config.deadline)))
            weakref.finalize(planner, running.pop_all().close)
        return planner

    # The presets are imported late, so that commands which control nothing start quickly.
    from controller.controllers.mpc import MpcPlanner
    from controller.controllers.paper_planner import PaperPlanner
    from controller.controllers.pid import tuned_pid
    from controller.controllers.rig_planner import RigPlanner

    need_setpoint(config)
    builders: dict[str, Callable[[Config, Dataset], Planner]]
    paper = partial(PaperPlanner, functions=functions or {})
    builders = {"rig": RigPlanner, "paper": paper, "pid": tuned_pid, "mpc": MpcPlanner}
    try:
        return builders[config.controller.preset](config, data)
    except DataError as error:
        raise UserError(f"{data.source}: {error}") from None
    except np.linalg.LinAlgError:
        raise UserError(f"{data.source}: no predictor can be built from it. `wdpc check` says what it lacks.") from None
    except ValueError as error:
        raise UserError(f"{config.path}: [{config.controller_table}]: {error}") from None


@contextmanager
def open_planner(
    config: Config, data: Dataset | None, log: Callable[..., None], stopping: Callable[[], object] = bool
) -> Iterator[Planner | None]:
    """Yield the configured preset or plug-in, or None if there is no data. Raises UserError if it cannot be built.

    Args:
        config: The rig's configuration.
        data: The recording to build the controller from.
        log: Called as `log(level, text, kind=…)`, on any thread, with what a user's code prints and raises.
        stopping: Polled while that code starts. A true result, such as a signal's name, abandons the start.
    """
    if data is None:
        yield None
    elif not config.controller.plugin:
        with open_functions(config, config.deadline, log, stopping) as functions:
            yield build_planner(config, data, functions)
    else:
        from controller.controllers.plugin.planner import PluginPlanner

        need_setpoint(config)
        with closing(PluginPlanner(config, data, log, stopping)) as planner:
            yield planner


@contextmanager
def open_functions(
    config: Config,
    deadline: float,
    log: Callable[..., None] = lambda *_, **__: None,
    stopping: Callable[[], object] = bool,
) -> Iterator[dict[str, Callable[..., Any]]]:
    """Yield the user's `distance` and `weighting` by their keys. Each runs in a process of its own, as a plug-in does.

    `deadline` is that of the whole solve, in seconds. `open_planner` describes the other arguments.
    """
    from controller.controllers.plugin.user_code import UserCode

    keys = config.controller.functions
    with ExitStack() as running:
        share = _FUNCTIONS_SHARE * deadline / max(len(keys), 1)
        yield {key: running.enter_context(closing(UserCode(config, key, share, log, stopping))) for key in keys}


def need_setpoint(config: Config) -> None:
    """Raise UserError unless some sensor has a setpoint."""
    if not config.controlled:
        raise UserError(
            f"{config.path}: no sensor has a setpoint, so there is nothing to control. Give one a setpoint."
        )
