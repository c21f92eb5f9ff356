"""The OSQP wrapper, against Clarabel and against each way in which OSQP misleads its callers."""

import numpy as np
import osqp
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from controller.dpc import SolveError
from controller.dpc.qp import DenseQP
from tests.dpc.printed import optimum

SIZE, ROWS = 12, 5
NO_ROWS = np.zeros((0, SIZE)), np.zeros(0), np.zeros(0)


def problem(seed, decades=2, size=SIZE):
    random = np.random.default_rng(seed)
    axes = np.linalg.qr(random.normal(size=(size, size)))[0]
    return {
        "p": axes * np.logspace(0, -decades, size) @ axes.T,
        "q": random.normal(size=size),
        "lower": np.full(size, -0.7),
        "upper": np.full(size, 1.1),
        "a": random.normal(size=(ROWS, size)),
        "low": np.full(ROWS, -np.inf),
        "high": np.ones(ROWS),
    }


@pytest.mark.parametrize("decades", [0, 2, 5, 8])
def test_a_used_solver_agrees_with_clarabel_and_with_a_fresh_one_bit_for_bit(decades):
    used = DenseQP()
    for seed in range(15):
        this = problem(seed, decades)
        x = used.solve(**this, time_limit=100 + seed)
        rows = np.vstack([np.eye(SIZE), -np.eye(SIZE), this["a"]])
        expected = optimum(this["p"], this["q"], rows, np.r_[this["upper"], -this["lower"], this["high"]])
        assert_allclose(x, expected, atol=1e-5)
        assert_array_equal(x, DenseQP().solve(**this))
        assert -0.7 <= x.min() <= x.max() <= 1.1


def test_one_solver_takes_problems_of_several_shapes():
    qp = DenseQP()
    for size in (SIZE, 3, SIZE):
        assert_array_equal(qp.solve(**problem(size, size=size)), DenseQP().solve(**problem(size, size=size)))


def test_zeros_in_the_matrices_do_not_shift_the_pattern():
    qp = DenseQP()
    qp.solve(**problem(0))
    x = qp.solve(**problem(1) | {"p": np.eye(SIZE), "a": np.zeros((ROWS, SIZE))})
    assert_allclose(x, np.clip(-problem(1)["q"], -0.7, 1.1), atol=1e-7)


def test_equal_limits_fix_a_variable():
    fixed = np.full(SIZE, 0.01)
    assert_array_equal(DenseQP().solve(**problem(0) | {"lower": fixed, "upper": fixed}), fixed)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_units_do_not_matter(scale):
    this, qp = problem(3), DenseQP()
    scaled = {key: value * scale for key, value in this.items()} | {"p": this["p"], "a": this["a"]}
    assert_allclose(qp.solve(**scaled) / scale, qp.solve(**this), atol=1e-6)


@pytest.mark.parametrize(
    "change",
    [
        *[{key: value * np.nan} for key, value in problem(0).items()],
        {"p": -np.eye(SIZE)},
        {"lower": np.full(SIZE, 2.0)},
        {"a": np.ones((ROWS, SIZE)), "high": np.full(ROWS, -100.0)},
        {"a": np.zeros((ROWS, SIZE)), "high": -np.ones(ROWS)},
        {"time_limit": 1e-9},
        {"time_limit": -1.0},
    ],
)
def test_a_failure_is_raised_in_silence_and_leaves_no_trace(change, capfd):
    qp = DenseQP()
    before = qp.solve(**problem(1))
    with pytest.raises(SolveError):
        qp.solve(**problem(0) | change)
    assert_array_equal(qp.solve(**problem(1)), before)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("rate", [0.1, 0.25, 1])
def test_a_ramp_at_the_rate_limit_that_ends_exactly_on_a_box_limit(rate):
    size = 40
    moves, lags = np.eye(size) - np.eye(size, k=-1), np.subtract.outer(range(size), range(size))
    qp, box, rates = DenseQP(), (np.zeros(size), np.full(size, 2.0)), np.full(size, rate)
    for slow in np.geomspace(3, 300, 20):
        response = np.tril(np.exp(-lags / slow) - np.exp(-(lags + 1) / 2))
        p, q = response.T @ response + 1e-4 * moves.T @ moves, -1000 * response.sum(axis=0)
        x = qp.solve(p, q, *box, moves, -rates, rates)
        assert_allclose(x, np.minimum(rate * np.arange(1, size + 1), 2), atol=1e-4)


@pytest.mark.parametrize("decades", [0, 2, 5, 8])
def test_bounds_alone_agree_with_clarabel(decades):
    qp, rows = DenseQP(), np.vstack([np.eye(SIZE), -np.eye(SIZE)])
    for seed in range(15):
        p, q, lower, upper, *_ = problem(seed, decades).values()
        x = qp.solve(p, q, lower, upper, *NO_ROWS)
        assert_allclose(x, optimum(p, q, rows, np.r_[upper, -lower]), atol=1e-5)
        assert -0.7 <= x.min() <= x.max() <= 1.1


def test_each_variable_may_have_a_unit_of_its_own():
    qp, units = DenseQP(), np.resize([1e-4, 1e4], SIZE)
    for seed in range(15):
        p, q, lower, upper, *_ = problem(seed).values()
        x = qp.solve(p * np.outer(units, units), q * units, lower / units, upper / units, *NO_ROWS)
        assert_allclose(x * units, qp.solve(p, q, lower, upper, *NO_ROWS), atol=1e-6)


@pytest.mark.parametrize("bound", [np.inf, -np.inf])
def test_limits_that_meet_at_infinity_are_refused(bound):
    with pytest.raises(SolveError):
        DenseQP().solve(**problem(0) | dict.fromkeys(("lower", "upper"), np.full(SIZE, bound)))


@pytest.mark.parametrize("decades", [0, 2, 5, 8])
def test_a_saturated_variable_equals_its_bound(decades):
    qp = DenseQP()
    for seed in range(15):
        x = qp.solve(**problem(seed, decades))
        saturated = x[(x < -0.7 + 1e-5) | (x > 1.1 - 1e-5)]
        assert saturated.size
        assert set(saturated) <= {-0.7, 1.1}


@pytest.mark.parametrize("bound", [0.1, 1e6, np.inf])
def test_the_result_comes_from_osqp_whether_or_not_a_limit_binds(bound, monkeypatch):
    p, q, *_ = problem(0).values()
    box, solve = (np.full(SIZE, -bound), np.full(SIZE, bound)), osqp.OSQP.solve

    def interrupted(self, **options):
        result = solve(self, **options)
        result.info.status_val = osqp.SolverStatus.OSQP_SIGINT
        return result

    monkeypatch.setattr(osqp.OSQP, "solve", interrupted)
    with pytest.raises(SolveError):
        DenseQP().solve(p, q, *box, *NO_ROWS)
