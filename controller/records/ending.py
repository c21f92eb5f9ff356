"""How the latest run ended, and what the records know of the pump since."""

from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise, takewhile
from pathlib import Path

from controller.errors import JobError, UserError
from controller.faults import Event
from controller.records.history import History, Run, open_history

# The kind of the event that ends a run, or follows it. Its level is "info" if the safe values were read back,
# "warning" if the device only acknowledged them, and "error" if they could not be written.
SAFE = "safe"
CRASHED = "failed: an internal error"  # how such a run's outcome begins


@dataclass(frozen=True)
class Ending:
    """Only true while no daemon runs: a run that is still going looks like one that was killed."""

    crashes: int = 0  # in a row, with no steady run between them
    how: str = ""  # in words, if the run did not stop cleanly
    may_run: bool = False  # no safe values have been confirmed since the pump was last driven
    pump: str = ""  # in words
    read_back: bool = False  # the device has confirmed the safe values
    tripped_at: float | None = None  # Unix time


def last_ending(state_dir: Path, trip: str = "", steady: int = 0) -> Ending:
    """`trip` is the one that stands, and a run of `steady` cycles ends a row of crashes."""
    try:
        with open_history(state_dir) as history:
            if not (run := next(history.latest_first(), None)):
                return Ending()
            crashed = pairwise(takewhile(_crashed, history.latest_first()))
            crashes = _crashed(run) + sum(1 for _ in takewhile(lambda pair: pair[0].cycles < steady, crashed))
            how = f"run {run.id} did not stop cleanly ({run.outcome or 'it was killed, or the computer went down'})"
            return Ending(crashes, how * bool(crashes), *_pump(history, run), history.tripped_at(trip))
    except (JobError, UserError, OSError):
        return Ending()


def safe_event(*, read_back: bool) -> Event:
    """What is known of the pump after a safe write that did not fail."""
    if read_back:
        return Event(SAFE, "info", "the device has confirmed the safe values")
    return Event(SAFE, "warning", "the device has acknowledged the safe values, but cannot be read back")


def clock(seconds: float) -> str:
    then = datetime.fromtimestamp(seconds)
    return f"{then:%H:%M:%S}" if then.date() == datetime.now().date() else f"{then:%d %b %H:%M}"


def _crashed(run: Run) -> bool:
    return run.ended is None or run.outcome.startswith(CRASHED)


def _pump(history: History, run: Run) -> tuple[bool, str, bool]:
    events = history.events(run, 1, SAFE)
    if events and events[0].event.level == "info":
        return False, f"The device confirmed the safe values at {clock(events[0].clock)}.", True
    if events and events[0].event.level == "warning":
        when = clock(events[0].clock)
        return False, f"The device acknowledged the safe values at {when}, but cannot be read back.", False
    if not events and run.ended is not None:
        return False, "", False
    last = "."
    for row in history.rows(run, run.cycles - 1):
        values = ", ".join(f"{name} = {value:.4g}" for name, value in zip(run.actuators, row.commands, strict=True))
        last = f". The last recorded command, {row.inputs.tick * run.sample_time:g} s into the run, was {values}"
        last += ", and the device did not take it." if row.write_fault else "."
    words = f"The pump may still be running: no safe values have been confirmed{last} `wdpc safe` writes them."
    return True, words, False
