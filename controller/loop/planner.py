"""What the step asks of a preset, and what it gets back."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from controller.arrays import Array as Array
from controller.arrays import Indices


@dataclass(frozen=True, eq=False)
class Query:
    """Cycle k's question, in the rig's own units. Columns are the actuators, or the planner's `outputs`."""

    u: Array  # u(k−past … k−1), as really written
    y: Array  # y(k−past … k); a bad reading's place holds an estimate
    reference: Array  # r(k … k+horizon); NaN for an output with no setpoint
    memory: Any  # the last proposal's, or None at the start and after a break in the window
    active: bool  # the last command came from a plan, and not from the operator or the PI controller
    average: Array | None = None  # each actuator's exponential average, for its `sustained`; else u(k−1) stands in


@dataclass(frozen=True, eq=False)
class Proposal:
    u: Array  # u(k … k+horizon−1)
    y: Array  # y(k+1 …), as predicted
    memory: Any = None  # never changed once returned
    outside: bool = False  # the rig is outside its data
    recorded: bool = False  # it cannot be computed again, so its first command goes into the records


class NoPlan(Exception):
    """The message is the whole reason."""


class Planner(Protocol):
    """A proposal depends on its query alone, so that a late or failed solve leaves no trace and a run replays."""

    past: int
    horizon: int
    outputs: tuple[str, ...]  # the controlled sensors, and those with a `min` or `max` that the data holds
    settings: dict[str, Any]  # the `[controller]` keys in force, defaults included
    notices: tuple[str, ...]  # what was changed about the data, in words for the user

    def plan(self, query: Query, time_limit: float | None = None) -> Proposal:
        """Raises controller.dpc.SolveError when there is no plan."""

    def explain(self, query: Query) -> tuple[Indices, Array, Array]:
        """For each Hankel column: the data row of its present, its share of Λ⁻¹ (these sum to 1), and g."""


class Unweighted:
    """A planner that uses no column of the data."""

    def explain(self, query: Query) -> tuple[Indices, Array, Array]:
        return np.zeros(0, np.intp), np.zeros(0), np.zeros(0)
