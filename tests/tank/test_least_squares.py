import numpy as np
import pytest
from scipy.optimize import least_squares

from controller.tank.fit_data import first_guess
from controller.tank.least_squares import information, solve
from controller.tank.parameters import BASIC
from tests.tank.recordings import fit_problem, recorded


def rough_start():
    problem = fit_problem(*recorded(delay=3.4))
    return problem.run(problem.space.to_vector(first_guess(problem.data)), BASIC)


def test_a_solver_with_no_early_stop_and_its_own_derivatives_finds_no_better_fit():
    fit = solve(rough_start())
    problem, space = fit.problem, fit.problem.space
    free = space.indices(BASIC)

    def errors(point):
        x = fit.x.copy()
        x[free] = point
        return problem.run(x, BASIC).errors

    polished = least_squares(errors, fit.x[free], bounds=(space.least[free], space.most[free]), x_scale="jac")
    assert fit.cost < 2 * polished.cost + 4 * fit.variance


def test_no_free_run_is_computed_twice(monkeypatch):
    start = rough_start()
    points, run = [start.x.tobytes()], start.problem.run

    def noting_run(x, free):
        points.append(x.tobytes())
        return run(x, free)

    monkeypatch.setattr(start.problem, "run", noting_run)
    solve(start)
    assert len(set(points)) == len(points) > 2


@pytest.mark.filterwarnings("error")
def test_a_start_whose_jacobian_overflows_is_given_up_without_a_warning(monkeypatch):
    start = rough_start()
    jacobian = start.problem.jacobian
    monkeypatch.setattr(start.problem, "jacobian", lambda run: 1e200 * jacobian(run))
    fit = solve(start)
    assert np.isfinite(fit.cost)
    assert np.isfinite(information(fit)).all()
