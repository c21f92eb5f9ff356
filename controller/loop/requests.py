"""Judges the operator's requests, and applies those that are allowed to the loop's state."""

import math
from dataclasses import replace

from controller.config.model import Config
from controller.faults import code_of, reworded
from controller.guards import Guards
from controller.guards.readings import still_stuck
from controller.loop.cycle import Request
from controller.loop.modes import ASKABLE, Mode
from controller.loop.state import LoopState


class Refused(Exception):
    """A request is refused, and has changed nothing.

    `mistake` is true if the request itself is wrong, and false if only the rig's present state forbids it.
    `code` is that of the fault which forbids it, if there is one.
    """

    def __init__(self, why: str, *, mistake: bool = True) -> None:
        super().__init__(why)
        self.mistake = mistake
        self.code = code_of(why)


def grant(config: Config, guards: Guards, state: LoopState, request: Request) -> LoopState:
    """Return the state with the request in force. Raises Refused."""
    match request.kind:
        case "set":
            return _set(config, state, request.name, request.value)
        case "schedule":
            return _return_to_schedule(config, state, request.name)
        case "mode":
            return _ask_for_mode(state, request.name)
        case "reset":
            return _reset(config, guards, state)
        case "forget":  # The learner acts on this request, and keeps nothing in the loop's state.
            return state


def _set(config: Config, state: LoopState, name: str, value: float) -> LoopState:
    if not math.isfinite(value):
        raise Refused(f"{name}: {value} is not a finite number")
    if name in config.controlled:
        if refusal := config.sensors[name].refuse_setpoint(value):
            raise Refused(f"{name}: {refusal}")
        return state._replace(saved=replace(state.saved, setpoints={**state.saved.setpoints, name: value}))
    if name in config.actuators:
        return _set_actuator(config, state, name, value)
    problem = "has no setpoint in the configuration" if name in config.sensors else "is not a channel"
    raise Refused(f"{name!r} {problem}; choose from {', '.join([*config.controlled, *config.actuators])}")


def _set_actuator(config: Config, state: LoopState, name: str, value: float) -> LoopState:
    low, high = config.actuators[name].range
    if not low <= value <= high:
        raise Refused(f"{name}: {value:g} is outside range [{low:g}, {high:g}]; choose a value within it")
    if state.saved.trip:
        raise Refused(f"{name} stays safe while the rig is tripped; use `wdpc reset` first", mistake=False)
    if state.saved.asked is not Mode.MANUAL:
        raise Refused(f"{name} can be set in manual mode only; use `wdpc mode CONFIG manual` first")
    manual = dict(zip(config.actuators, state.manual, strict=True)) | {name: value}
    return state._replace(manual=tuple(manual.values()))


def _return_to_schedule(config: Config, state: LoopState, name: str) -> LoopState:
    if name not in config.controlled:
        raise Refused(f"{name!r} has no setpoint in the configuration; choose from {', '.join(config.controlled)}")
    setpoints = {other: value for other, value in state.saved.setpoints.items() if other != name}
    return state._replace(saved=replace(state.saved, setpoints=setpoints))


def _ask_for_mode(state: LoopState, name: str) -> LoopState:
    if name not in ASKABLE:
        raise Refused(f"{name!r} is not a mode to ask for; choose from {', '.join(ASKABLE)}")
    if name == state.saved.asked:
        return state
    # Manual mode begins with the commands that the pumps have now, so that they do not jump.
    return state._replace(saved=replace(state.saved, asked=Mode(name)), manual=state.commands)


def _reset(config: Config, guards: Guards, state: LoopState) -> LoopState:
    """Clear the trip, unless something is still wrong."""
    if not state.saved.trip:
        return state
    cause = (
        state.reading_fault
        or state.write_fault
        or still_stuck(config.sensors, state.saved.stuck)
        or next(iter(guards.standing(state.guards).values()), "")
    )
    if cause:
        raise Refused(reworded(cause, f"the trip stands, because {cause}"), mistake=False)
    # The operator's manual values are dropped, so that a reset in manual mode does not restart the pumps.
    return state._replace(saved=replace(state.saved, trip=""), guards=guards.reset(state.guards), manual=state.commands)
