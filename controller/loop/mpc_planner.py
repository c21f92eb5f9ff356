"""The `mpc` preset, a baseline: model predictive control on the fitted tank models.

Each sample takes one Gauss-Newton step from the last plan. An observer corrects each model's level, and
estimates a steady inflow that the model lacks, which removes any offset.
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
from controller.dpc.qp import DenseQP
from controller.dpc.sustained import AverageLimits
from controller.tank import Tank, TankModel, TankState

_BLOCKS, _WIDENING = 12, 2.5  # moves in a plan, and the power by which they are held for longer towards its end
_HORIZON = 15, 150  # samples beyond the delay: enough to brake in, and few enough for the deadline
_FIRST_READINGS = 8  # that the observer averages before the first plan
_NUDGE = 0.005  # of an actuator's range. A tiny one would show no slope in an empty tank
_MOVE_PRICE, _PARTS = 3e-4, 5  # beside an error, of what a move does to the level in the first such part of the horizon
_LIMIT_PRICE = 1e3  # of passing `min` or `max`, beside the same error from the setpoint
_CALM, _ALERT = 3.0, 0.2  # the observer's time constant, in the tank's: while it misses by noise alone, and beyond
_QUICKEST = 4.0  # samples: a quicker observer would pass on most of the noise. Its misses are averaged over as many
_BEYOND = 1.6  # times the noise: four standard deviations of that average
_LAGS_AHEAD = 3  # the horizon holds this many of the faster lag, which has then settled, and half of the slower
_NEARLY = 0.75  # The observer's inflow lags, so this share of the flow that holds a level counts as all of it.
_LEAST_PRICE = 1e-9  # of a move over the whole range: keeps the QP strictly convex for a pump with no effect


class Estimate(NamedTuple):
    state: TankState
    inflow: float = 0.0  # that the model lacks, per sample and in the level's unit
    miss: float = 0.0  # of late, on average
    readings: int = 1  # so far


class Memory(NamedTuple):
    estimates: tuple[Estimate, ...]
    plan: Array


class MpcPlanner(Unweighted):
    def __init__(self, config: Config, data: Dataset) -> None:
        models = dict(zip(data.outputs, data.plant.models, strict=True))
        if unknown := [name for name in config.controlled if not models[name].tank]:
            raise DataError(
                f'no tank model follows {unknown[0]}, and preset = "mpc" needs one. '
                'Record data with `wdpc collect`, or use preset = "rig".'
            )
        limited = [name for name, sensor in config.sensors.items() if (sensor.min, sensor.max) != (None, None)]
        wanted = [name for name in config.sensors if name in (*config.controlled, *limited)]
        self.outputs = tuple(name for name in wanted if name in models and models[name].tank)
        self.notices = presets.unused_settings(config) + tuple(
            f"no tank model follows {name}, so the plan cannot keep its min or max"
            for name in wanted
            if name not in self.outputs
        )
        self._models = [models[name] for name in self.outputs]
        # The observer's inflow makes up for a warm pump.
        self._tanks = [model.tank._replace(fade=0.0) for model in self._models if model.tank]
        self._limits = limits = presets.limits(config, self.outputs)
        self._controlled = np.array([name in config.controlled for name in self.outputs])
        self._scales = np.nanstd(data.y[:, [data.outputs.index(name) for name in self.outputs]], axis=0)
        self._low, self._high, self._nudges = _working_range(self._tanks, limits.u_min, limits.u_max)
        self._minimum_flow = MinimumFlow(config, data, self.outputs).least

        response = data.plant.response.of([data.outputs.index(name) for name in config.controlled])
        reach = round(float(np.clip(np.max(_LAGS_AHEAD * response.lag + response.time_constant / 2), *_HORIZON)))
        delay = math.ceil(max(tank.delay for tank in self._tanks))
        self.past, self.horizon = delay + _FIRST_READINGS, delay + reach
        self.settings: dict[str, Any] = {"preset": "mpc", "horizon": self.horizon}
        evenly = np.linspace(0, 1, _BLOCKS, endpoint=False)
        self._starts = np.round(_BLOCKS * evenly + (reach - _BLOCKS) * evenly**_WIDENING).astype(int)
        widths = np.diff(self._starts, append=self.horizon)
        self._block = np.repeat(np.arange(_BLOCKS), widths)  # of each sample in the horizon

        pumps, size = len(self._low), _BLOCKS * len(self._low)
        effects = response.gain * (response.share_arrived(reach / _PARTS) / self._scales[self._controlled])[:, None]
        least = _LEAST_PRICE / (self._high - self._low) ** 2
        self._prices = np.tile(_MOVE_PRICE * (effects**2).sum(axis=0) + least, _BLOCKS)
        self._moves = np.eye(size) - np.eye(size, k=-pumps)
        self._steepest = np.outer(np.r_[1, widths[:-1]], limits.u_move).ravel()
        self._average = limits.sustained and AverageLimits(limits.sustained, widths.tolist())
        # The samples at which limits are kept: where each block has had its effect.
        ends = [self._starts[1:] + int(tank.delay) for tank in self._tanks]
        self._checked = np.unique(np.concatenate([*ends, [self.horizon]])) - 1
        rows = size + 2 * len(self._checked) * len(self.outputs) + (len(self._average.rows) if self._average else 0)
        self._qp = DenseQP(size + len(self._checked), rows)

    def plan(self, query: Query, time_limit: float | None = None) -> Proposal:
        estimates = self._observe(query)
        bounds = self._bounds(estimates, query.reference[-1])
        last = np.clip(query.u[-1], *bounds)
        before = query.memory.plan if query.memory and query.active else last[None]
        guess = before[np.minimum(self._starts + 1, len(before) - 1)].ravel()
        levels, slopes = self._predict(estimates, guess)
        plan = self._solve(query, bounds, last, guess, levels, slopes, time_limit)
        u = plan.reshape(_BLOCKS, -1)[self._block]
        return Proposal(u, levels + slopes @ (plan - guess), Memory(estimates, u))

    def _observe(self, query: Query) -> tuple[Estimate, ...]:
        estimates, first = [], -1 if query.memory else 0
        for i, (tank, model) in enumerate(zip(self._tanks, self._models, strict=True)):
            estimate = (
                query.memory.estimates[i] if query.memory else Estimate(tank.steady_state_at(float(query.y[0, i])))
            )
            for u, reading in zip(query.u[first:].tolist(), query.y[1:, i][first:].tolist(), strict=True):
                estimate = _observed(tank, model, estimate, u, reading)
            estimates.append(estimate)
        return tuple(estimates)

    def _bounds(self, estimates: tuple[Estimate, ...], setpoints: Array) -> tuple[Array, Array]:
        """The range of each pump, which starts at the minimum flow if its hose may run empty in a rest.

        A plan does not foresee the wait for water after a stop. The pumps may therefore stop only if the minimum flow
        would hold a level above its setpoint or its `max`, as in a tank that is to be emptied or whose outlet is shut.
        """
        if self._minimum_flow is None:
            return self._low, self._high
        least = np.clip(self._minimum_flow, self._low, self._high)
        for tank, estimate, highest in zip(self._tanks, estimates, np.fmin(setpoints, self._limits.y_max), strict=True):
            if tank.inflow(least.tolist()) + max(estimate.inflow, 0.0) >= _NEARLY * tank.drain(highest):
                return self._low, self._high
        fills = self._nudges > 0
        return np.where(fills, least, self._low), np.where(fills, self._high, least)

    def _predict(self, estimates: tuple[Estimate, ...], plan: Array) -> tuple[Array, Array]:
        """The levels [sample, output], and their slopes by each move. All the nudged plans run side by side."""
        nudges = np.tile(self._nudges, _BLOCKS)
        plans = (plan[:, None] + np.c_[0 * plan, np.diag(nudges)]).reshape(_BLOCKS, len(self._low), -1)
        levels = np.empty((self.horizon, len(estimates), len(plan) + 1))
        for i, (tank, (state, inflow, *_)) in enumerate(zip(self._tanks, estimates, strict=True)):
            primed = tank._replace(prime=0.0)
            for k, block in enumerate(self._block):
                state = _step(primed, state, list(plans[block]), inflow)
                levels[k, i] = state.level
        return levels[..., 0], (levels[..., 1:] - levels[..., :1]) / nudges

    def _solve(
        self,
        query: Query,
        bounds: tuple[Array, Array],
        last: Array,
        guess: Array,
        levels: Array,
        slopes: Array,
        time_limit: float | None,
    ) -> Array:
        """The variables are the plan's blocks, and how far any level passes its limits at each checked sample."""
        limits, size, controlled = self._limits, len(guess), self._controlled
        slopes = slopes / self._scales[:, None]
        base = levels / self._scales - slopes @ guess
        goal = np.clip(query.reference[1:], limits.y_min, limits.y_max) / self._scales
        tracked, misses = slopes[:, controlled].reshape(-1, size), (base - goal)[:, controlled].ravel()
        origin = np.r_[last, np.zeros(size - len(last))]
        slacks = len(self._checked)
        p = _LIMIT_PRICE * np.eye(size + slacks)
        p[:size, :size] = tracked.T @ tracked + self._moves.T @ (self._prices[:, None] * self._moves)
        q = np.r_[tracked.T @ misses - self._moves.T @ (self._prices * origin), np.zeros(slacks)]

        checked, base = slopes[self._checked].reshape(-1, size), base[self._checked]
        ones, unbounded = np.repeat(np.eye(slacks), len(self.outputs), axis=0), np.full(len(checked), np.inf)
        rows = [np.c_[self._moves, np.zeros((size, slacks))], np.c_[checked, ones], np.c_[checked, -ones]]
        low = [origin - self._steepest, (limits.y_min / self._scales - base).ravel(), -unbounded]
        high = [origin + self._steepest, unbounded, (limits.y_max / self._scales - base).ravel()]
        lowest, highest = np.tile(bounds, _BLOCKS)
        if self._average:
            falling = np.maximum((last - self._steepest.reshape(_BLOCKS, -1).cumsum(axis=0)).ravel(), lowest)
            rows.append(np.c_[self._average.rows, np.zeros((len(self._average.rows), slacks))])
            low.append(np.full(len(self._average.rows), -np.inf))
            high.append(self._average.high(last if query.average is None else query.average, falling))
        box = np.r_[lowest, np.zeros(slacks)], np.r_[highest, np.full(slacks, np.inf)]
        others = np.vstack(rows), np.concatenate(low), np.concatenate(high)
        return self._qp.solve(p, q, *box, *others, time_limit=time_limit)[:size]


def _step(tank: Tank, state: TankState, u: list[Any], inflow: float) -> TankState:
    state = tank.step(state, u)
    return state.with_level(state.level + inflow)


def _observed(tank: Tank, model: TankModel, before: Estimate, u: list[float], reading: float) -> Estimate:
    """A sample later. The gains put both poles at one rate, if the tank's own drain is left aside."""
    state, sensor = _step(tank, before.state, u, before.inflow), model.sensor
    miss = sensor.reading_at(reading) - sensor.reading_at(state.sensed_level)
    lately = before.miss + (miss - before.miss) / _QUICKEST
    # Judged without this reading, so that one spike is not followed.
    alert = before.miss**4 / (before.miss**4 + (_BEYOND * model.noise) ** 4 + sys.float_info.min)
    rate = ((1 - alert) / _CALM + alert / _ALERT) / model.time_constant
    rate = min(rate, 1 / (_QUICKEST * max(tank.sensor_lag + sensor.interval - 1, 1)))
    gain = max(2 * rate, 1 / (before.readings + 1))  # at first, the mean of the readings
    return Estimate(
        state.with_level(state.level + gain * miss), before.inflow + rate**2 * miss, lately, before.readings + 1
    )


def _working_range(tanks: list[Tank], low: Array, high: Array) -> tuple[Array, Array, Array]:
    """Each actuator's range without its dead band, in which a plan would find no slope; and a nudge that fills."""
    gains, bands = np.array([tank.gains for tank in tanks]), np.array([tank.dead_bands for tank in tanks])
    strongest = np.abs(gains).argmax(axis=0), np.arange(len(low))
    fills, margin = gains[strongest] >= 0, _NUDGE * (high - low)
    band = np.clip(bands[strongest], low + margin * ~fills, high - margin * fills)
    return np.where(fills, band, low), np.where(fills, high, band), np.where(fills, margin, -margin)
