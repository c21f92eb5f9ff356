"""Rehearses a controller in closed loop on the model that was fitted to the data, and scores its error and travel.

`wdpc check` and `wdpc tune` both judge by this. The setpoints make a tour of ramps and holds among the data's levels,
and the run goes through the daemon's own step, with the guards in force.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from controller.arrays import Array
from controller.config.model import Config
from controller.controllers.planner import Planner
from controller.data.dataset import Dataset
from controller.lab.rollout import OwnPlant, Trace, rollout
from controller.loop.cycle import CycleRecord
from controller.loop.modes import Mode
from controller.report import scores
from controller.report.render import format_number
from controller.study.tasks import vary

# A tour moves between these two quantiles of the levels in the data.
_TOUR_QUANTILES = 0.15, 0.85
# It holds these levels in turn, as fractions of that range, and ramps from each to the next.
_TOUR_LEVELS = 0.0, 0.5, 1.0, 0.2
# It stays below this fraction of the height at which the guards would stop the pumps or hold them back.
_MAX_FRACTION_OF_LIMIT = 0.85
# It is at least this many times as high as the noise. On a lower tour, a controller that does nothing would pass.
_MIN_HEIGHT_IN_NOISE = 20
# Each ramp and each hold lasts a time constant, within this range of samples: enough to show hunting, and still quick.
_LEG_RANGE = 30, 120


@dataclass(frozen=True, eq=False)
class Tour:
    """A run of the setpoints in `config`. Its first `settling_cycles` let the controller settle, and are not scored."""

    config: Config
    cycles: int
    settling_cycles: int

    @property
    def seconds(self) -> float:
        """How long the scored part lasts."""
        return max(self.cycles - self.settling_cycles, 1) * self.config.rig.sample_time


@dataclass(frozen=True, eq=False)
class TourScore:
    """How a controller did on a tour."""

    error: Array  # The RMS error of each controlled sensor, in its own unit.
    travel: Array  # The sum of each actuator's moves, in its own unit.
    relative_error: float  # The RMS error of all those sensors, as a fraction of their ranges in the data.
    relative_travel: float  # The mean move in one cycle, as a fraction of the actuators' ranges.
    cycles: int  # How many cycles were run.
    failure: str  # The trip or the spill that ended the run. It is empty if there was none.
    solve_faults: tuple[str, ...] = ()  # For each cycle in which the controller gave no plan, the reason.

    def describe(self, config: Config) -> str:
        """Return the rest of a sentence that begins with the controller's name."""
        if self.failure:
            return f"is stopped ({self.failure})"
        errors = [
            f"{format_number(error, config.sensors[name].unit)} in {name}"
            for name, error in zip(config.controlled, self.error, strict=True)
        ]
        travels = [
            f"{format_number(travel, actuator.unit)} for {name}"
            for (name, actuator), travel in zip(config.actuators.items(), self.travel, strict=True)
        ]
        return f"has an RMS error of {' and '.join(errors)}, and a travel of {' and '.join(travels)}"


def score_tour(tour: Tour, data: Dataset, trace: Trace) -> TourScore:
    """Score a run of the tour, which may have ended early."""
    config, cycles = tour.config, len(trace.rows)
    first = min(tour.settling_cycles, cycles - 1)
    error, travel = scores.rms_error(trace.errors[first:]), scores.travel(trace.u[first:])
    level_spans = np.array([data.plant.models[data.outputs.index(name)].sensor.span for name in config.controlled])
    pump_spans = np.array([np.ptp(actuator.range) for actuator in config.actuators.values()])
    return TourScore(
        error,
        travel,
        relative_error=float(np.sqrt(np.mean((error / level_spans) ** 2))),
        relative_travel=float(np.mean(travel / pump_spans)) / (cycles - first),
        cycles=cycles,
        failure=trace.state.saved.trip or ("a tank ran over" if trace.spilled else ""),
        solve_faults=tuple(row.solve_fault for row in trace.rows if row.solve_fault),
    )


def stop_at_a_trip(row: CycleRecord) -> tuple[()] | None:
    """Serve as the `steer` of a rollout that makes no requests, and ends when the rig trips."""
    return None if row.mode is Mode.TRIPPED else ()


def unmodelled_outputs(data: Dataset, outputs: Sequence[str]) -> list[str]:
    """Return those of the outputs that no tank model follows. Their control cannot be rehearsed."""
    return [name for name in outputs if not data.plant.models[data.outputs.index(name)].tank]


def response_time(config: Config, data: Dataset) -> float:
    """Return the number of samples in which the slowest controlled level covers two thirds of a step."""
    response = data.plant.response.of([data.outputs.index(name) for name in config.controlled])
    return float(np.max(response.time_constant + response.lag + response.delay))


def design_tour(config: Config, data: Dataset) -> Tour:
    """Lay out ramps and holds among the levels that both the data and the rig's limits allow."""
    period = config.rig.sample_time
    # A pump with a `max_rate` must also have the time to cross its range.
    crossing_times = [np.ptp(pump.range) / pump.max_rate for pump in config.actuators.values() if pump.max_rate]
    needed_samples = max(response_time(config, data), float(max(crossing_times, default=0)) / period)
    leg = round(np.clip(needed_samples, *_LEG_RANGE))
    times = np.arange(2 * len(_TOUR_LEVELS)) * leg * period
    sensors = {}
    for name in config.controlled:
        low, high = _level_range(config, data, name)
        # A rig that is too slow for these ramps gets lower ones. Behind two tanks, a level moves with time squared.
        reachable_height = (high - low) * (leg / needed_samples) ** 2
        least_height = _MIN_HEIGHT_IN_NOISE * data.plant.models[data.outputs.index(name)].noise
        height = min(max(reachable_height, least_height), high - low)
        levels = (low + high) / 2 + height * (np.repeat(_TOUR_LEVELS, 2) - 0.5)
        sensors[name] = {"setpoint": tuple(zip(times.tolist(), levels.tolist(), strict=True))}
    toured = vary(config.undisturbed(), sensors=sensors, controller={"learn": False})
    return Tour(toured, len(times) * leg, settling_cycles=leg)


def _level_range(config: Config, data: Dataset, name: str) -> tuple[float, float]:
    """Return the lowest and the highest level that a tour may ask of this sensor."""
    sensor, column = config.sensors[name], data.outputs.index(name)
    readings, model = data.y[:, column], data.plant.models[column]
    # Repeated readings count once, so that a long rest, such as an empty tank's, does not narrow the tour.
    low, high = np.quantile(np.unique(readings[np.isfinite(readings)]), _TOUR_QUANTILES)

    ceilings = [sensor.trip, sensor.rim, sensor.range[1], model.sensor.ceiling]
    ratings = [pump.sustained for pump in config.actuators.values() if pump.sustained is not None]
    if model.tank and len(ratings) == len(config.actuators):
        ceilings.append(model.tank.steady_level(ratings))
    ceiling = min(limit for limit in ceilings if limit is not None)
    high = min(high, sensor.zero + _MAX_FRACTION_OF_LIMIT * (ceiling - sensor.zero))
    if sensor.max is not None:
        high = min(high, sensor.max)

    floor = max(limit for limit in (sensor.min, sensor.dead_zone, model.sensor.lowest) if limit is not None)
    # The tour spans at least the upper half of the room between the floor and its top.
    low = max(min(low, (floor + high) / 2), floor)
    return float(low), float(high)


def rehearse(tour: Tour, data: Dataset, planner: Planner | None = None, time_limit: float = math.inf) -> TourScore:
    """Run the tour on the fitted model, from rest at its first setpoints.

    Args:
        tour: The setpoints, with the configuration whose guards and limits apply.
        data: The recording. Each controlled sensor must have a tank model.
        planner: The controller. By default it is built from the configuration.
        time_limit: The run is cut short after this many seconds of computing.
    """
    config = replace(tour.config, sensors={name: tour.config.sensors[name] for name in data.outputs})
    first_setpoints = [sensor.setpoint[0][1] for sensor in config.sensors.values() if sensor.setpoint]
    steady = data.plant.steady_input(first_setpoints, [data.outputs.index(name) for name in config.controlled])
    assert steady is not None
    start = np.clip(steady, *np.transpose([actuator.range for actuator in config.actuators.values()]))
    rig = _FittedRig(config, data, start.tolist())
    deadline = time.monotonic() + time_limit

    def steer(row: CycleRecord) -> tuple[()] | None:
        return stop_at_a_trip(row) if time.monotonic() < deadline else None

    trace = rollout(config, data, tour.cycles, steady=True, planner=planner, rig=rig, steer=steer)
    return score_tour(tour, data, trace)


class _FittedRig(OwnPlant):
    """A simulated rig in which each sensor reads its own tank model, with the noise and update rate of the data.

    The noise is the same in every run. A sensor that no model follows stays at its median reading.
    """

    def __init__(self, config: Config, data: Dataset, start: Sequence[float]) -> None:
        self._models = data.plant.models
        self._medians = np.nanmedian(data.y, axis=0).tolist()
        self._states = {i: model.tank.steady_state(start) for i, model in enumerate(self._models) if model.tank}
        self._random = np.random.default_rng(0)
        self._noise = [0.0] * len(self._models)
        self._reads = 0
        self._last_readings = dict.fromkeys(data.outputs, math.nan)
        # The base class takes a first step with the pumps stopped, which must not disturb the rig's rest.
        super().__init__(config, lambda _: self._levels())
        self.commands = dict(zip(config.actuators, start, strict=True))
        self._step = self._step_models

    def _levels(self) -> list[float]:
        return [self._states[i].sensed_level if i in self._states else level for i, level in enumerate(self._medians)]

    def _step_models(self, u: float | Array) -> list[float]:
        for i, model in enumerate(self._models):
            if model.tank:
                self._states[i] = model.tank.step(self._states[i], np.ravel(u).tolist())
        return self._levels()

    def read(self) -> dict[str, float]:
        for i, (name, model) in enumerate(zip(self._last_readings, self._models, strict=True)):
            if self._reads % model.interval == 0:
                # Noise that is larger than its change from one reading to the next is correlated between readings.
                correlation = 1 - (model.sensor.jitter / model.noise) ** 2 if model.noise > model.sensor.jitter else 0.0
                fresh = model.noise * math.sqrt(1 - correlation**2) * self._random.standard_normal()
                self._noise[i] = correlation * self._noise[i] + fresh
                self._last_readings[name] = model.sensor.reading_at(self.true_level(name) + self._noise[i])
        self._reads += 1
        return dict(self._last_readings)
