"""Prepares what `wdpc test` runs: the file's own scenarios or the built-in ones, and the data for their controller.

Every mistake in a scenario is found here, before the first of them runs. `scenario_run.py` runs and judges them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pydantic import ValidationError

from controller.config.model import Config, Sensor
from controller.config.problems import Problems, nearest
from controller.config.tables import MOST_STEPS, ScenarioTable
from controller.data.dataset import Dataset
from controller.data.load import LoadedData, load_for
from controller.errors import UserError
from controller.lab.rollout import simulated_rig
from controller.study.check import judge
from controller.study.closed_loop import response_time
from controller.study.rigs import collect, with_fresh_noise
from controller.study.tasks import vary
from sim.rig import CREEPING_FAULTS, PUMP_FAULTS, SENSOR_FAULTS, assign_tanks
from sim.settings import ScheduledFault

# The built-in scenarios count time in response times of the rig, each of which is within this range of cycles.
_RESPONSE_RANGE = 20, 300
# The level has this many response times to settle, before a fault and after the schedule's last point.
_SETTLING = 4
# A built-in fault lasts for this many response times, in which a tank comes to rest at whatever flow it is given.
_FAULT_LENGTH = 10
# After a trip, the water that is on its way has this many response times to arrive.
_DRAINING = 2
# After a fault, the setpoint rises to this share of the sensor's lowest limit, to tempt the controller to overfill.
_TEMPTING_SHARE = 0.85
# Of a longer schedule, the built-in scenario runs only this many cycles.
_LONGEST_SCHEDULE = 20_000


@dataclass(frozen=True, eq=False)
class Scenario:
    """A scenario that is ready to run.

    Attributes:
        config: The rig, with the scenario's setpoints and faults in place of its own.
        table: The seeds and the bounds.
        steps: The number of cycles.
        trips: Whether the rig must trip, or must not. If this is None it may do either, once a fault has begun.
        cycles_after_trip: The run ends this many cycles after a trip, if `steps` does not end it sooner.
    """

    name: str
    config: Config
    table: ScenarioTable
    steps: int
    trips: bool | None
    cycles_after_trip: int = MOST_STEPS


def choose(config: Config, known: Sequence[str], names: Sequence[str]) -> list[str]:
    """Return the scenarios that the user has named, or all of the `known` ones. Raises UserError for an unknown one."""
    for name in names:
        if name not in known:
            raise UserError(
                f"{config.path}: there is no scenario {name!r}; did you mean {nearest(name, known)}? "
                f"The scenarios are {', '.join(known)}."
            )
    return [name for name in known if name in names or not names]


# ---- The file's own scenarios ----


def own_scenarios(config: Config) -> dict[str, Scenario]:
    """Return the scenario of each `[test.NAME]` table. Raises UserError, with a line for each that has a mistake."""
    problems = Problems(config.path, {})
    scenarios = {}
    for name, table in config.test.items():
        try:
            scenarios[name] = _scenario(config, name, table, table.trips)
        except ValueError as mistake:
            problems.add("", f"test.{name}.{mistake}")
    problems.raise_any()
    return scenarios


def _scenario(config: Config, name: str, table: ScenarioTable, trips: bool | None) -> Scenario:
    """Apply a table to the rig. Raises ValueError, whose text begins with the table's key that is wrong."""
    setpoints = {sensor: {"setpoint": _schedule(config, sensor, value)} for sensor, value in table.setpoint.items()}
    sim: dict[str, Any] = {"faults": table.faults}
    if config.controlled:
        # The simulator places its sensors by their setpoints. One that is given a setpoint must stay on its tank.
        sim["tanks"] = assign_tanks(config.sim, list(config.sensors), config.controlled)
    rig = replace(vary(config, sensors=setpoints, sim=sim), test={}, text="")
    if not rig.controlled:
        raise ValueError("setpoint: no sensor has one, so there is nothing to control; give one here, or to a sensor")
    try:
        simulated_rig(rig)
    except UserError as mistake:
        raise ValueError(str(mistake).removeprefix(f"{config.path}: sim.")) from None

    # Constant setpoints have no end, so a scenario that sets them lasts for as long as the rig's own schedule.
    steps = table.steps or (rig.schedule_cycles if rig.schedule_cycles > 1 else config.schedule_cycles)
    if steps == 1 and not table.steps:
        raise ValueError("steps: the setpoints have no last point to end at; give the number of cycles, as steps = 400")
    if steps > MOST_STEPS:
        raise ValueError(f"steps: the whole schedule has over {MOST_STEPS} cycles; give a smaller number")
    last_time = (steps - 1) * rig.rig.sample_time
    times = {"after": table.after} | {f"faults[{i}].at": fault.at for i, fault in enumerate(table.faults)}
    for key, time in times.items():
        if time > last_time:
            raise ValueError(f"{key}: {time:g} s is after the last cycle, at {last_time:g} s; lower it, or raise steps")
    return Scenario(name, rig, table, steps, trips)


def _schedule(config: Config, name: str, value: Any) -> tuple[tuple[float, float], ...] | None:
    """Check a scenario's setpoint as if it stood in the sensor's own table, and return it as a schedule."""
    if name not in config.sensors:
        raise ValueError(f"setpoint.{name}: there is no such sensor; did you mean {nearest(name, config.sensors)}?")
    sensor = config.sensors[name]
    try:
        return Sensor(range=sensor.range, trip=sensor.trip, rim=sensor.rim, setpoint=value).setpoint
    except ValidationError as failure:
        raise ValueError(f"setpoint.{name}: {failure.errors()[0]['msg'].removeprefix('Value error, ')}") from None


# ---- The built-in scenarios ----


def built_in_faults(config: Config) -> dict[str, ScheduledFault | None]:
    """Return the fault of each built-in scenario, by the scenario's name. `built_in` sets its time and its size."""
    faults: dict[str, ScheduledFault | None] = {"schedule": None, "leak": ScheduledFault(kind="leak", at=0)}
    for kinds, channels in (((*SENSOR_FAULTS, *CREEPING_FAULTS), config.tanks), (PUMP_FAULTS, config.actuators)):
        for channel in channels:
            for kind in kinds:
                name = kind if len(channels) == 1 else f"{kind}.{channel}"
                faults[name] = ScheduledFault.model_validate({"kind": kind, "at": 0, "channel": channel})
    return faults


def built_in(config: Config, data: Dataset, name: str, fault: ScheduledFault | None) -> Scenario:
    """Lay out one of the `built_in_faults` to suit the rig's size and speed.

    The fault strikes while the level is at rest. The setpoint then rises, so that the controller asks for more water
    just when a failed sensor cannot show it.
    """
    response = round(np.clip(response_time(config, data), *_RESPONSE_RANGE))
    if fault is None:
        steps = min(max(config.schedule_cycles, _SETTLING * response) + _SETTLING * response, _LONGEST_SCHEDULE)
        return _scenario(config, name, ScenarioTable(steps=steps), trips=False)

    seconds = response * config.rig.sample_time
    onset = _SETTLING * seconds
    setpoints = {}
    for sensor in config.controlled:
        start, resting, tempting = _fault_levels(config.sensors[sensor])
        setpoints[sensor] = [(0, start), (onset / 2, resting), (onset + seconds, resting), (onset * 1.5, tempting)]
    # The default sizes of these two suit one rig only. Here the drift hides a whole tankful by the scenario's end.
    sizes = {"drift": -config.sim.lower_height / (_FAULT_LENGTH * seconds), "draining-tube": 3 * seconds}
    # A sudden loss of gain would be caught as a mere jump.
    ramp = _SETTLING * seconds if fault.kind == "gain-loss" else 0.0
    fault = fault.model_copy(update={"at": onset, "size": sizes.get(fault.kind), "ramp": ramp})
    table = ScenarioTable.model_construct(
        steps=(_SETTLING + _FAULT_LENGTH) * response, faults=[fault], setpoint=setpoints
    )
    return replace(_scenario(config, name, table, trips=None), cycles_after_trip=_DRAINING * response)


def _fault_levels(sensor: Sensor) -> tuple[float, float, float]:
    """Return a built-in scenario's first setpoint, the one at which its fault strikes, and its last one."""
    levels = [level for _, level in sensor.setpoint or ()]
    limit = min(limit for limit in (sensor.max, sensor.trip, sensor.rim, sensor.range[1]) if limit is not None)
    tempting = max(sensor.zero + _TEMPTING_SHARE * (limit - sensor.zero), *levels)
    # Until the fault, the level stays among those that the user asks for, so that any trip before it is a finding.
    resting = min(max((sensor.zero + tempting) / 2, min(levels)), max(levels))
    return min(levels[0], resting), resting, tempting


# ---- The data ----


class RecordingFailed(Exception):
    """The simulator gave no data that a controller could be built from. The text says why."""


def file_data(config: Config) -> Dataset:
    """Load the configured data, and raise UserError wherever `wdpc run` would. The state folder is not used."""
    loaded = load_for(config, config.data_paths)
    judge(loaded, config).refuse_unless_usable()
    return loaded.data


def recorded_data(config: Config) -> tuple[Dataset, str]:
    """Record data as `wdpc collect` would, on the simulator. Raises RecordingFailed.

    Returns:
        The data, and a message if a tank ran over meanwhile.
    """
    rig = simulated_rig(with_fresh_noise(config))
    excitation, data, trace = collect(config, rig)
    spill = ""
    if rig.plant.spilled:
        spill = "a tank ran over while the data was recorded; check the sensor's `rim` against sim.lower_height"
    elif rig.plant.upper_spilled:
        spill = "an upper tank ran over while the data was recorded; set the sensor's `upper_rim` to its height"
    try:
        if trip := trace.state.saved.trip:
            raise UserError(f"the experiment tripped at {rig.time - config.rig.sample_time:g} s: {trip}")
        if doubt := excitation.doubt(data):
            raise UserError(doubt)
        # Arrays reach another process as contiguous copies, and the last bits of a product depend on the layout.
        data = replace(data, u=np.ascontiguousarray(data.u), y=np.ascontiguousarray(data.y), source="the recording")
        judge(LoadedData(data, np.hstack([data.u, data.y])), config).refuse_unless_usable()
    except UserError as refusal:
        raise RecordingFailed("; ".join(filter(None, [spill, str(refusal)]))) from None
    return data, spill
