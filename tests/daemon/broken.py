"""`spoil(how)` gives this process a planner that goes wrong from its 30th call to its 60th."""

import itertools
import os
import signal
import threading
import time
from dataclasses import replace
from functools import partialmethod

from controller.controllers.rig_planner import RigPlanner
from controller.daemon.status import Counters
from controller.dpc import SolveError

sound, calls = RigPlanner.plan, itertools.count()


def long_solve():
    """Interrupts itself while OSQP's own handler is installed."""
    import numpy as np
    import osqp
    from scipy import sparse

    matrix = np.random.default_rng(0).normal(size=(60, 60))
    solver, identity = osqp.OSQP(), sparse.identity(60, format="csc")
    settings = {"max_iter": 10**9, "check_termination": 0, "time_limit": 0.3, "verbose": False}
    solver.setup(sparse.csc_matrix(matrix @ matrix.T), matrix[0], identity, -np.ones(60), np.ones(60), **settings)
    threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()
    solver.solve(raise_error=False)


def plan(self, how, query, time_limit=None):
    proposal = sound(self, query, time_limit)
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
    if call == 30:
        long_solve() if how == "interrupted" else time.sleep({"late": 1.5, "stuck": 1e6}[how])
    return proposal


def add_cycle(self, row, timing):
    if row.mode == "tripped" and row.cycle > 3:
        raise KeyError("a bug")


def spoil(how):
    RigPlanner.plan = partialmethod(plan, how)
    if how == "bug while tripped":
        Counters.add = add_cycle
