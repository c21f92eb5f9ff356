"""Describes the loop for `wdpc status`, the page and the metrics. Everything here is JSON, with null for unknown."""

import math
from bisect import bisect_left
from collections.abc import Iterable
from typing import Any

from controller.config.model import Sensor
from controller.faults import Code, code_of
from controller.loop.cycle import CycleRecord
from controller.loop.modes import REASONS, Mode, Source
from controller.loop.state import LoopState, SavedState
from controller.loop.step import Loop
from controller.records.codec import Timing

# These are the upper bounds, in seconds, of the buckets in the histogram of cycle times.
_BUCKET_BOUNDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5)


class Counters:
    """Counts what has gone wrong in a run, and how long its cycles took, in constant memory."""

    def __init__(self) -> None:
        self.solve_ms: float | None = None  # The time of the latest cycle's solve, if it made one.
        self.counts = dict.fromkeys(("missed_cycles", "missed_deadlines", "failed_solves", "bad_cycles"), 0)
        self._last_tick: int | None = None
        self._buckets = [0] * (len(_BUCKET_BOUNDS) + 1)
        self._total_seconds = 0.0

    def add(self, row: CycleRecord, timing: Timing) -> None:
        self.solve_ms = _finite(timing.solve_ms)
        if self._last_tick is not None:
            self.counts["missed_cycles"] += row.inputs.tick - self._last_tick - 1
        self._last_tick = row.inputs.tick
        if row.solve_fault:
            self.counts["failed_solves"] += 1
        if code_of(row.solve_fault) is Code.SOLVE_LATE:
            self.counts["missed_deadlines"] += 1
        if row.write_fault or any(map(math.isnan, row.levels)):
            self.counts["bad_cycles"] += 1
        seconds = timing.cycle_ms / 1e3
        self._buckets[bisect_left(_BUCKET_BOUNDS, seconds)] += 1
        self._total_seconds += seconds

    def cycle_seconds(self) -> dict[str, Any]:
        """Return the histogram of cycle times. `counts` has one entry more than `bounds`, for the longer cycles."""
        return {"bounds": _BUCKET_BOUNDS, "counts": self._buckets, "sum": self._total_seconds}


def describe(
    loop: Loop, state: LoopState, saved: SavedState, row: CycleRecord | None, *, stopped: bool = False
) -> dict[str, Any]:
    """Return the part of the status that the loop knows.

    Args:
        loop: The running loop.
        state: Its state after the latest cycle.
        saved: The operator's choices, with the requests that the next cycle will apply.
        row: The latest cycle, or None before the first.
        stopped: Whether the device has taken the safe values.
    """
    config = loop.config
    schedule_tick = row.inputs.schedule_tick if row else 0
    written = row.written if row else (math.nan,) * len(config.actuators)
    if row and stopped and saved.asked is Mode.OFF and state.mode not in (Mode.OFF, Mode.TRIPPED):
        # A slow rig has been switched off between two cycles, and the next may be a minute away.
        state = state._replace(mode=Mode.OFF, reason=REASONS[Source.SAFE], plan=None, held_back="")
        written = loop.bounds.safe
    setpoints = dict(zip(config.controlled, loop.setpoints.now(schedule_tick, saved.setpoints), strict=True))
    scheduled = dict(zip(config.controlled, loop.setpoints.now(schedule_tick, {}), strict=True))
    notes = {name: _beyond_limits(config.sensors[name], setpoint) for name, setpoint in setpoints.items()}
    return {
        "rig": config.name,
        "mode": state.mode,
        "reason": _reason(loop, state, saved),
        "trip": saved.trip,
        "asked": saved.asked,
        "cycle": state.cycle,
        "time": (state.tick or 0) * config.rig.sample_time,
        "sensors": _named(config.sensors, row.levels if row else state.levels),
        "rejected": _rejected_readings(config.sensors, row) if row else {},
        "overridden": {name: value for name, value in scheduled.items() if name in saved.setpoints},
        "setpoints": setpoints,
        "schedule_tick": schedule_tick,
        "beyond": {name: note for name, note in notes.items() if note},
        "actuators": _named(config.actuators, written),
        "units": {name: channel.unit for name, channel in (config.sensors | config.actuators).items()},
        "held_back": state.held_back,
        "outside": "outside" in state.alarms,
        "warnings": [alarm.condition.text for alarm in state.alarms.values()],
        **_plan(loop, state, saved),
    }


def fault_codes(status: dict[str, Any], reading_faults: dict[str, str]) -> dict[str, Any]:
    """Return the codes of the faults that a status gives in words, so that no program need read those."""
    return {
        "trip": code_of(status["trip"]),
        "held_back": code_of(status["held_back"]),
        "warnings": [code_of(warning) for warning in status["warnings"]],
        "rejected": {name: code_of(fault) for name, fault in reading_faults.items()},
    }


def _reason(loop: Loop, state: LoopState, saved: SavedState) -> str:
    if state.mode is Mode.TRIPPED:
        # Since the latest cycle its trip may have been reset, and another may have come.
        return saved.trip or f"the trip has been reset, and the next cycle goes on in {saved.asked}"
    if state.mode is Mode.WARMUP and loop.automatic:
        lead_in_left = -(state.tick or 0)
        cycles_left = max(loop.automatic.planner.past - len(state.window.u), lead_in_left)
        if cycles_left > 0:
            return f"{state.reason}; auto in {cycles_left * loop.config.rig.sample_time:g} s"
    return state.reason


def _plan(loop: Loop, state: LoopState, saved: SavedState) -> dict[str, Any]:
    """Return the keys `plan`, which the pumps follow in auto, and `suggested`, which is only shown in manual mode."""
    shown: dict[str, Any] = {"suggested": {}, "plan": None}
    if not (loop.automatic and state.plan and state.plan_tick == state.tick):
        return shown
    if state.mode is Mode.MANUAL:
        shown["suggested"] = _named(loop.config.actuators, state.plan.u[0])
    elif saved.asked is Mode.AUTO:
        # The planned commands start at this cycle, and the predicted readings at the next.
        shown["plan"] = {
            "actuators": dict(zip(loop.config.actuators, state.plan.u.T.tolist(), strict=True)),
            "sensors": dict(zip(loop.automatic.planner.outputs, state.plan.y.T.tolist(), strict=True)),
        }
    return shown


def _rejected_readings(sensors: Iterable[str], row: CycleRecord) -> dict[str, float]:
    return {
        name: reading
        for name, reading, level in zip(sensors, row.inputs.readings, row.levels, strict=True)
        if math.isfinite(reading) and math.isnan(level)
    }


def _beyond_limits(sensor: Sensor, setpoint: float) -> str:
    """Return a note if the controller will not follow this setpoint all the way."""
    if sensor.max is not None and setpoint > sensor.max:
        return f"the setpoint is above max, so the level will rest at {sensor.max:g}"
    if sensor.min is not None and setpoint < sensor.min:
        return f"the setpoint is below min, so the level will rest at {sensor.min:g}"
    return ""


def _named(names: Iterable[str], values: Iterable[float]) -> dict[str, float | None]:
    return dict(zip(names, map(_finite, values), strict=True))


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
