"""Turns conditions that last into one event when each begins and one when it ends."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from controller.faults import Event


@dataclass(frozen=True, slots=True)
class Condition:
    text: str
    ending: str
    calm: int = 3  # cycles without it before it counts as over, so that a flicker is one fault
    level: Literal["warning", "error"] = "warning"


@dataclass(frozen=True, slots=True)
class Alarm:
    condition: Condition
    first: int
    last: int


def track(
    alarms: Mapping[str, Alarm], present: Mapping[str, Condition], cycle: int
) -> tuple[dict[str, Alarm], list[Event]]:
    standing, events = {}, []
    for kind, alarm in alarms.items():
        if kind in present:
            continue
        if cycle - alarm.last < alarm.condition.calm:
            standing[kind] = alarm
        else:
            cycles = alarm.last - alarm.first + 1
            events.append(Event(kind, "info", f"{alarm.condition.ending}, after {cycles} cycle{'s' * (cycles > 1)}"))
    for kind, condition in present.items():
        if kind not in alarms:
            events.append(Event(kind, condition.level, condition.text))
        standing[kind] = Alarm(condition, alarms[kind].first if kind in alarms else cycle, cycle)
    return standing, events
