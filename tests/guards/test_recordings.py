"""Real rigs' recordings: one is the data, and the other is played as a run."""

import numpy as np
import pytest

from controller.data.dataset import Dataset
from controller.guards import Guards
from controller.study.tasks import vary
from tests.guards.bench import noisy, play
from tests.guards.rigs import rig
from tests.support import shared_data


def cascaded_tanks():
    table = np.genfromtxt(shared_data("cascaded_tanks.csv"), delimiter=",", names=True)
    return [(table[f"u{part}"], table[f"y{part}"]) for part in ("Est", "Val")], 4.0


def pilot_plant():
    files = [shared_data(f"pilot_plant_{part}.csv") for part in ("training", "test")]
    return [tuple(np.loadtxt(file, delimiter=",", skiprows=1).T[-2:]) for file in files], 1.0


def guarded(load, first):
    records, period = load()
    (u, y), run = records[first], records[1 - first]
    top = max(record[1].max() for record in records)
    config = vary(
        rig("paper").config,
        rig={"sample_time": period},
        sensors={"level": {"unit": "V", "range": (-1, 1.2 * top), "trip": 1.1 * top}},
        actuators={"pump": {"range": (0, 1.2 * max(record[0].max() for record in records))}},
    )
    guards = Guards(config, Dataset(u[:, None], y[:, None], ("pump",), ("level",), period))
    return guards, run[1][1:].tolist(), run[0][:-1].tolist()


@pytest.mark.sweep(0)
@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("load", [cascaded_tanks, pilot_plant])
def test_a_real_rig_does_not_trip(load, first):
    played = play(*guarded(load, first))
    assert (played.reason, played.rejected) == ("", [])


@pytest.mark.sweep(0)
@pytest.mark.parametrize("load", [cascaded_tanks, pilot_plant])
def test_a_real_rig_trips_when_its_sensor_is_blocked_and_the_pump_opens(load):
    guards, readings, pumps = guarded(load, 0)
    at = int(np.argmin(readings[100:-500])) + 100
    state = play(guards, readings[:at], pumps[:at]).state
    assert play(guards, noisy(readings[at], 300, 0.01), [1.2 * max(pumps)] * 300, state, filtered=True).trip
