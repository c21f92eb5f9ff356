"""The daemon's cycles: the waiting, reading, solving, writing and recording around the pure step.

Everything here runs on the event loop, and nothing here may block, because the operator's Stop arrives on that loop.
`run.py` sets up the parts, and calls `Cycles.make_safe` however the cycles end.
"""

import asyncio
import contextlib
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

from controller.daemon.client import config_digest
from controller.daemon.host import CycleClock, SystemdNotifier, seconds_suspended, uptime
from controller.daemon.link import RigLink
from controller.daemon.reporter import Reporter
from controller.daemon.server import RequestQueue
from controller.daemon.status import Counters, describe, fault_codes
from controller.daemon.stores import LearningStore
from controller.daemon.workers import BackgroundRefits, Solver
from controller.errors import JobError
from controller.faults import Code, Event, Fault, code_of
from controller.guards import LONGEST_GAP
from controller.loop.alarms import safe_write
from controller.loop.cycle import FORGET, OFF, CycleInputs, CycleRecord, Request
from controller.loop.modes import Mode
from controller.loop.requests import Refused
from controller.loop.runner import CycleRunner
from controller.loop.state import Bookmark, LoopState, SavedState
from controller.loop.step import Loop
from controller.records.codec import Timing
from controller.records.history import SAFE, safe_event
from drivers.readback import Proof

# A run with a set length waits for an absent rig for as long as it would last, but within these seconds.
_LEAST_PATIENCE, _MOST_PATIENCE = 10.0, 20.0
_FIRST_ANSWER_SECONDS = 3.0  # A rig gets this long for its first answer, however slow it was to connect.
_RETRY_SECONDS = 0.25  # A rig that is not there yet is called again after this long.
_MOST_REASONS_LOGGED = 10  # The log gives at most this many different reasons for a rig's absence.
_SOON_SECONDS = 1.0  # If the next cycle is further off than this, the safe values are written without waiting for it.
_SUSPEND_SECONDS = 1.0  # The computer was suspended if its two clocks have moved apart by more than this.
_REFIT_LOOK_SECONDS = 0.005  # A rehearsal that waits for a refit looks this often whether it has finished.
_STALL_PERIODS = 2.0  # The daemon has stalled if this many periods have passed since its last cycle began.


@dataclass(frozen=True)
class Advice:
    """What a sequencer that tries the rig's protections wants of the next cycle.

    Attributes:
        silent_cycles: Before that cycle, this many pass in which nothing is sent, while the pumps keep their commands.
            None do unless the overflow filter vouches for them all. The next row's tick shows which it was.
        expects_interlock: An open interlock trips the rig as ever, but does not end the run.
    """

    requests: Sequence[Request] = ()
    silent_cycles: int = 0
    expects_interlock: bool = False


class Sequencer(Protocol):
    """A program in the operator's place. This is how an experiment steers the daemon, under all of its guards.

    Its run begins in manual mode at the safe values, and ends at a trip or when the operator asks for `off`.
    """

    kind: str  # The name of its command, for the records.

    def advise(self, row: CycleRecord, timing: Timing) -> Sequence[Request] | Advice | None:
        """Return the requests for the next cycle, or None to end the run. It is called after each cycle: be quick."""

    def finish(self) -> None:
        """This is called once the pumps are safe, however the run ended, and before a signal can end the process."""


@dataclass(frozen=True)
class RunOptions:
    """How a run is paced and steered. `run_rig` explains each field."""

    speed: float
    steps: int | None
    sequencer: Sequencer | None
    lead_in: int


class _PumpWatch:
    """Keeps track of whether the pumps may be running, from the writes that the device did and did not take."""

    def __init__(self, link: RigLink, may_run: bool) -> None:
        self.may_run = may_run  # This stays true until the device has taken the safe values.
        self.fault = ""  # Why the device has not taken them, although they were due.
        self._link = link

    def note_write(self, fault: str, *, safe: bool) -> None:
        """Note a write of the safe values or of other commands. `fault` is empty if it succeeded."""
        if safe and not fault and self._link.proof is Proof.PENDING:
            return  # The device has yet to show the safe values when it is read back, so nothing is settled.
        self.may_run = not safe or self._link.contradicted or (self.may_run and bool(fault))
        safe_values_are_due = safe or bool(self.fault)
        self.fault = fault if self.may_run and safe_values_are_due else ""

    def danger(self) -> str:
        """Return the message that the pumps may still be running, or an empty string."""
        return Fault(Code.SAFE_WRITE_FAILED, safe_write(self.fault).text) if self.fault else ""


class Cycles:
    """Runs the cycles of one run, and answers the control socket between them.

    `saved` is the state as the last run left it, and `start` is the state that this run begins with.
    """

    def __init__(
        self,
        loop: Loop,
        saved: SavedState,
        start: SavedState,
        options: RunOptions,
        link: RigLink,
        reporter: Reporter,
        notifier: SystemdNotifier,
        refits: BackgroundRefits,
        learning: LearningStore | None,
    ) -> None:
        self.stopped_by = ""  # Once the run has been told to stop, this names the signal or "the operator".
        self._loop, self._config, self._options = loop, loop.config, options
        self._link, self._reporter, self._notifier = link, reporter, notifier
        self._refits, self._learning = refits, learning
        self._runner = CycleRunner(loop, loop.start(start), learning.learner if learning else None)
        operators_choices = saved if options.sequencer else None
        self._requests = RequestQueue(loop, self.state, reporter.store, reporter.tell, operators_choices)
        self._solver = Solver(loop.config.deadline)
        self._pumps = _PumpWatch(link, reporter.earlier.may_run)
        self._counters = Counters()
        self._period = loop.config.rig.sample_time / options.speed  # This is in real seconds, and 0 in lockstep.
        self._clock = CycleClock(self._period, uptime())  # It is replaced when the rig first answers.
        self._config_digest = config_digest(loop.config.text, loop.config.path)
        self._tripped_at = reporter.earlier.tripped_at
        self._seconds_suspended = seconds_suspended()
        self._wake = asyncio.Event()  # Setting it ends a sleep between cycles.
        self._silent_cycles = 0  # A sequencer's silence before the next cycle lasts for this many cycles.
        # These describe the latest cycle.
        self._row: CycleRecord | None = None
        self._timing = Timing(math.nan, math.nan, math.nan)
        self._reading_faults: dict[str, str] = {}
        self._began = self._finished = uptime()

    @property
    def state(self) -> LoopState:
        return self._runner.state

    @property
    def trip(self) -> str:
        """The trip that stands. It is empty once a reset has been accepted, even before the cycle that applies it."""
        return self._requests.promised.saved.trip

    @property
    def _stopping(self) -> bool:
        """Whether the pumps are meant to be at their safe values."""
        saved = self._requests.promised.saved
        return bool(self.stopped_by or saved.trip or saved.asked is Mode.OFF)

    # ---- What the operator can ask ----

    def stop(self, cause: str) -> None:
        """End the run after the present cycle."""
        self.stopped_by = self.stopped_by or cause
        self._link.set_stopping(self._stopping)
        self._wake.set()

    async def handle(self, request: Request | None) -> dict[str, Any]:
        """Act on a message from the control socket, and return the status. Raises Refused."""
        was_tripped = bool(self.trip)
        if self._learning and request == FORGET:
            self._learning.forget()
        elif request:
            await self._requests.accept(request)
            self._link.set_stopping(self._stopping)
        if request == OFF:
            # Stop always writes the safe values again, whatever the pumps are believed to be doing.
            self._pumps.may_run = True
            self._wake.set()
            if self._options.sequencer:
                self.stop("the operator")
        return self._status() | {"was_tripped": was_tripped}

    def _status(self) -> dict[str, Any]:
        pumps_are_safe, sequencer = not self._pumps.may_run, self._options.sequencer
        status = describe(self._loop, self.state, self._requests.promised.saved, self._row, stopped=pumps_are_safe)
        experiment = sequencer.kind if sequencer else ""
        status |= {
            "warnings": self._all_warnings(status["warnings"]),
            "learning": self._learning.status() if self._learning else None,
            "danger": self._pumps.danger(),
            "safe": pumps_are_safe,
            "read_back": self._link.proof is Proof.CONFIRMED,
            "tripped_at": self._tripped_at if self.trip else None,
            "reset_refusal": self._requests.refusal(Request("reset")),
            "run": self._reporter.recorder.run_id,
            "file": str(self._config.path.absolute()),
            "digest": self._config_digest,
            "activity": experiment if self._row else "waiting",
            "overdue": uptime() - self._finished - self._period - self._config.deadline,
            "solve_ms": self._counters.solve_ms,
            "deadline_ms": self._config.deadline * 1e3,
            "counts": self._counters.counts | self._reporter.losses(),
            "cycle_seconds": self._counters.cycle_seconds(),
        }
        return status | {"codes": fault_codes(status, self._reading_faults)}

    def _all_warnings(self, loop_warnings: list[str]) -> list[str]:
        """Put a pump that may be running first, and leave out any warning that its message already quotes."""
        learning_warnings = [self._learning.trouble, self._refits.learning_fault] if self._learning else []
        warnings = [*loop_warnings, *self._link.warnings, *learning_warnings, *self._reporter.warnings()]
        danger = self._pumps.danger()
        others = [warning for warning in warnings if warning and warning not in danger]
        return [danger, *others] if danger else others

    # ---- The run ----

    async def run(self) -> None:
        """Run cycles until the run is complete or stopped. Raises JobError if the rig never answers."""
        await self._first_cycle()
        while self._row and self._wants_another_cycle(self._row):
            if self._silent_cycles:
                await self._begin_silence()
            await self._wait_for_next_cycle(self._row)
            if self.stopped_by:
                break
            self._report_suspend()
            began, last = uptime(), self._row.inputs
            tick = self._clock.tick(last.tick + self._silent_cycles, began)
            await self._cycle(replace(await self._link.read(), tick=tick, resumed=last.resumed), began)
        # This is a clean end, so the next run starts the setpoint schedule afresh.
        self._reporter.store.mark(None)

    async def make_safe(self) -> str:
        """Make the run's last write. Returns why the pumps may still be running, or an empty string."""
        fault = await self._link.make_safe()
        self._pumps.note_write(fault, safe=True)
        self._reporter.watch(self._requests.promised, self._pumps.fault)
        if not fault:
            self._reporter.tell(safe_event(read_back=self._link.proof is Proof.CONFIRMED))
            # After a stall the pumps have run on for longer than the guards know, so the next run must not be told
            # that they stopped at the last cycle.
            stalled = self._period > 0 and uptime() - self._began >= _STALL_PERIODS * self._period
            if self._row and not stalled:
                self._save_handover(stopped=True)
        elif self._pumps.fault:
            self._reporter.tell(Event(SAFE, "error", self._pumps.danger()))
        return self._pumps.fault

    async def _first_cycle(self) -> None:
        """Wait for the rig, and run the first cycle. A rig that is not there yet does not trip."""
        patience = self._patience()
        give_up_at = uptime() + patience
        logged: set[str] = set()
        while absence := await self._try_first_cycle():
            # A rig that takes writes may still hold a command from before a crash.
            if self._link.connected or self._pumps.may_run:
                await self._write_safe()
            if absence not in logged and len(logged) < _MOST_REASONS_LOGGED:
                logged.add(absence)
                left = f"giving up in {give_up_at - uptime():.0f} s"
                how_long = left if patience < math.inf else "for as long as it takes"
                self._reporter.tell(Event("link", "warning", f"waiting for the rig, {how_long}: {absence}"))
            self._runner.state = self.state._replace(reason=self.state.saved.trip or f"waiting for the rig: {absence}")
            self._report_alive()
            if self._link.connecting:
                give_up_at = max(give_up_at, uptime() + _FIRST_ANSWER_SECONDS)
            if uptime() > give_up_at:
                raise JobError(f"the rig did not answer within {patience:g} s: {absence}")
            await self._sleep(_RETRY_SECONDS)

    def _patience(self) -> float:
        """Return the seconds to wait for an absent rig. A run with no end, such as the service, waits for ever."""
        if not (self._options.steps or self._options.sequencer):
            return math.inf
        length = (self._options.steps or 0) * self._config.rig.sample_time
        return min(max(length, _LEAST_PATIENCE), _MOST_PATIENCE)

    async def _try_first_cycle(self) -> str:
        """Return why the rig is not ready, or an empty string if the cycle has run or the run has been stopped."""
        began = uptime()
        inputs = await self._link.read()
        absence = inputs.link_fault or self._link.starting
        if self.stopped_by:
            # A rig that answers may hold any command, so a failure of the last safe write must be reported.
            self._pumps.may_run = self._pumps.may_run or not absence
            return ""
        if absence:
            return absence
        lead_in, handover = self._options.lead_in, self.state.saved.handover
        self._clock = CycleClock(self._period, began + lead_in * self._period)
        since = self._rig_seconds_since(handover.clock, began) if handover else None
        resumed = self._tick_to_resume_at(began)
        await self._cycle(replace(inputs, tick=-lead_in, since=since, resumed=resumed), began)
        if not self._row:
            return self._link.starting
        if resumed:
            text = (
                "the last run did not stop cleanly, so the schedule goes on from "
                f"{resumed * self._config.rig.sample_time:g} s. Stop and start the daemon to begin it again"
            )
            self._reporter.tell(Event("start", "info", text))
        return ""

    def _wants_another_cycle(self, row: CycleRecord) -> bool:
        """Return whether the run goes on after this cycle. An experiment's next requests are queued here."""
        if sequencer := self._options.sequencer:
            advice = sequencer.advise(row, self._timing)
            if advice is None or self.stopped_by:
                return False
            if not isinstance(advice, Advice):
                advice = Advice(advice)
            trip = self.state.saved.trip
            if trip and not (advice.expects_interlock and code_of(trip) is Code.INTERLOCK):
                return False
            for request in advice.requests:
                try:
                    self._requests.add(request)
                except Refused:
                    # The sequencer sees in the next row that the trip stands. Any other refusal is a bug.
                    if not trip:
                        raise
            self._silent_cycles = advice.silent_cycles if self._may_keep_silent(advice.silent_cycles) else 0
        return self.state.cycle != self._options.steps

    def _may_keep_silent(self, cycles: int) -> bool:
        """Whether the guards would pass the present commands in each of so many cycles, with no reading to go by."""
        guards, state, commands = self._loop.guards, self.state.guards, self.state.applied
        # The guards count the water of only so many missed cycles.
        if cycles > LONGEST_GAP or self.state.write_fault:
            return False
        for _ in range(cycles):
            state = guards.skip(state, commands, 1)
            if guards.limit(state, commands)[0] != commands:
                return False
        return True

    async def _begin_silence(self) -> None:
        """Neither write nor read until the next cycle, as if the computer had died. A stop ends the wait at once.

        The step then takes the gap for missed cycles, and counts their water as if the pumps had run on.
        """
        await self._link.fall_silent()
        seconds = (self._silent_cycles + 1) * self._config.rig.sample_time
        self._reporter.tell(Event("link", "info", f"sending nothing for {seconds:g} s, to try the device's watchdog"))
        self._finished += self._silent_cycles * self._period  # The status must not call the next cycle overdue.
        if not self._period:
            # In lockstep, only a read makes the simulator's time pass.
            for _ in range(self._silent_cycles):
                await self._link.read()

    async def _wait_for_next_cycle(self, row: CycleRecord) -> None:
        while self._refits.holds_up_cycle and not (self.stopped_by or (self._stopping and self._pumps.may_run)):
            await asyncio.sleep(_REFIT_LOOK_SECONDS)
        if row.inputs.link_fault:
            # A failed read lasts for a whole time-out at any speed, even if the connection was refused at once.
            await self._sleep(self._began + self._link.timeout - uptime())
        await self._sleep(self._clock.wait(row.inputs.tick + self._silent_cycles, uptime()))

    async def _sleep(self, seconds: float) -> None:
        """Wait between cycles. A stop ends the wait, and a safe write that is due is made during it."""
        end = uptime() + seconds
        await asyncio.sleep(0)  # Even in lockstep, the control socket gets its turn.
        while not self.stopped_by and (left := end - uptime()) > 0:
            self._wake.clear()
            # A sequencer's own `off` waits for its cycle, or a silence would begin with wdpc stopping the pumps.
            if self._pumps.may_run and self._stopping and left > _SOON_SECONDS and not self._options.sequencer:
                await self._write_safe()
                self._reporter.watch(self.state, self._pumps.fault)
            with contextlib.suppress(TimeoutError):
                # asyncio's clock stands still during a suspend, so a long wait is made in parts.
                async with asyncio.timeout(min(end - uptime(), _SOON_SECONDS)):
                    await self._wake.wait()

    # ---- One cycle ----

    async def _cycle(self, inputs: CycleInputs, began: float) -> None:
        """Take one reading through the step, and write the commands. `began` is when the read started."""
        requests = self._requests.take()
        if self._learning and self._learning.take_forget_request():
            requests += (FORGET,)
        inputs = replace(inputs, requests=requests, refitted=self._refits.begin_cycle())
        is_first, could_run = self._row is None, self._pumps.may_run
        if is_first:
            self._pumps.may_run = True  # Whatever the device held before this run, it may hold still.

        observation = self._runner.observe(inputs)
        # A new trip starts on its way to the disk here, before anything else can go wrong.
        self._requests.follow(observation.state)
        answer, solve_seconds = None, math.nan
        if observation.query:
            answer, solve_seconds = await self._solver.solve(self._runner.planner, observation.query)
        decision = self._loop.decide(observation, answer)
        written = await self._link.write(decision.commands, enable=decision.enable)

        write_fault = written if isinstance(written, str) else ""
        new_trip = observation.state.saved.trip not in ("", self.state.saved.trip)
        if is_first and write_fault and self._link.starting and not new_trip:
            # The rig refuses writes because it is still starting. The cycle is dropped, and will be tried again.
            self._requests.put_back(requests, self.state)
            self._pumps.may_run = could_run
            return
        self._pumps.note_write(write_fault, safe=not decision.enable)
        lateness = self._clock.lateness(inputs.tick, began)
        self._timing = Timing(solve_seconds * 1e3, (uptime() - began) * 1e3, lateness * 1e3)
        self._row, events = self._runner.confirm(decision, written)
        self._began, self._reading_faults = began, observation.faults
        self._after_cycle(self._row, events)

    def _after_cycle(self, row: CycleRecord, events: list[Event]) -> None:
        """Pass a finished cycle on to everything that saves, counts or reports it."""
        self._requests.follow(self.state)
        self._save_handover()
        self._save_bookmark(row.inputs.schedule_tick)
        self._link.set_stopping(self._stopping)
        self._counters.add(row, self._timing)
        if self._silent_cycles:  # These cycles were missed on purpose, and the computer is not to blame.
            events = [event for event in events if event.code is not Code.MISSED_CYCLES]
        self._reporter.add_cycle(row, self._timing, events)
        self._report_alive()
        if self._learning:
            self._learning.save()
        self._refits.end_cycle(self._runner.due_refits())

    async def _write_safe(self) -> None:
        written = await self._link.write(self._loop.bounds.safe, enable=False)
        self._pumps.note_write(written if isinstance(written, str) else "", safe=True)

    def _report_alive(self) -> None:
        """Feed systemd's watchdog, and send any alerts that are due."""
        self._finished = uptime()
        self._tripped_at = (self._tripped_at or time.time()) if self.state.saved.trip else None
        self._reporter.watch(self.state, self._pumps.fault)
        danger = "THE PUMP MAY STILL BE RUNNING; " if self._pumps.fault else ""
        self._notifier.alive(f"{danger}{self.state.mode}: {self.state.reason}")

    def _report_suspend(self) -> None:
        """The step sees a suspend as missed cycles, and deals with those. This only names their cause."""
        before, self._seconds_suspended = self._seconds_suspended, seconds_suspended()
        seconds = self._seconds_suspended - before
        if seconds > _SUSPEND_SECONDS:
            text = f"the computer was suspended for {seconds:.0f} s, and nothing watched the pump; switch off suspend"
            self._reporter.tell(Event("awake", "warning", Fault(Code.SUSPENDED, text)))

    # ---- What one run leaves for the next ----

    def _save_handover(self, *, stopped: bool = False) -> None:
        """Save what the guards know of the levels, so that the next run's guards can judge its first reading."""
        handover = self._loop.handover(self.state, self._time_of_last_cycle(), stopped=stopped)
        # An experiment in lockstep is a rehearsal, and what follows it usually gets a fresh simulator.
        if self._options.sequencer and not self._period:
            handover = replace(handover, levels={}, commands={})
        self._reporter.store.hand_over(handover)

    def _save_bookmark(self, schedule_tick: int) -> None:
        """Save how far the setpoint schedule has come, so that it can go on from there after a crash."""
        bookmark = None
        if self._loop.setpoints.vary and not self._options.sequencer:
            bookmark = Bookmark(schedule_tick * self._config.rig.sample_time, self._time_of_last_cycle())
        self._reporter.store.mark(bookmark)

    def _tick_to_resume_at(self, began: float) -> int:
        """Return the tick that the schedule would have reached by now if the last run had not crashed, or else 0."""
        bookmark = self.state.saved.bookmark
        if self._options.sequencer or not bookmark:
            return 0
        seconds = bookmark.seconds + (self._rig_seconds_since(bookmark.clock, began) or 0)
        ticks = seconds / self._config.rig.sample_time
        return round(ticks) if 0 < ticks < math.inf else 0

    def _time_of_last_cycle(self) -> float | None:
        """Return when the last cycle began, as a Unix time. A run in lockstep keeps to no clock, and gives None."""
        return _unix_time(self._began) if self._period else None

    def _rig_seconds_since(self, clock: float | None, began: float) -> float | None:
        """Return the rig's seconds from an earlier run's Unix time to `began`, or None if they are not known.

        They are not known in lockstep, or if the computer's clock has been put back since.
        """
        if clock is None or not self._period:
            return None
        seconds = (_unix_time(began) - clock) * self._options.speed
        return seconds if 0 <= seconds < math.inf else None


def _unix_time(moment: float) -> float:
    """Convert a reading of `uptime` to Unix time."""
    return time.time() - (uptime() - moment)
