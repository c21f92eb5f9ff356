"""The shell around the step: it waits, reads, solves, writes and records."""

import asyncio
import contextlib
import math
import time
from dataclasses import replace
from typing import Any

from controller.daemon.counters import Counters
from controller.daemon.link import RigLink
from controller.daemon.notify import Notifier
from controller.daemon.reporter import Reporter
from controller.daemon.request_queue import OFF, RequestQueue
from controller.daemon.schedule import Schedule
from controller.daemon.sequencer import Sequencer
from controller.daemon.solver import Solver
from controller.daemon.status import describe, known
from controller.errors import JobError
from controller.loop.cycle import Event, Inputs, Request, Row
from controller.loop.state import SavedState, State
from controller.loop.step import Loop
from controller.records.codec import Timing

_AFTER_HANDSHAKE = 3.0  # seconds that a rig gets for its first answer, however slow it was to connect
_RETRY_EVERY = 0.25  # seconds between calls to a rig that is not there yet


class Cycles:
    def __init__(
        self,
        loop: Loop,
        state: State,
        link: RigLink,
        reporter: Reporter,
        notifier: Notifier,
        borrowed: SavedState | None,
    ) -> None:
        self.state = state
        self.stopped_by = ""
        self._loop, self._link, self._reporter, self._notifier = loop, link, reporter, notifier
        self._sequenced = borrowed is not None
        self._requests = RequestQueue(loop, state, reporter.store, reporter.tell, borrowed)
        self._solver = Solver(loop.automatic.planner, loop.config.deadline) if loop.automatic else None
        self._counters = Counters()
        self._row: Row | None = None
        self._finished = time.monotonic()
        self._stopping = asyncio.Event()

    def stop(self, cause: str) -> None:
        self.stopped_by = self.stopped_by or cause
        self._stopping.set()

    async def handle(self, request: Request | None) -> dict[str, Any]:
        """A message on the control socket. The reply is always the status."""
        was_tripped = bool(self._requests.promised.saved.trip)
        if request:
            await self._requests.accept(request)
            if self._sequenced and request == OFF:
                self.stop("the operator")
        status = describe(self._loop, self.state, self._requests.promised.saved, self._row)
        status["warnings"] += self._reporter.troubles()
        return status | {
            "was_tripped": was_tripped,
            "run": self._reporter.recorder.run_id,
            "age": time.monotonic() - self._finished,
            "solve_ms": known(self._counters.timing.solve_ms),
            "deadline_ms": self._loop.config.deadline * 1e3,
            "counts": self._counters.counts() | self._reporter.losses(),
            "cycle_seconds": self._counters.cycle_seconds(),
        }

    async def run(self, speed: float, steps: int | None, patience: float, sequencer: Sequencer | None) -> None:
        began, read = await self._first_read(patience)
        if self.stopped_by:
            return
        schedule, tick = Schedule(self._loop.config.rig.sample_time / speed, began), 0
        while True:
            row, timing = await self._cycle(replace(read, tick=tick, requests=self._requests.take()), began, schedule)
            if sequencer:
                advice = sequencer.advise(row, timing)
                if advice is None or self.state.saved.trip or self.stopped_by:
                    return
                for request in advice:
                    self._requests.add(request)
            if self.state.cycle == steps:
                return
            if row.inputs.link_fault:
                # Time-outs keep their real length at any speed, and a refused connection lasts as long as one.
                await self._sleep(began + self._link.timeout - time.monotonic())
            await self._sleep(schedule.wait(tick, time.monotonic()))
            if self.stopped_by:
                return
            began = time.monotonic()
            tick = schedule.tick(tick, began)
            read = await self._link.read()

    async def _first_read(self, patience: float) -> tuple[float, Inputs]:
        """The run begins when the rig first answers. Until then it is no trip, since nothing has been asked of it."""
        end, told = time.monotonic() + patience, set[str]()
        while True:
            began = time.monotonic()
            read = await self._link.read()
            if not (why := read.link_fault) or self.stopped_by:
                return began, read
            # A rig that takes writes may still hold a command from before a crash.
            if self._link.connected:
                await self._link.write(self._loop.bounds.safe, enable=False)
            if why not in told and len(told) < 10 and why != self._link.first_words:
                told.add(why)
                self._reporter.tell(Event("link", "warning", f"waiting for the rig: {why}"))
            self.state = replace(self.state, reason=self.state.saved.trip or f"waiting for the rig: {why}")
            self._alive()
            if self._link.connecting:
                end = max(end, time.monotonic() + _AFTER_HANDSHAKE)
            if time.monotonic() > end:
                raise JobError(f"the rig did not answer within {patience:g} s: {why}")
            await self._sleep(_RETRY_EVERY)

    async def _cycle(self, inputs: Inputs, began: float, schedule: Schedule) -> tuple[Row, Timing]:
        seen = self._loop.observe(self.state, inputs)
        self._requests.settle(seen.state)  # a trip starts on its way to the disk before anything else can go wrong
        answer, solving = await self._solver.solve(seen.query) if self._solver and seen.query else (None, math.nan)
        decision = self._loop.decide(seen, answer)
        written = await self._link.write(decision.commands, enable=decision.enable)
        timing = Timing(solving * 1e3, (time.monotonic() - began) * 1e3, schedule.lateness(inputs.tick, began) * 1e3)
        self.state, row, events = self._loop.confirm(decision, written)
        self._row = row
        self._requests.settle(self.state)
        self._counters.add(row, timing)
        self._reporter.add_cycle(row, timing, events)
        self._alive()
        return row, timing

    def _alive(self) -> None:
        self._finished = time.monotonic()
        self._notifier.alive(f"{self.state.mode}: {self.state.reason}")

    async def _sleep(self, seconds: float) -> None:
        if seconds <= 0:
            await asyncio.sleep(0)
            return
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._stopping.wait()
