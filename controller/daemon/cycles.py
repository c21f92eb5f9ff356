"""The shell around the step: it waits, reads, solves, writes and records."""

import asyncio
import contextlib
import math
import time
from dataclasses import replace
from typing import Any

from controller.alerts.conditions import safe_write
from controller.daemon.client import config_digest
from controller.daemon.counters import Counters
from controller.daemon.learning import Learning
from controller.daemon.link import RigLink
from controller.daemon.notify import Notifier
from controller.daemon.reporter import Reporter
from controller.daemon.request_queue import OFF, RequestQueue
from controller.daemon.schedule import Schedule, uptime
from controller.daemon.sequencer import Sequencer
from controller.daemon.solver import Solver
from controller.daemon.status import describe, known
from controller.errors import JobError
from controller.faults import Event
from controller.loop.cycle import Inputs, Request, Row
from controller.loop.modes import Mode
from controller.loop.state import Bookmark, SavedState, State
from controller.loop.step import Loop
from controller.records.codec import Timing
from controller.records.ending import SAFE, safe_event
from drivers.readback import Proof

_AFTER_HANDSHAKE = 3.0  # seconds that a rig gets for its first answer, however slow it was to connect
_RETRY_EVERY = 0.25  # seconds between calls to a rig that is not there yet
_MOST_TOLD = 10  # different reasons for that, in the log
_SOON = 1.0  # seconds: if the next cycle is further off, a request for `off` writes the safe values without it
_ON_TIME = 2.0  # periods since a cycle began, within which none has been missed


def _unix_time(moment: float) -> float:
    return time.time() - (uptime() - moment)


def _time_suspended() -> float:
    """Seconds, in all since the computer started."""
    return uptime() - time.monotonic()


class Cycles:
    def __init__(
        self,
        loop: Loop,
        state: State,
        link: RigLink,
        reporter: Reporter,
        notifier: Notifier,
        borrowed: SavedState | None,
        speed: float,
        learning: Learning | None = None,
    ) -> None:
        self.state = state
        self.stopped_by = ""
        self._loop, self._link, self._reporter, self._notifier = loop, link, reporter, notifier
        self._sequenced, self._speed = borrowed is not None, speed
        self._period = loop.config.rig.sample_time / speed  # real seconds; 0 in lockstep
        self._requests = RequestQueue(loop, state, reporter.store, reporter.tell, borrowed)
        self._solver = Solver(loop.automatic.planner, loop.config.deadline) if loop.automatic else None
        self._counters, self._learning = Counters(), learning
        self._row: Row | None = None
        self._digest = config_digest(loop.config.text, loop.config.path)
        self._experiment = ""  # the command's name, if a sequencer steers
        self._suspended = _time_suspended()
        self._began = self._finished = uptime()  # of the latest cycle
        self._wake = asyncio.Event()
        self._tripped_at = reporter.earlier.tripped_at
        self._may_run = reporter.earlier.may_run  # until the device has taken the safe values
        self._unconfirmed = ""  # why it has not, although they were due

    @property
    def trip(self) -> str:
        """Empty once a reset has been accepted, even before the cycle that applies it."""
        return self._requests.promised.saved.trip

    @property
    def _stopping(self) -> bool:
        """Whether the pumps are to be at their safe values."""
        saved = self._requests.promised.saved
        return bool(self.stopped_by or saved.trip or saved.asked is Mode.OFF)

    def stop(self, cause: str) -> None:
        self.stopped_by = self.stopped_by or cause
        self._link.hurry(self._stopping)
        self._wake.set()

    async def handle(self, request: Request | None) -> dict[str, Any]:
        """A message on the control socket. The reply is always the status."""
        was_tripped, learning = bool(self.trip), self._learning
        if learning and request == Request("forget"):
            learning.forget()
        elif request:
            await self._requests.accept(request)
            self._link.hurry(self._stopping)
        if request == OFF:
            self._may_run = True
            self._wake.set()
            if self._sequenced:
                self.stop("the operator")
        status = describe(self._loop, self.state, self._requests.promised.saved, self._row, stopped=not self._may_run)
        danger = self._unconfirmed and safe_write(self._unconfirmed).text
        status["warnings"] += self._link.warnings + (learning.warnings() if learning else [])
        others = [text for text in (*status["warnings"], *self._reporter.warnings()) if text not in danger]
        return status | {
            "learning": learning and learning.status(),
            "warnings": [danger] * bool(danger) + others,
            "danger": danger,
            "safe": not self._may_run,
            "read_back": self._link.proof is Proof.CONFIRMED,
            "tripped_at": self._tripped_at if self.trip else None,
            "reset_refusal": self._requests.refusal(Request("reset")),
            "was_tripped": was_tripped,
            "run": self._reporter.recorder.run_id,
            "file": str(self._loop.config.path.absolute()),
            "digest": self._digest,
            "activity": self._experiment if self._row else "waiting",
            "overdue": uptime() - self._finished - self._period - self._loop.config.deadline,
            "solve_ms": known(self._counters.timing.solve_ms),
            "deadline_ms": self._loop.config.deadline * 1e3,
            "counts": self._counters.counts() | self._reporter.losses(),
            "cycle_seconds": self._counters.cycle_seconds(),
        }

    async def run(self, steps: int | None, patience: float, sequencer: Sequencer | None, lead_in: int = 0) -> None:
        self._experiment = sequencer.kind if sequencer else ""
        if first := await self._first_cycle(patience, lead_in):
            await self._go_on(*first, steps, sequencer)
        self._reporter.store.mark(None)  # After a clean end, the next run starts the schedule afresh.

    async def make_safe(self) -> str:
        """The run's last write. Returns why the pump may still be running, or nothing."""
        why = await self._link.make_safe()
        self._wrote(why, safe=True)
        self._reporter.watch(self._requests.promised, self._unconfirmed)
        if not why:
            self._reporter.tell(safe_event(read_back=self._link.proof is Proof.CONFIRMED))
            # After a stall the pumps have run on for longer than the guards know.
            if self._row and (not self._period or uptime() - self._began < _ON_TIME * self._period):
                self._hand_over(stopped=True)
        elif self._unconfirmed:
            self._reporter.tell(Event(SAFE, "error", safe_write(why).text))
        return self._unconfirmed

    async def _first_cycle(self, patience: float, lead_in: int) -> tuple[Row, Timing, Schedule] | None:
        """The run begins when the rig is ready. Until then it is no trip, since nothing has been asked of it."""
        end, told = uptime() + patience, set[str]()
        while True:
            began = uptime()
            read = await self._link.read()
            why = read.link_fault or self._link.starting
            if self.stopped_by:
                self._may_run = self._may_run or not why
                return None
            if not why:
                schedule = Schedule(self._period, began + lead_in * self._period)
                handover = self.state.saved.handover
                since = self._since(handover.clock, began) if handover else None
                read = replace(read, tick=-lead_in, since=since, resumed=self._resumed(began))
                if done := await self._cycle(read, began, schedule):
                    self._tell_of_resuming(read.resumed)
                    return *done, schedule
                why = self._link.starting
            # A rig that takes writes may still hold a command from before a crash.
            if self._link.connected or self._may_run:
                await self._write_safe()
            if why not in told and len(told) < _MOST_TOLD:
                told.add(why)
                left = f"giving up in {end - began:.0f} s" if end < math.inf else "for as long as it takes"
                self._reporter.tell(Event("link", "warning", f"waiting for the rig, {left}: {why}"))
            self.state = replace(self.state, reason=self.state.saved.trip or f"waiting for the rig: {why}")
            self._alive()
            if self._link.connecting:
                end = max(end, uptime() + _AFTER_HANDSHAKE)
            if uptime() > end:
                raise JobError(f"the rig did not answer within {patience:g} s: {why}")
            await self._sleep(_RETRY_EVERY)

    async def _go_on(
        self, row: Row, timing: Timing, schedule: Schedule, steps: int | None, sequencer: Sequencer | None
    ) -> None:
        while True:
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
                await self._sleep(self._began + self._link.timeout - uptime())
            await self._sleep(schedule.wait(row.inputs.tick, uptime()))
            if self.stopped_by:
                return
            self._notice_suspend()
            began = uptime()
            tick = schedule.tick(row.inputs.tick, began)
            read = replace(await self._link.read(), tick=tick, resumed=row.inputs.resumed)
            done = await self._cycle(read, began, schedule)
            assert done
            row, timing = done

    async def _cycle(self, inputs: Inputs, began: float, schedule: Schedule) -> tuple[Row, Timing] | None:
        """A first cycle is dropped if the rig refuses its write because it is still starting."""
        inputs, may_run = replace(inputs, requests=self._requests.take()), self._may_run
        self._may_run = may_run or not self._row  # whatever the device held before this run, it may hold still
        learnt: list[Event] = []
        if self._learning and self._solver:
            inputs, learnt = self._learning.begin(inputs)
            self._solver.planner = self._learning.learner.planner
        seen = self._loop.observe(self.state, inputs)
        self._requests.settle(seen.state)  # a trip starts on its way to the disk before anything else can go wrong
        answer, solving = await self._solver.solve(seen.query) if self._solver and seen.query else (None, math.nan)
        decision = self._loop.decide(seen, answer)
        written = await self._link.write(decision.commands, enable=decision.enable)
        fault = written if isinstance(written, str) else ""
        if fault and self._link.starting and not self._row and seen.state.saved.trip in ("", self.state.saved.trip):
            self._requests.put_back(inputs.requests, self.state)
            self._may_run = may_run
            return None
        self._wrote(fault, safe=not decision.enable)
        timing = Timing(solving * 1e3, (uptime() - began) * 1e3, schedule.lateness(inputs.tick, began) * 1e3)
        self.state, row, events = self._loop.confirm(decision, written)
        self._row, self._began = row, began
        self._requests.settle(self.state)
        self._hand_over()
        self._mark(inputs.schedule_tick)
        self._link.hurry(self._stopping)
        self._counters.add(row, timing)
        learnt += self._learning.end(seen, row) if self._learning else []
        self._reporter.add_cycle(row, timing, events + learnt)
        self._alive()
        return row, timing

    def _notice_suspend(self) -> None:
        """The step sees a suspend as missed cycles. This only names their cause."""
        before, self._suspended = self._suspended, _time_suspended()
        if (seconds := self._suspended - before) > _SOON:
            text = f"the computer was suspended for {seconds:.0f} s, and nothing watched the pump; switch off suspend"
            self._reporter.tell(Event("awake", "warning", text))

    def _clock(self) -> float | None:
        """The Unix time of the latest cycle. Lockstep keeps no clock."""
        return _unix_time(self._began) if self._period else None

    def _since(self, clock: float | None, began: float) -> float | None:
        """The rig's seconds since an earlier run's `clock`, unless the computer's clock has been put back."""
        if clock is None or not self._period:
            return None
        since = (_unix_time(began) - clock) * self._speed
        return since if 0 <= since < math.inf else None

    def _resumed(self, began: float) -> int:
        """The tick that the schedule would have reached by now, if the last run had not ended uncleanly."""
        if self._sequenced or not (mark := self.state.saved.bookmark):
            return 0
        ticks = (mark.seconds + (self._since(mark.clock, began) or 0)) / self._loop.config.rig.sample_time
        return round(ticks) if 0 < ticks < math.inf else 0

    def _tell_of_resuming(self, tick: int) -> None:
        if tick:
            text = (
                f"the last run did not stop cleanly, so the schedule goes on from "
                f"{tick * self._loop.config.rig.sample_time:g} s. Stop and start the daemon to begin it again"
            )
            self._reporter.tell(Event("start", "info", text))

    def _mark(self, tick: int) -> None:
        mark = Bookmark(tick * self._loop.config.rig.sample_time, self._clock())
        self._reporter.store.mark(mark if self._loop.setpoints.vary and not self._sequenced else None)

    def _hand_over(self, *, stopped: bool = False) -> None:
        handover = self._loop.handover(self.state, self._clock(), stopped=stopped)
        # An experiment in lockstep is a rehearsal, and what follows it usually gets a fresh simulator.
        if self._sequenced and not self._period:
            handover = replace(handover, levels={}, commands={})
        self._reporter.store.hand_over(handover)

    async def _write_safe(self) -> None:
        written = await self._link.write(self._loop.bounds.safe, enable=False)
        self._wrote(written if isinstance(written, str) else "", safe=True)

    def _wrote(self, fault: str, *, safe: bool) -> None:
        """Keep track of whether the pump may run. A device that has yet to show a safe write settles nothing."""
        if safe and not fault and self._link.proof is Proof.PENDING:
            return
        self._may_run = not safe or self._link.contradicted or (self._may_run and bool(fault))
        self._unconfirmed = fault if self._may_run and (safe or self._unconfirmed) else ""

    def _alive(self) -> None:
        self._finished = uptime()
        self._tripped_at = (self._tripped_at or time.time()) if self.state.saved.trip else None
        self._reporter.watch(self.state, self._unconfirmed)
        danger = "THE PUMP MAY STILL BE RUNNING; " * bool(self._unconfirmed)
        self._notifier.alive(f"{danger}{self.state.mode}: {self.state.reason}")

    async def _sleep(self, seconds: float) -> None:
        end = uptime() + seconds
        await asyncio.sleep(0)
        while not self.stopped_by and (left := end - uptime()) > 0:
            # A safe write that is due, or has failed, does not wait for a slow rig's next cycle.
            due = self._may_run and self._stopping and left > _SOON
            self._wake.clear()
            if due:
                await self._write_safe()
                self._reporter.watch(self.state, self._unconfirmed)
            with contextlib.suppress(TimeoutError):
                # asyncio's clock stands still during a suspend, so a long wait is made in parts.
                async with asyncio.timeout(min(end - uptime(), _SOON)):
                    await self._wake.wait()
