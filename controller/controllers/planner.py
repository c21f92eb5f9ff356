"""The interface between the loop and any controller: in each cycle the loop puts a `Query` and gets a `Proposal`.

In the comments, k is the present cycle, u the actuators' commands, y the sensors' readings and r their setpoints.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from controller.arrays import Array as Array
from controller.arrays import Indices
from controller.dpc import Plan, SolveError


@dataclass(frozen=True, eq=False)
class Query:
    """All that a controller may know in cycle k, in the rig's own units.

    Attributes:
        u: (past, actuators). The commands u(k−past … k−1), as they were really written.
        y: (past + 1, outputs). The readings y(k−past … k). An estimate stands in for a bad reading.
        reference: (horizon + 1, outputs). The setpoints r(k … k+horizon), or NaN for an output that has none.
        memory: The `memory` of the last proposal. It is None at the start, and after a break in the readings.
        active: Whether the last command came from this controller, and not from the operator or the fallback.
        average: (actuators,). The exponential average of each command, which its `sustained` setting limits.
            Without it, u(k−1) is taken for the average.
    """

    u: Array
    y: Array
    reference: Array
    memory: Any
    active: bool
    average: Array | None = None


@dataclass(frozen=True, eq=False)
class Proposal:
    """A controller's answer. Only the first row of `u` is ever sent to the rig.

    Attributes:
        u: (samples, actuators). The planned commands, from u(k) on.
        y: (samples, outputs). The predicted readings, from y(k+1) on. It has no rows if nothing is predicted.
        memory: Whatever the controller wants back in the next query. It must never be changed once it is returned.
        outside: Whether a level lies outside the range that the data covers.
        recorded: Whether `u` must go into the records, because it came from a user's code, which a replay never runs.
        solution: The paper preset's whole solution, for `read_plans`.
    """

    u: Array
    y: Array
    memory: Any = None
    outside: bool = False
    recorded: bool = False
    solution: Plan | None = None


class NoPlan(Exception):
    """A controller has no command for this cycle. The message is shown to the operator as it is."""


class Planner(Protocol):
    """A controller. Its proposal depends on the query alone, so a failed solve leaves no trace, and runs replay.

    Attributes:
        past: How many past samples a query must hold.
        horizon: For how many samples ahead a query must hold the setpoints.
        outputs: The sensors in a query: the controlled ones, and those with a `min` or `max` that the data holds.
        settings: The `[controller]` keys in force, defaults included.
        notices: Sentences for the user about what the controller had to change or leave out.
    """

    past: int
    horizon: int
    outputs: tuple[str, ...]
    settings: dict[str, Any]
    notices: tuple[str, ...]

    def plan(self, query: Query, time_limit: float | None = None) -> Proposal:
        """Plan within `time_limit` seconds. Raises SolveError or NoPlan if there is no plan."""

    def explain(self, query: Query) -> tuple[Indices, Array, Array]:
        """Say which data the plan is made of, in three arrays with an entry for each Hankel column.

        They are the data row at which the column's future begins, its weight (these sum to 1), and its entry of g.
        """


class Unweighted:
    """A base for controllers that use no Hankel columns, and so have nothing to explain."""

    def explain(self, query: Query) -> tuple[Indices, Array, Array]:
        return np.zeros(0, np.intp), np.zeros(0), np.zeros(0)


def answer(planner: Planner, query: Query, time_limit: float | None = None) -> Proposal | str:
    """Return the planner's proposal or, if it has none, a sentence that says why."""
    try:
        return planner.plan(query, time_limit)
    except NoPlan as why:
        reason: str = why.args[0]  # Unlike str(why), this keeps the code of a Fault.
        return reason
    except (SolveError, ArithmeticError, np.linalg.LinAlgError) as error:
        return f"the solver failed: {error}"
