"""What goes into a cycle and what comes out. Tuples of values follow the configuration's order of channels."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from controller import guards
from controller.loop.modes import Mode

Values = tuple[float, ...]


@dataclass(frozen=True, slots=True)
class Request:
    """`set` has a channel's name and a value; `schedule` a sensor's name; `mode` has the mode as its name."""

    kind: Literal["set", "schedule", "mode", "reset", "forget"]
    name: str = ""
    value: float = 0.0

    def __str__(self) -> str:
        return f"set {self.name} {self.value:g}" if self.kind == "set" else f"{self.kind} {self.name}".strip()


@dataclass(frozen=True, slots=True)
class Inputs:
    tick: int  # time = tick × sample time, and a missed cycle leaves a hole; below 0 in a campaign's lead-in
    readings: Values  # as the device gave them; NaN where it gave none
    faults: Mapping[str, str] = field(default_factory=dict)  # by sensor or interlock: why the device gave none
    link_fault: str = ""  # why the whole read failed
    requests: tuple[Request, ...] = ()
    interlocks: tuple[str, ...] = ()  # those that stand open
    since: float | None = None  # in a run's first cycle: the seconds since the saved handover, where that is known
    refitted: bool = False  # with `learn`: the refit that was under way takes over in this cycle
    resumed: int = 0  # the schedule's tick at this run's tick 0; above 0 when it goes on after an unclean end

    @property
    def schedule_tick(self) -> int:
        return self.tick + self.resumed


@dataclass(frozen=True, slots=True)
class Row:
    """A finished cycle: enough to plot it, and to compute it again."""

    cycle: int
    inputs: Inputs
    levels: Values  # the readings that were believed; NaN for the others
    references: Values  # of the controlled sensors
    asked: Mode
    mode: Mode
    reason: str
    solve_fault: str
    commands: Values
    written: Values  # as the device holds them; NaN when the write failed
    write_fault: str
    guards: "guards.GuardState | None" = field(
        default=None, compare=False, repr=False
    )  # for an experiment; not recorded
    proposed: Values = ()  # a plug-in's answer
