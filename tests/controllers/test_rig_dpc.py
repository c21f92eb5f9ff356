import pickle

import numpy as np
import pytest

from controller.dpc import DataError, RigDPC
from controller.lab.rollout import simulated_rig
from controller.study import tasks
from sim.settings import ScheduledFault
from tests.rigs import catalogued, recorded


def control(**settings):
    data = recorded()[1]
    return RigDPC(data.u[:, 0], data.y[:, 0], **{"u_min": 0, "u_max": 22} | settings)


def own_loop(dpc, config, reference):
    """The true levels in a loop as a user would write it, with lists that grow."""
    rig, levels = simulated_rig(config), []
    u, y = [config.sim.start_input] * dpc.past, [rig.read()["level"] for _ in range(dpc.past)]
    for k in range(len(reference)):
        y.append(rig.read()["level"])
        levels.append(rig.true_level("level"))
        u.append(dpc.step(u, y, reference[k:]))
        rig.write({"pump": u[-1]})
        rig.advance(1)
    return np.array(levels), np.array(u[dpc.past :])


def test_a_loop_of_ones_own_has_the_daemons_cost_on_the_tour():
    (config, data), reference = recorded(), np.interp(range(tasks.TOUR_SECONDS), *zip(*tasks.TOUR, strict=True))
    levels, _ = own_loop(control(), tasks.at_rest(config, tasks.TOUR), reference)
    assert np.sum((levels - reference) ** 2) == pytest.approx(np.sum(tasks.tour(config, data).errors ** 2), rel=0.01)


def test_minutes_with_a_dead_pump_leave_no_wind_up():
    config = tasks.vary(recorded()[0], sim={"faults": [ScheduledFault(kind="pump-dead", at=0, duration=200)]})
    levels = own_loop(control(), config, [25] * 300)[0]
    assert levels.max() < 1.1 * 25
    assert levels[-1] == pytest.approx(25, abs=0.3)


def test_one_input_gives_a_number_whatever_form_the_arguments_take():
    first = control()
    second, third = (pickle.loads(pickle.dumps(first)) for _ in range(2))
    u = first.step([10] * first.past, [25.8] * first.past, 27)
    assert isinstance(u, float)
    assert u == second.step(np.full((99, 1), 10), np.r_[np.nan, np.full(50, 25.8)], [27, 27])
    assert u == third.step((10,) * 40, [[25.8]] * 40, np.full((99, 1), 27))


def test_several_inputs_give_an_array_within_their_limits():
    data = catalogued("quadruple-tank")[1]
    u = RigDPC(data.u, data.y, u_min=0, u_max=[10, 4]).step(data.u, data.y, [25, 25])
    assert u.shape == (2,)
    assert u[1] == 4 < u[0] <= 10


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("u_past", [10] * 3, "needs at least"),
        ("y_past", [25] * 30 + [np.nan], "NaN"),
        ("y_past", np.ones((30, 2)), "has shape"),
        ("u_past", 10, "has shape"),
        ("u_past", None, "has shape"),
        ("reference", [], "needs at least"),
        ("reference", [25, np.inf], "NaN or infinity"),
        ("reference", "full", "real numbers"),
    ],
)
def test_a_bad_argument_is_named(name, value, words, dpc):
    with pytest.raises(ValueError, match=f"{name} .*{words}"):
        dpc.step(**{"u_past": [10] * 30, "y_past": [25] * 30, "reference": 25, name: value})


@pytest.fixture(scope="module")
def dpc():
    return control()


@pytest.mark.parametrize(
    "settings", [{"past": 0}, {"u_min": 30}, {"u_max": [1, 2]}, {"max_rate": 0}, {"r": -1}, {"lambda_w": np.nan}]
)
def test_a_bad_setting_is_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        control(**settings)


def test_a_recording_of_unequal_lengths_is_refused():
    with pytest.raises(DataError, match="u has 100 samples and y has 99"):
        RigDPC(np.ones(100), np.ones(99))
