"""Solves on a thread, so that a late or stuck solver costs a cycle no more than the deadline."""

import asyncio
import contextlib
import math
import queue
import threading
import time

from controller.controllers.planner import Planner, Proposal, Query, answer

Outcome = tuple[Proposal | str | BaseException, float]  # with the seconds that it took


class Solver:
    def __init__(self, planner: Planner, deadline: float) -> None:
        self.planner, self._deadline = planner, deadline
        self._jobs: queue.SimpleQueue[tuple[Query, asyncio.Future[Outcome]]] = queue.SimpleQueue()
        self._running: asyncio.Future[Outcome] | None = None
        # Not an executor: Python waits for those at exit, and this thread may be stuck.
        threading.Thread(target=self._work, name="solver", daemon=True).start()

    async def solve(self, query: Query) -> tuple[Proposal | str, float]:
        """The proposal, or why there is none; and the seconds that the solve took, or that were spent waiting."""
        limit = f"its deadline of {self._deadline * 1e3:.4g} ms"
        remedy = "lighten the computer's load, or shorten controller.horizon"
        if self._running and not self._running.done():
            return f"the solver is still busy with an earlier cycle, past {limit}; {remedy}", math.nan
        began = time.monotonic()
        future: asyncio.Future[Outcome] = asyncio.get_running_loop().create_future()
        self._running = future
        self._jobs.put((query, future))
        await asyncio.wait([future], timeout=self._deadline)
        took = time.monotonic() - began
        outcome, solving = future.result() if future.done() else (None, took)
        if isinstance(outcome, BaseException):
            raise outcome
        if outcome is None or took > self._deadline:
            return f"the solver was late: {took * 1e3:.4g} ms, past {limit}; {remedy}", took
        return outcome, solving

    def _work(self) -> None:
        while True:
            query, future = self._jobs.get()
            outcome: Proposal | str | BaseException
            began = time.monotonic()
            try:
                outcome = answer(self.planner, query, self._deadline)
            except BaseException as error:
                outcome = error
            with contextlib.suppress(RuntimeError):  # the run has ended meanwhile
                future.get_loop().call_soon_threadsafe(future.set_result, (outcome, time.monotonic() - began))
