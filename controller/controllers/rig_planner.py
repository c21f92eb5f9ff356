"""The `rig` preset, behind the step's planner interface."""

from dataclasses import asdict, fields
from typing import Any

import numpy as np

from controller.arrays import Array, Indices
from controller.config.model import Config
from controller.controllers import presets
from controller.controllers.minimum_flow import MinimumFlow
from controller.controllers.planner import Proposal, Query
from controller.data.dataset import Dataset
from controller.dpc.arguments import weight_matrix
from controller.dpc.rig.control import RigControl, Step
from controller.dpc.rig.settings import DEFAULT_R, RigSettings, Weighting


class RigPlanner:
    def __init__(self, config: Config, data: Dataset) -> None:
        self.outputs, self.notices = _choose_outputs(config, data)
        table, limits = config.controller, presets.limits(config, self.outputs)
        if table.distance not in (None, "euclidean"):
            raise ValueError('distance belongs to the paper preset; set preset = "paper", or leave distance out')
        given = {field.name: value for field in fields(Weighting) if (value := getattr(table, field.name)) is not None}
        weighting, q, r = (
            Weighting(**given),
            1.0 if table.q is None else table.q,
            DEFAULT_R if table.r is None else table.r,
        )
        controlled = [self.outputs.index(name) for name in config.controlled]
        weights = weight_matrix("q", q, len(controlled)), weight_matrix("r", r, len(data.inputs))
        settings = RigSettings(weighting, limits, controlled, *weights, table.past, table.horizon, config.deadline)
        y = presets.readings(config, data, self.outputs)
        response = data.plant.response.of([data.outputs.index(name) for name in self.outputs])
        self.control = RigControl(data.u, y, response, settings, (data.inputs, self.outputs))
        self.past, self.horizon = self.control.blocking.past, self.control.blocking.horizon
        self.settings: dict[str, Any] = {"preset": "rig", "past": self.past, "horizon": self.horizon}
        self.settings |= {key: value for key, value in asdict(weighting).items() if value is not None} | {
            "q": q,
            "r": r,
        }
        self._minimum = MinimumFlow(config, data, self.outputs)
        self._range, predictor = presets.DataRange(y, controlled), self.control.predictor
        self.notices += presets.thinning_notices(config, data, predictor.available, len(predictor.rows))

    def plan(self, query: Query, time_limit: float | None = None) -> Proposal:
        step = self._solve(query, time_limit)
        outside = self._range.outside(query.y[-1], bool(query.memory and query.memory[1]))
        return Proposal(step.u, step.y, (step.memory, outside), outside)

    def explain(self, query: Query) -> tuple[Indices, Array, Array]:
        step = self._solve(query, None)
        return self.control.predictor.rows, step.shares, self.control.combination(step)

    def _solve(self, query: Query, time_limit: float | None) -> Step:
        memory = query.memory[0] if query.memory else None
        return self.control.solve(
            query.u,
            query.y[1:],
            query.reference,
            memory,
            query.active,
            query.average,
            time_limit,
            self._minimum.floor(query),
        )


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
