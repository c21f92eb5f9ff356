"""Runs for notebooks: recorded ones, and simulated ones that go through the daemon's own step.

Only the names in `__all__` are public.
"""

from controller.lab.notebook import Controller, Plant, read_run, simulate
from controller.lab.plans import read_plans

__all__ = ["Controller", "Plant", "read_plans", "read_run", "simulate"]
