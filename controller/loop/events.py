"""Works out what a finished cycle has to tell the operator: faults that begin or end, trips, and changes of mode."""

from collections.abc import Mapping

from controller.config.model import Config
from controller.faults import Code, Event, Fault, reworded
from controller.loop.alarms import Condition, count_of_cycles
from controller.loop.cycle import CycleRecord
from controller.loop.modes import Mode
from controller.loop.state import LoopState

# A condition is over after this many cycles without it. Noise may touch a limit now and then, and that is one event.
_CALM_CYCLES = 10
# A warning needs a longer calm, because a level or a pump may hover about its threshold for a long time.
_WARNING_CALM_CYCLES = 60
# A fill that the overflow filter slows is over within this many seconds, or this many time constants on a slow rig.
_FILL_SECONDS = 120
_FILL_TIME_CONSTANTS = 3

_OUTSIDE_DATA = Condition(
    Fault(
        Code.OUTSIDE_DATA,
        "the rig is outside its recorded data, so plans are less exact; "
        "record data at these levels with `wdpc collect`",
    ),
    "the rig is within its data again",
    calm=30,
)


def present_conditions(
    config: Config,
    state: LoopState,
    row: CycleRecord,
    reading_faults: Mapping[str, str],
    warnings: Mapping[str, str],
    missed: int,
) -> dict[str, Condition]:
    """Return everything that is wrong in this cycle, by the kind of its events.

    Args:
        config: The rig's configuration.
        state: The state once the cycle's commands were chosen.
        row: The finished cycle.
        reading_faults: Why a reading was not used, by the name of its sensor or interlock.
        warnings: The guards' warnings, by a kind that consists of a word and the sensor's name.
        missed: The number of cycles that were missed just before this one.
    """
    present = {}
    for kind, text in warnings.items():
        sensor = kind.partition(" ")[2]
        present[kind] = Condition(text, f"the warning about {sensor} has ended", _WARNING_CALM_CYCLES)
    if state.held_back:
        text = reworded(state.held_back, f"the pumps are held back: {state.held_back}")
        present["filter"] = Condition(text, "the pumps are free again", _CALM_CYCLES)
    if state.held_back and _held_short_for_long(config, state, row):
        text = f"the overflow filter has kept the level from its setpoint for a long time: {state.held_back}"
        ending = "the overflow filter has let the pumps go"
        present["held-short"] = Condition(Fault(Code.HELD_SHORT, text), ending, _WARNING_CALM_CYCLES)
    if row.inputs.link_fault:
        present["link"] = Condition(Fault(Code.READ_FAILED, row.inputs.link_fault), "the link works again")
    else:
        if row.write_fault:
            present["link"] = Condition(row.write_fault, "the link works again")
        for name, fault in reading_faults.items():
            present[f"sensor {name}"] = Condition(fault, f"the readings of {name} are accepted again")
    if row.solve_fault:
        present["solver"] = Condition(row.solve_fault, "the solver delivers again", _CALM_CYCLES)
    if state.plan and state.plan.outside and state.plan_tick == state.tick:
        present["outside"] = _OUTSIDE_DATA
    if missed:
        present["missed"] = _missed_cycles(missed, config.rig.sample_time)
    return present


def mode_events(before: LoopState, after: LoopState) -> list[Event]:
    """Return the event for a new trip or a change of mode. A run's first cycle tells its trip or mode in any case."""
    first_cycle = before.cycle == 0
    if trip := after.saved.trip:
        if first_cycle or trip != before.saved.trip:
            text = f"tripped: {trip.rstrip('.')}. `wdpc reset` clears the trip."
            return [Event("trip", "error", reworded(trip, text))]
        return []
    # The fault behind a fallback has events of its own, so going into fallback and back needs none.
    if {before.mode, after.mode} == {Mode.AUTO, Mode.FALLBACK}:
        return []
    if first_cycle or after.mode is not before.mode:
        return [Event("mode", "info", f"{after.mode}: {after.reason}")]
    return []


def _missed_cycles(missed: int, sample_time: float) -> Condition:
    text = (
        f"missed {count_of_cycles(missed)}: {(missed + 1) * sample_time:g} s passed where the sample time is "
        f"{sample_time:g} s; lighten the computer's load, or lengthen rig.sample_time"
    )
    return Condition(Fault(Code.MISSED_CYCLES, text), "cycles are on time again", _CALM_CYCLES)


def _held_short_for_long(config: Config, state: LoopState, row: CycleRecord) -> bool:
    """Whether the overflow filter has acted for longer than a fill takes, and a level is still below its setpoint."""
    if state.saved.asked is not Mode.AUTO or "filter" not in state.alarms:
        return False
    cycles = state.cycle - state.alarms["filter"].first
    if cycles * config.rig.sample_time < _FILL_SECONDS:
        return False
    setpoints = dict(zip(config.controlled, row.references, strict=True))
    return any(
        cycles >= _FILL_TIME_CONSTANTS * tank.time_constant and level < setpoints[tank.name] - tank.noise_band
        for tank, level in zip(state.guards.outlook(), state.levels, strict=True)
        if tank.name in setpoints
    )
