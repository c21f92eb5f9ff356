"""The `mpc` preset, a baseline: nonlinear model predictive control on the fitted tank models.

In each cycle an observer corrects every model's level, and estimates a steady inflow that the model lacks, which
removes any offset. The models are then linearised along the last plan, and one quadratic program improves that plan
(a single Gauss-Newton step). To keep the program small, the horizon is divided into blocks in which the commands are
constant. All times here are in samples.
"""

import math
import sys
from typing import Any, NamedTuple

import numpy as np

from controller.arrays import Array
from controller.config.model import Config
from controller.controllers import presets
from controller.controllers.minimum_flow import MinimumFlow
from controller.controllers.planner import Proposal, Query, Unweighted
from controller.data.dataset import Dataset
from controller.dpc import DataError
from controller.dpc.limits import AverageLimits
from controller.dpc.qp import DenseQP
from controller.tank import Tank, TankModel, TankState
from controller.tank.observer import correct_level, predict_level

# A plan has this many blocks.
_BLOCKS = 12
# Slopes are found by moving a command by this fraction of its range. A tiny step would show none in an empty tank.
_DIFFERENCE_STEP = 0.005
# A move is priced by what it does to the level in the first fifth of the horizon, with this weight beside an error.
_MOVE_WEIGHT = 3e-4
# Passing a sensor's `min` or `max` costs this many times as much as missing the setpoint by the same amount.
_LIMIT_WEIGHT = 1e3
# The estimated inflow lags, so the minimum flow counts as holding a level once it gives this fraction of the need.
_NEARLY_ENOUGH_FLOW = 0.75

# The observer averages this many readings before the first plan.
_FIRST_READINGS = 8
# The observer's time constant, as a multiple of the tank's. It is slow while noise explains its errors, and else fast.
_SLOW_OBSERVER = 3.0
_FAST_OBSERVER = 0.2
# A time constant below this many samples would pass on most of the noise. The errors are averaged over as many.
_MIN_OBSERVER_SAMPLES = 4.0
# Noise explains an averaged error of up to this many times the sensor's noise: four of its standard deviations.
_EXPLAINED_BY_NOISE = 1.6


class _ObserverState(NamedTuple):
    """What the observer knows of one tank."""

    state: TankState
    disturbance: float = 0.0  # The rise per sample that the model does not explain. A leak makes it negative.
    mean_innovation: float = 0.0  # The recent average of the reading minus the modelled reading.
    readings: int = 1  # How many readings it has seen.


class MpcMemory(NamedTuple):
    """What the controller carries from one cycle to the next."""

    observers: tuple[_ObserverState, ...]
    plan: Array  # (horizon, actuators)


class MpcPlanner(Unweighted):
    """Model predictive control with soft limits on the levels.

        minimise  Σ ‖(y − r) / σ‖² + Σ price·Δu² + 1000·Σ slack²

    Here σ is each level's standard deviation in the data, and a slack is how far a level passes its `min` or `max`.
    The actuators' ranges, rate limits and sustained ratings are hard constraints.
    """

    def __init__(self, config: Config, data: Dataset) -> None:
        self.outputs, notices = _modelled_outputs(config, data)
        self.notices = presets.unused_settings(config) + notices
        columns = [data.outputs.index(name) for name in self.outputs]
        self._models = [data.plant.models[i] for i in columns]
        # The observer's disturbance makes up for a pump that fades as it warms.
        self._tanks = [model.tank._replace(fade=0.0) for model in self._models if model.tank]
        self._limits = limits = presets.limits(config, self.outputs)
        self._is_controlled = np.array([name in config.controlled for name in self.outputs])
        self._level_scales = np.nanstd(data.y[:, columns], axis=0)
        self._u_min, self._u_max, self._difference_steps = _working_range(self._tanks, limits.u_min, limits.u_max)
        self._minimum_flow = MinimumFlow(config, data, self.outputs).least

        # Beyond the dead time, the horizon is long enough to brake in, and short enough to meet the deadline.
        response = data.plant.response.of([data.outputs.index(name) for name in config.controlled])
        response_time = np.max(3 * response.lag + response.time_constant / 2)
        beyond_dead_time = round(float(np.clip(response_time, 15, 150)))
        dead_time = math.ceil(max(tank.delay for tank in self._tanks))
        self.past = dead_time + _FIRST_READINGS
        self.horizon = dead_time + beyond_dead_time
        self.settings: dict[str, Any] = {"preset": "mpc", "horizon": self.horizon}
        # The first blocks last one sample each, and later ones grow by a power law.
        progress = np.linspace(0, 1, _BLOCKS, endpoint=False)
        self._block_starts = np.round(_BLOCKS * progress + (beyond_dead_time - _BLOCKS) * progress**2.5).astype(int)
        block_lengths = np.diff(self._block_starts, append=self.horizon)
        self._block_of_sample = np.repeat(np.arange(_BLOCKS), block_lengths)

        # The moves from one block to the next, with their prices and their limits.
        pumps = len(self._u_min)
        variables = _BLOCKS * pumps
        self._move_matrix = np.eye(variables) - np.eye(variables, k=-pumps)
        arrived = response.share_arrived(beyond_dead_time / 5)
        effects = response.gain * (arrived / self._level_scales[self._is_controlled])[:, None]
        least_price = 1e-9 / (self._u_max - self._u_min) ** 2  # This keeps the program strictly convex for a dead pump.
        self._move_prices = np.tile(_MOVE_WEIGHT * (effects**2).sum(axis=0) + least_price, _BLOCKS)
        self._max_moves = np.outer(np.r_[1, block_lengths[:-1]], limits.u_move).ravel()
        self._averages = limits.sustained and AverageLimits(limits.sustained, block_lengths.tolist())

        # The levels' limits are enforced only at the samples where a block has had its whole effect.
        block_ends = [self._block_starts[1:] + int(tank.delay) for tank in self._tanks]
        self._checked_samples = np.unique(np.concatenate([*block_ends, [self.horizon]])) - 1
        self._qp = DenseQP()

    def plan(self, query: Query, time_limit: float | None = None) -> Proposal:
        observers = self._observe(query)
        bounds = self._command_bounds(observers, query.reference[-1])
        last = np.clip(query.u[-1], *bounds)
        # The first guess is the last plan, shifted by one sample.
        last_plan = query.memory.plan if query.memory and query.active else last[None]
        guess = last_plan[np.minimum(self._block_starts + 1, len(last_plan) - 1)].ravel()
        levels, slopes = self._linearise(observers, guess)
        # In scaled units, the predicted levels are intercepts + slopes·plan.
        scaled_slopes = slopes / self._level_scales[:, None]
        intercepts = levels / self._level_scales - scaled_slopes @ guess
        plan = self._solve(query, bounds, last, scaled_slopes, intercepts, time_limit)
        u = plan.reshape(_BLOCKS, -1)[self._block_of_sample]
        return Proposal(u, levels + slopes @ (plan - guess), MpcMemory(observers, u))

    def _observe(self, query: Query) -> tuple[_ObserverState, ...]:
        """Update each observer with the newest reading, or start it afresh and run it over the whole past window."""
        first_sample = -1 if query.memory else 0
        observers = []
        for i, (tank, model) in enumerate(zip(self._tanks, self._models, strict=True)):
            if query.memory:
                observer = query.memory.observers[i]
            else:
                observer = _ObserverState(tank.steady_state_at(float(query.y[0, i])))
            for u, reading in zip(query.u[first_sample:].tolist(), query.y[1:, i][first_sample:].tolist(), strict=True):
                observer = _update_observer(tank, model, observer, u, reading)
            observers.append(observer)
        return tuple(observers)

    def _command_bounds(self, observers: tuple[_ObserverState, ...], setpoints: Array) -> tuple[Array, Array]:
        """Return each pump's range, which starts at the minimum flow if its hose may run empty while it rests.

        A plan does not foresee the wait for water after a stop. The pumps may therefore stop only if the minimum flow
        would hold a level above its setpoint or its `max`, as in a tank that is to be emptied or whose outlet is shut.
        """
        if self._minimum_flow is None:
            return self._u_min, self._u_max
        least = np.clip(self._minimum_flow, self._u_min, self._u_max)
        for tank, observer, level in zip(self._tanks, observers, np.fmin(setpoints, self._limits.y_max), strict=True):
            if tank.inflow(least.tolist()) + max(observer.disturbance, 0.0) >= _NEARLY_ENOUGH_FLOW * tank.drain(level):
                return self._u_min, self._u_max
        higher_fills = self._difference_steps > 0
        return np.where(higher_fills, least, self._u_min), np.where(higher_fills, self._u_max, least)

    def _linearise(self, observers: tuple[_ObserverState, ...], plan: Array) -> tuple[Array, Array]:
        """Return the (horizon, outputs) levels under a plan, and their (horizon, outputs, variables) slopes.

        A plan is a flat vector with each block's commands in turn. It and its copies, each with one variable moved, are
        simulated together along the arrays' last axis.
        """
        steps = np.tile(self._difference_steps, _BLOCKS)
        plans = plan[:, None] + np.column_stack([np.zeros(len(plan)), np.diag(steps)])
        plans = plans.reshape(_BLOCKS, len(self._u_min), -1)
        levels = np.empty((self.horizon, len(observers), len(plan) + 1))
        for i, (tank, observer) in enumerate(zip(self._tanks, observers, strict=True)):
            primed_tank, state = tank._replace(prime=0.0), observer.state
            for k, block in enumerate(self._block_of_sample):
                # This is the observer's prediction without its floor, which would hide the slopes in an empty tank.
                state = primed_tank.step(state, list(plans[block]))
                state = state.with_level(state.level + observer.disturbance)
                levels[k, i] = state.level
        return levels[..., 0], (levels[..., 1:] - levels[..., :1]) / steps

    def _solve(
        self,
        query: Query,
        bounds: tuple[Array, Array],
        last: Array,
        slopes: Array,
        intercepts: Array,
        time_limit: float | None,
    ) -> Array:
        """Return the best plan. The program's variables are the plan, and then a slack for each checked sample."""
        variables, slacks = slopes.shape[-1], len(self._checked_samples)
        # The moves are move_matrix·plan − move_origin, since the first one starts from the last command.
        move_origin = np.r_[last, np.zeros(variables - len(last))]
        lowest, highest = np.tile(bounds, _BLOCKS)

        hessian, gradient = self._objective(query.reference[1:], slopes, intercepts, move_origin)
        move_rows = np.c_[self._move_matrix, np.zeros((variables, slacks))]
        constraints = [(move_rows, move_origin - self._max_moves, move_origin + self._max_moves)]
        constraints += self._level_constraints(slopes, intercepts)
        if self._averages:
            fastest_fall = np.maximum((last - self._max_moves.reshape(_BLOCKS, -1).cumsum(axis=0)).ravel(), lowest)
            highs = self._averages.high(last if query.average is None else query.average, fastest_fall)
            average_rows = np.c_[self._averages.rows, np.zeros((len(highs), slacks))]
            constraints.append((average_rows, np.full(len(highs), -np.inf), highs))
        rows, row_lows, row_highs = (np.concatenate(parts) for parts in zip(*constraints, strict=True))
        lower, upper = np.r_[lowest, np.zeros(slacks)], np.r_[highest, np.full(slacks, np.inf)]
        solution = self._qp.solve(hessian, gradient, lower, upper, rows, row_lows, row_highs, time_limit=time_limit)
        return solution[:variables]

    def _objective(self, reference: Array, slopes: Array, intercepts: Array, move_origin: Array) -> tuple[Array, Array]:
        """Return P and q of the cost ½·xᵀPx + qᵀx."""
        variables, slacks = len(move_origin), len(self._checked_samples)
        setpoints = np.clip(reference, self._limits.y_min, self._limits.y_max) / self._level_scales
        tracking = slopes[:, self._is_controlled].reshape(-1, variables)
        errors = (intercepts - setpoints)[:, self._is_controlled].ravel()
        moves, prices = self._move_matrix, self._move_prices
        hessian = _LIMIT_WEIGHT * np.eye(variables + slacks)
        hessian[:variables, :variables] = tracking.T @ tracking + moves.T @ (prices[:, None] * moves)
        return hessian, np.r_[tracking.T @ errors - moves.T @ (prices * move_origin), np.zeros(slacks)]

    def _level_constraints(self, slopes: Array, intercepts: Array) -> list[tuple[Array, Array, Array]]:
        """Return y + slack ≥ min and y − slack ≤ max, each as its rows, their lower bounds and their upper bounds."""
        level_rows = slopes[self._checked_samples].reshape(-1, slopes.shape[-1])
        slack_rows = np.repeat(np.eye(len(self._checked_samples)), len(self.outputs), axis=0)
        lows = (self._limits.y_min / self._level_scales - intercepts[self._checked_samples]).ravel()
        highs = (self._limits.y_max / self._level_scales - intercepts[self._checked_samples]).ravel()
        unbounded = np.full(len(level_rows), np.inf)
        return [(np.c_[level_rows, slack_rows], lows, unbounded), (np.c_[level_rows, -slack_rows], -unbounded, highs)]


def _modelled_outputs(config: Config, data: Dataset) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the sensors that the plan predicts, and a notice for each whose limits it cannot keep."""
    modelled = [name for name, model in zip(data.outputs, data.plant.models, strict=True) if model.tank]
    outputs, notices = [], []
    for name, sensor in config.sensors.items():
        has_limits = sensor.min is not None or sensor.max is not None
        if name in modelled and (name in config.controlled or has_limits):
            outputs.append(name)
        elif name in config.controlled:
            raise DataError(
                f'no tank model follows {name}, and preset = "mpc" needs one. '
                'Record data with `wdpc collect`, or use preset = "rig".'
            )
        elif has_limits:
            notices.append(f"no tank model follows {name}, so the plan cannot keep its min or max")
    return tuple(outputs), tuple(notices)


def _working_range(tanks: list[Tank], u_min: Array, u_max: Array) -> tuple[Array, Array, Array]:
    """Cut each actuator's dead band from its range, because a plan would find no slope there.

    Returns the new lower and upper limits, and a finite-difference step whose sign is the direction that fills.
    """
    gains, dead_bands = np.array([tank.gains for tank in tanks]), np.array([tank.dead_bands for tank in tanks])
    # Each actuator is judged by the tank on which it has most effect.
    strongest = np.abs(gains).argmax(axis=0), np.arange(len(u_min))
    higher_fills, edge = gains[strongest] >= 0, dead_bands[strongest]
    step = _DIFFERENCE_STEP * (u_max - u_min)
    return (
        np.where(higher_fills, np.clip(edge, u_min, u_max - step), u_min),
        np.where(higher_fills, u_max, np.clip(edge, u_min + step, u_max)),
        np.where(higher_fills, step, -step),
    )


def _update_observer(
    tank: Tank, model: TankModel, observer: _ObserverState, u: list[float], reading: float
) -> _ObserverState:
    """Advance the observer by one sample. Its gains put both poles at one rate, if the tank's drain is neglected."""
    state = predict_level(tank, observer.state, observer.disturbance, u)
    # The estimate cannot follow a reading below the floor, and the disturbance would grow without end if it tried.
    reading = max(reading, tank.bottom)
    innovation = model.sensor.reading_at(reading) - model.sensor.reading_at(state.sensed_level)
    # The rate is chosen without this reading, so that a single spike is not followed.
    rate = _observer_rate(tank, model, observer.mean_innovation)
    # At first the level is simply the mean of the readings so far.
    level_gain = max(2 * rate, 1 / (observer.readings + 1))
    state, disturbance = correct_level(tank, state, observer.disturbance, innovation, level_gain, rate**2)
    mean_innovation = observer.mean_innovation + (innovation - observer.mean_innovation) / _MIN_OBSERVER_SAMPLES
    return _ObserverState(state, disturbance, mean_innovation, observer.readings + 1)


def _observer_rate(tank: Tank, model: TankModel, mean_innovation: float) -> float:
    """Return the inverse of the observer's time constant, which rises once noise no longer explains its errors."""
    # This weight goes smoothly from 0 to 1 as the mean innovation passes what noise explains.
    surprise = mean_innovation**4 / (mean_innovation**4 + (_EXPLAINED_BY_NOISE * model.noise) ** 4 + sys.float_info.min)
    rate = ((1 - surprise) / _SLOW_OBSERVER + surprise / _FAST_OBSERVER) / model.time_constant
    sensor_delay = max(tank.sensor_lag + model.sensor.interval - 1, 1)
    return min(rate, 1 / (_MIN_OBSERVER_SAMPLES * sensor_delay))
