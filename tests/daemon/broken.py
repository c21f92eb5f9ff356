"""Faults that a test plants in the daemon's own process, by calling one of these before the daemon starts."""

import itertools
import os
import signal
import threading
import warnings
from dataclasses import replace
from functools import partialmethod
from pathlib import Path

from controller.controllers.rig_planner import RigPlanner
from controller.daemon import run
from controller.daemon.status import Counters
from controller.dpc import SolveError
from controller.guards import Guards
from tests.support import wait_for

LATE_CYCLES = 5  # The late solve ends once this many cycles have gone without it.

sound_plan, sound_add, sound_fit_due = RigPlanner.plan, Counters.add, Guards.fit_due
calls, late_enough = itertools.count(), threading.Event()


def spoil(how):
    """Make the planner go wrong from its 30th call to its 60th, or make the daemon warn, or crash while tripped."""
    RigPlanner.plan = partialmethod(_plan, how)
    Counters.add = partialmethod(_count_cycle, how)


def hold_guard_fits(folder):
    """Make each fit of the guards touch `began` and wait for `release`, while the cycles go on as in real time."""

    def fit_due(self, state):
        job = sound_fit_due(self, state)

        def held_job():
            Path(folder, "began").touch()
            wait_for(Path(folder, "release").exists)
            return job()

        return job and held_job

    Guards.fit_due = fit_due
    in_real_time = run._awaited_refits(1.0)
    run._awaited_refits = lambda speed: in_real_time


def _plan(self, how, query, time_limit=None):
    proposal = sound_plan(self, query, time_limit)
    if threading.current_thread().name != "solver":  # The check of the data plans too, before the run begins.
        return proposal
    call = next(calls)
    if not 30 <= call < 60:
        return proposal
    if how == "infeasible":
        raise SolveError("infeasible")
    if how == "nan":
        return replace(proposal, u=proposal.u * float("nan"))
    if how == "bug":
        raise KeyError("a bug")
    if call == 30 and how == "interrupted":
        _solve_until_interrupted()
    if call == 30 and how in ("late", "stuck"):
        late_enough.wait()
    return proposal


def _count_cycle(self, how, row, timing):
    sound_add(self, row, timing)
    if how == "late" and self.counts["missed_deadlines"] >= LATE_CYCLES:
        late_enough.set()
    if how == "warning" and row.cycle == 50:
        warnings.warn("a library's warning, in the middle of a cycle", stacklevel=1)
    if how == "bug while tripped" and row.mode == "tripped" and row.cycle > 3:
        raise KeyError("a bug")


def _solve_until_interrupted():
    """Send this process a SIGINT while OSQP's own handler is installed."""
    import numpy as np
    import osqp
    from scipy import sparse

    matrix = np.random.default_rng(0).normal(size=(60, 60))
    solver, identity = osqp.OSQP(), sparse.identity(60, format="csc")
    settings = {"max_iter": 10**9, "check_termination": 0, "time_limit": 0.3, "verbose": False}
    solver.setup(sparse.csc_matrix(matrix @ matrix.T), matrix[0], identity, -np.ones(60), np.ones(60), **settings)
    threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()
    solver.solve(raise_error=False)
