import json
from dataclasses import replace

import pytest

import controller.data.dataset
from benchmarks.fit import bench, record, volts
from controller.daemon.plant_cache import use_cached_plant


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
    use_cached_plant(fresh, folder)
    return fresh.plant.models


def test_a_restart_gets_the_very_same_model_without_a_fit(data, tmp_path, fits):
    first, second = restarted(data, tmp_path), restarted(data, tmp_path)
    assert repr(second) == repr(first)
    assert len(fits) == 1


def test_other_data_or_another_dead_zone_is_fitted_anew(data, tmp_path, fits):
    for one in (data, replace(data, y=data.y + 1e-9), data, replace(data, ends=((0.0, 2.0),))):
        restarted(one, tmp_path)
    assert len(fits) == 4


DAMAGE = {
    "cut short": lambda text: text[:200],
    "a digit changed": lambda text: text.replace("0.5", "0.4", 1),
    "a later version": lambda text: json.dumps(json.loads(text) | {"version": 2}),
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
