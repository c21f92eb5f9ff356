"""The `rig` preset, behind the step's planner interface."""

from dataclasses import asdict, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller.arrays import Array
from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.dpc.errors import DataError
from controller.dpc.response import Response, estimate_response
from controller.dpc.rig_control import RigDPC, Step
from controller.dpc.rig_idle import without_idle
from controller.dpc.rig_settings import DEFAULT_R, Limits, RigSettings, Weighting, choose_pace
from controller.dpc.settings import weight_matrix
from controller.loop.planner import Proposal, Query

_LEAVE, _RETURN = 0.1, 0.05  # of a level's range in the data: how far beyond it the rig is outside, and back inside
_LEAST_SIGNAL = 1.3  # a level's spread, over its noise, below which it shows no response
_FEW_MOVES = 30
_AGREEMENT, _AGREEMENT_IF_FEW = 0.15, 0.6  # the least share of the fit's step response that the predictor must show
_TURN = 3.0  # standard deviations of an input, through which its rate limit must let it pass within the horizon


class RigPlanner:
    def __init__(self, config: Config, data: Dataset) -> None:
        if not config.controlled:
            raise ValueError("no sensor has a setpoint, so there is nothing to control; give one a setpoint")
        self.outputs, self.notices = _choose_outputs(config, data)
        y = data.y[:, [data.outputs.index(name) for name in self.outputs]]
        self.response = response = estimate_response(data.u, y)
        self.chosen = chosen = _settings(config, data, self.outputs, response)
        self.past, self.horizon = chosen.pace.past, chosen.pace.horizon
        # Below a pump's dead band every input is the same input.
        u = np.maximum(data.u, response.dead_band[list(chosen.aimed)].min(axis=0))
        self._control = RigDPC(
            *without_idle(u, y, (self.past + self.horizon) // 2 + 1), response, chosen, (data.inputs, self.outputs)
        )
        predictor, table = self._control.predictor, config.controller
        for i in chosen.aimed:
            self._check_response(i, data, own_windows=table.past is not None or table.horizon is not None)
        self.settings: dict[str, Any] = {
            "preset": "rig",
            "past": self.past,
            "horizon": self.horizon,
            **{key: value for key, value in asdict(chosen.weighting).items() if value is not None},
            "q": 1.0 if table.q is None else table.q,
            "r": DEFAULT_R if table.r is None else table.r,
        }
        if predictor.available > len(predictor.rows):
            self.notices += (
                f"{data.source} gives {predictor.available} columns; {len(predictor.rows)} of them, spread over its "
                f"operating range, are used so that a solve fits the deadline of {config.deadline:g} s",
            )
        if predictor.moves < _FEW_MOVES:
            self.notices += (
                f"{data.source} holds only about {predictor.moves:.0f} large moves of {' and '.join(data.inputs)}, so "
                "control will be loose; `wdpc collect` records better data",
            )
        if self.horizon <= (delay := float(response.delay[list(chosen.aimed)].max())) and table.horizon:
            raise ValueError(
                f"horizon = {self.horizon} ends before the rig responds, which takes about {delay + 1:.0f} samples; "
                "lengthen it, or leave it out"
            )
        self._ranges = [(i, float(np.nanmin(y[:, i])), float(np.nanmax(y[:, i]))) for i in chosen.aimed]
        self._low, self._high = chosen.limits.u_min, chosen.limits.u_max

    def plan(self, query: Query, time_limit: float | None = None) -> Proposal:
        step, now = self._solve(query, time_limit), query.y[-1].tolist()
        margin = _RETURN if query.memory and query.memory[1] else _LEAVE
        outside = any(max(low - now[i], now[i] - high) > margin * (high - low) for i, low, high in self._ranges)
        return Proposal(np.minimum(np.maximum(step.u, self._low), self._high), step.y, (step.memory, outside), outside)

    def explain(self, query: Query) -> tuple[NDArray[np.intp], Array, Array]:
        step = self._solve(query, None)
        return self._control.predictor.rows, step.shares, self._control.combination(step)

    def _check_response(self, output: int, data: Dataset, own_windows: bool) -> None:
        name, predictor = self.outputs[output], self._control.predictor
        if predictor.y_units.spread[output] < _LEAST_SIGNAL * self.response.noise[output]:
            raise DataError(
                f"{name} moves no more than its noise, so the data shows no response. "
                "Check the pump and the sensor, and record again with a larger amplitude."
            )
        # Under feedback and a still setpoint the pump follows the level, and a fit learns the controller for the rig.
        least = _AGREEMENT_IF_FEW if predictor.moves < _FEW_MOVES else _AGREEMENT
        # Windows that the user has cut short explain a poor predictor by themselves.
        cut_short = own_windows and min(self.past, self.horizon) < 10 + self.response.dead_time[output]
        if not self.response.gain[output].any() or (self._control.agreement[output] < least and not cut_short):
            raise DataError(
                f"it does not show how {name} responds to {' or '.join(data.inputs)}, as happens with the wrong "
                "columns or a run at one setpoint. Record with `wdpc collect`, or while the setpoint moves up and down."
            )

    def _solve(self, query: Query, time_limit: float | None) -> Step:
        memory = query.memory[0] if query.memory else None
        return self._control.solve(query.u, query.y[1:], query.reference, memory, query.active, time_limit)


def _choose_outputs(config: Config, data: Dataset) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The sensors to predict, and a notice for each limit that cannot be planned for."""
    outputs, notices = [], []
    for name, sensor in config.sensors.items():
        if name in config.controlled:
            outputs.append(name)
        elif sensor.min is not None or sensor.max is not None:
            seen = data.y[:, data.outputs.index(name)] if name in data.outputs else np.zeros(0)
            seen = seen[np.isfinite(seen)]
            if len(seen) and np.ptp(seen) > 0:
                outputs.append(name)
            else:
                notices.append(
                    f"{data.source} does not show how {name} responds, so the plan cannot keep its min or max; "
                    "record data in which it moves"
                )
    return tuple(outputs), tuple(notices)


def _settings(config: Config, data: Dataset, outputs: tuple[str, ...], response: Response) -> RigSettings:
    table, actuators, sensors = config.controller, config.actuators.values(), [config.sensors[n] for n in outputs]
    limits = Limits(
        np.array([actuator.range[0] for actuator in actuators], dtype=float),
        np.array([actuator.range[1] for actuator in actuators], dtype=float),
        np.array([(actuator.max_rate or np.inf) * config.rig.sample_time for actuator in actuators]),
        np.array([-np.inf if sensor.min is None else sensor.min for sensor in sensors]),
        np.array([np.inf if sensor.max is None else sensor.max for sensor in sensors]),
    )
    aimed = [outputs.index(name) for name in config.controlled]
    q = weight_matrix("q", 1.0 if table.q is None else table.q, len(aimed))
    r = weight_matrix("r", DEFAULT_R if table.r is None else table.r, len(data.inputs))
    if not q.any():
        raise ValueError("q is 0, so the plan would ignore every setpoint; make it positive")
    given = {field.name: getattr(table, field.name) for field in fields(Weighting)}
    weighting = Weighting(**{key: value for key, value in given.items() if value is not None})
    # A plan must see far enough to turn a slow actuator round.
    whole = data.u[np.isfinite(data.u).all(axis=1)]
    turning = float(np.max(whole.std(axis=0) / limits.u_move)) * _TURN if len(whole) else 0.0
    lively = np.hstack(without_idle(data.u, data.y[:, [data.outputs.index(name) for name in outputs]]))
    pace = choose_pace(response.of(aimed), lively, table.past, table.horizon, sluggish=turning)
    return RigSettings(pace, weighting, limits, tuple(aimed), q, r, config.deadline)
