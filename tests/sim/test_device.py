"""The simulated device's clock, watchdog and link faults."""

import math

import pytest

from drivers.channel import Channel
from sim.device import Device
from sim.rig import SimulatedRig
from sim.settings import SimTable


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


def make(speed=math.inf, **table):
    clock = Clock()
    rig = SimulatedRig(SimTable.model_validate(table), {"level": Channel(range=[-1, 90])}, ["pump"], ["level"])
    return Device(rig, {"pump": 0.0}, 1.0, speed, clock), clock


def cycle(device, volts=10.0):
    device.write("pump", volts)
    return device.read()["level"]


def test_lockstep_advances_at_the_first_read_after_a_write():
    device, clock = make()
    assert device.read() == device.read()
    device.write("pump", 10)
    device.write("pump", 12)
    clock.now = 50
    assert device.rig.time == 0
    assert device.read() == device.read()
    assert device.rig.time == 1


def test_lockstep_repeats_however_often_it_is_read():
    (once, _), (twice, _) = make(), make()
    assert [cycle(once) for _ in range(5)] == [(cycle(twice), twice.read()["level"])[1] for _ in range(5)]


def test_the_clock_starts_at_the_first_write_and_follows_the_speed():
    device, clock = make(speed=20)
    clock.now = 100
    device.write("pump", 10)
    clock.now = 100.5
    assert device.read()["level"] > 5
    assert device.rig.time == pytest.approx(10)


def test_the_watchdog_stops_the_pump_until_the_next_write():
    device, clock = make(speed=1, watchdog=3)
    device.write("pump", 10)
    for clock.now, volts in ((2.9, 10), (3.3, 0)):
        device.tick()
        assert device.rig.commands == device.commands == {"pump": volts}
    device.write("pump", 8)
    assert device.rig.commands == {"pump": 8}


@pytest.mark.parametrize(("watchdog", "seconds", "volts"), [(None, 1, 10), (3, 5, 0)])
def test_in_lockstep_repeated_reads_let_time_pass_only_with_a_watchdog(watchdog, seconds, volts):
    device, _ = make(watchdog=watchdog)
    device.write("pump", 10)
    for key in ["sensors.level", "sensors.upper"] * 5:
        device.note_request([key])
        device.read()
    assert (device.rig.time, device.rig.commands) == (pytest.approx(seconds), {"pump": volts})


def test_with_a_heartbeat_only_a_changing_one_feeds_the_watchdog():
    device, _ = make(watchdog=2.5)
    device.attach(["pump"], heartbeat=True)
    for beat in [1, 2, 3, 4, 4, 4, 4]:
        assert device.rig.commands["pump"] == (10 if 0 < device.rig.time < 6 else 0)
        device.beat(beat, ["pump"])
        cycle(device)
    device.write("pump", 10)
    assert device.rig.commands["pump"] == 0
    device.beat(5, ["pump"])
    assert device.rig.commands["pump"] == 10


def test_a_disabled_pump_keeps_its_command_and_stands_still():
    device, _ = make()
    device.enable(False, "pump")
    device.write("pump", 10)
    assert (device.commands, device.rig.commands) == ({"pump": 10}, {"pump": 0})
    device.enable(True, "pump")
    assert device.rig.commands == {"pump": 10}


def test_a_refused_write_leaves_the_old_command_and_time_goes_on():
    device, _ = make(faults=[{"kind": "write-refused", "at": 1, "duration": 2}])
    assert not device.write("pump", math.nan)
    held = []
    for volts in (1, 2, 3, 4):
        cycle(device, volts)
        held.append(device.commands["pump"])
    assert held == [1, 1, 1, 4]


def test_a_timeout_lasts_its_cycles():
    device, _ = make(faults=[{"kind": "timeout", "at": 2, "duration": 3}])
    assert [(cycle(device), device.link_fault(["level"], "timeout"))[1] for _ in range(6)] == [
        False,
        True,
        True,
        True,
        False,
        False,
    ]


@pytest.mark.parametrize(("kind", "volts"), [("link-lost", 10), ("restart", 0)])
def test_an_absence_ends_in_real_time_even_in_lockstep(kind, volts):
    device, clock = make(faults=[{"kind": kind, "at": 1, "duration": 2}])
    cycle(device)
    for clock.now, absent in ((1.9, True), (2.1, False)):
        device.tick()
        assert device.link_fault(["pump"], kind) == absent
    assert device.rig.commands == {"pump": volts}
