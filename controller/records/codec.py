"""Converts cycles, data sets and the saved state to the forms in which they are stored, and back.

Each stored name and order is spelt out here, so that renaming a field elsewhere changes no file. A key that is added
later needs a default, because earlier files lack it.
"""

import hashlib
import json
import math
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from controller.arrays import Values
from controller.data.dataset import Dataset
from controller.faults import Code, Fault, code_of
from controller.guards import Handover
from controller.loop.cycle import HELD_BACK_MARK, CycleInputs, CycleRecord, Refit, Request
from controller.loop.modes import ASKABLE, Mode
from controller.loop.state import SavedState

CYCLE_COLUMNS = "cycle, tick, asked, mode, reason, solve_ms, cycle_ms, late_ms, numbers, unusual"
_REFIT_KEYS = {Refit.GUARDS: "guards_refitted", Refit.LEARNING: "refitted"}
_CODES = {code.value: code for code in Code}


@dataclass(frozen=True, slots=True)
class Timing:
    """How long a cycle took, in milliseconds of real time."""

    solve_ms: float  # This is NaN if nothing was solved.
    cycle_ms: float  # From the start of the read to the end of the write.
    late_ms: float  # How long after its due time the cycle began.


class NumberLayout(NamedTuple):
    """Where each group of values lies in the `numbers` column of a run's cycles."""

    readings: slice
    levels: slice
    references: slice
    commands: slice
    written: slice

    @classmethod
    def of(cls, sensors: int, controlled: int, actuators: int) -> "NumberLayout":
        ends = np.cumsum([sensors, sensors, controlled, actuators, actuators]).tolist()
        return cls(*map(slice, [0, *ends], ends))


def _with_code(text: str, stored_code: str | None) -> str:
    """Give a stored message its code back. An older file has no codes, and a later release may have added some."""
    return Fault(_CODES[stored_code], text) if text and stored_code in _CODES else text


# ---- The saved state ----


def pack_state(saved: SavedState) -> dict[str, Any]:
    """Return the state as JSON values, for state.json and for the record of how a run began."""
    return {
        "asked": saved.asked.value,
        "trip": saved.trip,
        "trip_code": code_of(saved.trip),
        "setpoints": dict(saved.setpoints),
        "stuck": dict(saved.stuck),
        "handover": _pack_handover(saved.handover) if saved.handover else None,
    }


def unpack_state(stored: Mapping[str, Any]) -> SavedState:
    """Raises ValueError, KeyError, TypeError or AttributeError if `stored` is not a state."""
    asked = Mode(stored["asked"])
    if asked not in ASKABLE:
        raise ValueError(f"{asked} is not a mode that can be asked for")
    return SavedState(
        asked=asked,
        trip=_with_code(str(stored["trip"]), stored.get("trip_code")),
        setpoints=_floats(stored["setpoints"]),
        stuck=_floats(stored.get("stuck", {})),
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
    """Entries that are not usable numbers are dropped, and the guards then start without them."""
    return Handover(
        levels=_finite_pairs(stored["levels"], "least", "most"),
        commands=_finite_pairs(stored["commands"], "value", "average"),
        clock=None if stored["clock"] is None else float(stored["clock"]),
        filled=_non_negative(stored.get("filled", {})),
        surplus=_non_negative(stored.get("surplus", {})),
        data=str(stored.get("data", "")),
    )


def _finite_pairs(stored: Mapping[str, Any], first: str, second: str) -> dict[str, tuple[float, float]]:
    pairs = {name: (float(entry[first]), float(entry[second])) for name, entry in stored.items()}
    return {name: pair for name, pair in pairs.items() if all(map(math.isfinite, pair))}


def _non_negative(stored: Mapping[str, Any]) -> dict[str, float]:
    return {name: value for name, value in _floats(stored).items() if 0 <= value < math.inf}


def _floats(stored: Mapping[str, Any]) -> dict[str, float]:
    return {name: float(value) for name, value in stored.items()}


# ---- Cycles ----


def pack_cycle(row: CycleRecord, timing: Timing) -> tuple[Any, ...]:
    """Return the values of `CYCLE_COLUMNS`."""
    numbers = (*row.inputs.readings, *row.levels, *row.references, *row.commands, *row.written)
    unusual = _pack_unusual(row)
    return (
        row.cycle,
        row.inputs.tick,
        row.asked.value,
        row.mode.value,
        row.reason,
        None if math.isnan(timing.solve_ms) else timing.solve_ms,
        timing.cycle_ms,
        timing.late_ms,
        struct.pack(f"<{len(numbers)}d", *numbers),
        json.dumps(unusual) if unusual else None,
    )


def _pack_unusual(row: CycleRecord) -> dict[str, Any]:
    """Return the fields that most cycles leave empty. Only those that are set take room in the file."""
    inputs = row.inputs
    fields: dict[str, Any] = {
        "requests": [[request.kind, request.name, request.value] for request in inputs.requests],
        "faults": dict(inputs.faults),
        "link_fault": inputs.link_fault,
        "interlocks": list(inputs.interlocks),
        "resumed": inputs.resumed,
        "solve_fault": row.solve_fault,
        "write_fault": row.write_fault,
        "proposed": list(row.proposed),
        "disturbance": list(row.disturbance) if any(row.disturbance) else None,
        "solve_code": code_of(row.solve_fault),
        "trip_code": code_of(row.trip),
        "held_back_code": code_of(row.held_back),
    }
    unusual = {key: value for key, value in fields.items() if value}
    unusual |= {_REFIT_KEYS[refit]: True for refit in inputs.refitted}
    if inputs.since is not None:
        unusual["since"] = inputs.since
    return unusual


def unpack_cycle(columns: tuple[Any, ...], layout: NumberLayout, *, marks_guard_refits: bool) -> CycleRecord:
    """Build a cycle's record from the values of `CYCLE_COLUMNS`.

    In a run that does not mark the guards' refits, each took over as soon as it was due. Every cycle of such a run
    therefore allows one to take over.
    """
    cycle, tick, asked, mode, reason, _, _, _, packed, unusual_json = columns
    numbers = struct.unpack(f"<{len(packed) // 8}d", packed)
    unusual = json.loads(unusual_json) if unusual_json else {}
    if not marks_guard_refits:
        unusual[_REFIT_KEYS[Refit.GUARDS]] = True
    inputs = CycleInputs(
        tick=tick,
        readings=numbers[layout.readings],
        faults=unusual.get("faults", {}),
        link_fault=unusual.get("link_fault", ""),
        requests=tuple(Request(kind, name, value) for kind, name, value in unusual.get("requests", ())),
        interlocks=tuple(unusual.get("interlocks", ())),
        since=unusual.get("since"),
        refitted=tuple(refit for refit, key in _REFIT_KEYS.items() if key in unusual),
        resumed=unusual.get("resumed", 0),
    )
    mode_reason, _, held_back = reason.partition(HELD_BACK_MARK)
    return CycleRecord(
        cycle=cycle,
        inputs=inputs,
        levels=numbers[layout.levels],
        references=numbers[layout.references],
        asked=Mode(asked),
        mode=Mode(mode),
        reason=reason,
        solve_fault=_with_code(unusual.get("solve_fault", ""), unusual.get("solve_code")),
        commands=numbers[layout.commands],
        written=numbers[layout.written],
        write_fault=_with_code(unusual.get("write_fault", ""), Code.WRITE_FAILED),
        disturbance=_disturbance(unusual, len(numbers[layout.commands])),
        proposed=tuple(unusual.get("proposed", ())),
        trip=_with_code(mode_reason, unusual.get("trip_code")) if mode == Mode.TRIPPED else "",
        held_back=_with_code(held_back, unusual.get("held_back_code")),
    )


def unpack_disturbance(unusual_json: str | None, actuators: int) -> Values:
    """Return a cycle's disturbance from its `unusual` column alone."""
    return _disturbance(json.loads(unusual_json) if unusual_json else {}, actuators)


def _disturbance(unusual: Mapping[str, Any], actuators: int) -> Values:
    return tuple(unusual.get("disturbance", (0.0,) * actuators))


# ---- Data sets ----


def pack_data(data: Dataset) -> tuple[str, str, bytes]:
    """Return the `digest`, `about` and `numbers` columns of the datasets table. Runs share a copy by its digest."""
    about = json.dumps(
        {
            "inputs": data.inputs,
            "outputs": data.outputs,
            "sample_time": data.sample_time,
            "source": data.source,
            "notices": data.notices,
        }
    )
    numbers = np.hstack([data.u, data.y]).astype("<f8").tobytes()
    return hashlib.sha256(about.encode() + numbers).hexdigest(), about, numbers


def unpack_data(about_json: str, numbers: bytes) -> Dataset:
    about = json.loads(about_json)
    inputs, outputs = tuple(about["inputs"]), tuple(about["outputs"])
    table = np.frombuffer(numbers, "<f8").reshape(-1, len(inputs) + len(outputs))
    return Dataset(
        u=table[:, : len(inputs)].copy(),
        y=table[:, len(inputs) :].copy(),
        inputs=inputs,
        outputs=outputs,
        sample_time=about["sample_time"],
        source=about["source"],
        notices=tuple(about["notices"]),
    )
