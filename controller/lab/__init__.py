"""For notebooks: recorded runs, and simulated ones through the daemon's own step. All but these names is private."""

from controller.lab.runs import Controller, Plant, read_run, simulate

__all__ = ["Controller", "Plant", "read_run", "simulate"]
