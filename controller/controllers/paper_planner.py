"""The `paper` preset: the published problem, unchanged, behind the step's planner interface."""

import math
from typing import Any

import numpy as np

from controller.arrays import Array, Indices, clip
from controller.config.model import Config
from controller.controllers import presets
from controller.controllers.planner import Proposal, Query
from controller.data.dataset import Dataset
from controller.dpc import Plan, Settings, SolveError
from controller.dpc.arguments import weight_matrix
from controller.dpc.hankel import check, hankel
from controller.dpc.paper.condensed import Condensed
from controller.dpc.weights import affordable_columns

_KEYS = ("past", "horizon", "lambda_g", "lambda_w", "lambda_sigma", "q", "r", "keep", "distance")
_NOISY = 0.02  # the published settings reach it at 0.03 cm on the paper's plant, from where their cost soars


class PaperPlanner:
    """As published, the plan starts from readings up to y(k−1), and has no memory.

    A sensor's `min` and `max` bound its reference, and passing them costs as much as missing the reference does.
    They must be soft: this predictor lets an output depend on later inputs, so a plan that may not pass `max` claims
    to lower the level at once by opening the pump, and floods the tank.
    """

    def __init__(self, config: Config, data: Dataset) -> None:
        chosen = {key: getattr(config.controller, key) for key in _KEYS}
        chosen = {key: getattr(Settings, key) if value is None else value for key, value in chosen.items()}
        self.settings: dict[str, Any] = {"preset": "paper"} | {k: v for k, v in chosen.items() if v is not None}
        self.past: int = chosen["past"]
        self.horizon: int = chosen["horizon"]
        self.outputs = tuple(
            name
            for name, sensor in config.sensors.items()
            if name in data.outputs and (sensor.setpoint, sensor.min, sensor.max) != (None, None, None)
        )
        limits, count = presets.limits(config, self.outputs), len(self.outputs)
        controlled = np.array([name in config.controlled for name in self.outputs])
        q = np.zeros((count, count))  # a sensor that only has limits costs nothing
        q[np.ix_(controlled, controlled)] = weight_matrix("q", chosen["q"], len(config.controlled))
        # Each has the reference's shape, since broadcasting takes longer than the arithmetic.
        self._controlled, self._min, self._max = (
            np.tile(row, (self.horizon, 1)) for row in (controlled, limits.y_min, limits.y_max)
        )
        if not q.any():
            raise ValueError("q is 0, so the plan would ignore every setpoint; make it positive")
        chosen["q"] = q
        settings = Settings(**chosen, u_min=limits.u_min, u_max=limits.u_max, y_min=limits.y_min, y_max=limits.y_max)

        y = presets.readings(config, data, self.outputs)
        most = affordable_columns((self.past + self.horizon) * (len(data.inputs) + count), config.deadline)
        blocks = hankel(data.u, y, self.past, self.horizon, most=most)
        check(blocks, data.inputs, self.outputs)
        variance, price = np.nanvar(y, axis=0), np.diag(q)
        price = np.where(price > 0, price, (price * variance).max() / variance)  # the same, in its own spread
        self._problem, self._rows = Condensed(blocks, settings, give=1 / price, sustained=limits.sustained), blocks.rows
        self.notices = tuple(
            f'the paper preset only leans towards the min and max of {name}; use preset = "rig" to hold them'
            for name in self.outputs
            if name not in config.controlled
        )
        self.notices += presets.thinning_notices(config, data, blocks.available, len(blocks.rows))
        # The share of an error that a plan can explain away with the data's noise, rather than remove with the pump.
        noise = data.plant.response.noise[[data.outputs.index(name) for name in self.outputs]]
        self.notices += tuple(
            f"{name} has noise of {f'{level:.2g} {config.sensors[name].unit}'.strip()} in {data.source}, which is too "
            "much for these settings of the paper preset: the level may wander far from its setpoint. Use "
            'preset = "rig", or raise lambda_g and lambda_w; `wdpc tune --sim` finds values'
            for name, level, cost in zip(self.outputs, noise, np.diag(q), strict=True)
            if cost * level**2 * self._problem.total_weight > _NOISY
        )
        self._range = presets.DataRange(y, range(count))

    def plan(self, query: Query, time_limit: float | None = None) -> Proposal:
        plan = self._solve(query, time_limit)
        return Proposal(plan.u, plan.y[1:], outside=self._range.outside(query.y[-1]))

    def explain(self, query: Query) -> tuple[Indices, Array, Array]:
        inverse = self._problem.inverse_weights(np.concatenate([query.u.ravel(), query.y[:-1].ravel()]))
        return self._rows, inverse / inverse.sum(), self._solve(query, None).g

    def _solve(self, query: Query, time_limit: float | None) -> Plan:
        reference = np.where(self._controlled, clip(query.reference[:-1], self._min, self._max), 0.0)
        known = np.concatenate([query.u.ravel(), query.y[:-1].ravel(), reference.ravel()])
        if not math.isfinite(known.dot(known)):
            raise SolveError("the window or the setpoint holds values that are not finite")
        return self._problem.solve(known, time_limit, query.u[-1] if query.average is None else query.average)
