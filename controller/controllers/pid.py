"""The `pid` preset, a baseline for the predictive controllers: a PID controller that sees the setpoint ahead of time.

Each gain that the user does not set is tuned. `tune_gains` simulates many candidates at once on the fitted tank models,
and draws each new round near the best of the last (a cross-entropy search). All times here are in samples.
"""

import math
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from controller.arrays import Array, clip
from controller.config.model import Config
from controller.controllers import presets
from controller.controllers.planner import Proposal, Query, Unweighted
from controller.data.dataset import Dataset
from controller.dpc import DataError

# These keys of `[controller]` set the three gains by hand.
_GAIN_KEYS = ("kp", "ki", "kd")
# The derivative's low-pass filter is this many times faster than the derivative time.
_DERIVATIVE_FILTER_RATIO = 8
# The warm-up lasts this many samples beyond the dead time, so that the fallback begins a fill as for other presets.
_WARM_UP_SAMPLES = 8
# The rig counts as at rest if no actuator has moved by more than this fraction of its range during the warm-up.
_AT_REST_FRACTION = 0.05
# A command counts as held back if what was written differs by this fraction of the range, which exceeds any rounding.
_HELD_BACK_FRACTION = 0.01

# In each round of the search this many candidates are simulated, and the best few go on to the next.
_CANDIDATES, _SURVIVORS = 120, 12

# The preset is tuned on ramps and holds with these corners. Times are in time constants of the rig, and levels are
# fractions of the range that the data covers.
_CORNER_TIMES = (0, 0.3, 1.3, 3, 4, 6, 8, 9.5, 12)
_CORNER_LEVELS = (0.1, 0.1, 0.5, 0.5, 0.9, 0.9, 0.3, 0.3, 0.3)
# Each candidate also runs with this many times its gain, and the worse run counts. No winner is then near instability.
_GAIN_MARGIN = 1.5
# A squared move costs this much beside a squared error, both as fractions of their range. It keeps the pump calm.
_MOVE_WEIGHT = 1e-4


@dataclass(frozen=True)
class PidGains:
    """The controller's parameters. During a search each is an array, with an entry for every candidate."""

    gain: Any  # The loop gain K, which has no unit because the error is first divided by the rig's steady gain.
    integral_time: Any
    derivative_time: Any
    preview: Any  # How far ahead the setpoint is read.


class _Terms(NamedTuple):
    """The same parameters as a step uses them: u = proportional·e + integral·Σe + derivative·Δe, with Δe filtered."""

    proportional: Any
    integral: Any
    derivative: Any
    smoothing: Any  # The share of the way to the newest Δe by which the filter moves in a sample.
    preview: Any


class PidMemory(NamedTuple):
    """What the controller carries from one cycle to the next. Each field is in the actuators' units."""

    integral: Array
    slope: Array | float  # The filtered change per sample of the error.
    error: Array
    command: Array  # The last command as it was proposed, before any guard held it back.


class PidPlanner(Unweighted):
    """A PID controller with preview and anti-windup.

        u = K·(e + ∫e/Ti + Td·ė),    e = G⁻¹·(r(k + preview) − y(k))

    G is the rig's steady gain, whose inverse also decouples several channels. The integral stops while an actuator is
    at its limit or a guard holds it back. If the user sets any gain, it is the textbook's controller: it has no
    preview, and each actuator answers the one sensor that it moves most.
    """

    def __init__(self, config: Config, data: Dataset, gains: PidGains) -> None:
        self.outputs = config.controlled
        self._plant = data.plant
        self._columns = [data.outputs.index(name) for name in self.outputs]
        self.past = math.ceil(data.plant.response.delay[self._columns].max()) + _WARM_UP_SAMPLES
        self._terms = terms = _terms(config, data, gains)
        self.horizon = math.floor(terms.preview) + 1
        self.settings: dict[str, Any] = {"preset": "pid"} | asdict(gains)
        if _set_by_hand(config):
            in_force = zip(_GAIN_KEYS, np.divide(terms[:3], _key_scales(config, data)).tolist(), strict=True)
            self.settings = {"preset": "pid"} | {key: float(f"{value:.12g}") for key, value in in_force}
        self.notices = presets.unused_settings(config)
        self._safe = np.array([actuator.safe for actuator in config.actuators.values()])
        self._limits = presets.limits(config, self.outputs)
        self._inverse_gain = _inverse_gain(config, data)

    def plan(self, query: Query, time_limit: float | None = None) -> Proposal:
        limits = self._limits
        # The preview need not be a whole number of samples, so the setpoint is interpolated.
        fraction = self._terms.preview % 1
        setpoints = (1 - fraction) * query.reference[-2] + fraction * query.reference[-1]
        setpoints = np.clip(setpoints, limits.y_min, limits.y_max)
        memory = query.memory if query.active else None
        last = query.u[-1] if memory else self._initial_integral(query, setpoints)
        error = self._inverse_gain.dot(setpoints - query.y[-1])
        u, memory = _pid_step(self._terms, error, last, memory, limits.u_min, limits.u_max)
        return Proposal(u[None], np.zeros((0, len(self.outputs))), memory)

    def _initial_integral(self, query: Query, setpoints: Array) -> Array:
        """Start from the last command if the rig is at rest, and else from the command that the model expects."""
        if not self._terms.integral:
            return self._safe  # With no integral action, any other start would stay in the command for ever.
        limits = self._limits
        if np.any(np.ptp(query.u, axis=0) > _AT_REST_FRACTION * (limits.u_max - limits.u_min)):
            steady = self._plant.steady_input(setpoints, self._columns)
            if steady is not None:
                return np.clip(steady, limits.u_min, limits.u_max)
        return np.asarray(query.u[-1])


def _set_by_hand(config: Config) -> bool:
    return any(getattr(config.controller, key) is not None for key in _GAIN_KEYS)


def _inverse_gain(config: Config, data: Dataset) -> Array:
    """Return the (actuators, controlled sensors) matrix G⁻¹, which takes errors to the actuators' units."""
    gain = data.plant.response.gain[[data.outputs.index(name) for name in config.controlled]]
    if not _set_by_hand(config):
        return np.asarray(np.linalg.pinv(gain))
    # A gain in the user's units must mean the same for every actuator, so all the pairs share one steady gain.
    paired = np.arange(len(gain))[:, None] == np.abs(gain).argmax(axis=0)
    return np.asarray((np.sign(gain) * paired).T * paired.any(axis=1).sum() / np.abs(gain[paired]).sum())


def _key_scales(config: Config, data: Dataset) -> Array:
    """Return the factors that take `kp`, `ki` and `kd` to the first three `_Terms`, which have no units."""
    period = config.rig.sample_time
    return np.asarray(np.array([1, period, 1 / period]) / np.abs(_inverse_gain(config, data)).max())


def _terms(config: Config, data: Dataset, gains: PidGains) -> _Terms:
    """Convert tuned gains, and put those that the user has set in their place."""
    terms = [gains.gain, gains.gain / gains.integral_time, gains.gain * gains.derivative_time]
    derivative_time, preview = gains.derivative_time, gains.preview
    if _set_by_hand(config):
        for i, (key, scale) in enumerate(zip(_GAIN_KEYS, _key_scales(config, data), strict=True)):
            if (value := getattr(config.controller, key)) is not None:
                terms[i] = value * scale
        derivative_time = 0 if config.controller.kp == 0 else terms[2] / terms[0]
        preview = 0 * preview
    return _Terms(terms[0], terms[1], terms[2], 1 / (1 + derivative_time / _DERIVATIVE_FILTER_RATIO), preview)


def _pid_step(
    terms: _Terms, error: Array, last: Array, memory: PidMemory | None, u_min: Array, u_max: Array
) -> tuple[Array, PidMemory]:
    """Compute one command. `error` is already in the actuators' units, and `last` is what was really written."""
    memory = memory or PidMemory(last, 0.0, error, last)
    slope = memory.slope + terms.smoothing * (error - memory.error - memory.slope)
    integral = memory.integral + terms.integral * error
    unlimited = integral + terms.proportional * error + terms.derivative * slope
    u = clip(unlimited, u_min, u_max)

    saturated = (unlimited - u) * error > 0
    held_back = (memory.command - last) * np.sign(error) > _HELD_BACK_FRACTION * (u_max - u_min)
    return u, PidMemory(np.where(saturated | held_back, memory.integral, integral), slope, error, u)


@dataclass(frozen=True, eq=False)
class TuningTask:
    """The run on which candidate gains are judged. It begins at rest at its first setpoints.

    Attributes:
        corner_times: (corners,). The samples between which the setpoints ramp. The run ends at the last.
        corner_levels: (corners, controlled sensors). The setpoints at those samples.
        leak_start: The sample at which a leak widens each outlet by a tenth, if there is one.
        gain_factors: Each candidate runs with its gain multiplied by each of these, and its worst run counts.
        move_weight: The cost of a squared move beside a squared error, both as fractions of their range.
    """

    corner_times: Array
    corner_levels: Array
    leak_start: int | None = None
    gain_factors: tuple[float, ...] = (1.0,)
    move_weight: float = 0.0

    def setpoints_at(self, times: Array) -> Array:
        """Interpolate the setpoints. The result has the axes of `times`, with one for the sensors after the first."""
        return np.stack([np.interp(times, self.corner_times, levels) for levels in self.corner_levels.T], axis=1)


def tuned_pid(config: Config, data: Dataset) -> PidPlanner:
    """Build the `pid` preset. Raises DataError if a controlled level does not follow the actuators."""
    return PidPlanner(config, data, tune_gains(config, data))


def tune_gains(config: Config, data: Dataset, task: TuningTask | None = None, rounds: int = 5) -> PidGains:
    """Find the gains with the least cost on the fitted tank models.

    Args:
        config: The rig's configuration, which gives the controlled sensors and the actuators' limits.
        data: The recording to which the models are fitted.
        task: The run to tune on. The default suits any use of the rig, and leaves a gain margin.
        rounds: How many rounds of candidates to draw.

    Returns:
        The gains, rounded to three digits. Where a level has no tank model, they are those of Skogestad's rule.
    """
    columns = [data.outputs.index(name) for name in config.controlled]
    for name, i in zip(config.controlled, columns, strict=True):
        if not any(data.plant.models[i].gain):
            raise DataError(f"{name} is not seen to follow the actuators. Record data with `wdpc collect`.")

    # The rig is taken as its slowest lag with a dead time, which includes the faster lag and half a sample. A twentieth
    # of the slow lag is added, so that a rig with no dead time still gets a finite gain.
    response = data.plant.response.of(columns)
    time_constant = float(response.time_constant.max())
    dead_time = float(np.max(response.lag + response.delay)) + time_constant / 20 + 0.5
    # The gain and the integral time of the first guess are Skogestad's.
    log_gains = np.log(
        [time_constant / (2 * dead_time), min(time_constant, 8 * dead_time), dead_time / 4, dead_time / 2]
    )
    all_by_hand = all(getattr(config.controller, key) is not None for key in _GAIN_KEYS)
    if not all_by_hand and all(data.plant.models[i].tank for i in columns):
        task = task or _default_task(data.y[:, columns], time_constant + dead_time)
        upper_bounds = np.log([np.inf, 2 * time_constant + 8 * dead_time, 2 * dead_time, 4 * dead_time])
        log_gains = _search(config, data, task, log_gains, upper_bounds, rounds)
    return PidGains(*(float(f"{value:.3g}") for value in np.exp(log_gains)))


def _default_task(recorded_levels: Array, time_constant: float) -> TuningTask:
    """Ramp and hold among the recorded levels, and end with a leak."""
    # The task must be long enough to tell candidates apart, and short enough to simulate quickly.
    time_unit = float(np.clip(time_constant, 10, 400))
    lowest, highest = np.nanmin(recorded_levels, axis=0), np.nanmax(recorded_levels, axis=0)
    times, levels = time_unit * np.array(_CORNER_TIMES), lowest + np.outer(_CORNER_LEVELS, highest - lowest)
    return TuningTask(times, levels, round(times[-2]), (1.0, _GAIN_MARGIN), _MOVE_WEIGHT)


def _search(
    config: Config, data: Dataset, task: TuningTask, first_guess: Array, upper_bounds: Array, rounds: int
) -> Array:
    """Return the best candidate. A candidate is the logarithms of the four fields of PidGains."""
    random = np.random.default_rng(0)
    survivors, spread = first_guess[None], np.ones(len(first_guess))
    for _ in range(rounds):
        drawn = survivors.mean(axis=0) + spread * random.standard_normal((_CANDIDATES - len(survivors), len(spread)))
        candidates = np.minimum(np.vstack([survivors, drawn]), upper_bounds)
        # The candidates are repeated for each gain factor, so that all their runs are simulated together.
        gain, *times = np.tile(np.exp(candidates), (len(task.gain_factors), 1)).T
        gains = PidGains(gain * np.repeat(task.gain_factors, _CANDIDATES), *times)
        costs = _simulate_costs(config, data, task, gains).reshape(-1, _CANDIDATES).max(axis=0)
        survivors = candidates[np.argsort(costs, kind="stable")[:_SURVIVORS]]
        # The survivors' spread alone would narrow the search too soon.
        spread = (spread + 2 * survivors.std(axis=0)) / 3
    return np.asarray(survivors[0])


def _simulate_costs(config: Config, data: Dataset, task: TuningTask, gains: PidGains) -> Array:
    """Run the task with every candidate in `gains`, and return their costs. Candidates lie along the last axis."""
    columns = [data.outputs.index(name) for name in config.controlled]
    models = [data.plant.models[i] for i in columns]
    inverse_gain, terms = _inverse_gain(config, data), _terms(config, data, gains)
    limits = presets.limits(config, config.controlled)
    u_min, u_max, max_move = limits.u_min[:, None], limits.u_max[:, None], limits.u_move[:, None]
    level_spans = (np.nanmax(data.y[:, columns], axis=0) - np.nanmin(data.y[:, columns], axis=0))[:, None]

    count, times = len(gains.gain), np.arange(round(task.corner_times[-1]), dtype=float)
    reference, previewed = task.setpoints_at(times), task.setpoints_at(times[:, None] + terms.preview)
    noise = np.random.default_rng(1).standard_normal(reference.shape) * [model.noise for model in models]

    start = data.plant.steady_input(reference[0], columns)
    assert start is not None
    # Priming and fading cannot be simulated for many candidates at once, so they are left out.
    tanks = [model.tank._replace(prime=0.0, fade=0.0) for model in models if model.tank]
    states = [tank.steady_state(start.tolist()) for tank in tanks]
    u, costs = np.tile(start[:, None], count), np.zeros(count)
    memory = None
    for k, setpoints in enumerate(reference):
        if k == task.leak_start:
            tanks = [tank._replace(outflow=1.1 * tank.outflow) for tank in tanks]
        levels = np.array([np.broadcast_to(state.sensed_level, count) for state in states])
        error = inverse_gain.dot(previewed[k] - levels - noise[k, :, None])
        proposed, memory = _pid_step(terms, error, u, memory, u_min, u_max)
        move = clip(proposed - u, -max_move, max_move)
        u = u + move
        costs += (((levels - setpoints[:, None]) / level_spans) ** 2).sum(axis=0)
        costs += task.move_weight * ((move / (u_max - u_min)) ** 2).sum(axis=0)
        states = [tank.step(state, list(u)) for tank, state in zip(tanks, states, strict=True)]
    return costs
