"""Rehearses a controller in closed loop on the model that was fitted to the data, and scores its error and travel."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from controller.arrays import Array
from controller.config.model import Config
from controller.controllers.planner import Planner
from controller.data.dataset import Dataset
from controller.lab.own_plant import OwnPlant
from controller.lab.rollout import Trace, rollout
from controller.loop.cycle import Row
from controller.loop.modes import Mode
from controller.study.tasks import vary

_COVERED = 0.15, 0.85  # the quantiles of the data's levels between which a tour moves
_STOPS = 0.0, 0.5, 1.0, 0.2  # the levels that it holds in turn, as shares of that range
_BELOW_LIMITS = 0.85  # a tour stays under this share of the height at which the pumps are stopped or held back
_LEAST_HEIGHT = 20  # times the noise: on a lower tour, a controller that does nothing would pass
# Each ramp and each hold lasts a time constant, but enough samples to show hunting, and few enough to be quick.
_SHORTEST_LEG, _LONGEST_LEG = 30, 120


@dataclass(frozen=True, eq=False)
class Task:
    """A run of `config`'s setpoints. The first `skip` of its cycles let the controller settle, and are not scored."""

    config: Config
    cycles: int
    skip: int

    @property
    def seconds(self) -> float:
        """How long the scored part lasts."""
        return max(self.cycles - self.skip, 1) * self.config.rig.sample_time


@dataclass(frozen=True, eq=False)
class Score:
    error: Array  # the root mean square, for each controlled sensor and in its unit
    travel: Array  # Σ|Δu|, for each actuator and in its unit
    relative_error: float  # over all those sensors, as a share of their range in the data
    relative_travel: float  # the mean move in a cycle, as a share of the actuators' range
    cycles: int  # that were run
    failure: str  # the trip or the spill that ended the run early

    def in_words(self, config: Config) -> str:
        """To follow the controller's name."""
        if self.failure:
            return f"is stopped ({self.failure})"
        errors = [
            f"{_rounded(error)} {config.sensors[name].unit}".rstrip() + f" in {name}"
            for name, error in zip(config.controlled, self.error, strict=True)
        ]
        travels = [
            f"{_rounded(travel)} {actuator.unit}".rstrip() + f" for {name}"
            for (name, actuator), travel in zip(config.actuators.items(), self.travel, strict=True)
        ]
        return f"has an RMS error of {' and '.join(errors)}, and a travel of {' and '.join(travels)}"


def _rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):g}"


def score(task: Task, data: Dataset, trace: Trace) -> Score:
    config, first = task.config, min(task.skip, len(trace.rows) - 1)
    errors, moves = trace.errors[first:], np.abs(np.diff(trace.u[first:], axis=0))
    error, travel = np.sqrt(np.mean(errors**2, axis=0)), moves.sum(axis=0)
    spans = np.array([data.plant.models[data.outputs.index(name)].sensor.span for name in config.controlled])
    ranges = np.array([np.ptp(actuator.range) for actuator in config.actuators.values()])
    relative_error = float(np.sqrt(np.mean((error / spans) ** 2)))
    failure = trace.state.saved.trip or "a tank ran over" * trace.spilled
    relative_travel = float(np.mean(travel / ranges)) / len(errors)
    return Score(error, travel, relative_error, relative_travel, len(trace.rows), failure)


def until_a_trip(row: Row) -> tuple[()] | None:
    """Steers a rollout."""
    return None if row.mode is Mode.TRIPPED else ()


def unmodelled(data: Dataset, outputs: Sequence[str]) -> list[str]:
    """Those that no tank model follows. Their control cannot be rehearsed."""
    return [name for name in outputs if not data.plant.models[data.outputs.index(name)].tank]


def response_time(config: Config, data: Dataset) -> float:
    """Samples in which the slowest controlled level covers two thirds of a step."""
    response = data.plant.response.of([data.outputs.index(name) for name in config.controlled])
    return float(np.max(response.time_constant + response.lag + response.delay))


def tour(config: Config, data: Dataset) -> Task:
    """Ramps and holds among the levels that both the data and the rig's limits allow."""
    # A pump with a `max_rate` must have the time to cross its range.
    slews = (np.ptp(pump.range) / pump.max_rate for pump in config.actuators.values() if pump.max_rate)
    slow = max(response_time(config, data), float(max(slews, default=0)) / config.rig.sample_time)
    leg = round(np.clip(slow, _SHORTEST_LEG, _LONGEST_LEG))
    times = np.arange(2 * len(_STOPS)) * leg * config.rig.sample_time
    setpoints = {}
    for name in config.controlled:
        low, high = _toured_range(config, data, name)
        # A rig that is too slow for these ramps gets lower ones: behind two tanks, a level moves with time squared.
        least = _LEAST_HEIGHT * data.plant.models[data.outputs.index(name)].noise
        height = min(max((high - low) * (leg / slow) ** 2, least), high - low)
        levels = (low + high) / 2 + height * (np.repeat(_STOPS, 2) - 0.5)
        setpoints[name] = {"setpoint": tuple(zip(times.tolist(), levels.tolist(), strict=True))}
    return Task(vary(config, sensors=setpoints, controller={"learn": False}), len(times) * leg, leg)


def _toured_range(config: Config, data: Dataset, name: str) -> tuple[float, float]:
    sensor, column = config.sensors[name], data.outputs.index(name)
    readings, seen = data.y[:, column], data.plant.models[column].sensor
    # Long rests, such as an empty tank's before the experiment, must not narrow the tour.
    low, high = np.quantile(np.unique(readings[np.isfinite(readings)]), _COVERED)
    tank = data.plant.models[column].tank
    ratings = [pump.sustained for pump in config.actuators.values() if pump.sustained is not None]
    held = tank.steady_level(ratings) if tank and len(ratings) == len(config.actuators) else None
    top = min(limit for limit in (sensor.trip, sensor.rim, sensor.range[1], seen.ceiling, held) if limit is not None)
    top = min(sensor.zero + _BELOW_LIMITS * (top - sensor.zero), math.inf if sensor.max is None else sensor.max)
    bottom = max(limit for limit in (sensor.min, sensor.dead_zone, seen.lowest) if limit is not None)
    high = min(high, top)
    return float(max(min(low, (bottom + high) / 2), bottom)), float(high)


def rehearse(task: Task, data: Dataset, planner: Planner | None = None, seconds: float = math.inf) -> Score:
    """From rest at the first setpoints, with the guards in force. The run is cut short after so many seconds."""
    config = replace(task.config, sensors={name: task.config.sensors[name] for name in data.outputs})
    first = [points[0][1] for sensor in config.sensors.values() if (points := sensor.setpoint)]
    steady = data.plant.steady_input(first, [data.outputs.index(name) for name in config.controlled])
    assert steady is not None
    start = np.clip(steady, *np.transpose([actuator.range for actuator in config.actuators.values()]))
    rig, end = _FittedRig(config, data, start.tolist()), time.monotonic() + seconds

    def steer(row: Row) -> tuple[()] | None:
        return until_a_trip(row) if time.monotonic() < end else None

    return score(task, data, rollout(config, data, task.cycles, steady=True, planner=planner, rig=rig, steer=steer))


class _FittedRig(OwnPlant):
    """Each sensor reads its own tank model, with the noise and the slow updates that it showed in the data.

    The noise is the same in every run. A sensor that no model follows stays at its usual value.
    """

    def __init__(self, config: Config, data: Dataset, start: Sequence[float]) -> None:
        self._models, self._usual = data.plant.models, np.nanmedian(data.y, axis=0).tolist()
        self._random, self._reads = np.random.default_rng(0), 0
        self._noise = [0.0] * len(self._models)
        self._shown = dict.fromkeys(data.outputs, math.nan)
        self._states = {i: model.tank.rest(start) for i, model in enumerate(self._models) if model.tank}
        super().__init__(config, lambda _: self._levels())
        self.commands = dict(zip(config.actuators, start, strict=True))
        self._step = self._pump

    def _levels(self) -> list[float]:
        return [self._states[i].sensed_level if i in self._states else usual for i, usual in enumerate(self._usual)]

    def _pump(self, u: float | Array) -> list[float]:
        for i, model in enumerate(self._models):
            if model.tank:
                self._states[i] = model.tank.step(self._states[i], np.ravel(u).tolist())
        return self._levels()

    def read(self) -> dict[str, float]:
        for i, (name, model) in enumerate(zip(self._shown, self._models, strict=True)):
            if self._reads % model.interval == 0:
                # Noise that is larger than its change from one reading to the next must persist between readings.
                kept = 1 - (model.sensor.jitter / model.noise) ** 2 if model.noise > model.sensor.jitter else 0.0
                fresh = model.noise * math.sqrt(1 - kept**2) * self._random.standard_normal()
                self._noise[i] = kept * self._noise[i] + fresh
                self._shown[name] = model.sensor.reading_at(self.true_level(name) + self._noise[i])
        self._reads += 1
        return dict(self._shown)
