"""Puts a loop together from a configuration and its data."""

from collections.abc import Callable

import numpy as np

from controller.config.model import Config
from controller.controllers.fallback import PIController
from controller.controllers.planner import NoPlan, Planner, Proposal, Query
from controller.data.dataset import Dataset
from controller.dpc import DataError, SolveError
from controller.errors import UserError
from controller.guards import Guards
from controller.loop.step import Automatic, Loop


def build_planner(config: Config, data: Dataset) -> Planner:
    """The preset. `controller.controllers.plugin.open_planner` knows plug-ins too."""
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


def need_setpoint(config: Config) -> None:
    if not config.controlled:
        raise UserError(
            f"{config.path}: no sensor has a setpoint, so there is nothing to control. Give one a setpoint."
        )


def build_loop(config: Config, data: Dataset | None, planner: Planner | None = None) -> Loop:
    """Without data the loop has its guards, and no `auto`."""
    if data is None:
        return Loop(config, Guards(config, None), None)
    planner = planner or build_planner(config, data)
    return Loop(config, Guards(config, data), Automatic(planner, PIController(config, data)))


def answer(planner: Planner, query: Query, time_limit: float | None = None) -> Proposal | str:
    """The proposal, or why there is none."""
    try:
        return planner.plan(query, time_limit)
    except NoPlan as why:
        return str(why)
    except (SolveError, ArithmeticError, np.linalg.LinAlgError) as error:
        return f"the solver failed: {error}"
