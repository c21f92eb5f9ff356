import numpy as np
import pytest
from scipy.optimize import minimize

from controller.dpc.limits import ChannelLimits
from controller.dpc.rig.problem import Objective, PlanProblem, Present
from controller.dpc.rig.windows import Windows


@pytest.mark.parametrize("top", [np.inf, 0.6])
def test_the_plan_is_the_optimum_of_the_stated_cost(top):
    steps, r, price, damping, suppression, last, now = 6, 0.01, 30.0, 2.0, 3.0, 0.1, 0.05
    forced, free = np.tril(0.3 * 0.8 ** np.subtract.outer(range(steps), range(steps))), np.full(steps, now)
    limits = ChannelLimits(*np.array([[-1], [1.2], [0.5], [-np.inf], [top]]))
    windows, variance = Windows(1, 0, (1,), (1,) * steps), 0.02 * (np.eye(steps) + 0.5)
    problem = PlanProblem(windows, np.eye(1), r * np.eye(1), limits, np.array([price]), np.zeros(1))
    objective = Objective(free, forced, np.ones(steps), damping, suppression, variance)
    plan = problem.solve(objective, Present(*np.array([[now], [last], [last], [-1], [1.2]])))
    allowed = top * (1 - (fading := np.exp(-np.arange(1, steps + 1) / 8))) + now * fading

    def cost(u):
        y = free + forced @ u
        tracking = np.sum((y - 1) ** 2) + damping * np.sum(np.diff(y) ** 2)
        return (
            tracking
            + (u - last) @ variance @ (u - last)
            + suppression * r * np.sum(np.diff(u, prepend=last) ** 2)
            + price * np.sum((y - allowed).clip(0) ** 2)
        )

    rate = [{"type": "ineq", "fun": lambda u, way=way: 0.5 + way * np.diff(u, prepend=last)} for way in (1, -1)]
    best = minimize(cost, np.full(steps, last), bounds=[(-1, 1.2)] * steps, constraints=rate, tol=1e-12)
    assert plan == pytest.approx(best.x, abs=1e-3)
