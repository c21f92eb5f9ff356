import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial import distance

from controller.dpc import Settings, WeightDPC
from controller.dpc.paper.distances import Distances
from tests.dpc.recordings import linear

U, Y = linear(noise=0.05)


def plan(**settings):
    return WeightDPC(U, Y, Settings(**settings)).solve(U[45:50], Y[45:50], 1)


@pytest.mark.parametrize("name", ["euclidean", "manhattan", "cosine", "mahalanobis"])
def test_a_named_distance_gives_the_plan_of_its_definition(name):
    def defined(windows, present):
        extra = [np.linalg.inv(np.cov(windows.T))] if name == "mahalanobis" else []
        return [getattr(distance, name.replace("manhattan", "cityblock"))(row, present, *extra) for row in windows]

    assert_allclose(plan(distance=name).u, plan(distance=defined).u, atol=1e-6)
    assert (name == "euclidean") == np.allclose(plan(distance=name).u, plan().u)


def test_a_function_gets_a_row_per_column_with_the_inputs_first():
    seen = []
    plan(distance=lambda windows, present: seen.append((windows, present)) or np.ones(len(windows)))
    ((windows, present),) = seen
    assert windows.shape == (181, 10)
    assert present.tolist() == windows[45].tolist() == [*U[45:50, 0], *Y[45:50, 0]]


@pytest.mark.parametrize("result", [1.0, np.ones(3), np.full(181, np.nan), -np.ones(181), "far"])
def test_a_function_that_returns_no_distances_is_named(result):
    with pytest.raises(ValueError, match="distance"):
        plan(distance=lambda *_: result)


def test_an_unknown_name_is_refused_with_the_known_ones():
    with pytest.raises(ValueError, match=r"distance must be .* mahalanobis"):
        Settings(distance="chebyshev")


@pytest.mark.parametrize("name", ["cosine", "mahalanobis"])
def test_windows_of_zeros_or_without_noise_have_finite_distances(name):
    points = np.outer([1.0, 2, 3], np.arange(20))
    assert np.isfinite(Distances(name, points)(np.zeros(3))).all()
