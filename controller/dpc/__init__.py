"""Weighted data-driven predictive control. docs/python.md shows its use."""

from controller.dpc.errors import DataError, SolveError
from controller.dpc.paper.condensed import Plan
from controller.dpc.paper.settings import Settings
from controller.dpc.paper.weight_dpc import WeightDPC
from controller.dpc.rig.rig_dpc import RigDPC

__all__ = ["DataError", "Plan", "RigDPC", "Settings", "SolveError", "WeightDPC"]
