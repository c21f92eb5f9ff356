"""One control cycle, as three pure functions between the things that take time:

    read → observe → solve → decide → write → confirm

`observe` checks the readings and prepares the controller's query. `decide` looks up the mode table, and limits the
commands. `confirm` notes what the device did with them. The daemon, the simulations and replay all call these three,
through `runner.py`, so a simulated run is evidence about a real one.

An actuator's `disturbance` is added between the controller and the limits. The guards are told what the pumps really
got, and the controllers are told that less the disturbance.
"""

import contextlib
import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from controller.arrays import Values
from controller.config.model import Config
from controller.controllers.build import build_planner
from controller.controllers.fallback import PIController
from controller.controllers.planner import Planner, Proposal, Query
from controller.data.dataset import Dataset
from controller.faults import Code, Event, Fault, code_of, reworded
from controller.guards import Guards, Handover, Verdict
from controller.guards.readings import at_trip_level, open_interlock, stuck_values
from controller.loop.alarms import update_alarms
from controller.loop.bounds import Bounds
from controller.loop.cycle import HELD_BACK_MARK, CycleInputs, CycleRecord, Request, without_disturbance
from controller.loop.events import mode_events, present_conditions
from controller.loop.modes import REASONS, TRANSITIONS, Mode, Source, classify
from controller.loop.requests import Refused, grant
from controller.loop.setpoints import Setpoints
from controller.loop.state import LoopState, SavedState, Window

# This many bad cycles in a row are ridden through, and one more trips the rig. That is enough for a link to retry, and
# too short for a tank to run over.
MOST_BAD_CYCLES = 3
# When a controller takes over the pumps, its first moves are limited to these shares of their range, in turn.
_TAKEOVER_MOVES = (0.02, 0.04, 0.08, 0.16)

_SAFE_SOURCES = (Source.SAFE, Source.PAUSE)
_PLAN_SOURCES = (Source.NEW_PLAN, Source.OLD_PLAN)


class Automatic(NamedTuple):
    """The controllers that `auto` mode needs. A loop without them, as in an experiment, offers `manual` and `off`."""

    planner: Planner
    pi: PIController  # It drives the pumps during the warm-up, and whenever no plan is left.


class Observation(NamedTuple):
    """What `Loop.observe` made of a cycle's inputs."""

    before: LoopState  # The state that the last cycle left.
    state: LoopState  # The state with this cycle's requests and readings.
    inputs: CycleInputs
    levels: Values  # The readings, with NaN for those that are not used.
    faults: dict[str, str]  # Why a reading is not used, by the name of its sensor or interlock.
    warnings: dict[str, str]  # The guards' warnings, by their kind.
    query: Query | None  # The question for the planner, if it is to be asked in this cycle.


class Decision(NamedTuple):
    """What `Loop.decide` chose. The caller writes `commands` to the rig."""

    observation: Observation
    state: LoopState
    solve_fault: str
    commands: Values
    disturbance: Values  # The part of each command that is not the controller's own.

    @property
    def enable(self) -> bool:
        """Whether the actuators' enable signals are to be on."""
        return self.state.source not in _SAFE_SOURCES


class Loop:
    """The cycle's logic for one rig. It holds nothing that changes, so one loop can serve many runs."""

    def __init__(self, config: Config, guards: Guards, automatic: Automatic | None) -> None:
        self.config = config
        self.guards = guards
        self.automatic = automatic
        self.bounds = Bounds(config)
        self.setpoints = Setpoints(config)
        self._is_disturbed = bool(config.disturbed)
        self._zeros = (0.0,) * len(config.actuators)
        names = list(config.sensors)
        self._controlled_columns = [names.index(name) for name in config.controlled]
        self._planner_columns = [names.index(name) for name in automatic.planner.outputs] if automatic else []
        self._past = automatic.planner.past if automatic else 1

    def start(self, saved: SavedState) -> LoopState:
        """Return the state before a run's first cycle."""
        unknown = (math.nan,) * len(self.config.sensors)
        safe = self.bounds.safe
        state = LoopState(
            saved=saved,
            guards=self.guards.start(),
            readings=unknown,
            levels=unknown,
            rises=unknown,
            high_counts={},
            window=Window(),
            commands=safe,
            applied=safe,
            manual=safe,
            pulse_debts=self._zeros,
            disturbance=self._zeros,
            disturbance_debts=self._zeros,
            alarms={},
        )
        return state._replace(mode=Mode.TRIPPED, reason=saved.trip) if saved.trip else state

    def handover(self, state: LoopState, clock: float | None, *, stopped: bool = False) -> Handover:
        """Return what the next run's guards should know. `stopped` says that the pumps have been made safe."""
        return self.guards.handover(state.guards, self.bounds.safe if stopped else state.applied, clock)

    def grant(self, state: LoopState, request: Request) -> LoopState:
        """Return the state with the operator's request in force. Raises Refused."""
        if not self.automatic and request == Request("mode", Mode.AUTO):
            raise Refused("there is no controller in this run, so auto is not available", mistake=False)
        return grant(self.config, self.guards, state, request)

    def grant_allowed(self, state: LoopState, requests: Iterable[Request]) -> LoopState:
        """Apply requests that were accepted earlier, and skip any that a trip has forbidden since."""
        for request in requests:
            with contextlib.suppress(Refused):
                state = self.grant(state, request)
        return state

    # ---- Observe ----

    def observe(self, before: LoopState, inputs: CycleInputs) -> Observation:
        """Apply the cycle's requests, check its readings, trip the rig if need be, and prepare the planner's query."""
        state = self.grant_allowed(before, inputs.requests)
        faults = inputs.unusable(self.config.sensors)
        verdict = self._ask_guards(state, inputs, self._usable_readings(inputs, faults))
        faults |= verdict.rejected
        levels = self._usable_readings(inputs, faults)
        state = self._check_for_trip(state, inputs, faults, verdict)
        state = self._add_levels(state, inputs, levels, verdict)
        query = None if faults or state.high_counts else self._query(state, inputs)
        return Observation(before, state, inputs, levels, faults, verdict.warnings, query)

    def _usable_readings(self, inputs: CycleInputs, faults: dict[str, str]) -> Values:
        """Return the readings, with NaN for each sensor that has a fault."""
        if not faults:
            return inputs.readings
        named = zip(self.config.sensors, inputs.readings, strict=True)
        return tuple(math.nan if name in faults else reading for name, reading in named)

    def _ask_guards(self, state: LoopState, inputs: CycleInputs, readings: Values) -> Verdict:
        """Bring the guards up to this cycle, and have them judge its readings."""
        if state.tick is None and state.saved.handover:
            cycles_since = math.nan if inputs.since is None else inputs.since / self.config.rig.sample_time
            guards = self.guards.start(state.saved.handover, cycles_since)
        else:
            guards = self.guards.skip(state.guards, state.applied, _missed_cycles(state, inputs))
        stopped_by_hand = state.source is Source.OPERATOR and state.manual == self.bounds.safe
        resting = state.source is Source.SAFE or stopped_by_hand
        return self.guards.observe(guards, readings, state.applied, doubtful=bool(state.write_fault), resting=resting)

    def _check_for_trip(
        self, state: LoopState, inputs: CycleInputs, faults: dict[str, str], verdict: Verdict
    ) -> LoopState:
        """Latch a trip if there is a cause for one, and note whatever would forbid a reset."""
        sensors = self.config.sensors
        interlock = open_interlock(inputs.interlocks)
        too_high = at_trip_level(sensors, inputs.readings, state.levels, state.rises)
        high_counts = self._count_high_readings(state, inputs, too_high)
        lasting_high = [fault for name, fault in too_high.items() if high_counts[name] >= sensors[name].trip_readings]
        # At the trip level the pumps are safe already, so `trip_readings` alone says how long that may last.
        bad_readings = [fault for name, fault in faults.items() if name not in too_high]
        trip = (
            state.saved.trip
            or interlock
            or _first(lasting_high)
            or verdict.trip
            or _too_many_bad_cycles(state, _first(bad_readings))
        )
        saved = state.saved
        if trip:
            suspects = [] if saved.trip else [*verdict.rejected, *self.guards.standing(verdict.state)]
            stuck = stuck_values(sensors, saved.stuck, suspects, state.readings, inputs.readings)
            saved = replace(saved, trip=trip, stuck=stuck)
        reading_fault = interlock or _first(too_high.values()) or _first(faults.values())
        return state._replace(saved=saved, high_counts=high_counts, reading_fault=reading_fault)

    def _count_high_readings(self, state: LoopState, inputs: CycleInputs, too_high: dict[str, str]) -> dict[str, int]:
        """Return, for each sensor at its trip level, how many readings in a row have been there."""
        counts = {}
        for name, reading in zip(self.config.sensors, inputs.readings, strict=True):
            if name in too_high:
                counts[name] = state.high_counts.get(name, 0) + 1
            elif name in state.high_counts and math.isnan(reading):
                # A missing reading does not show that the level has fallen.
                counts[name] = state.high_counts[name]
        return counts

    def _add_levels(self, state: LoopState, inputs: CycleInputs, levels: Values, verdict: Verdict) -> LoopState:
        """Move the state on to this cycle, and give its levels to the planner's window and to the PI controller."""
        # Where a reading lies in its sensor's dead zone, the guards' estimate of the level takes its place.
        best = [verdict.estimates.get(name, level) for name, level in zip(self.config.sensors, levels, strict=True)]
        planner_levels = tuple(best[column] for column in self._planner_columns)
        own_commands = without_disturbance(state.applied, state.disturbance)
        window = state.window.push(own_commands, planner_levels, _missed_cycles(state, inputs), self._past)
        latest = tuple(old if math.isnan(new) else new for old, new in zip(state.levels, best, strict=True))
        pi = None if state.never_driven else state.pi
        if self.automatic:
            controlled_levels = np.array([best[column] for column in self._controlled_columns])
            pi = self.automatic.pi.observe(pi, np.array(own_commands), controlled_levels)
        return state._replace(
            tick=inputs.tick,
            guards=verdict.state,
            readings=inputs.readings,
            levels=latest,
            rises=tuple(new - old for old, new in zip(state.levels, latest, strict=True)),
            window=window,
            plan=state.plan if len(window.u) >= self._past else None,
            pi=pi,
        )

    def _query(self, state: LoopState, inputs: CycleInputs) -> Query | None:
        """Return the question for the planner. It is asked in manual mode too, to show what it would do."""
        if not self.automatic or state.saved.trip or state.saved.asked is Mode.OFF:
            return None
        if len(state.window.u) < self._past or inputs.tick < 0:
            return None
        planner = self.automatic.planner
        u, y = state.window.arrays(planner.past)
        reference = self.setpoints.ahead(inputs.schedule_tick, state.saved.setpoints, planner.outputs, planner.horizon)
        memory = state.plan.memory if state.plan and inputs.tick - state.plan_tick <= planner.horizon else None
        return Query(u, y, reference, memory, state.source in _PLAN_SOURCES, np.array(state.guards.averages))

    # ---- Decide ----

    def decide(self, observation: Observation, answer: Proposal | str | None) -> Decision:
        """Choose the mode and the commands.

        `answer` is the planner's proposal for `observation.query`, or why it has none, or None if it was not asked.
        """
        new_plan, solve_fault = _checked_answer(answer)
        state = _choose_source(observation, new_plan, solve_fault)
        wanted, pulse_debts = self._wanted_commands(state, observation.inputs)
        disturbed, disturbance_debts = self._add_disturbance(state, observation.inputs, wanted)
        allowed, held_back = self.guards.limit(state.guards, disturbed)
        commands = self.bounds.without_trickle(allowed)
        disturbance = self._zeros
        if disturbed != wanted:
            disturbance = self.bounds.disturbance_in(commands, tuple(np.subtract(disturbed, wanted).tolist()))
        reason = _reason(state, observation.inputs, solve_fault)
        if held_back:
            reason = reworded(reason, reason + HELD_BACK_MARK + held_back)
        state = state._replace(
            reason=reason, held_back=held_back, pulse_debts=pulse_debts, disturbance_debts=disturbance_debts
        )
        return Decision(observation, state, solve_fault, commands, disturbance)

    def _wanted_commands(self, state: LoopState, inputs: CycleInputs) -> tuple[Values, Values]:
        """Return what the cycle's source wants, within the actuators' own limits, and the new pulse debts."""
        wanted: Iterable[float]
        if state.source in _SAFE_SOURCES:
            return self.bounds.safe, state.pulse_debts
        last = without_disturbance(state.commands, state.disturbance)
        if state.source is Source.OPERATOR:
            # The operator takes the pumps over where they really stand.
            wanted, last, largest_move = state.manual, state.commands, math.inf
        elif state.source in _PLAN_SOURCES and state.plan:
            wanted, largest_move = state.plan.u[inputs.tick - state.plan_tick], _takeover_move(state.cycles_on_plans)
        elif state.source is Source.PI and self.automatic and state.pi:
            pi, tick = self.automatic.pi, inputs.schedule_tick
            reference = self.setpoints.ahead(tick, state.saved.setpoints, self.config.controlled, pi.horizon)
            wanted = pi.command(state.pi, None if state.never_driven else np.array(last), reference)
            largest_move = _takeover_move(state.cycles_on_pi)
        else:
            return last, state.pulse_debts
        pulsed, pulse_debts = self.bounds.pulse(wanted, state.pulse_debts)
        return self.bounds.limit(pulsed, last, largest_move), pulse_debts

    def _add_disturbance(self, state: LoopState, inputs: CycleInputs, wanted: Values) -> tuple[Values, Values]:
        """Return a controller's commands plus the disturbance, within the actuators' limits, and their pulse debts.

        The safe values and the operator's commands are never disturbed, and nor is a campaign's lead-in.
        """
        if not self._is_disturbed or inputs.tick < 0 or state.source in (*_SAFE_SOURCES, Source.OPERATOR):
            return wanted, self._zeros
        if state.source is Source.HOLD:  # Without a reading, no pump is moved.
            return state.commands, state.disturbance_debts
        disturbed = np.add(wanted, self.setpoints.disturbances(inputs.schedule_tick)).tolist()
        pulsed, debts = self.bounds.pulse(disturbed, state.disturbance_debts)
        return self.bounds.limit(pulsed, state.commands), debts

    # ---- Confirm ----

    def confirm(self, decision: Decision, written: Values | str) -> tuple[LoopState, CycleRecord, list[Event]]:
        """Finish the cycle. `written` is what the device now holds, or why the write failed.

        Returns the state for the next cycle, the cycle's record, and the events to tell the operator.
        """
        observation, state = decision.observation, decision.state
        row = self._record(decision, written)
        missed = _missed_cycles(observation.before, observation.inputs)
        present = present_conditions(self.config, state, row, observation.faults, observation.warnings, missed)
        alarms, events = update_alarms(state.alarms, present, state.cycle)
        if row.write_fault:
            trip = state.saved.trip or _too_many_bad_cycles(state, row.write_fault)
            state = state._replace(
                saved=replace(state.saved, trip=trip),
                bad_cycles=state.bad_cycles + 1,
                write_fault=row.write_fault,
                cycle=state.cycle + 1,
                alarms=alarms,
            )
        else:
            state = state._replace(
                commands=decision.commands,
                applied=row.written,
                disturbance=decision.disturbance,
                never_driven=state.never_driven and state.source is Source.HOLD,
                bad_cycles=state.bad_cycles + 1 if observation.faults else 0,
                write_fault="",
                cycle=state.cycle + 1,
                alarms=alarms,
            )
        return state, row, events + mode_events(observation.before, state)

    def _record(self, decision: Decision, written: Values | str) -> CycleRecord:
        state, inputs = decision.state, decision.observation.inputs
        write_fault = ""
        if isinstance(written, str):
            write_fault = Fault(Code.WRITE_FAILED, written)
            written = (math.nan,) * len(decision.commands)
        proposed: Values = ()
        if state.plan and state.plan.recorded and state.plan_tick == state.tick:
            proposed = tuple(state.plan.u.ravel().tolist())
        return CycleRecord(
            cycle=state.cycle,
            inputs=inputs,
            levels=self._levels_to_record(decision.observation),
            references=self.setpoints.now(inputs.schedule_tick, state.saved.setpoints),
            asked=state.saved.asked,
            mode=state.mode,
            reason=state.reason,
            solve_fault=decision.solve_fault,
            commands=decision.commands,
            written=written,
            write_fault=write_fault,
            disturbance=decision.disturbance,
            guards=state.guards,
            proposed=proposed,
            trip=state.saved.trip,
            held_back=state.held_back,
        )

    def _levels_to_record(self, observation: Observation) -> Values:
        """Return the accepted readings. One that a level trip acts on is recorded even if a guard rejected it."""
        state = observation.state
        if not (state.saved.trip and state.high_counts):
            return observation.levels
        levels = list(observation.levels)
        for column, (name, sensor) in enumerate(self.config.sensors.items()):
            reading = observation.inputs.readings[column]
            if name in state.high_counts and reading <= sensor.range[1]:
                levels[column] = reading
        return tuple(levels)


def build_loop(config: Config, data: Dataset | None, planner: Planner | None = None) -> Loop:
    """Build a rig's loop, with the configured preset unless a `planner` is given. Without data it has no `auto`."""
    if data is None:
        return Loop(config, Guards(config, None), None)
    planner = planner or build_planner(config, data)
    return Loop(config, Guards(config, data), Automatic(planner, PIController(config, data)))


def _first(faults: Iterable[str]) -> str:
    return next(iter(faults), "")


def _missed_cycles(before: LoopState, inputs: CycleInputs) -> int:
    return 0 if before.tick is None else inputs.tick - before.tick - 1


def _too_many_bad_cycles(state: LoopState, fault: str) -> str:
    """Return the trip, if this cycle's `fault` makes it one bad cycle too many, or else an empty string."""
    if not fault or state.bad_cycles < MOST_BAD_CYCLES:
        return ""
    return reworded(fault, f"more than {MOST_BAD_CYCLES} bad cycles in a row: {fault}")


def _checked_answer(answer: Proposal | str | None) -> tuple[Proposal | None, str]:
    """Split the planner's answer into a plan that can be followed and a fault. At most one of them is set."""
    if not answer:
        return None, ""
    if isinstance(answer, str):
        return None, Fault(code_of(answer) or Code.SOLVE_FAILED, answer)
    if not np.isfinite(answer.u).all():
        return None, Fault(Code.SOLVE_FAILED, "the solver returned NaN")
    return answer, ""


def _choose_source(observation: Observation, new_plan: Proposal | None, solve_fault: str) -> LoopState:
    """Look up the mode and the source of the commands, and count how long that source has driven the pumps."""
    state, tick = observation.state, observation.inputs.tick
    plan, plan_tick = (new_plan, tick) if new_plan else (state.plan, state.plan_tick)
    # An old plan is followed only by pumps that were following it, and only for two thirds of its length. Its last
    # inputs barely affect the levels within the horizon, so they are arbitrary.
    plan_left = plan is not None and state.follows_plans and tick - plan_tick <= (len(plan.u) - 1) * 2 // 3
    situation = classify(
        tripped=bool(state.saved.trip),
        high=bool(state.high_counts),
        blind=bool(observation.faults),
        queried=observation.query is not None,
        solved=not solve_fault,
        plan_left=plan_left,
    )
    mode, source = TRANSITIONS[state.saved.asked, situation]

    # A few bad cycles between two plans are no takeover, so the pumps need not be eased in again after them.
    brief_gap = plan_left and tick - state.plan_tick <= MOST_BAD_CYCLES + 1
    cycles_on_plans = state.cycles_on_plans + 1 if state.source is Source.NEW_PLAN or brief_gap else 0
    if state.never_driven:
        cycles_on_pi = len(_TAKEOVER_MOVES)  # The pumps' values are unknown, so there is nothing to ease away from.
    else:
        cycles_on_pi = state.cycles_on_pi + 1 if state.source is Source.PI else 0
    return state._replace(
        mode=mode,
        source=source,
        plan=plan,
        plan_tick=plan_tick,
        follows_plans=source in _PLAN_SOURCES or (source is Source.PAUSE and state.follows_plans),
        cycles_on_plans=cycles_on_plans,
        cycles_on_pi=cycles_on_pi,
    )


def _reason(state: LoopState, inputs: CycleInputs, solve_fault: str) -> str:
    """Say why the rig is in its mode."""
    assert state.source
    reason = state.saved.trip or REASONS[state.source]
    if state.mode in (Mode.FALLBACK, Mode.WARMUP) and state.source is not Source.PAUSE:
        waiting = "settling before the schedule" if inputs.tick < 0 else "the window is filling"
        return f"{reason}: {state.reading_fault or solve_fault or waiting}"
    if state.mode is Mode.AUTO and state.plan and state.plan.outside:
        return f"{reason}, outside the recorded data"
    return reason


def _takeover_move(cycles: int) -> float:
    """Return the share of its range by which a pump may move, this many cycles after a controller took it over."""
    return _TAKEOVER_MOVES[cycles] if cycles < len(_TAKEOVER_MOVES) else math.inf
