"""Weighted data-driven predictive control: the mathematics, which knows nothing of tanks. docs/python.md shows its use.

`paper/` solves the published problem, and `rig/` is the default preset that this project derives from it. The other
modules hold what both need: Hankel matrices, the columns' weights, limits, and a small quadratic program.
"""

from typing import TYPE_CHECKING

from controller.dpc.errors import DataError, SolveError
from controller.dpc.paper.problem import Plan
from controller.dpc.paper.settings import Settings
from controller.dpc.paper.weight_dpc import WeightDPC

if TYPE_CHECKING:
    from controller.controllers.rig_dpc import RigDPC

__all__ = ["DataError", "Plan", "RigDPC", "Settings", "SolveError", "WeightDPC"]


def __getattr__(name: str) -> "type[RigDPC]":
    """Import `RigDPC` on first use. It takes its scales from a fitted tank model, so it lives in a higher package."""
    if name != "RigDPC":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from controller.controllers.rig_dpc import RigDPC

    return RigDPC
