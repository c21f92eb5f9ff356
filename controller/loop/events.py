"""What a cycle has to tell the operator."""

from collections.abc import Mapping

from controller.config.model import Config
from controller.faults import Event
from controller.loop.alarms import Alarm, Condition, track
from controller.loop.cycle import Row
from controller.loop.modes import Mode
from controller.loop.state import State

_CALM = 10  # cycles: a limit that noise touches now and then is one event
_LASTING = 60  # and a pump or a level that hovers about a warning's threshold
# A fill that the filter slows is over within this many seconds, or this many time constants on a slow rig.
_FILL_SECONDS, _FILL_TIME_CONSTANTS = 120, 3
_OUTSIDE = Condition(
    "the rig is outside its recorded data, so plans are less exact; record data at these levels with `wdpc collect`",
    "the rig is within its data again",
    calm=30,
)


def cycle_events(
    config: Config, before: State, state: State, row: Row, faults: Mapping[str, str], warnings: Mapping[str, str]
) -> tuple[dict[str, Alarm], list[Event]]:
    present = {
        kind: Condition(text, f"the warning about {kind.partition(' ')[2]} has ended", _LASTING)
        for kind, text in warnings.items()
    }
    if state.held_back:
        present["filter"] = Condition(f"the pumps are held back: {state.held_back}", "the pumps are free again", _CALM)
    if state.held_back and _long_held_short(config, state, row):
        text = f"the overflow filter has kept the level from its setpoint for a long time: {state.held_back}"
        present["held-short"] = Condition(text, "the overflow filter has let the pumps go", _LASTING)
    if link_fault := row.inputs.link_fault or row.write_fault:
        present["link"] = Condition(link_fault, "the link works again")
    if not row.inputs.link_fault:
        present |= {f"sensor {name}": Condition(why, f"{name} is believed again") for name, why in faults.items()}
    if row.solve_fault:
        present["solver"] = Condition(row.solve_fault, "the solver delivers again", calm=_CALM)
    if state.plan and state.plan.outside and state.plan_tick == state.tick:
        present["outside"] = _OUTSIDE
    if before.tick is not None and (missed := row.inputs.tick - before.tick - 1):
        period = config.rig.sample_time
        present["missed"] = Condition(
            f"missed {missed} cycle{'s' * (missed > 1)}: {(missed + 1) * period:g} s passed where the sample time is "
            f"{period:g} s; lighten the computer's load, or lengthen rig.sample_time",
            "cycles are on time again",
            calm=_CALM,
        )
    alarms, events = track(state.alarms, present, state.cycle)
    changed = state.mode is not before.mode or state.cycle == 0
    if state.saved.trip and (state.saved.trip != before.saved.trip or state.cycle == 0):
        events.append(Event("trip", "error", f"tripped: {state.saved.trip.rstrip('.')}. `wdpc reset` clears the trip."))
    # The fault behind a fallback has its own events.
    elif changed and not state.saved.trip and {state.mode, before.mode} != {Mode.AUTO, Mode.FALLBACK}:
        events.append(Event("mode", "info", f"{state.mode}: {state.reason}"))
    return alarms, events


def _long_held_short(config: Config, state: State, row: Row) -> bool:
    """Whether the filter has been acting for longer than a fill takes, and a level still lies below its setpoint."""
    if state.saved.asked is not Mode.AUTO or "filter" not in state.alarms:
        return False
    cycles = state.cycle - state.alarms["filter"].first
    setpoints = dict(zip(config.controlled, row.references, strict=True))
    return cycles * config.rig.sample_time >= _FILL_SECONDS and any(
        cycles >= _FILL_TIME_CONSTANTS * known.tank.time_constant(known.top)
        and level < setpoints.get(known.name, level) - known.band
        for known, level in zip((each.profile for each in state.guards.tracks), state.levels, strict=True)
    )
