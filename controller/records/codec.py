"""Everything that is stored, to and from its stored form.

Each stored name and order is spelt out here, so that renaming a field elsewhere changes no file. A key that is added
later needs a default, since earlier files lack it.
"""

import hashlib
import json
import math
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from controller.data.dataset import Dataset
from controller.faults import Event
from controller.guards import Handover
from controller.loop.cycle import Inputs, Request, Row
from controller.loop.modes import ASKABLE, Mode
from controller.loop.state import SavedState

CYCLE_COLUMNS = "cycle, tick, asked, mode, reason, solve_ms, cycle_ms, late_ms, numbers, unusual"


@dataclass(frozen=True, slots=True)
class Timing:
    solve_ms: float  # NaN when nothing was solved
    cycle_ms: float  # from the start of the read to the end of the write
    late_ms: float  # how long after its time the cycle began


def pack_state(saved: SavedState) -> dict[str, Any]:
    """For state.json, and for the state in which a recorded run began."""
    return {
        "asked": saved.asked.value,
        "trip": saved.trip,
        "setpoints": dict(saved.setpoints),
        "stuck": dict(saved.stuck),
        "handover": saved.handover and _pack_handover(saved.handover),
    }


def unpack_state(stored: Mapping[str, Any]) -> SavedState:
    """Raises ValueError, KeyError, TypeError or AttributeError for what is no state."""
    return SavedState(
        asked=ASKABLE[ASKABLE.index(Mode(stored["asked"]))],
        trip=str(stored["trip"]),
        setpoints=_numbers(stored["setpoints"]),
        stuck=_numbers(stored.get("stuck", {})),
        handover=_unpack_handover(stored["handover"]) if stored.get("handover") else None,
    )


def _pack_handover(handover: Handover) -> dict[str, Any]:
    return {
        "levels": {name: {"least": least, "most": most} for name, (least, most) in handover.levels.items()},
        "commands": {name: {"value": value, "average": mean} for name, (value, mean) in handover.commands.items()},
        "clock": handover.clock,
        "filled": dict(handover.filled),
        "surplus": dict(handover.surplus),
        "data": handover.data,
    }


def _unpack_handover(stored: Mapping[str, Any]) -> Handover:
    def pairs(entries: Mapping[str, Any], first: str, second: str) -> dict[str, tuple[float, float]]:
        found = {name: (float(entry[first]), float(entry[second])) for name, entry in entries.items()}
        return {name: pair for name, pair in found.items() if all(map(math.isfinite, pair))}

    return Handover(
        levels=pairs(stored["levels"], "least", "most"),
        commands=pairs(stored["commands"], "value", "average"),
        clock=None if stored["clock"] is None else float(stored["clock"]),
        filled=_shares(stored.get("filled", {})),
        surplus=_shares(stored.get("surplus", {})),
        data=str(stored.get("data", "")),
    )


def _shares(stored: Mapping[str, Any]) -> dict[str, float]:
    return {name: share for name, share in _numbers(stored).items() if 0 <= share < math.inf}


def _numbers(stored: Mapping[str, Any]) -> dict[str, float]:
    return {name: float(value) for name, value in stored.items()}


def pack_event(event: Event) -> tuple[str, str, str]:
    return event.kind, event.level, event.text


def unpack_event(kind: str, level: Any, text: str) -> Event:
    return Event(kind=kind, level=level, text=text)


def pack_cycle(row: Row, timing: Timing) -> tuple[Any, ...]:
    inputs = row.inputs
    values = (*inputs.readings, *row.levels, *row.references, *row.commands, *row.written)
    unusual: dict[str, Any] = {
        "requests": [[request.kind, request.name, request.value] for request in inputs.requests],
        "faults": dict(inputs.faults),
        "link_fault": inputs.link_fault,
        "interlocks": list(inputs.interlocks),
        "refitted": inputs.refitted,
        "resumed": inputs.resumed,
        "solve_fault": row.solve_fault,
        "write_fault": row.write_fault,
        "proposed": list(row.proposed),
    }
    unusual = {key: value for key, value in unusual.items() if value}
    if inputs.since is not None:
        unusual["since"] = inputs.since
    return (
        row.cycle, inputs.tick, row.asked.value, row.mode.value, row.reason,
        None if math.isnan(timing.solve_ms) else timing.solve_ms, timing.cycle_ms, timing.late_ms,
        struct.pack(f"<{len(values)}d", *values), json.dumps(unusual) if unusual else None,
    )  # fmt: skip


def spans(sensors: int, controlled: int, actuators: int) -> list[slice]:
    """Where the readings, levels, references, commands and written values lie in `numbers`."""
    ends = np.cumsum([sensors, sensors, controlled, actuators, actuators]).tolist()
    return [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]


def unpack_cycle(columns: tuple[Any, ...], parts: list[slice]) -> Row:
    cycle, tick, asked, mode, reason, _, _, _, numbers, text = columns
    values = struct.unpack(f"<{len(numbers) // 8}d", numbers)
    readings, levels, references, commands, written = (values[part] for part in parts)
    unusual = json.loads(text) if text else {}
    inputs = Inputs(
        tick=tick, readings=readings, faults=unusual.get("faults", {}), link_fault=unusual.get("link_fault", ""),
        requests=tuple(Request(kind=k, name=n, value=v) for k, n, v in unusual.get("requests", ())),
        interlocks=tuple(unusual.get("interlocks", ())), since=unusual.get("since"),
        refitted=unusual.get("refitted", False), resumed=unusual.get("resumed", 0),
    )  # fmt: skip
    return Row(
        cycle=cycle, inputs=inputs, levels=levels, references=references, asked=Mode(asked), mode=Mode(mode),
        reason=reason, solve_fault=unusual.get("solve_fault", ""), commands=commands, written=written,
        write_fault=unusual.get("write_fault", ""), proposed=tuple(unusual.get("proposed", ())),
    )  # fmt: skip


def pack_data(data: Dataset) -> tuple[str, str, bytes]:
    """The digest lets many runs share one copy."""
    about = json.dumps({
        "inputs": data.inputs, "outputs": data.outputs, "sample_time": data.sample_time, "source": data.source,
        "notices": data.notices,
    })  # fmt: skip
    numbers = np.hstack([data.u, data.y]).astype("<f8").tobytes()
    return hashlib.sha256(about.encode() + numbers).hexdigest(), about, numbers


def unpack_data(text: str, numbers: bytes) -> Dataset:
    about = json.loads(text)
    inputs, outputs = tuple(about["inputs"]), tuple(about["outputs"])
    table = np.frombuffer(numbers, "<f8").reshape(-1, len(inputs) + len(outputs))
    u, y = table[:, : len(inputs)].copy(), table[:, len(inputs) :].copy()
    return Dataset(
        u=u, y=y, inputs=inputs, outputs=outputs, sample_time=about["sample_time"], source=about["source"],
        notices=tuple(about["notices"]),
    )  # fmt: skip
