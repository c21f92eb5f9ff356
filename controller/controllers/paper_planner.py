"""Runs the `paper` preset from a configuration. Its mathematics is in `controller.dpc.paper`."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from controller.arrays import Array, Indices, clip
from controller.config.model import Config
from controller.controllers import presets
from controller.controllers.planner import NoPlan, Proposal, Query
from controller.data.dataset import Dataset
from controller.dpc import Plan, Settings, SolveError
from controller.dpc.arguments import weight_matrix
from controller.dpc.hankel import check_excitation, hankel
from controller.dpc.paper.condensed import CondensedProblem
from controller.dpc.paper.distances import checked_result
from controller.dpc.paper.regularisers import PROBLEMS
from controller.dpc.weights import affordable_columns

# The user is warned if q × noise² × trace(Λ⁻¹) exceeds this. That is the share of an error which a plan can explain
# away with the data's noise. On the paper's plant the published settings reach it at 0.03 cm, and then control badly.
_MOST_NOISE_SHARE = 0.02


class PaperPlanner:
    """The `Planner` of the `paper` preset. As published, it plans from readings up to y(k−1), and has no memory.

    A sensor's `min` and `max` bound its reference, and passing them costs as much as missing the reference does.
    They must be soft. This predictor lets an output depend on later inputs, so a plan that may not pass `max` claims
    to lower the level at once by opening the pump, and floods the tank.

    `functions` holds the user's own `distance` and `weighting` by their keys, if the configuration names any.
    """

    def __init__(self, config: Config, data: Dataset, functions: Mapping[str, Callable[..., Any]] = {}) -> None:
        chosen: dict[str, Any] = {}
        for key in (*presets.DPC_KEYS, "regulariser", "weighting"):
            given = getattr(config.controller, key)
            chosen[key] = getattr(Settings, key) if given is None else given
        self.settings = {"preset": "paper"} | {key: value for key, value in chosen.items() if value is not None}
        self._runs_user_code = bool(functions)
        for key, function in functions.items():
            chosen[key] = partial(_call_checked, function, key, chosen[key])
        self.past: int = chosen["past"]
        self.horizon: int = chosen["horizon"]
        self.outputs = tuple(
            name
            for name, sensor in config.sensors.items()
            if name in data.outputs and (sensor.setpoint, sensor.min, sensor.max) != (None, None, None)
        )
        if functions:
            self.settings["outputs"] = list(self.outputs)  # Replay needs them, since it builds no such planner.
        limits, count = presets.limits(config, self.outputs), len(self.outputs)
        controlled = np.array([name in config.controlled for name in self.outputs])
        # These are repeated to the reference's shape, because broadcasting takes longer than the arithmetic.
        self._controlled = np.tile(controlled, (self.horizon, 1))
        self._min, self._max = np.tile(limits.y_min, (self.horizon, 1)), np.tile(limits.y_max, (self.horizon, 1))

        # A sensor that only has limits has no error to pay for.
        chosen["q"] = q = np.zeros((count, count))
        q[np.ix_(controlled, controlled)] = weight_matrix("q", self.settings["q"], len(config.controlled))
        if not q.any():
            raise ValueError("q is 0, so the plan would ignore every setpoint; make it positive")
        settings = Settings(**chosen, u_min=limits.u_min, u_max=limits.u_max, y_min=limits.y_min, y_max=limits.y_max)

        y = presets.readings(config, data, self.outputs)
        most = affordable_columns((self.past + self.horizon) * (len(data.inputs) + count), config.deadline)
        blocks = hankel(data.u, y, self.past, self.horizon, most=most)
        check_excitation(blocks, data.inputs, self.outputs)
        # Passing the limit of such a sensor costs what the dearest error does, each measured in its own spread.
        variances, error_prices = np.nanvar(y, axis=0), np.diag(q)
        limit_prices = np.where(error_prices > 0, error_prices, (error_prices * variances).max() / variances)
        problem_class = PROBLEMS[settings.regulariser]
        self._problem = problem_class(blocks, settings, softness=1 / limit_prices, sustained=limits.sustained)
        self.rows = blocks.rows
        self._data_range = presets.DataRange(y, range(count))

        self.notices = tuple(
            f'the paper preset only leans towards the min and max of {name}; use preset = "rig" to hold them'
            for name in self.outputs
            if name not in config.controlled
        )
        self.notices += presets.thinning_notices(config, data, blocks.available, len(blocks.rows))
        if isinstance(self._problem, CondensedProblem) and not settings.weighting:
            self.notices += self._noise_notices(config, data, error_prices * self._problem.total_weight)

    def _noise_notices(self, config: Config, data: Dataset, noise_prices: Array) -> tuple[str, ...]:
        """Return a notice for each sensor that is too noisy. `noise_prices` holds q × trace(Λ⁻¹) for each."""
        notices = []
        for name, price in zip(self.outputs, noise_prices, strict=True):
            noise = data.plant.response.noise[data.outputs.index(name)]
            if price * noise**2 > _MOST_NOISE_SHARE:
                amount = f"{noise:.2g} {config.sensors[name].unit}".strip()
                notices.append(
                    f"{name} has noise of {amount} in {data.source}, which is too much for these settings of the "
                    'paper preset: the level may wander far from its setpoint. Use preset = "rig", or raise lambda_g '
                    "and lambda_w; `wdpc tune --sim` finds values"
                )
        return tuple(notices)

    def plan(self, query: Query, time_limit: float | None = None) -> Proposal:
        plan = self._solve(query, time_limit)
        outside = self._data_range.outside(query.y[-1])
        return Proposal(plan.u, plan.y[1:], outside=outside, recorded=self._runs_user_code, solution=plan)

    def explain(self, query: Query) -> tuple[Indices, Array, Array]:
        plan = self._solve(query, None)
        inverse = 1 / plan.weights
        return self.rows, inverse / inverse.sum(), plan.g

    def _solve(self, query: Query, time_limit: float | None) -> Plan:
        reference = np.where(self._controlled, clip(query.reference[:-1], self._min, self._max), 0.0)
        known = np.concatenate([query.u.ravel(), query.y[:-1].ravel(), reference.ravel()])
        if not math.isfinite(known.dot(known)):
            raise SolveError("the window or the setpoint holds values that are not finite")
        return self._problem.solve(known, time_limit, query.u[-1] if query.average is None else query.average)


def _call_checked(function: Callable[..., Any], key: str, name: str, *arguments: Array) -> Array:
    """Call the user's function that the `key` names. Raises NoPlan if its result will not do."""
    try:
        return checked_result(key, function(*arguments), len(arguments[0]))
    except ValueError as error:
        raise NoPlan(f"{name}: {error}") from None
