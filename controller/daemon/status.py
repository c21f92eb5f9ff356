"""The state as `wdpc status --json` shows it. A value that is not known is null."""

import math
from collections.abc import Iterable
from typing import Any

from controller.loop.cycle import Row
from controller.loop.modes import Mode
from controller.loop.state import SavedState, State
from controller.loop.step import Loop


def known(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _named(names: Iterable[str], values: Iterable[float]) -> dict[str, float | None]:
    return dict(zip(names, map(known, values), strict=True))


def _overridden(loop: Loop, tick: int, saved: SavedState) -> dict[str, float]:
    """For each setpoint that the operator has set, the configured one that it replaces."""
    scheduled = zip(loop.config.controlled, loop.setpoints.now(tick, {}), strict=True)
    return {name: value for name, value in scheduled if name in saved.setpoints}


def describe(loop: Loop, state: State, saved: SavedState, row: Row | None) -> dict[str, Any]:
    """`saved` includes the requests that the next cycle will apply."""
    config, tick = loop.config, state.tick or 0
    plan = state.plan if state.plan_tick == state.tick and loop.automatic else None
    levels = row.levels if row else state.levels
    warming = state.mode is Mode.WARMUP and loop.automatic
    left = max(warming.planner.past - len(state.window.u), -tick) * config.rig.sample_time if warming else 0
    reason = state.reason
    if state.mode is Mode.TRIPPED:  # since that cycle, its trip may have been reset, and another have come
        reason = saved.trip or f"the trip has been reset, and the next cycle goes on in {saved.asked}"
    status = {
        "rig": config.name,
        "mode": state.mode,
        "reason": reason + f"; auto in {left:g} s" * (left > 0),
        "trip": saved.trip,
        "asked": saved.asked,
        "cycle": state.cycle,
        "time": tick * config.rig.sample_time,
        "sensors": _named(config.sensors, levels),
        "rejected": {
            name: reading
            for name, reading, level in zip(config.sensors, row.inputs.readings if row else (), levels, strict=False)
            if math.isfinite(reading) and math.isnan(level)
        },
        "overridden": _overridden(loop, tick, saved),
        "setpoints": _named(config.controlled, loop.setpoints.now(tick, saved.setpoints)),
        "actuators": _named(config.actuators, row.written if row else [math.nan] * len(config.actuators)),
        "suggested": _named(config.actuators, plan.u[0]) if plan and state.mode is Mode.MANUAL else {},
        "units": {name: channel.unit for name, channel in (config.sensors | config.actuators).items()},
        "limits": {name: {"min": sensor.min, "max": sensor.max} for name, sensor in config.sensors.items()},
        "held_back": state.held_back,
        "outside": "outside" in state.alarms,
        "warnings": [alarm.condition.text for alarm in state.alarms.values()],
        "plan": None,
    }
    if plan and loop.automatic:
        # Inputs start at this cycle, and predicted readings at the next.
        status["plan"] = {
            "actuators": dict(zip(config.actuators, plan.u.T.tolist(), strict=True)),
            "sensors": dict(zip(loop.automatic.planner.outputs, plan.y.T.tolist(), strict=True)),
        }
    return status
