"""Tests that a device which ignores a write is detected, and that one which rounds, clamps or lags is accepted."""

import asyncio
import math
import re
from contextlib import asynccontextmanager

import pytest

from controller.daemon.link import RigLink
from drivers import connection
from drivers.channel import ActuatorChannel
from drivers.links import LINKS
from drivers.readback import OutputMonitor, Proof
from tests.links.bench import Bench, in_loop
from tests.links.rigs import by_hand, command, in_thread, status_when, stopped
from tests.support import wait_for, wdpc

SAFE = (0.0, 100.0)
MOVES = [22, 22, 22, 22, 3.4, 0, 8.8, 9.3, 17.6, 21, 21, 21, 21, 2.6, 0, 0, 0]
every_link = pytest.mark.parametrize("kind", LINKS)


def follow(device, commands=MOVES, found=0.0):
    """The monitor's verdicts on a device that is given the commands so far, and returns what it holds."""
    monitor, verdicts = OutputMonitor("pump", ActuatorChannel(range=(0, 22)), 0.0, lag=2), []
    monitor.read(found)
    for count, value in enumerate(commands, 1):
        monitor.sent(value)
        monitor.read(device([found, found, *commands[:count]]))
        verdicts.append(monitor.contradicted)
    return monitor, verdicts


@pytest.mark.parametrize("lag", [0, 1, 2])
@pytest.mark.parametrize(
    "habit", [float, round, math.floor, lambda value: min(value, 10), lambda value: min(math.floor(value), 15)]
)
def test_rounding_clamping_and_lag_are_accepted(habit, lag):
    monitor, verdicts = follow(lambda sent: habit(sent[-1 - lag]))
    assert (any(verdicts), monitor.proof) == (False, Proof.CONFIRMED)


@pytest.mark.parametrize("held", [5, 12, 22, 30])
def test_a_value_that_stood_before_the_run_and_never_moves_is_not_taken_for_a_clamp(held):
    _, verdicts = follow(lambda sent: held, [15.0] * 5, found=held)
    assert verdicts == [False, False, True, True, True]


@pytest.mark.parametrize(("held", "wanted"), [(8.8, 5), (8.8, 15), (0, 8.8), (22, 8.8), (0.5, 0)])
def test_a_takeover_in_a_run_is_seen_once_no_lag_explains_it(held, wanted):
    _, verdicts = follow(lambda sent: held if sent[6:] else sent[-1], [22, 8.8, 8.8, 8.8, *[wanted] * 4])
    assert verdicts[-2:] == [True, True]


def test_a_command_that_passes_near_a_stuck_value_does_not_clear_the_fault():
    _, verdicts = follow(lambda sent: 12.0, [22, 22, 22, 12.8, 11.5, 8], found=12.0)
    assert verdicts[2:] == [True] * 4


def test_a_clamp_is_recorded_and_reported_until_it_is_lifted():
    monitor, _ = follow(lambda sent: min(sent[-1], 10))
    assert ([monitor.applied(value) for value in (4, 22)], " 10 " in monitor.warning) == ([4, 10], True)
    monitor.sent(22)
    monitor.read(22)
    assert (monitor.applied(22), monitor.warning) == (22, "")


def test_a_register_that_always_reads_0_confirms_nothing_and_the_command_is_recorded():
    monitor, verdicts = follow(lambda sent: 0.0)
    assert (any(verdicts), monitor.proof, monitor.applied(22)) == (False, Proof.ACKNOWLEDGED, 22)


def hold(device, value):
    """As a PLC in hand mode does: it takes each write to the pump, and keeps its own value."""
    write = type(device).write
    device.write = lambda name, sent: write(device, name, value if name == "pump" else sent)
    device.commands["pump"] = value


@asynccontextmanager
async def rig_link(bench, relayed=False):
    async with bench.served(), bench.between():
        link = RigLink(bench.relayed_config if relayed else bench.config, math.inf)
        await link.connect()
        link.timeout = 2.0
        try:
            yield link
        finally:
            await link.close()


async def cycles(link, commands, count, enable=True):
    written = []
    for _ in range(count):
        await link.read()
        written.append(await link.write(commands, enable=enable))
    return written


@pytest.fixture
def brief(monkeypatch, no_quiet_time):
    monkeypatch.setattr(connection, "_MAX_POLL_SECONDS", 0.0)
    monkeypatch.setattr(connection, "_SCAN_SECONDS", 0.0)
    monkeypatch.setattr(connection, "_FINAL_SCAN_SECONDS", 0.0)
    monkeypatch.setattr(connection, "_INITIAL_SILENCE_SECONDS", 0.0)


@every_link
@pytest.mark.usefixtures("brief")
@in_loop
async def test_a_held_pump_fails_every_write_until_it_is_let_go(tmp_path, kind):
    bench = Bench(kind, tmp_path)
    async with rig_link(bench) as link:
        assert await cycles(link, (7.0, 40.0), 4) == [(7, 40)] * 4
        hold(bench.device, 12.0)
        written = await cycles(link, (7.0, 40.0), 8)
        assert all(re.search(r"pump\D+12\D+7\b", each) for each in written[-4:])
        assert ("12" in (await link.make_safe()).partition("pump")[2], link.contradicted) == (True, True)
        del bench.device.write
        assert (await link.write(SAFE, enable=False), link.proof) == (SAFE, Proof.CONFIRMED)


@every_link
@pytest.mark.usefixtures("brief")
@in_loop
async def test_a_stop_is_pending_while_the_device_may_lag_and_is_watched_afterwards(tmp_path, kind):
    bench = Bench(kind, tmp_path)
    async with rig_link(bench) as link:
        await cycles(link, (12.0, 40.0), 3)
        hold(bench.device, 12.0)
        assert (isinstance(await link.write(SAFE, enable=False), str), link.proof) == (False, Proof.PENDING)
        del bench.device.write
        assert (await link.write(SAFE, enable=False), link.proof) == (SAFE, Proof.CONFIRMED)
        await cycles(link, SAFE, 2, enable=False)
        hold(bench.device, 12.0)
        assert "reads back as 12" in (await cycles(link, SAFE, 2, enable=False))[-1]


@pytest.mark.usefixtures("brief")
@in_loop
async def test_the_heartbeat_stops_while_the_device_does_not_follow(tmp_path):
    bench = Bench("modbus-tcp", tmp_path, "heartbeat = { address = 9 }")
    async with rig_link(bench) as link:
        hold(bench.device, 12.0)
        await cycles(link, (7.0, 40.0), 5)
        fed = len(bench.device.beats)
        await cycles(link, (7.0, 40.0), 5)
    assert 0 < fed == len(bench.device.beats)


@pytest.mark.usefixtures("brief")
@in_loop
async def test_an_enable_that_stays_on_fails_the_safe_write(tmp_path):
    enable = 'safe = 0\nenable = { on = 18, off = 1, register = { table = "holding", address = 9 } }'
    bench = Bench("modbus-tcp", tmp_path, edit=lambda text: text.replace("safe = 0", enable))
    async with rig_link(bench, relayed=True) as link:
        for word, says in ((18, "actuators.pump.enable reads back as 18"), (0x0637, "")):
            bench.relay.spoil = lambda reply, word=word: (
                reply[:9] + word.to_bytes(2) if reply[7:9] == b"\3\2" else reply
            )
            why = await link.make_safe()
            assert (says in why, bool(why)) == (True, bool(says))


@pytest.mark.parametrize("way", ["silent", "refusing", "write_only"])
@pytest.mark.usefixtures("brief")
@in_loop
async def test_a_device_that_cannot_be_read_back_only_acknowledges_and_is_not_asked_for_ever(tmp_path, way):
    bench = Bench("modbus-tcp", tmp_path, edit=unreadable(way))
    bench.relay.spoil = spoiled(way)
    async with rig_link(bench, relayed=True) as link:
        link.timeout = 0.5
        assert (await cycles(link, (7.0, 40.0), 20))[-1] == (7, 40)
        asked = sum(request[7] == 3 for request in bench.relay.requests)
        assert (await link.write(SAFE, enable=False), link.proof) == (SAFE, Proof.ACKNOWLEDGED)
    assert asked <= 4


def unreadable(way):
    return lambda text: text.replace("\nsafe =", "\nwrite_only = true\nsafe =") if way == "write_only" else text


def spoiled(way):
    def spoil(reply):
        return reply if reply[7] != 3 else b"" if way == "silent" else reply[:4] + b"\0\3\1\x83\1"

    return spoil


@pytest.mark.parametrize("way", ["refusing", "write_only"])
@pytest.mark.usefixtures("brief_probe")
def test_probe_and_safe_report_a_device_that_cannot_be_read_back(tmp_path, capsys, way):
    bench = Bench("modbus-tcp", tmp_path)
    bench.relay.spoil, path = spoiled(way), bench.saved()
    path.write_text(unreadable(way)(path.read_text()))
    with in_thread(bench.served(), bench.between()):
        status, said = command(capsys, "probe", path)
        assert (status, "hint: actuators.pump" in said) == (0, True)
        done = wdpc("safe", path)
    assert (done.returncode, "acknowledged" in done.stdout, "is at its safe" in done.stdout) == (0, True, False)


@in_loop
async def test_a_write_that_the_next_scan_undoes_is_not_confirmed(tmp_path, monkeypatch):
    async def scan():
        while True:
            await asyncio.sleep(0.05)
            bench.device.commands["pump"] = 12.0

    monkeypatch.setattr(connection, "_MAX_POLL_SECONDS", 0.0)
    monkeypatch.setattr(connection, "_INITIAL_SILENCE_SECONDS", 0.0)
    bench, plc = Bench("modbus-tcp", tmp_path), asyncio.create_task(scan())
    async with bench.served():
        link = RigLink(bench.config)
        assert "reads back as 12" in await link.make_safe(connect=True)
        await link.close()
    plc.cancel()


@in_loop
async def test_another_program_that_writes_between_cycles_is_noticed(tmp_path):
    bench = Bench("modbus-tcp", tmp_path)
    async with bench.served():
        link, written = RigLink(bench.config), []
        await link.connect()
        link.timeout = 20.0
        for _ in range(8):
            written += await cycles(link, (7.0, 40.0), 1)
            bench.device.commands["pump"] = 12.0
        await link.close()
    assert all("reads back as 12" in each for each in written[-4:])


@pytest.mark.usefixtures("brief")
@in_loop
async def test_a_command_is_read_back_in_every_third_cycle_and_a_safe_value_in_each(tmp_path):
    bench = Bench("modbus-rtu", tmp_path)
    async with rig_link(bench, relayed=True) as link:
        await cycles(link, (7.0, 40.0), 4)
        for commands, enable, reads in (((7.0, 40.0), True, 4), (SAFE, False, 12)):
            bench.relay.requests.clear()
            await cycles(link, commands, 6, enable)
            await link.read()
            assert sum(request[1] == 3 for request in bench.relay.requests) == reads


def test_a_run_trips_on_a_held_pump_and_nothing_calls_it_safe(tmp_path):
    bench = Bench("modbus-tcp", tmp_path)
    with in_thread(bench.served(), bench.between()):
        bench.saved()
        with by_hand(config := bench.near(), "--speed", 10, pump=3) as daemon:
            wait_for(lambda: bench.device.commands["pump"] == 3, "the pump to run")
            hold(bench.device, 12.0)
            status = status_when(config, lambda status: status["mode"] == "tripped" and status["danger"])
            assert ("reads back as 12" in status["reason"], status["safe"]) == (True, False)
            assert stopped(daemon) == 1
        done = wdpc("safe", config.path)
    assert (done.returncode, done.stdout, "may still be running" in done.stderr) == (1, "", True)
