"""The flat window against the separate ones, with two pumps and with only the second and third level controlled."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from controller.dpc import SolveError
from controller.dpc.rig.blocking import Blocking
from controller.dpc.rig.predictor import Predictor
from controller.dpc.rig.settings import Weighting
from controller.dpc.rig.window import Window

RANDOM, CONTROLLED, TOP = np.random.default_rng(0), [1, 2], np.array([0.5, np.inf])
U, Y, GAIN = RANDOM.normal(5, [1, 2], (400, 2)), RANDOM.normal(9, [1, 2, 3], (400, 3)), RANDOM.normal(size=(2, 2))
PREDICTOR = Predictor(U, Y, Blocking(1, 0, (2, 1, 1), (1, 2, 3)), Weighting(), CONTROLLED, 1.0)
WINDOW = Window(PREDICTOR, np.full(2, -np.inf), TOP, GAIN)


def test_it_gives_what_the_separate_windows_do():
    known = WINDOW.read(U[:4], Y[:4], Y[4:11] * [np.nan, 1, 1])
    u, y = PREDICTOR.u_units.remove(U[:4]), PREDICTOR.y_units.remove(Y[:4])
    wanted = np.minimum(PREDICTOR.y_units.remove(Y[4:11])[:, CONTROLLED], TOP)
    assert WINDOW.floats(known) == (u[-1].tolist(), y.T[CONTROLLED].tolist(), wanted.T.tolist())
    place, histories, target, missing = WINDOW.summary(known)
    assert_allclose(PREDICTOR.shares_at(place), PREDICTOR.shares(u, y, wanted[1:]))
    assert_allclose(histories, PREDICTOR.histories(u, y))
    assert_allclose(target, np.r_[0, 0, 0, (PREDICTOR.ahead @ wanted[1:]).T.ravel()])
    assert_allclose(missing, GAIN @ (wanted[-1] - y[-1, CONTROLLED]))


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_setpoint_that_is_not_finite_is_refused_and_not_clipped(bad):
    with pytest.raises(SolveError, match="not finite"):
        WINDOW.read(U[:4], Y[:4], Y[4:11] * [1, bad, 1])
