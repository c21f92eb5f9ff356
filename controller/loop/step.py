"""One cycle, as three pure functions around the two things that take time:

    read → observe → solve → decide → write → confirm

The daemon, the experiment, the studies and replay all go through them.
"""

import contextlib
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from controller.config.model import Config
from controller.controllers.fallback import PIController
from controller.controllers.planner import Planner, Proposal, Query
from controller.faults import Event
from controller.guards import Guards, Handover
from controller.loop import modes, readings
from controller.loop.commands import EASING, Bounds
from controller.loop.cycle import Inputs, Request, Row, Values
from controller.loop.events import cycle_events
from controller.loop.modes import MOST_BAD_CYCLES, REASONS, TRANSITIONS, Hazard, Mode, Source
from controller.loop.requests import Refused, grant
from controller.loop.setpoints import Setpoints
from controller.loop.state import SavedState, State

_SAFE = (Source.SAFE, Source.PAUSE)
_PLANS = (Source.NEW_PLAN, Source.OLD_PLAN)
_FOLLOWED, _OF = 2, 3  # parts of a plan: the rest barely affects the horizon, so those inputs are arbitrary


@dataclass(frozen=True)
class Automatic:
    """What `auto` needs. A loop without it, as in an experiment, offers `manual` and `off`."""

    planner: Planner
    pi: PIController


@dataclass(frozen=True, slots=True)
class Seen:
    before: State
    state: State
    inputs: Inputs
    levels: Values
    faults: dict[str, str]
    warnings: dict[str, str]
    query: Query | None  # to be solved, if there is one


@dataclass(frozen=True, slots=True)
class Decision:
    seen: Seen
    state: State
    references: Values
    solve_fault: str
    commands: Values

    @property
    def enable(self) -> bool:
        return self.state.source not in _SAFE


class Loop:
    def __init__(self, config: Config, guards: Guards, automatic: Automatic | None) -> None:
        self.config, self.automatic = config, automatic
        self.bounds, self.setpoints = Bounds(config), Setpoints(config)
        self._guards = guards
        names = list(config.sensors)
        self._controlled = [names.index(name) for name in config.controlled]
        self._outputs = [names.index(name) for name in automatic.planner.outputs] if automatic else []

    def start(self, saved: SavedState) -> State:
        unknown, safe = (math.nan,) * len(self.config.sensors), self.bounds.safe
        mode, reason = (Mode.TRIPPED, saved.trip) if saved.trip else (Mode.OFF, "starting")
        return State(saved, self._guards.start(), unknown, unknown, unknown, safe, safe, safe, mode=mode, reason=reason)

    def handover(self, state: State, clock: float | None, *, stopped: bool = False) -> Handover:
        """For the next run's guards. `stopped` means that the safe values have been written since."""
        return self._guards.handover(state.guards, self.bounds.safe if stopped else state.applied, clock)

    def grant(self, state: State, request: Request) -> State:
        """The state once a request is in force. Raises Refused."""
        if request == Request("mode", Mode.AUTO) and not self.automatic:
            raise Refused("there is no controller in this run, so auto is not available", mistake=False)
        return grant(self.config, self._guards, state, request)

    def observe(self, before: State, inputs: Inputs) -> Seen:
        state, sensors = before, self.config.sensors
        for request in inputs.requests:
            # A trip since the request was accepted may forbid it after all.
            with contextlib.suppress(Refused):
                state = self.grant(state, request)
        missed = 0 if state.tick is None else inputs.tick - state.tick - 1
        guards = self._guards.skip(state.guards, state.applied, missed)
        if state.tick is None and state.saved.handover:
            since = math.nan if inputs.since is None else inputs.since / self.config.rig.sample_time
            guards = self._guards.start(state.saved.handover, since)
        faults = readings.unusable(sensors, inputs)
        resting = state.source is Source.SAFE or (state.source is Source.OPERATOR and state.manual == self.bounds.safe)
        verdict = self._guards.observe(
            guards, self._without(faults, inputs), state.applied, doubtful=bool(state.write_fault), resting=resting
        )
        faults |= verdict.rejected
        levels, read_fault = self._without(faults, inputs), next(iter(faults.values()), "")
        interlock = readings.open_interlock(inputs)
        too_high = readings.too_high(sensors, inputs.readings, state.levels, state.rises)
        high = {name: state.high.get(name, 0) + 1 for name in too_high}
        # A missing reading does not show that the level has fallen.
        high |= {
            n: state.high[n] for n, v in zip(sensors, inputs.readings, strict=True) if n in state.high and math.isnan(v)
        }
        hazards = [
            Hazard(interlock),
            *(Hazard(why, high[name], sensors[name].trip_readings - 1) for name, why in too_high.items()),
            Hazard(verdict.trip),
            # At `trip` the pumps are safe already, so `trip_readings` alone says how long that may last.
            modes.bad_cycle(next((why for n, why in faults.items() if n not in too_high), ""), state.bad_cycles + 1),
        ]
        trip = modes.latch(state.saved.trip, hazards)
        suspects = [*verdict.rejected, *self._guards.standing(verdict.state)] if trip != state.saved.trip else []
        stuck = readings.stuck(sensors, state.saved.stuck, suspects, state.readings, inputs.readings)
        past = self.automatic.planner.past if self.automatic else 1
        best = [verdict.estimates.get(name, level) for name, level in zip(sensors, levels, strict=True)]
        window = state.window.push(state.applied, tuple(best[i] for i in self._outputs), missed, past)
        believed = tuple(old if math.isnan(new) else new for old, new in zip(state.levels, best, strict=True))
        pi = None if state.cold else state.pi
        if self.automatic:
            pi = self.automatic.pi.observe(pi, np.array(state.applied), np.array(best)[self._controlled])
        state = replace(
            state,
            pi=pi,
            saved=replace(state.saved, trip=trip, stuck=stuck) if trip else state.saved,
            readings=inputs.readings,
            guards=verdict.state,
            tick=inputs.tick,
            levels=believed,
            rises=tuple(new - old for old, new in zip(state.levels, believed, strict=True)),
            window=window,
            plan=state.plan if len(window.u) >= past else None,
            high=high,
            hazard=interlock or next(iter(too_high.values()), read_fault),
        )
        query = None if faults or high else self._query(state, inputs)
        return Seen(before, state, inputs, levels, faults, verdict.warnings, query)

    def decide(self, seen: Seen, answer: Proposal | str | None) -> Decision:
        """`answer` is the proposal for `seen.query`, or why there is none."""
        state, tick = seen.state, seen.inputs.tick
        if isinstance(answer, Proposal) and not np.isfinite(answer.u).all():
            answer = "the solver returned NaN"
        solve_fault = answer if isinstance(answer, str) else ""
        plan, plan_tick = (answer, tick) if isinstance(answer, Proposal) else (state.plan, state.plan_tick)
        # A plan is followed only by a pump that was following it.
        left = plan is not None and state.following and tick - plan_tick <= (len(plan.u) - 1) * _FOLLOWED // _OF
        situation = modes.situation(
            tripped=bool(state.saved.trip), high=bool(state.high), blind=bool(seen.faults),
            asked=seen.query is not None, solved=not solve_fault, plan_left=left,
        )  # fmt: skip
        mode, source = TRANSITIONS[state.saved.asked, situation]
        reason = state.saved.trip or REASONS[source]
        if mode in (Mode.FALLBACK, Mode.WARMUP) and source is not Source.PAUSE:
            waiting = "settling before the schedule" if tick < 0 else "the window is filling"
            reason += f": {state.hazard or solve_fault or waiting}"
        elif mode is Mode.AUTO and plan and plan.outside:
            reason += ", outside the recorded data"
        smooth = state.source is Source.NEW_PLAN or (left and tick - state.plan_tick <= MOST_BAD_CYCLES + 1)
        eased = state.eased + 1 if smooth else 0
        on_pi = len(EASING) if state.cold else state.on_pi + 1 if state.source is Source.PI else 0
        following = source in _PLANS or (source is Source.PAUSE and state.following)
        state = replace(
            state, mode=mode, reason=reason, source=source, following=following,
            plan=plan, plan_tick=plan_tick, eased=eased, on_pi=on_pi,
        )  # fmt: skip
        references = self.setpoints.now(seen.inputs.schedule_tick, state.saved.setpoints)
        wanted, owed = self._commands(state, seen.inputs)
        passed, held_back = self._guards.limit(state.guards, wanted)
        if held_back or state.held_back or owed != state.owed:
            reason += f"; held back: {held_back}" * bool(held_back)
            state = replace(state, held_back=held_back, reason=reason, owed=owed)
        return Decision(seen, state, references, solve_fault, self.bounds.without_trickle(passed))

    def confirm(self, decision: Decision, written: Values | str) -> tuple[State, Row, list[Event]]:
        """`written` is what the device holds, or why the write failed."""
        seen, state = decision.seen, decision.state
        fault, held = (written, (math.nan,) * len(state.applied)) if isinstance(written, str) else ("", written)
        levels = seen.levels
        if state.saved.trip and state.high:  # the reading that a trip acts on is recorded, believed or not
            pairs = zip(self.config.sensors.items(), seen.inputs.readings, levels, strict=True)
            levels = tuple(v if n in state.high and v <= s.range[1] else level for (n, s), v, level in pairs)
        guards = self._guards.learn(state.guards)
        plan = state.plan if state.plan_tick == state.tick else None
        row = Row(
            state.cycle, seen.inputs, levels, decision.references, state.saved.asked, state.mode, state.reason,
            decision.solve_fault, decision.commands, held, fault, guards,
            tuple(plan.u[0].tolist()) if plan and plan.recorded else (),
        )  # fmt: skip
        if fault and (trip := modes.latch(state.saved.trip, [modes.bad_cycle(fault, state.bad_cycles + 1)])):
            state = replace(state, saved=replace(state.saved, trip=trip))
        alarms, events = cycle_events(self.config, seen.before, state, row, seen.faults, seen.warnings)
        state = replace(
            state,
            cycle=state.cycle + 1,
            guards=guards,
            commands=state.commands if fault else decision.commands,
            applied=state.applied if fault else held,
            cold=state.cold and (bool(fault) or state.source is Source.HOLD),
            bad_cycles=state.bad_cycles + 1 if fault or seen.faults else 0,
            write_fault=fault,
            alarms=alarms,
        )
        return state, row, events

    def _without(self, faults: dict[str, str], inputs: Inputs) -> Values:
        if not faults:
            return inputs.readings
        return tuple(math.nan if n in faults else v for n, v in zip(self.config.sensors, inputs.readings, strict=True))

    def _query(self, state: State, inputs: Inputs) -> Query | None:
        """Manual mode asks too, to show what the controller would do."""
        if not self.automatic or state.saved.trip or state.saved.asked is Mode.OFF:
            return None
        planner, tick = self.automatic.planner, inputs.tick
        if len(state.window.u) < planner.past or tick < 0:
            return None
        u, y = state.window.arrays(planner.past)
        reference = self.setpoints.ahead(inputs.schedule_tick, state.saved.setpoints, planner.outputs, planner.horizon)
        memory = state.plan.memory if state.plan and tick - state.plan_tick <= planner.horizon else None
        return Query(u, y, reference, memory, state.source in _PLANS, np.array(state.guards.averages))

    def _commands(self, state: State, inputs: Inputs) -> tuple[Values, Values]:
        """What the cycle's source wants, within the actuators' own limits; and what is then owed in pulses."""
        wanted: Iterable[float]
        if state.source in _SAFE:
            return self.bounds.safe, state.owed
        if state.source is Source.OPERATOR:
            wanted, share = state.manual, math.inf
        elif state.source in _PLANS and state.plan:
            wanted, share = state.plan.u[inputs.tick - state.plan_tick], _easing(state.eased)
        elif state.source is Source.PI and self.automatic and state.pi:
            pi, tick = self.automatic.pi, inputs.schedule_tick
            reference = self.setpoints.ahead(tick, state.saved.setpoints, self.config.controlled, pi.horizon)
            wanted = pi.command(state.pi, None if state.cold else np.array(state.commands), reference)
            share = _easing(state.on_pi)
        else:
            return state.commands, state.owed
        pulsed, owed = self.bounds.pulse(wanted, state.owed)
        return self.bounds.limit(pulsed, state.commands, share), owed


def _easing(cycles: int) -> float:
    return EASING[cycles] if cycles < len(EASING) else math.inf
