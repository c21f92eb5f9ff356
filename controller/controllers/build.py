"""Builds the controller that a configuration asks for, and turns any failure to do so into a message for the user."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

import numpy as np

from controller.config.model import Config
from controller.controllers.planner import Planner
from controller.data.dataset import Dataset
from controller.dpc import DataError
from controller.errors import UserError


def build_planner(config: Config, data: Dataset) -> Planner:
    """Build the configured preset from the data. Raises UserError if the data or the settings do not allow it.

    A plug-in is ignored here, because its process must be closed afterwards: `open_planner` does that.
    """
    # The presets are imported late, so that commands which control nothing start quickly.
    from controller.controllers.mpc import MpcPlanner
    from controller.controllers.paper_planner import PaperPlanner
    from controller.controllers.pid import tuned_pid
    from controller.controllers.rig_planner import RigPlanner

    need_setpoint(config)
    builders: dict[str, Callable[[Config, Dataset], Planner]]
    builders = {"rig": RigPlanner, "paper": PaperPlanner, "pid": tuned_pid, "mpc": MpcPlanner}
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
        log: Called as `log(level, text, kind=…)`, on any thread, with what a plug-in prints and raises.
        stopping: Polled while a plug-in starts. A true result, such as a signal's name, abandons the start.
    """
    if data is None:
        yield None
    elif not config.controller.plugin:
        yield build_planner(config, data)
    else:
        from controller.controllers.plugin.planner import PluginPlanner

        need_setpoint(config)
        with closing(PluginPlanner(config, data, log, stopping)) as planner:
            yield planner


def need_setpoint(config: Config) -> None:
    """Raise UserError unless some sensor has a setpoint."""
    if not config.controlled:
        raise UserError(
            f"{config.path}: no sensor has a setpoint, so there is nothing to control. Give one a setpoint."
        )
