"""The cache of the fit and the verdict may save time, but must never change a result."""

import json
from dataclasses import replace

import pytest

import controller.data.dataset
from controller.study.check import PlantCache
from controller.study.tasks import vary
from tests.rigs import bench, record, volts


@pytest.fixture(scope="module")
def data():
    return record(bench(), volts(0, 400))


@pytest.fixture
def fits(monkeypatch):
    made, identify = [], controller.data.dataset.identify
    monkeypatch.setattr(controller.data.dataset, "identify", lambda *given: made.append(1) or identify(*given))
    return made


def restarted(data, folder):
    fresh = replace(data)
    PlantCache(fresh, folder).accept(bench())
    return fresh.plant.models


def test_a_restart_gets_the_very_same_model_without_a_fit(data, tmp_path, fits):
    first, second = restarted(data, tmp_path), restarted(data, tmp_path)
    assert repr(second) == repr(first)
    assert len(fits) == 1


def test_other_data_or_another_dead_zone_is_fitted_anew(data, tmp_path, fits):
    for one in (data, replace(data, y=data.y + 1e-9), data, replace(data, ends=((0.0, 2.0),))):
        restarted(one, tmp_path)
    assert len(fits) == 4


CHANGES = {
    "a setting": {"controller": {"r": 1e-3}},
    "the preset": {"controller": {"preset": "pid"}},
    "a setpoint": {"sensors": {"level": {"setpoint": ((0, 1.25),)}}},
    "a limit": {"sensors": {"level": {"rim": 12.5}}},
    "the pump": {"actuators": {"pump": {"max_rate": 0.1}}},
    "a guard": {"guards": {"prime_time": 7.0}},
    "the sample time": {"rig": {"sample_time": 3.0}},
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_verdict_holds_only_for_the_configuration_that_was_judged(data, tmp_path, name):
    other = vary(bench(), **CHANGES[name])
    restarted(data, tmp_path)
    assert not PlantCache(data, tmp_path).accepts(other)
    PlantCache(data, tmp_path).accept(other)
    assert PlantCache(data, tmp_path).accepts(other)
    assert PlantCache(data, tmp_path).accepts(bench())
    assert not PlantCache(replace(data, y=data.y + 1e-9), tmp_path).accepts(bench())


def test_a_simulators_data_is_not_accepted_for_the_real_rig_because_it_was_for_a_rehearsal(data, tmp_path):
    simulated, rehearsal = replace(data, rehearsed=True), replace(bench(), rehearsal=True)
    PlantCache(simulated, tmp_path).accept(rehearsal)
    assert PlantCache(simulated, tmp_path).accepts(rehearsal)
    assert not PlantCache(simulated, tmp_path).accepts(bench())


DAMAGE = {
    "cut short": lambda text: text[:200],
    "a digit changed": lambda text: text.replace("0.5", "0.4", 1),
    "a later version": lambda text: json.dumps(json.loads(text) | {"version": 2}),
    "a verdict added": lambda text: text.replace('"accepted": [', '"accepted": ["0", '),
    "another shape": lambda _: "[1]",
}


@pytest.mark.parametrize("name", DAMAGE)
def test_a_damaged_file_is_passed_over_and_replaced(data, tmp_path, name):
    first, path = restarted(data, tmp_path), tmp_path / "plant.json"
    whole = path.read_text()
    assert DAMAGE[name](whole) != whole
    path.write_text(DAMAGE[name](whole))
    assert restarted(data, tmp_path) == first
    assert path.read_text() == whole


def test_a_file_that_cannot_be_written_does_no_harm(data, tmp_path):
    (tmp_path / "plant.json").mkdir()
    assert restarted(data, tmp_path) == restarted(data, tmp_path / "missing") == data.plant.models
