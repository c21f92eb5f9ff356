"""The rollout under its former name, for callers that have not moved yet."""

from controller.lab.rollout import INPUT_COST, Trace, simulated_rig
from controller.lab.rollout import rollout as simulate

__all__ = ["INPUT_COST", "Trace", "simulate", "simulated_rig"]
