import math

import numpy as np
import pytest

from drivers.channel import Channel
from sim.rig import SimulatedRig, assign_tanks
from sim.settings import ScheduledFault, SimTable

AT_10_V = (0.258 * 10 / 0.508) ** 2


def rig(*faults, sensors=("level",), pumps=("pump",), **keys):
    table = SimTable(**{"start_input": 10, "faults": list(faults), **keys})
    return SimulatedRig(table, dict.fromkeys(sensors, Channel(range=(-10, 90))), pumps, sensors[:1])


def readings(simulated, cycles, pump=10, sensor="level"):
    seen = []
    for _ in range(cycles):
        seen.append(simulated.read()[sensor])
        simulated.write({"pump": pump})
        simulated.advance(1)
    return np.array(seen)


def test_noise_has_its_size_and_repeats_with_its_seed():
    seen = readings(rig(noise=0.2), 1000)
    assert (seen.mean(), seen.std()) == pytest.approx((AT_10_V, 0.2), abs=0.02)
    assert (readings(rig(noise=0.2), 20) == seen[:20]).all()
    assert (readings(rig(noise=0.2, seed=1), 20) != seen[:20]).all()


def test_a_coarse_sensor_reads_in_steps():
    assert set(readings(rig(resolution=0.5, noise=0.2), 100)) == {25.5, 26, 26.5}


def test_channels_have_their_own_units():
    scaled = rig(noise=0, level_scale=0.01, pump_scale=5)
    assert scaled.commands == {"pump": 50}
    assert readings(scaled, 30, pump=75) == pytest.approx(readings(rig(noise=0), 30, pump=15) / 100)
    assert scaled.true_level("level") == scaled.read()["level"]


def test_controlled_sensors_read_the_lower_tanks():
    assert assign_tanks(SimTable(), ["a", "b"], ["b"]) == {"b": "lower", "a": "upper"}
    assert assign_tanks(SimTable(), ["a", "b"], []) == {"a": "lower", "b": "upper"}
    assert assign_tanks(SimTable(tanks={"a": "upper"}), ["a"], ["a"]) == {"a": "upper"}
    four = assign_tanks(SimTable(process="quadruple-tank"), ["a", "b", "c"], ["a", "b"])
    assert four == {"a": "lower1", "b": "lower2", "c": "upper1"}


def test_a_table_that_does_not_fit_the_channels_is_refused_by_name():
    with pytest.raises(ValueError, match=r"sim\.tanks\.level = 'middle'"):
        rig(tanks={"level": "middle"})
    with pytest.raises(ValueError, match="pump-dead names channel 'level'; use pump"):
        rig(ScheduledFault(kind="pump-dead", at=0, channel="level"))


@pytest.mark.parametrize(
    ("kind", "size", "shown"),
    [
        ("nan", None, math.nan),
        ("out-of-range", None, -60),
        ("zero", None, 0),
        ("jump", None, AT_10_V + 25),
        ("jump", -3, AT_10_V - 3),
    ],
)
def test_a_sensor_fault_keeps_to_its_schedule(kind, size, shown):
    seen = readings(rig(ScheduledFault(kind=kind, at=2, duration=3, size=size), noise=0), 7)
    np.testing.assert_allclose(seen, [AT_10_V] * 2 + [shown] * 3 + [AT_10_V] * 2)


@pytest.mark.parametrize(("kind", "noise"), [("frozen", 0), ("blocked", 0.05)])
def test_a_stuck_sensor_hides_a_rise(kind, noise):
    simulated = rig(ScheduledFault(kind=kind, at=0, duration=200))
    seen = readings(simulated, 201, pump=15)
    assert seen[:200].mean() == pytest.approx(AT_10_V, abs=0.2)
    assert seen[:200].std() == pytest.approx(noise, abs=0.01)
    assert seen[200] == pytest.approx(58, abs=0.3)


def test_a_fault_with_a_channel_leaves_the_others_alone():
    seen = rig(ScheduledFault(kind="zero", at=0, channel="upper"), sensors=("level", "upper"), noise=0).read()
    assert seen == pytest.approx({"level": AT_10_V, "upper": 0})


@pytest.mark.parametrize(
    ("kind", "size", "level"),
    [
        ("pump-dead", None, 0),
        ("pump-dry", None, 0),
        ("pump-weak", None, AT_10_V * 0.8**2),
        ("pump-weak", 0.5, AT_10_V / 4),
        ("leak", None, AT_10_V / 1.2**2),
        ("inflow", 1.0, (3.58 / 0.508) ** 2),
    ],
)
def test_a_fault_of_the_plant_moves_the_level_while_it_lasts(kind, size, level):
    seen = readings(rig(ScheduledFault(kind=kind, at=5, duration=300, size=size), noise=0), 600)
    assert seen[[5, 305, -1]] == pytest.approx([AT_10_V, level, AT_10_V], abs=0.01)


def test_a_dry_pump_fades_and_a_dead_one_stops():
    dry, dead = (readings(rig(ScheduledFault(kind=kind, at=0), noise=0), 10)[-1] for kind in ("pump-dry", "pump-dead"))
    assert dead + 3 < dry < AT_10_V - 1


def test_one_of_two_pumps_can_fail():
    fault = ScheduledFault(kind="pump-dead", at=0, channel="right")
    simulated = rig(fault, pumps=("left", "right"), process="quadruple-tank", start_input=3)
    start = dict(simulated.plant.levels)
    simulated.advance(200)
    assert simulated.plant.levels["upper1"] == 0
    assert simulated.plant.levels["upper2"] == pytest.approx(start["upper2"])
