"""The public functions of `controller.lab`, as a notebook calls them."""

import numpy as np
import pandas as pd
import pytest

import controller.lab
from controller.dpc import SolveError
from controller.errors import JobError, UserError
from controller.lab import read_run, simulate
from controller.loop.cycle import HELD_BACK_MARK
from tests.controllers.plugin.test_planner import UNRULY
from tests.daemon.bench import Bench, write_rig
from tests.lab.rigs import paper_data
from tests.support import ROOT


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr("controller.lab.notebook.load_data", lambda _: paper_data())
    return write_rig(tmp_path)


class Own:
    """A user's controller, whose command is `answer(error)`."""

    past, horizon = 3, 2

    def __init__(self, answer):
        self.answer, self.calls = answer, []

    def step(self, u_past, y_past, reference):
        self.calls.append((u_past, y_past, reference))
        return self.answer(reference[0] - y_past[-1])


def test_a_simulation_is_the_daemons_run_and_read_run_is_its_export(tmp_path, start):
    bench = Bench(tmp_path, start).plug()
    try:
        with pytest.raises(JobError, match="no run has been recorded"):
            read_run(bench.path)
        assert bench.wdpc("run", "--lockstep", "--steps", 40).returncode == 0
    finally:
        bench.unplug()
    run, simulated, exported = read_run(str(bench.path)), simulate(bench.path, steps=40), pd.DataFrame(bench.rows())
    del simulated["level_true"]
    assert list(pd.DataFrame(run)) == list(pd.DataFrame(simulated)) == list(exported)
    assert run["pump"].tolist() == exported["pump"].map(float).tolist() == read_run(bench.path, run=1)["pump"].tolist()
    assert (run["mode"] == simulated["mode"]).all()
    assert simulated["level"] == pytest.approx(run["level"], abs=0.01)
    with pytest.raises(UserError, match="no run 7"):
        read_run(bench.path, run=7)
    with pytest.raises(ValueError, match="run must be a whole number"):
        read_run(bench.path, run="1")


def test_a_controller_of_ones_own_gets_its_windows_once_a_sample(path):
    own = Own(lambda error: 8.8 + error)
    run = simulate(path, 100, controller=own)
    u_past, y_past, reference = own.calls[-1]
    assert len(own.calls) == (run["mode"] == "auto").sum() == 97
    assert u_past.tolist() == run["pump"][-4:-1].tolist()
    assert y_past.tolist() == run["level"][-4:].tolist()
    assert reference.tolist() == [20] * 3
    assert run["level"][-1] == pytest.approx(20, abs=0.3)


def test_a_configured_plug_in_is_rehearsed_with_its_fallback(path, capsys):
    path.write_text(f'{path.read_text()}[controller]\nplugin = "{UNRULY}"\noptions = {{ divide = 3 }}\ndeadline = 0.99')
    assert simulate(path, 6)["mode"].tolist() == ["warmup"] * 2 + ["auto", "auto", "fallback", "auto"]
    assert "return 1 / 0" in capsys.readouterr().err


def test_full_power_stays_under_the_guards(path):
    path.write_text(path.read_text().replace("trip = 75", "rim = 40"))
    run = simulate(path, 80, controller=Own(lambda _: 1e9))
    assert 30 < run["level"].max() < 40
    assert HELD_BACK_MARK in run["reason"][-1]


def test_a_plant_of_ones_own_is_controlled_and_guarded(path):
    class Tanks:
        upper = lower = 0.0

        def step(self, u):
            for _ in range(20):
                falling = 0.904 * self.upper**0.5
                self.upper = max(self.upper + 0.05 * (0.24 * u - falling), 0)
                self.lower = max(self.lower + 0.05 * (falling - 0.508 * self.lower**0.5), 0)
            return self.lower + random.normal(0, 0.05)

    random = np.random.default_rng(0)
    assert simulate(path, 100, plant=Tanks())["level"][-10:].mean() == pytest.approx(20, abs=0.1)
    flooded = simulate(path, 5, plant=lambda u: 80)
    assert (flooded["mode"][-1], flooded["pump"].max()) == ("tripped", 0)


def test_a_solve_error_falls_back_and_any_other_error_reaches_the_caller(path):
    def fail(_):
        raise SolveError("no plan")

    assert simulate(path, 6, controller=Own(fail))["mode"][-1] == "fallback"
    with pytest.raises(ZeroDivisionError):
        simulate(path, 6, controller=Own(lambda _: 1 / 0))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"steps": 0}, "steps must be a whole number"),
        ({"steps": None}, "steps must be given"),
        ({"controller": Own}, "controller must be an object, not its class"),
        ({"controller": 3}, "controller must be an object with a method step"),
        ({"controller": Own(lambda _: np.nan)}, "controller.step returned NaN"),
        ({"controller": Own(lambda _: [1, 2])}, r"controller.step returned an array of shape \(2,\)"),
        ({"controller": Own(lambda _: None)}, "controller.step returned None"),
        ({"controller": type("Long", (Own,), {"past": 2.5})(abs)}, "controller: its attribute `past`"),
        ({"plant": "tank"}, "plant must be an object"),
        ({"plant": lambda u: [1, 2]}, "plant returned .* reading of level"),
        ({"plant": lambda u: np.nan}, "plant returned nan"),
    ],
)
def test_a_wrong_argument_is_named(path, arguments, words):
    with pytest.raises((TypeError, ValueError), match=words):
        simulate(path, **{"steps": 6} | arguments)


def test_the_manual_names_all_that_is_public():
    page = (ROOT / "docs" / "python.md").read_text()
    assert [name for name in controller.lab.__all__ if f"`{name}" not in page] == []


def test_a_seed_changes_the_noise_and_settings_change_the_controller(path):
    first, again, other = (simulate(path, 40, seed=seed) for seed in (2, np.int64(2), 3))
    assert np.array_equal(first["level"], again["level"])
    assert not np.array_equal(first["level"], other["level"])
    assert np.std(first["level"] - first["level_true"]) == pytest.approx(0.05, rel=0.4)
    assert not np.array_equal(first["pump"], simulate(path, 40, seed=2, settings={"horizon": np.int64(4)})["pump"])
    with pytest.raises(UserError, match=r"settings\.horizn"):
        simulate(path, 40, settings={"horizn": 4})
    with pytest.raises(ValueError, match="seed"):
        simulate(path, 40, seed=-1)
