"""Runs the controller's solves and the slow refits on threads, so that the event loop can always stop the pumps."""

import asyncio
import math
import queue
import threading
import time
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import Future
from typing import Any, TypeVar

from controller.controllers.planner import Planner, Proposal, Query, answer
from controller.faults import Code, Fault
from controller.loop.cycle import Refit
from controller.loop.runner import RefitJob

T = TypeVar("T")


class _Worker:
    """A thread that runs jobs in turn. It is no ThreadPoolExecutor, since Python would wait for a stuck one at exit."""

    def __init__(self, name: str) -> None:
        self._jobs: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]]] = queue.SimpleQueue()
        threading.Thread(target=self._work, name=name, daemon=True).start()

    def submit(self, job: Callable[[], T]) -> Future[T]:
        future: Future[T] = Future()
        self._jobs.put((job, future))
        return future

    def _work(self) -> None:
        while True:
            job, future = self._jobs.get()
            try:
                future.set_result(job())
            except BaseException as error:
                future.set_exception(error)


class Solver:
    """Asks the planner on a thread, so that a late or stuck solve costs a cycle no more than `deadline` seconds."""

    def __init__(self, deadline: float) -> None:
        self._deadline = deadline
        self._worker = _Worker("solver")
        self._latest: Future[tuple[Proposal | str, float]] | None = None

    async def solve(self, planner: Planner, query: Query) -> tuple[Proposal | str, float]:
        """Return the proposal, or why there is none, and the seconds that were spent solving or waiting."""
        if self._latest and not self._latest.done():
            return self._late("the solver is still busy with an earlier cycle"), math.nan

        def timed_solve() -> tuple[Proposal | str, float]:
            started = time.monotonic()
            return answer(planner, query, self._deadline), time.monotonic() - started

        began = time.monotonic()
        self._latest = self._worker.submit(timed_solve)
        await asyncio.wait([asyncio.wrap_future(self._latest)], timeout=self._deadline)
        waited = time.monotonic() - began
        # If the planner has a bug, `result` raises it, which ends the run.
        outcome = self._latest.result() if self._latest.done() else None
        if outcome is None or waited > self._deadline:
            return self._late(f"the solver was late: {waited * 1e3:.4g} ms"), waited
        return outcome

    def _late(self, what: str) -> Fault:
        return Fault(
            Code.SOLVE_LATE,
            f"{what}, past its deadline of {self._deadline * 1e3:.4g} ms; "
            "lighten the computer's load, or shorten controller.horizon",
        )


class BackgroundRefits:
    """Runs the refits that are due on a thread, and tells each cycle which of them are ready to take over.

    In real time the cycles go on while a refit runs. The `awaited` kinds of refit hold up the next cycle instead, so
    that a rehearsal gives the same result on any computer.
    """

    def __init__(self, awaited: Collection[Refit]) -> None:
        self.learning_fault = ""  # Why learning has stopped, if a bug has stopped it.
        self._awaited = awaited
        self._worker = _Worker("refits")
        self._running: dict[Refit, tuple[RefitJob, Future[object]]] = {}
        self._between_cycles = threading.Event()
        self._between_cycles.set()
        self._event_loop_thread = threading.current_thread()

    @property
    def holds_up_cycle(self) -> bool:
        """Whether the next cycle must wait for a refit."""
        return any(kind in self._awaited and not future.done() for kind, (_, future) in self._running.items())

    def begin_cycle(self) -> tuple[Refit, ...]:
        """Return the refits that have finished, and that therefore take over in this cycle.

        A bug in the guards' refit is raised, which ends the run. A bug in learning only stops the learning.
        """
        self._between_cycles.clear()
        finished = []
        for kind, (_, future) in self._running.items():
            if not future.done():
                continue
            error = future.exception()
            if error is None:
                finished.append(kind)
            elif kind is Refit.LEARNING:
                text = f"learning has stopped for this run: an internal error, {error!r}; please report it"
                self.learning_fault = Fault(Code.LEARNING_STOPPED, text)
            else:
                raise error
        return tuple(finished)

    def end_cycle(self, due: Mapping[Refit, RefitJob]) -> None:
        """Start each refit that has become due, and forget those that have taken over or been withdrawn."""
        running = {}
        for kind, job in due.items():
            if kind in self._running and self._running[kind][0] == job:
                running[kind] = self._running[kind]
            elif not (kind is Refit.LEARNING and self.learning_fault):
                running[kind] = job, self._worker.submit(job)
        self._running = running
        self._between_cycles.set()

    def give_way(self) -> None:
        """Wait until no cycle is under way. A refit calls this often, since Python runs one thread at a time."""
        if threading.current_thread() is not self._event_loop_thread:
            self._between_cycles.wait()
