"""Whether a controller will do well on this data: its rehearsal on the fitted model, beside the `pid` preset's."""

import math
from dataclasses import dataclass, replace

import numpy as np

from controller.config.channels import Actuator, Sensor
from controller.config.model import Config
from controller.config.tables import ControlTable
from controller.controllers.build import build_planner, open_planner
from controller.data.dataset import Dataset
from controller.errors import UserError
from controller.study.check_findings import Finding, Status
from controller.study.closed_loop import Score, Task, rehearse, tour, unmodelled
from controller.study.tasks import paper_rig, vary

# A controller is clearly worse than the PID if it has so many times the error, or else more error and so many times
# the travel. Figures below the floors do no harm, however they compare. On what `wdpc collect` records, the default
# preset usually has under half the PID's error, and on the worst of 300 drawn rigs it had 1.6 times as much.
_MORE_ERROR, _ERROR_FLOOR = 3.0, 0.02
_MORE_TRAVEL, _TRAVEL_FLOOR = 4.0, 0.2
_ASTRAY = 0.25  # of the level's range in the data: a PID with more error than this is no measure of anything
_PATIENCE = 15.0  # seconds for a controller that is only reported on; a plug-in may take its whole deadline each cycle
_BETTER_DATA = 'Record better data with `wdpc collect`, or use preset = "pid" in [controller].'


@dataclass(frozen=True, eq=False)
class Comparison:
    task: Task
    own: Score
    pid: Score


def _clearly_worse(own: Score, pid: Score) -> bool:
    if own.failure:
        return True
    loose = own.relative_error > max(_MORE_ERROR * pid.relative_error, _ERROR_FLOOR)
    restless = own.relative_travel > max(_MORE_TRAVEL * pid.relative_travel, _TRAVEL_FLOOR)
    return loose or (restless and own.relative_error > pid.relative_error)


def compare_with_pid(config: Config | None, data: Dataset) -> tuple[Comparison | None, list[Finding]]:
    """The comparison is None if nothing could be rehearsed, and a finding then says why."""
    if config is None:
        if unmodelled(data, data.outputs) or len(data.outputs) > len(data.inputs):
            return None, [_not_rehearsed(data, data.outputs)]
        config = _stand_in_config(data)
    try:
        with open_planner(config, data, lambda *_, **__: None) as planner:
            assert planner
            findings = [Finding("settings", "warning", f"{notice}.") for notice in planner.notices]
            if unmodelled(data, config.controlled):
                return None, [*findings, _not_rehearsed(data, config.controlled)]
            task = tour(config, data)
            own = rehearse(task, data, planner, math.inf if config.controller.name == "rig" else _PATIENCE)
    except UserError as error:  # a run builds the controller too, and is refused with the same words
        return None, [Finding("settings", "problem", str(error))]
    if not own.failure:  # the PID's run must be as long as one that was cut short
        task = replace(task, cycles=own.cycles)
    pid = own if config.controller.name == "pid" else _with_defaults("pid", task, data)
    comparison = Comparison(task, own, pid)
    status, remedy = _conclusion(comparison, data)
    return comparison, [*findings, Finding("rehearsal", status, _in_words(comparison), remedy)]


def _not_rehearsed(data: Dataset, outputs: tuple[str, ...]) -> Finding:
    if names := unmodelled(data, outputs):
        cause = f"no tank model follows {' or '.join(names)}"
        remedy = "Watch the first run, or record new data with `wdpc collect`."
    else:
        cause, remedy = "there are more outputs than inputs", "Name only the outputs that will have a setpoint."
    return Finding("rehearsal", "warning", f"Control was not rehearsed, because {cause}.", remedy)


def _with_defaults(preset: str, task: Task, data: Dataset) -> Score:
    table = ControlTable.model_validate({"preset": preset, "deadline": task.config.controller.deadline})
    return rehearse(task, data, build_planner(replace(task.config, controller=table), data))


def _conclusion(comparison: Comparison, data: Dataset) -> tuple[Status, str]:
    """Only the default preset can make data a problem. Any other controller, or setting, is the user's own choice."""
    own, pid, config = comparison.own, comparison.pid, comparison.task.config
    if pid.failure or pid.relative_error > _ASTRAY:
        return "warning", "The PID fails, so the model may be untrue. Record new data with `wdpc collect`."
    if not _clearly_worse(own, pid):
        return "ok", ""
    if config.controller.name != "rig":
        return "warning", "That is clearly worse than the PID."
    if _clearly_worse(_with_defaults("rig", comparison.task, data), pid):
        return "problem", f"That is clearly worse than the PID. {_BETTER_DATA}"
    remedy = f"Take your settings out of [{config.controller_table}], or let `wdpc tune` choose them."
    return "warning", f"That is clearly worse than the PID, and the defaults are not. {remedy}"


def _in_words(comparison: Comparison) -> str:
    config, name = comparison.task.config, comparison.task.config.controller.name
    title = name if config.controller.plugin else f"the {name} preset"
    sensor = config.sensors[config.controlled[0]]
    levels = [level for _, level in sensor.setpoint or ()]
    route = f"{comparison.task.seconds:g} s between {min(levels):.4g} and {max(levels):.4g} {sensor.unit}".rstrip()
    text = f"On the fitted model, in a tour of {route}, {title} {comparison.own.in_words(config)}."
    return text if name == "pid" else f"{text} The pid preset {comparison.pid.in_words(config)}."


def _stand_in_config(data: Dataset) -> Config:
    """For data that comes without one: every output is controlled, and the limits follow from the data's ranges.

    An actuator runs from where the water stops to the most that the data shows. A tank is twice as high as its data.
    """
    tanks = [model.tank for model in data.plant.models if model.tank]
    actuators, sensors = {}, {}
    for i, (name, u) in enumerate(zip(data.inputs, data.u.T, strict=True)):
        strongest = max(tanks, key=lambda tank: abs(tank.gains[i]))
        low, high = np.nanquantile(np.append(u, strongest.dead_bands[i]), (0, 1)).tolist()
        actuators[name] = Actuator(range=(low, high), safe=high if strongest.gains[i] < 0 else low)
    for name, y, tank in zip(data.outputs, data.y.T, tanks, strict=True):
        low, high = np.nanquantile(np.append(y, tank.bottom), (0, 1)).tolist()
        sensors[name] = Sensor(range=(low - (high - low) / 10, 2 * high - low), setpoint=((0.0, high),))
    return replace(vary(paper_rig(), rig={"sample_time": data.sample_time}), sensors=sensors, actuators=actuators)
