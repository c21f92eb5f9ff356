"""Tells from the records how the latest run ended, and whether the pumps are known to have stopped since.

The next run, `wdpc status` and the page all use this when no daemon is there to ask.
"""

from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from controller.errors import JobError, UserError
from controller.faults import Event
from controller.records.history import History, RecordedRun, open_history

# This is the kind of the event that reports a safe write, at the end of a run or after it. Its level is "info" if the
# safe values were read back, "warning" if the device only acknowledged them, and "error" if they could not be written.
SAFE = "safe"
# The outcome of a run that a bug ended begins with this. It is part of the records' format, and must not be reworded.
CRASHED = "failed: an internal error"


@dataclass(frozen=True)
class Ending:
    """How the latest run ended. It holds only while no daemon runs, since a live run looks like one that was killed."""

    crashes: int = 0  # How many runs in a row have crashed, with no steady run between them.
    how: str = ""  # A message about the crash, if the run did not stop cleanly.
    may_run: bool = False  # Whether the pumps have had no safe values since they were last driven.
    pump: str = ""  # A message about what is known of the pumps.
    read_back: bool = False  # Whether the device has confirmed the safe values.
    tripped_at: float | None = None  # The Unix time of the trip that stands.


def last_ending(state_dir: Path, trip: str = "", steady: int = 0) -> Ending:
    """Return how the latest run ended, or a clean ending if the records cannot be read.

    `trip` is the trip that stands. A run that lasted for `steady` cycles ends a series of crashes.
    """
    try:
        with open_history(state_dir) as history:
            run = next(history.latest_first(), None)
            if not run:
                return Ending()
            crashes = _crashes_in_a_row(history, steady)
            cause = run.outcome or "it was killed, or the computer went down"
            how = f"run {run.id} did not stop cleanly ({cause})" if crashes else ""
            may_run, pump, read_back = _state_of_pumps(history, run)
            return Ending(crashes, how, may_run, pump, read_back, history.tripped_at(trip))
    except (JobError, UserError, OSError):
        return Ending()


def safe_event(*, read_back: bool) -> Event:
    """Return the event for a safe write that did not fail."""
    if read_back:
        return Event(SAFE, "info", "the device has confirmed the safe values")
    return Event(SAFE, "warning", "the device has acknowledged the safe values, but cannot be read back")


def clock(seconds: float) -> str:
    """Write a Unix time as the local time of day, with the date unless it is today."""
    then = datetime.fromtimestamp(seconds)
    return f"{then:%H:%M:%S}" if then.date() == datetime.now().date() else f"{then:%d %b %H:%M}"


def _crashes_in_a_row(history: History, steady: int) -> int:
    crashes = 0
    for run in history.latest_first():
        if run.ended is not None and not run.outcome.startswith(CRASHED):
            break
        crashes += 1
        if run.cycles >= steady:
            break
    return crashes


def _state_of_pumps(history: History, run: RecordedRun) -> tuple[bool, str, bool]:
    """Return the fields `may_run`, `pump` and `read_back` of an Ending."""
    safe_writes = history.events(run, newest=1, kind=SAFE)
    if not safe_writes and run.ended is not None:
        return False, "", False
    if safe_writes:
        level, when = safe_writes[0].event.level, clock(safe_writes[0].clock)
        if level == "info":
            return False, f"The device confirmed the safe values at {when}.", True
        if level == "warning":
            return False, f"The device acknowledged the safe values at {when}, but cannot be read back.", False
    sentences = ["The pump may still be running: no safe values have been confirmed."]
    if row := next(history.rows(run, first=run.cycles - 1), None):
        values = ", ".join(f"{name} = {value:.4g}" for name, value in zip(run.actuators, row.commands, strict=True))
        refused = ", and the device did not take it" if row.write_fault else ""
        seconds = row.inputs.tick * run.sample_time
        sentences.append(f"The last recorded command, {seconds:g} s into the run, was {values}{refused}.")
    return True, " ".join([*sentences, "`wdpc safe` writes them."]), False
