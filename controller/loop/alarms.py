"""Turns a condition that lasts for many cycles into one event when it begins and one when it ends.

The step uses this for the rig's faults, and the daemon for its own, such as a full disk.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from controller.faults import Code, Event, Fault


@dataclass(frozen=True, slots=True)
class Condition:
    """Something that is wrong in this cycle."""

    text: str  # The message when it begins.
    ending: str  # The message when it ends.
    calm: int = 3  # It is over after this many cycles without it, so that a fault that flickers is told once.
    level: Literal["warning", "error"] = "warning"


@dataclass(frozen=True, slots=True)
class Alarm:
    """A condition that has begun and not yet ended, with the first and the last cycle in which it was present."""

    condition: Condition
    first: int
    last: int


def update_alarms(
    alarms: Mapping[str, Alarm], present: Mapping[str, Condition], cycle: int
) -> tuple[dict[str, Alarm], list[Event]]:
    """Return the alarms that stand after this cycle, and an event for each one that has begun or ended.

    Both mappings are keyed by the kind that the events get.
    """
    standing, events = {}, []
    for kind, alarm in alarms.items():
        if kind in present:
            continue
        if cycle - alarm.last < alarm.condition.calm:
            standing[kind] = alarm
        else:
            duration = count_of_cycles(alarm.last - alarm.first + 1)
            events.append(Event(kind, "info", f"{alarm.condition.ending}, after {duration}"))
    for kind, condition in present.items():
        if kind in alarms:
            standing[kind] = Alarm(condition, alarms[kind].first, cycle)
        else:
            standing[kind] = Alarm(condition, cycle, cycle)
            events.append(Event(kind, condition.level, condition.text))
    return standing, events


def count_of_cycles(count: int) -> str:
    return "1 cycle" if count == 1 else f"{count} cycles"


def safe_write(cause: str) -> Condition:
    """Return the condition in which the device has not taken the safe values, so the pump may not have stopped."""
    text = (
        "the pump may still be running: the safe values could not be written. Go and check the pump, and cut its "
        f"power if it runs. The cause: {cause}"
    )
    return Condition(Fault(Code.SAFE_WRITE_FAILED, text), "the device takes writes again", calm=0, level="error")
