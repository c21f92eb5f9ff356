"""Runs the tank's equations through a whole recording, and differentiates the readings by the unknowns.

A free run gets only the recorded inputs, and is never corrected by a reading. The fit minimises its error, and not
that of one-step predictions, because the overflow filter must trust the model for just as long without a sensor.

The modelled sensor may be curved, and may lose gain during the recording:

    y(k) = h₀ + g(k) · d · ((z(k) − h₀) / d) ** p

Here z is the sensed level, h₀ the level of an empty tank, d the depth at the operating point, p the sensor's power and
g its gain. A sound, linear sensor has g = p = 1, so that y = z.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from controller.arrays import Array, Indices
from controller.tank.equations import Tank, advance, next_air, next_warmth
from controller.tank.fit_data import FitData
from controller.tank.parameters import FIRST_STATE, GAIN_LOSS, ParameterSpace

# A finite difference changes an unknown by this much. The unknowns are scaled so that one size suits them all.
NUDGE = 1e-6
# These are the rows of `FreeRun.states`, in the order in which `advance` returns them.
PUMP_FLOW, UPPER_OUTFLOW, LEVEL, SENSED_LEVEL = range(4)
_STATE_COUNT = 4
# These unknowns act only on the reading, and not on the water.
_OF_THE_SENSOR = ("level_curve", *GAIN_LOSS)


class _Setup(NamedTuple):
    """All that `advance` needs to run through a recording."""

    tank: Tank
    flows: Array  # These are the [2, rows] flows that leave the delay, to the upper tank and to the lower tank.
    first_states: Array  # These are the [4, stretches] states in which the stretches begin.


@dataclass(frozen=True, eq=False)
class FreeRun:
    """The model's run through a recording, at one value of the unknowns. A fit is the run at their best value.

    Attributes:
        problem: The recording and its unknowns.
        x: The value of every unknown.
        free: The names of the unknowns that a fit may change.
        tank: The tank that x describes.
        states: [4, rows] The states of `advance`.
        readings: [rows] What the modelled sensor reads.
        errors: [rows] How far each modelled reading lies outside the range that the recorded one allows.
    """

    problem: "FitProblem"
    x: Array
    free: tuple[str, ...]
    tank: Tank
    states: Array
    readings: Array
    errors: Array

    @cached_property
    def jacobian(self) -> Array:
        """[rows, free unknowns] The derivative of each modelled reading by each free unknown."""
        return self.problem.jacobian(self)

    @cached_property
    def cost(self) -> float:
        """The sum of Huber's function of the errors, which is e² up to the size of an outlier and linear beyond it."""
        clipped = self.errors.clip(-self.problem.outlier, self.problem.outlier)
        return float(clipped @ (2 * self.errors - clipped))

    @cached_property
    def variance(self) -> float:
        """The variance σ² of independent errors that would leave the unknowns as uncertain as the real errors do."""
        data, outlier = self.problem.data, self.problem.outlier
        errors = self.errors[data.exact].clip(-outlier, outlier)
        # In sums over 25 blocks of rows, errors that persist count for more than white noise does.
        sums = np.add.reduceat(errors, np.arange(0, len(errors), len(errors) // 25 + 1))
        # No model is trusted to better than a ten-thousandth of the span, even on data with no noise.
        return float(max(sums @ sums / len(errors), errors @ errors / len(errors), (1e-4 * data.span) ** 2))


class FitProblem:
    """One sensor's recording, with the unknowns that are to be fitted to it.

    Attributes:
        data: The recording.
        space: The unknowns.
        outlier: The size beyond which an error counts only linearly in the cost of a fit.
    """

    def __init__(self, data: FitData, signs: Array) -> None:
        """`signs` has +1 for each actuator that fills more as its value rises, and −1 for each that fills less."""
        self.data = data
        self.space = ParameterSpace(data, signs)
        # An outlier is large beside both the sensor's noise and the readings' span.
        self.outlier = max(4 * data.sensor.jitter, 0.02 * data.span)
        self._rows = np.arange(len(data.level))
        self._stretches = list(zip(data.starts.tolist(), [*data.starts[1:].tolist(), len(self._rows)], strict=True))

    def run(self, x: Array, free: Collection[str], u: Array | None = None) -> FreeRun:
        """Run the model that x describes on the recorded inputs, or on other inputs `u` of the same shape."""
        setup = self._set_up(x, free, self.data.u if u is None else u)
        constants, parts = setup.tank.constants, setup.tank.optional_parts
        flows = list(zip(*setup.flows.tolist(), strict=True))
        history: list[float] = []
        for (start, end), state in zip(self._stretches, setup.first_states.T.tolist(), strict=True):
            for to_upper, to_lower in flows[start:end]:
                history += state
                state = advance(constants, parts, state, to_upper, to_lower)
        states = np.fromiter(history, float, len(history)).reshape(-1, _STATE_COUNT).T.copy()
        readings = self._read(x, states[SENSED_LEVEL])
        errors = readings - readings.clip(self.data.low, self.data.high)
        return FreeRun(self, x, tuple(free), setup.tank, states, readings, errors)

    def _read(self, x: Array, sensed_levels: Array) -> Array:
        """Apply the sensor's equation, which this module's docstring gives."""
        log_power, loss, loss_from, loss_until = (self.space.value(x, name) for name in _OF_THE_SENSOR)
        if not (log_power or loss):
            return sensed_levels
        mean_depth = self.data.span * math.exp(self.space.value(x, "depth"))
        bottom = self.space.mean_level - mean_depth
        depths = sensed_levels - bottom
        if log_power:
            depths = mean_depth * (np.maximum(depths, 0) / mean_depth) ** math.exp(log_power)
        return np.asarray(bottom + depths * np.exp(-loss * ramp(self._rows, loss_from, loss_until)))

    def _set_up(self, x: Array, free: Collection[str], u: Array) -> _Setup:
        tank = self.space.to_tank(x, free)
        earlier_flow, first_level = self.space.first_states(x, tank)
        direct = sum(tank.direct) / len(tank.direct)
        earlier_flows = np.array([(1 - direct) * earlier_flow, direct * earlier_flow])
        first_states = np.array([earlier_flows[0], np.minimum(earlier_flows[0], tank.spill), first_level, first_level])

        pumped = np.concatenate([self._pumped_flows(tank, u, x[self.space.slices["first_air"]]), earlier_flows], axis=1)
        newer = pumped.take(self._rows_before(int(tank.delay)), axis=1)
        older = pumped.take(self._rows_before(int(tank.delay) + 1), axis=1)
        return _Setup(tank, newer + tank.delay % 1 * (older - newer), first_states)

    def _pumped_flows(self, tank: Tank, u: Array, first_air: Array) -> Array:
        """Return the [2, rows] flows that enter the delay, after priming and fading."""
        flows = np.array(tank.pump_flows(list(u)))
        if not (tank.prime or tank.fade):
            return flows
        running = flows.any(axis=0).tobytes()  # Bytes can be the key of a cache, and an array cannot.
        if tank.prime:
            stretches = tuple(zip(self._stretches, first_air.tolist(), strict=True))
            flows *= _share_of_water(tank.prime, tank.air_leak, running, stretches)
        if tank.fade:
            flows *= 1 - tank.fade * _warmth(tank.warming, running)
        return flows

    def _rows_before(self, delay: int) -> Indices:
        """Return, for each row, the column of the pumped flows that lies `delay` rows earlier.

        Where that is before the row's stretch began, it is the column that `_set_up` appends for that stretch.
        """
        earlier, stretch = self._rows - delay, self.data.stretch
        return np.where(earlier < self.data.starts[stretch], len(self._rows) + stretch, earlier)

    def jacobian(self, run: FreeRun) -> Array:
        """Compute `run.jacobian` by the chain rule: dy/dx = ∂y/∂z · dz/dx + ∂y/∂x, where z is the sensed level."""
        sensed_levels, level_nudge = run.states[SENSED_LEVEL], NUDGE * self.data.span
        sensor_slopes = (self._read(run.x, sensed_levels + level_nudge) - run.readings) / level_nudge
        jacobian = self._sensed_level_derivatives(run) * sensor_slopes[:, None]
        free = self.space.indices(run.free)
        for index in self.space.indices({"depth", *_OF_THE_SENSOR}.intersection(run.free)):
            change = self._read(nudged(run.x, index), sensed_levels) - run.readings
            jacobian[:, free.searchsorted(index)] += change / NUDGE
        return np.asarray(jacobian)

    def _sensed_level_derivatives(self, run: FreeRun) -> Array:
        """Return the [rows, free unknowns] derivatives of the sensed level, without running the model again.

        The state obeys s(k+1) = f(s(k), x), so its derivative S = ds/dx obeys the linear recursion

            S(k+1) = A(k)·S(k) + B(k),    A = ∂f/∂s,    B = ∂f/∂x

        The run has already given every s(k), so one call of `advance` on arrays gives A and B for all rows.
        """
        space, starts = self.space, self.data.starts
        of_the_tank = space.indices(set(run.free) - {*_OF_THE_SENSOR, *FIRST_STATE})
        # No stretch depends on another's first state, so one nudge of such an unknown serves every stretch at once.
        of_stretches = [space.slices[name] for name in FIRST_STATE if name in run.free]
        plain = self._set_up(run.x, run.free, self.data.u)
        setups = [self._set_up(nudged(run.x, where), run.free, self.data.u) for where in [*of_the_tank, *of_stretches]]

        by_state, by_unknown = self._differentiate_steps(run, plain, setups)
        by_state[..., starts - 1] = 0  # The last row of a stretch has no effect on the first row of the next.
        forcing = np.roll(by_unknown.transpose(1, 2, 0), 1, axis=1)
        first_states = np.array([setup.first_states for setup in setups])
        forcing[:, starts] = (first_states - plain.first_states).swapaxes(1, 2) / NUDGE
        derivatives = _solve_recursion(by_state, forcing)[SENSED_LEVEL::_STATE_COUNT]

        # The columns follow the order of x: the tank's unknowns, then the sensor's, then those of the stretches.
        of_the_sensor = np.zeros((len(self._rows), len(set(_OF_THE_SENSOR).intersection(run.free))))
        in_stretch = self.data.stretch[:, None] == np.arange(len(starts))
        by_stretch = [column[:, None] * in_stretch for column in derivatives.T[len(of_the_tank) :]]
        return np.hstack([derivatives[:, : len(of_the_tank)], of_the_sensor, *by_stretch])

    def _differentiate_steps(self, run: FreeRun, plain: _Setup, nudged_setups: list[_Setup]) -> tuple[Array, Array]:
        """Return A as [next state, state, row] and B as [next state, nudged setup, row], by finite differences."""
        # The cases are the run as it is, then the run with each state nudged, and then each nudged setup.
        cases = [plain] * (1 + _STATE_COUNT) + nudged_setups
        flow, span = run.tank.outflow * self.data.span**0.5, self.data.span
        state_nudges = NUDGE * np.array([flow, flow, span, span])
        offsets = np.eye(_STATE_COUNT, len(cases), 1) * state_nudges[:, None]
        states = run.states[:, None] + offsets[..., None]
        constants = np.array([case.tank.constants for case in cases]).T[..., None]
        flows = np.array([case.flows for case in cases]).swapaxes(0, 1)
        parts = np.any([case.tank.optional_parts for case in cases], axis=0).tolist()
        after = np.array(advance(list(constants), parts, list(states), *flows))
        changes = after[:, 1:] - after[:, :1]
        return changes[:, :_STATE_COUNT] / state_nudges[:, None], changes[:, _STATE_COUNT:] / NUDGE


def _solve_recursion(transitions: Array, forcing: Array) -> Array:
    """Solve S(k) = A(k−1)·S(k−1) + F(k) for all rows at once, as one banded lower triangular system.

    Args:
        transitions: [next state, state, row] The matrices A.
        forcing: [column, row, state] The terms F.

    Returns:
        [row × state, column] The solution S, with the states of each row next to each other.
    """
    from scipy.linalg.lapack import dtbtrs  # This is slow to import, and most commands fit nothing.

    # LAPACK stores each column of a banded matrix from its diagonal downwards.
    rows = transitions.shape[-1]
    band = np.zeros((rows, _STATE_COUNT, 2 * _STATE_COUNT))
    for state in range(_STATE_COUNT):
        band[:, state, _STATE_COUNT - state : 2 * _STATE_COUNT - state] = -transitions[:, state].T
    solution, _ = dtbtrs(band.reshape(rows * _STATE_COUNT, -1).T, forcing.reshape(len(forcing), -1).T, "L", diag="U")
    return np.asarray(solution)


def nudged(x: Array, where: int | slice) -> Array:
    """Return a copy of x with `NUDGE` added to the entries at `where`."""
    copy = x.copy()
    copy[where] += NUDGE
    return copy


def ramp(rows: Indices, start: float, end: float) -> Array:
    """Return a value for each row that is 0 up to row `start`, rises evenly, and is 1 from row `end` on."""
    return np.asarray(((rows - start) / max(end - start, 1)).clip(0, 1))


# These two loops are cached because the Jacobian nudges many unknowns that leave their arguments unchanged.
@lru_cache(maxsize=4)
def _share_of_water(
    prime: float, air_leak: float, running: bytes, stretches: tuple[tuple[tuple[int, int], float], ...]
) -> Array:
    """Return the share of each row's flow that is water and not air. Each stretch has its rows and its first air."""
    air: list[float] = []
    for (start, end), first_air in stretches:
        air += accumulate(running[start : end - 1], partial(next_air, prime, air_leak), initial=prime * first_air)
    return np.asarray(np.maximum(1 - np.array(air), 0))


@lru_cache(maxsize=4)
def _warmth(warming: float, running: bytes) -> Array:
    """Return the warmth in each row of a pump that is cold when the recording begins."""
    return np.array(list(accumulate(running[:-1], partial(next_warmth, warming), initial=0.0)))
