"""Runs the `rig` preset, the default controller, from a configuration. Its mathematics is in `controller.dpc.rig`."""

from dataclasses import asdict, fields
from typing import Any, NamedTuple

from controller.arrays import Array, Indices
from controller.config.model import Config
from controller.controllers import presets
from controller.controllers.minimum_flow import MinimumFlow
from controller.controllers.planner import Proposal, Query
from controller.data.dataset import Dataset
from controller.dpc.arguments import weight_matrix
from controller.dpc.rig.control import DEFAULT_R, ControlMemory, RigControl, RigPlan, RigSettings
from controller.dpc.rig.predictor import Weighting


class _PlannerMemory(NamedTuple):
    """The controller's own memory, and whether a level was outside the data at the last cycle."""

    control: ControlMemory | None = None
    outside: bool = False


class RigPlanner:
    """The `Planner` of the `rig` preset. Raises DataError if the data cannot serve, and ValueError for a bad setting.

    Attributes:
        control: The controller itself. Learning replaces it, in a copy of the planner, by one with more data.
        dead_bands: (actuators,). The command below which each pump gives no water, or −∞ if the data shows none.
    """

    def __init__(self, config: Config, data: Dataset) -> None:
        table = config.controller
        if table.distance not in (None, "euclidean"):
            raise ValueError('distance belongs to the paper preset; set preset = "paper", or leave distance out')
        self.outputs, self.notices = presets.planned_sensors(config, data)
        penalties = {field.name: getattr(table, field.name) for field in fields(Weighting)}
        q = 1.0 if table.q is None else table.q
        r = DEFAULT_R if table.r is None else table.r
        settings = RigSettings(
            weighting=Weighting(**_without_none(penalties)),
            limits=presets.limits(config, self.outputs),
            controlled=[self.outputs.index(name) for name in config.controlled],
            q=weight_matrix("q", q, len(config.controlled)),
            r=weight_matrix("r", r, len(data.inputs)),
            past=table.past,
            horizon=table.horizon,
            deadline=config.deadline,
        )
        y = presets.readings(config, data, self.outputs)
        response = data.plant.response.of([data.outputs.index(name) for name in self.outputs])
        self.control = RigControl(data.u, y, response, settings, (data.inputs, self.outputs))
        self.dead_bands: Array = response.dead_band.min(axis=0)
        self.past, self.horizon = self.control.windows.past, self.control.windows.horizon
        self.settings: dict[str, Any] = {
            "preset": "rig",
            "past": self.past,
            "horizon": self.horizon,
            **_without_none(asdict(settings.weighting)),
            "q": q,
            "r": r,
        }
        predictor = self.control.predictor
        self.notices += presets.thinning_notices(config, data, predictor.available, len(predictor.rows))
        self._minimum_flow = MinimumFlow(config, data, self.outputs)
        self._data_range = presets.DataRange(y, settings.controlled)

    def plan(self, query: Query, time_limit: float | None = None) -> Proposal:
        memory = query.memory or _PlannerMemory()
        plan = self._solve(query, memory.control, time_limit)
        outside = self._data_range.outside(query.y[-1], memory.outside)
        return Proposal(plan.u, plan.y, _PlannerMemory(plan.memory, outside), outside)

    def explain(self, query: Query) -> tuple[Indices, Array, Array]:
        memory = query.memory or _PlannerMemory()
        plan = self._solve(query, memory.control, time_limit=None)
        return self.control.predictor.rows, plan.weights, self.control.column_selector(plan)

    def _solve(self, query: Query, memory: ControlMemory | None, time_limit: float | None) -> RigPlan:
        return self.control.solve(
            query.u,
            query.y[1:],
            query.reference,
            memory,
            query.active,
            average=query.average,
            u_range=self._minimum_flow.limits(query),
            time_limit=time_limit,
        )


def _without_none(settings: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in settings.items() if value is not None}
