"""What an operator may ask, and what it changes."""

import math
from dataclasses import replace

from controller.config.model import Config
from controller.guards import Guards
from controller.loop.cycle import Request
from controller.loop.modes import ASKABLE, Mode
from controller.loop.readings import still_stuck
from controller.loop.state import State


class Refused(Exception):
    """The request changes nothing. `mistake` tells a wrong request from one that the rig's state forbids."""

    def __init__(self, why: str, *, mistake: bool = True) -> None:
        super().__init__(why)
        self.mistake = mistake


def grant(config: Config, guards: Guards, state: State, request: Request) -> State:
    if request.kind == "set":
        return _set(config, state, request.name, request.value)
    if request.kind == "schedule":
        return _schedule(config, state, request.name)
    if request.kind == "mode":
        return _mode(state, request.name)
    return state if request.kind == "forget" else _reset(config, guards, state)


def _set(config: Config, state: State, name: str, value: float) -> State:
    if not math.isfinite(value):
        raise Refused(f"{name}: {value} is not a finite number")
    if name in config.controlled:
        if refusal := config.sensors[name].refuse_setpoint(value):
            raise Refused(f"{name}: {refusal}")
        return replace(state, saved=replace(state.saved, setpoints={**state.saved.setpoints, name: value}))
    if name not in config.actuators:
        what = "has no setpoint in the configuration" if name in config.sensors else "is not a channel"
        raise Refused(f"{name!r} {what}; choose from {', '.join([*config.controlled, *config.actuators])}")
    low, high = config.actuators[name].range
    if not low <= value <= high:
        raise Refused(f"{name}: {value:g} is outside range [{low:g}, {high:g}]; choose a value within it")
    if state.saved.trip:
        raise Refused(f"{name} stays safe while the rig is tripped; use `wdpc reset` first", mistake=False)
    if state.saved.asked is not Mode.MANUAL:
        raise Refused(f"{name} can be set in manual mode only; use `wdpc mode CONFIG manual` first")
    manual = tuple(value if key == name else old for key, old in zip(config.actuators, state.manual, strict=True))
    return replace(state, manual=manual)


def _schedule(config: Config, state: State, name: str) -> State:
    if name not in config.controlled:
        raise Refused(f"{name!r} has no setpoint in the configuration; choose from {', '.join(config.controlled)}")
    setpoints = {key: value for key, value in state.saved.setpoints.items() if key != name}
    return replace(state, saved=replace(state.saved, setpoints=setpoints))


def _mode(state: State, name: str) -> State:
    if name not in ASKABLE:
        raise Refused(f"{name!r} is not a mode to ask for; choose from {', '.join(ASKABLE)}")
    if name == state.saved.asked:
        return state
    # Manual mode begins where the pump stands.
    return replace(state, saved=replace(state.saved, asked=Mode(name)), manual=state.commands)


def _reset(config: Config, guards: Guards, state: State) -> State:
    if not state.saved.trip:
        return state
    cause = (
        state.hazard
        or state.write_fault
        or still_stuck(config.sensors, state.saved.stuck)
        or next(iter(guards.standing(state.guards).values()), "")
    )
    if cause:
        raise Refused(f"the trip stands, because {cause}", mistake=False)
    return replace(state, saved=replace(state.saved, trip=""), guards=guards.reset(state.guards), manual=state.commands)
