"""A run from start to end. Whatever ends it, the safe values are written and then the records flushed."""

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

from controller.alerts.conditions import STEADY
from controller.config.model import Config
from controller.controllers.build import open_planner
from controller.daemon.awake import keep_awake
from controller.daemon.cycles import Cycles
from controller.daemon.learning import Learning
from controller.daemon.link import RigLink
from controller.daemon.lock import own_rig
from controller.daemon.logs import log, logging_to_stderr
from controller.daemon.notify import Notifier
from controller.daemon.reporter import Reporter
from controller.daemon.safe import stop_earlier_wiring
from controller.daemon.sequencer import Sequencer
from controller.daemon.server import serve, signpost
from controller.daemon.signals import stop_on_signals
from controller.daemon.state_store import StateStore
from controller.data.dataset import Dataset
from controller.errors import JobError
from controller.faults import Event
from controller.loop.build import build_loop
from controller.loop.modes import Mode
from controller.loop.state import SavedState
from controller.loop.step import Loop
from controller.records.ending import CRASHED, last_ending
from controller.records.recorder import Recorder
from controller.records.state_file import load_state
from controller.tank.review import cautions

_PATIENCE = (10.0, 20.0)  # the least and the most seconds that a bounded run waits for an absent rig


@dataclass(frozen=True)
class Outcome:
    """All of it has been logged."""

    cycles: int
    trip: str
    failure: str
    stopped_by: str  # a signal's name, or "the operator"

    @property
    def exit_status(self) -> int:
        return 1 if self.failure else 3 if self.trip else 0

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
    """Raises UserError or JobError only before anything has been written to the rig.

    `lead_in` cycles come before the schedule's 0 s. In them the PI controller holds its first setpoints.
    """
    with own_rig(config), threadpool_limits(1):
        stop = _Stop()
        with stop_on_signals(stop), logging_to_stderr() as sink, ExitStack() as held:
            left_running = stop_earlier_wiring(config)
            if data:
                log("info", f"building the controller from {len(data.u)} samples, which takes seconds", kind="start")
            planner = held.enter_context(open_planner(config, data, log, lambda: stop.cause))
            loop, saved = build_loop(config, data, planner), load_state(config)
            earlier = last_ending(config.state_dir, saved.trip, STEADY)
            start = replace(saved, asked=asked or saved.asked)
            if sequencer:
                start = replace(saved, asked=Mode.MANUAL, setpoints={})
            settings = planner.settings if planner else {}
            learns = config.controller.learn and (not sequencer or config.entrant is not None)
            learning = Learning(loop, data, lockstep=speed == math.inf) if data and learns else None
            kind, learnt = sequencer.kind if sequencer else "run", learning.at_start if learning else b""
            recorder = Recorder(config, kind, data, start, speed, settings, learnt)
            reporter = Reporter(config, recorder, StateStore(config, saved, speed), sink, earlier, saved.trip)
            held.enter_context(keep_awake(reporter.tell))
            if left_running:
                reporter.tell(Event("start", "error", left_running))
            notices = planner.notices if planner else () if sequencer else (_without_data(config),)
            for caution in cautions(config, data):
                reporter.tell(Event("start", "warning", caution))
            for event in _opening(config, start, data, notices) + (learning.opening if learning else []):
                reporter.tell(event)
            ending = CRASHED
            try:
                borrowed = saved if sequencer else None
                outcome = asyncio.run(
                    _drive(loop, start, borrowed, reporter, stop, speed, steps, sequencer, lead_in, learning)
                )
                for event in learning.close(failed=bool(outcome.failure)) if learning else ():
                    reporter.tell(event)
                ending = str(outcome)
                text = f"ended after {outcome.cycles} cycles, {ending}"
                reporter.tell(Event("end", "error" if outcome.exit_status else "info", text))
            finally:
                reporter.close(ending)
                if sequencer:
                    sequencer.finish()
    return outcome


class _Stop:
    """Carries a signal to the event loop, even one that comes before the loop exists."""

    def __init__(self) -> None:
        self.cause = ""
        self.deliver: Callable[[str], object] | None = None

    def __call__(self, cause: str) -> None:
        self.cause = cause
        if deliver := self.deliver:
            deliver(cause)


def _without_data(config: Config) -> str:
    missing = ", ".join(str(path) for path in config.data_paths if not path.exists())
    return (
        f"there is no data file {missing}, so auto is not available, and the pumps may be held back until the "
        "guards have learnt the rig. `wdpc collect` records the data"
    )


def _opening(config: Config, saved: SavedState, data: Dataset | None, notices: tuple[str, ...]) -> list[Event]:
    events = [Event("start", "info", f"starting on {config.address}, asking for {saved.asked}")]
    if data:
        absent = [name for name in config.sensors if name not in data.outputs]
        lacks = [f"{data.source} has no column for {name}, so fewer checks can tell if it sticks" for name in absent]
        notices = (*data.notices, *lacks, *notices)
    events += [Event("data", "warning", notice) for notice in notices]
    for name, value in saved.setpoints.items():
        text = f"the operator's setpoint of {value:g} overrides {name}'s schedule"
        text += f", until `wdpc set CONFIG {shlex.quote(name)} schedule`"
        events.append(Event("start", "info", text))
    return events


async def _drive(
    loop: Loop,
    start: SavedState,
    borrowed: SavedState | None,
    reporter: Reporter,
    stop: _Stop,
    speed: float,
    steps: int | None,
    sequencer: Sequencer | None,
    lead_in: int,
    learning: Learning | None,
) -> Outcome:
    config, link, failure = loop.config, RigLink(loop.config, speed), ""
    length = (steps or 0) * config.rig.sample_time
    patience = min(max(length, _PATIENCE[0]), _PATIENCE[1]) if steps or sequencer else math.inf
    with closing(Notifier(config.rig.sample_time / speed)) as notifier:
        cycles = Cycles(loop, loop.start(start), link, reporter, notifier, borrowed, speed, learning)
        events = asyncio.get_running_loop()
        stop.deliver = lambda cause: events.call_soon_threadsafe(cycles.stop, cause)
        if stop.cause:
            cycles.stop(stop.cause)
        # What exists now lives for the whole run; collecting it again and again would only delay cycles.
        gc.freeze()
        try:
            async with serve(config.state_dir, cycles.handle), signpost(config):
                await cycles.run(steps, patience, sequencer, lead_in)
        except BaseException as error:
            failure = str(error) if isinstance(error, JobError | OSError) else _unexpected(error)
        stop.deliver = None
        notifier.send("STOPPING=1")
        try:
            unsafe = await cycles.make_safe()
            await link.close()
        except Exception as error:
            unsafe = failure = _unexpected(error)
    if unsafe:
        failure += "; " * bool(failure) + "the safe values could not be written, so the pump may still be running"
    trip = cycles.trip if cycles.state.cycle else ""
    return Outcome(cycles.state.cycle, trip, failure, cycles.stopped_by)


def _unexpected(error: BaseException) -> str:
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"an internal error, {error!r} at {Path(place.filename).name}:{place.lineno}; please report it"
