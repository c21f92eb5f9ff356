"""Bad settings, data and arguments are refused by name."""

import numpy as np
import pytest

from controller.dpc import DataError, Settings, WeightDPC
from tests.dpc.recordings import linear

U, Y = linear(2, 2, noise=0.01)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"past": 0}, "past must be a whole number"),
        ({"horizon": 2.5}, "horizon must be a whole number"),
        ({"keep": True}, "keep must be a whole number"),
        ({"lambda_g": 0}, "lambda_g must be a finite number above 0"),
        ({"lambda_w": -1}, "lambda_w must be a finite number of 0 or more"),
        ({"lambda_sigma": np.nan}, "lambda_sigma must be"),
        ({"lambda_g": "1"}, "lambda_g must be"),
        ({"q": -1}, "q must not be negative"),
        ({"q": [[1, 2], [2, 1]]}, "positive semidefinite"),
        ({"q": [[1, 0.5], [0, 1]]}, "q must be a symmetric"),
        ({"q": []}, "q has shape"),
        ({"r": [[1, 2], [3]]}, "r must hold only real numbers"),
        ({"r": np.inf}, "r must hold only finite"),
        ({"u_min": 3, "u_max": 2}, "must not be above u_max"),
        ({"u_min": [0, 0], "u_max": [1, 1, 1]}, "u_min has shape"),
        ({"y_max": np.nan}, "y_max must hold numbers"),
        ({"y_min": np.inf}, "y_min must hold numbers"),
        ({"a_u": [[1, 1]]}, "a_u and b_u must be given together"),
        ({"a_y": [[1, 1]], "b_y": [1, 2]}, "a row for each entry of b_y"),
        ({"a_y": [[1, np.nan]], "b_y": [1]}, "only finite"),
    ],
)
def test_settings_that_fit_no_data(keys, words):
    with pytest.raises(ValueError, match=words):
        Settings(**keys)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"q": np.eye(3)}, "2×2 matrix"),
        ({"u_max": [1, 2, 3]}, "each of 2 channel"),
        ({"a_u": [[1]], "b_u": [1]}, "a column for each of 2"),
        ({"keep": 39}, "at least 40"),
    ],
)
def test_settings_that_do_not_fit_this_data(keys, words):
    settings = Settings(**keys)
    with pytest.raises(ValueError, match=words):
        WeightDPC(U, Y, settings)


@pytest.mark.parametrize(
    ("u", "y", "words"),
    [
        (U, Y[:-1], "200 samples and y has 199"),
        (U.T, Y.T, "time must be the first axis"),
        ([], [], "u has shape"),
        (U, Y[:, :, None], "y has shape"),
        (U, np.where(np.arange(200) == 7, np.nan, Y[:, 0]), "y holds NaN or infinity in 1 row.*row 7"),
        (U[:10], Y[:10], "no unbroken stretch of 20 samples"),
        (U[:70], Y[:70], "too short.*29 more samples"),
        (np.full(200, 5), Y, "input 0 stays at 5"),
        (U, np.zeros(200), "output 0 stays at 0"),
        (np.sin(np.arange(200)), Y, "input 0 is not persistently exciting.*rank 2,"),
        (U[:, [0, 0]], Y, "input 0 and input 1 move together"),
    ],
)
def test_data_that_cannot_serve(u, y, words):
    with pytest.raises(DataError, match=words):
        WeightDPC(u, y, Settings())


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"u_past": U[:4]}, r"u_past has shape \(4, 2\), and must have \(5, 2\)"),
        ({"y_past": Y[:5].T}, "y_past has shape"),
        ({"reference": np.zeros(15)}, "reference has shape"),
        ({"y_past": Y[:5] * np.nan}, "y_past holds NaN"),
        ({"reference": np.inf}, "reference holds NaN or infinity"),
        ({"u_past": "five"}, "u_past must hold only real numbers"),
    ],
)
def test_a_bad_question_leaves_the_next_plan_unchanged(change, words):
    dpc, good = WeightDPC(U, Y, Settings(u_max=0.1)), {"u_past": U[:5], "y_past": Y[:5], "reference": [1, 2]}
    before = dpc.solve(**good)
    with pytest.raises(ValueError, match=words):
        dpc.solve(**good | change)
    assert np.array_equal(dpc.solve(**good).u, before.u)
