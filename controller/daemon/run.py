"""A run of the daemon from start to end, for `wdpc run` and for every experiment.

This module takes the rig's lock, builds the controller, and opens the records. `cycles.py` then drives the rig.
Whatever ends the run, the safe values are written first, and the records are flushed after that.
"""

import asyncio
import gc
import math
import shlex
import traceback
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path

from threadpoolctl import threadpool_limits

from controller.config.model import Config
from controller.controllers.build import open_planner
from controller.controllers.planner import Planner
from controller.daemon.cycles import Cycles, RunOptions, Sequencer
from controller.daemon.host import SystemdNotifier, keep_awake, stop_on_signals
from controller.daemon.link import RigLink
from controller.daemon.lock import own_rig
from controller.daemon.logs import LogSink, log, logging_to_stderr
from controller.daemon.reporter import STEADY, Reporter
from controller.daemon.safe import stop_earlier_wiring
from controller.daemon.server import serve, signpost
from controller.daemon.stores import LearningStore, StateStore
from controller.daemon.workers import BackgroundRefits
from controller.data.dataset import Dataset
from controller.errors import JobError
from controller.faults import Event
from controller.loop.cycle import Refit
from controller.loop.modes import Mode
from controller.loop.step import build_loop
from controller.records.history import CRASHED, last_ending
from controller.records.recorder import Recorder
from controller.records.state_file import load_state
from controller.tank.review import cautions


@dataclass(frozen=True)
class Outcome:
    """How a run ended. All of it has been logged already."""

    cycles: int
    trip: str
    failure: str
    stopped_by: str  # The name of a signal, or "the operator".

    @property
    def exit_status(self) -> int:
        if self.failure:
            return 1
        return 3 if self.trip else 0

    def __str__(self) -> str:
        if self.trip or self.failure:
            parts = {"failed": self.failure, "tripped": self.trip}
            return "; ".join(f"{label}: {text}" for label, text in parts.items() if text)
        return f"stopped by {self.stopped_by}" if self.stopped_by else "done"


def run_rig(
    config: Config,
    data: Dataset | None,
    *,
    speed: float = 1.0,
    steps: int | None = None,
    asked: Mode | None = None,
    sequencer: Sequencer | None = None,
    lead_in: int = 0,
) -> Outcome:
    """Drive the rig until the run ends. UserError and JobError are raised only before the first cycle is attempted.

    Args:
        config: The rig's configuration.
        data: The data to build the controller from. Without it there is no `auto` mode.
        speed: How many times faster than real time a simulated rig runs. In lockstep it is infinite.
        steps: The number of cycles. By default the run goes on until it is stopped.
        asked: The mode to begin in. The default is the one that the operator last asked for.
        sequencer: An experiment that steers the rig in the operator's place.
        lead_in: The number of cycles before the schedule's 0 s, in which the PI controller holds its first setpoints.
    """
    options, stop = RunOptions(speed, steps, sequencer, lead_in), _StopRelay()
    with ExitStack() as held:
        held.enter_context(own_rig(config))
        held.enter_context(threadpool_limits(1))
        held.enter_context(stop_on_signals(stop))
        sink = held.enter_context(logging_to_stderr())
        left_running = stop_earlier_wiring(config)
        if data:
            log("info", f"building the controller from {len(data.u)} samples, which takes seconds", kind="start")
        planner = held.enter_context(open_planner(config, data, log, lambda: stop.cause))
        parts = _RunParts(config, data, planner, options, asked, sink)
        held.enter_context(keep_awake(parts.reporter.tell))
        if left_running:
            parts.reporter.tell(Event("start", "error", left_running))
        return parts.run(stop)


class _StopRelay:
    """Carries a signal to the event loop, and keeps one that comes before that loop exists."""

    def __init__(self) -> None:
        self.cause = ""
        self.deliver: Callable[[str], object] | None = None

    def __call__(self, cause: str) -> None:
        self.cause = cause
        if deliver := self.deliver:
            deliver(cause)


class _RunParts:
    """The parts of one run: its loop, the state that it starts from, and everything that stores or reports it."""

    def __init__(
        self,
        config: Config,
        data: Dataset | None,
        planner: Planner | None,
        options: RunOptions,
        asked: Mode | None,
        sink: LogSink,
    ) -> None:
        self._config, self._data, self._planner, self._options = config, data, planner, options
        self._loop = build_loop(config, data, planner)
        self._saved = load_state(config)
        if options.sequencer:
            self._start = replace(self._saved, asked=Mode.MANUAL, setpoints={})
        else:
            self._start = replace(self._saved, asked=asked or self._saved.asked)
        # This must be read before the recorder adds the present run to the records.
        earlier = last_ending(config.state_dir, self._saved.trip, STEADY)

        self._refits = BackgroundRefits(_awaited_refits(options.speed))
        self._learning = None
        # Of the experiments, only a campaign runs the controller, and so only a campaign learns.
        if data and config.controller.learn and (not options.sequencer or config.entrant is not None):
            self._learning = LearningStore(self._loop, data, self._refits.give_way)

        kind = options.sequencer.kind if options.sequencer else "run"
        settings = planner.settings if planner else {}
        learnt = self._learning.at_start if self._learning else b""
        recorder = Recorder(config, kind, data, self._start, options.speed, settings, learnt)
        store = StateStore(config, self._saved, options.speed)
        self.reporter = Reporter(config, recorder, store, sink, earlier, self._saved.trip)

    def run(self, stop: _StopRelay) -> Outcome:
        for event in self._opening_events():
            self.reporter.tell(event)
        ending = CRASHED
        try:
            outcome = asyncio.run(self._drive(stop))
            self._finish_learning(outcome)
            ending = str(outcome)
            text = f"ended after {outcome.cycles} cycles, {ending}"
            self.reporter.tell(Event("end", "error" if outcome.exit_status else "info", text))
        finally:
            self.reporter.close(ending)
            if self._options.sequencer:
                self._options.sequencer.finish()
        return outcome

    async def _drive(self, stop: _StopRelay) -> Outcome:
        """Run the cycles, and then write the safe values, whatever has ended the cycles."""
        config, options = self._config, self._options
        link = RigLink(config, options.speed)
        failures = []
        with closing(SystemdNotifier(config.rig.sample_time / options.speed)) as notifier:
            cycles = Cycles(
                self._loop, self._saved, self._start, options, link,
                self.reporter, notifier, self._refits, self._learning,
            )  # fmt: skip
            event_loop = asyncio.get_running_loop()
            stop.deliver = lambda cause: event_loop.call_soon_threadsafe(cycles.stop, cause)
            if stop.cause:
                cycles.stop(stop.cause)
            # What exists now lives for the whole run. If the garbage collector kept scanning it, cycles would be late.
            gc.freeze()
            try:
                async with serve(config.state_dir, cycles.handle), signpost(config):
                    await cycles.run()
            except BaseException as error:
                failures.append(str(error) if isinstance(error, JobError | OSError) else _describe_bug(error))
            stop.deliver = None
            notifier.send("STOPPING=1")
            try:
                unsafe = bool(await cycles.make_safe())
                await link.close()
            except Exception as error:
                unsafe = True
                failures.append(_describe_bug(error))
        if unsafe:
            failures.append("the safe values could not be written, so the pump may still be running")
        trip = cycles.trip if cycles.state.cycle else ""
        # The PI controller hides a broken controller from a script that looks only at the exit status.
        is_scripted = options.steps and not options.sequencer
        if is_scripted and self.reporter.solve_fault and not (self.reporter.has_planned or trip):
            failures.append(f"the controller never gave a plan: {self.reporter.solve_fault}")
        return Outcome(cycles.state.cycle, trip, "; ".join(failures), cycles.stopped_by)

    def _finish_learning(self, outcome: Outcome) -> None:
        if not self._learning:
            return
        fault = self._refits.learning_fault
        for event in self._learning.close(failed=bool(outcome.failure or fault)):
            self.reporter.tell(event)
        if fault:
            self.reporter.tell(Event("learning", "error", fault))

    def _opening_events(self) -> list[Event]:
        """Return what the operator should know before the first cycle."""
        config = self._config
        events = [Event("start", "warning", caution) for caution in cautions(config, self._data)]
        events.append(Event("start", "info", f"starting on {config.address}, asking for {self._start.asked}"))
        for name in config.disturbed:
            text = f"in auto, actuators.{name}.disturbance is added to {name}'s commands"
            events.append(Event("start", "warning", text))
        events += [Event("data", "warning", notice) for notice in self._data_notices()]
        for name, value in self._start.setpoints.items():
            text = (
                f"the operator's setpoint of {value:g} overrides {name}'s schedule, "
                f"until `wdpc set CONFIG {shlex.quote(name)} schedule`"
            )
            events.append(Event("start", "info", text))
        if self._learning:
            events += self._learning.opening_events
        return events

    def _data_notices(self) -> list[str]:
        config, data = self._config, self._data
        if data and self._planner:
            absent = [name for name in config.sensors if name not in data.outputs]
            gaps = [f"{data.source} has no column for {name}, so fewer checks can tell if it sticks" for name in absent]
            return [*data.notices, *gaps, *self._planner.notices]
        if self._options.sequencer:
            return []
        missing = ", ".join(str(path) for path in config.data_paths if not path.exists())
        return [
            f"there is no data file {missing}, so auto is not available, and the pumps may be held back until the "
            "guards have identified the rig. `wdpc collect` records the data"
        ]


def _awaited_refits(speed: float) -> tuple[Refit, ...]:
    """Return the refits that the next cycle waits for. In real time it waits for none."""
    if speed == math.inf:
        return Refit.GUARDS, Refit.LEARNING
    # On a simulator that runs fast, a late model of the guards would change the course of the whole experiment.
    return () if speed == 1 else (Refit.GUARDS,)


def _describe_bug(error: BaseException) -> str:
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"an internal error, {error!r} at {Path(place.filename).name}:{place.lineno}; please report it"
