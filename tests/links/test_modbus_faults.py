"""Modbus devices and lines that misbehave, the enable coil and the heartbeat."""

import asyncio
import math
import struct
from functools import partial

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymodbus.pdu.register_message import ReadInputRegistersRequest, WriteSingleRegisterRequest

from drivers import stream
from drivers.base import LinkError
from drivers.modbus.rtu import PendingRequests, markers
from tests.links.bench import AMPLE, BRIEF, Bench, in_loop, reconnect, values

COMMANDS = {"pump": 7.25, "valve": 40.0}
SAFE = {"pump": 0.0, "valve": 100.0}
pytestmark = pytest.mark.usefixtures("no_quiet_time")
both = pytest.mark.parametrize("kind", ["modbus-tcp", "modbus-rtu"])


def with_coil(text):
    return text.replace('"holding", address = 0,', '"holding", address = 0, enable_coil = 3,')


def functions(bench):
    return [request[1] for request in bench.relay.requests]


@pytest.mark.parametrize("function", [6, 16])
@in_loop
async def test_an_echoing_adapter_works_unconfigured(tmp_path, function):
    bench = Bench("modbus-rtu", tmp_path, f"write_function = {function}", with_coil)
    bench.relay.echo = True
    async with bench.relayed() as driver:
        for level in (1.0, 2.0):
            assert await driver.write(COMMANDS, enable=True, timeout=AMPLE) == bench.device.rig.commands == COMMANDS
            bench.device.levels["level"] = level
            assert (await values(driver))["level"] == level


@pytest.mark.parametrize("function", [6, 16])
@pytest.mark.parametrize("read_first", [False, True])
@in_loop
async def test_an_echo_does_not_acknowledge_a_write(tmp_path, function, read_first):
    bench = Bench("modbus-rtu", tmp_path, f"write_function = {function}")
    bench.relay.echo = True
    async with bench.relayed() as driver:
        if read_first:
            await driver.read(AMPLE)
        bench.relay.deaf = True
        for _ in range(2):
            with pytest.raises(LinkError, match=r"pump.*echo.*valve"):
                await driver.write(SAFE, enable=False, timeout=0.3)


@in_loop
async def test_a_bad_checksum_costs_one_read_and_is_named(tmp_path):
    bench = Bench("modbus-rtu", tmp_path)
    async with bench.relayed() as driver:
        bench.relay.spoil = lambda reply: reply[:4] + bytes([reply[4] ^ 1]) + reply[5:]
        with pytest.raises(LinkError, match="bad checksum"):
            await driver.read(1.0)
        bench.relay.spoil, bench.device.levels["level"] = bytes, 20.0
        assert (await values(driver))["level"] == 20.0


@in_loop
async def test_noise_around_a_reply_is_skipped(tmp_path):
    bench = Bench("modbus-rtu", tmp_path)
    bench.relay.spoil = lambda reply: b"\x00\x04\xf0\xff" + reply + b"\x00"
    async with bench.relayed() as driver:
        assert (await values(driver))["level"] == 12.5
        assert await driver.write(COMMANDS, enable=True, timeout=AMPLE) == COMMANDS


@pytest.mark.parametrize("cycles", [1, 3, 8])
@in_loop
async def test_after_lost_requests_the_first_cycle_is_good(tmp_path, cycles):
    bench = Bench("modbus-rtu", tmp_path)
    async with bench.relayed() as driver:
        bench.relay.deaf = True
        for _ in range(cycles):
            for call in (driver.read(0.02), driver.write(COMMANDS, enable=True, timeout=0.02)):
                with pytest.raises(LinkError, match="no reply within"):
                    await call
        await asyncio.sleep(0.02)
        bench.relay.deaf = False
        assert (await values(driver))["level"] == 12.5
        assert await driver.write(SAFE, enable=False, timeout=AMPLE) == SAFE


@in_loop
async def test_a_safe_write_is_confirmed_after_lost_ones_without_a_read(tmp_path):
    bench = Bench("modbus-rtu", tmp_path)
    async with bench.relayed() as driver:
        bench.relay.deaf = True
        for _ in range(4):
            with pytest.raises(LinkError):
                await driver.write(SAFE, enable=False, timeout=0.02)
        bench.relay.deaf = False
        assert await driver.write(SAFE, enable=False, timeout=4) == SAFE


@pytest.mark.parametrize("ignored", [(0x81,), (0x84, 0x83)])
@in_loop
async def test_a_device_that_ignores_what_it_cannot_serve_catches_up_at_once(tmp_path, ignored):
    def one_word(text):
        return text.replace('0, type = "float32"', '0, type = "int16"').replace(
            "address = 2,", "address = 0, device_id = 7,"
        )

    bench = Bench("modbus-rtu", tmp_path, edit=one_word)
    bench.device.levels["level"] = 12.0
    async with bench.relayed() as driver:
        for call in (driver.read, partial(driver.write, SAFE, enable=False)):
            bench.relay.spoil = lambda reply: b""
            with pytest.raises(LinkError):
                await call(timeout=BRIEF)
            await asyncio.sleep(BRIEF)
            bench.relay.spoil = lambda reply: b"" if reply[1] in ignored else reply
            assert not any(getattr(result, "fault", "") for result in (await call(timeout=3)).values())


@given(st.lists(st.sampled_from(["read", "write", "answer", "answer", "lose"]), min_size=20, max_size=80))
@settings(max_examples=300)
def test_whatever_is_delayed_or_lost_a_read_gets_its_own_reply(steps):
    ledger, backlog = PendingRequests(), []
    for step in steps:
        if step in ("read", "write"):
            request = ReadInputRegistersRequest(count=2, dev_id=1)
            if step == "write":
                request = WriteSingleRegisterRequest(registers=[7], dev_id=1)
            elif ledger.could_confuse(request):
                request = markers(request)[len(backlog) % 2]
            ledger.add(request, math.inf)
            backlog.append(request)
        elif backlog:
            request = backlog.pop(0)
            size = 2 * request.count
            reply = {1: b"\x81\x02", 4: bytes([4, size, *bytes(size)]), 6: b"\x06\0\0\0\x07"}[request.function_code]
            if step == "answer":
                credited = ledger.credit(1, reply)
                assert credited is request or request.count != 2


@in_loop
async def test_a_healthy_cycle_is_one_read_and_a_write_for_each_actuator(tmp_path):
    bench = Bench("modbus-rtu", tmp_path)
    async with bench.relayed() as driver:
        for _ in range(2):
            await driver.read(AMPLE)
            await driver.write(COMMANDS, enable=True, timeout=AMPLE)
    assert functions(bench) == [4, 16, 16] * 2


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda reply: reply[:4] + struct.pack(">HBBB", 5, 1, 4, 2) + reply[9:11], "does not fit"),
        (lambda reply: b"HTTP/1.1 400 Bad Request\r\n\r\n", "link.framer"),
    ],
)
@in_loop
async def test_a_malformed_tcp_reply_gives_no_reading(tmp_path, spoil, cause):
    bench = Bench("modbus-tcp", tmp_path)
    bench.relay.spoil = spoil
    async with bench.relayed() as driver:
        with pytest.raises(LinkError, match=cause):
            await driver.read(AMPLE)


@in_loop
async def test_a_dead_tcp_connection_is_given_up(tmp_path, monkeypatch):
    monkeypatch.setattr(stream, "_INITIAL_SILENCE_SECONDS", 0.0)
    bench = Bench("modbus-tcp", tmp_path)
    async with bench.relayed() as driver:
        bench.relay.deaf = True
        for _ in range(4):
            assert driver.connected
            with pytest.raises(LinkError, match="no reply within"):
                await driver.read(0.02)
        assert not driver.connected
        bench.relay.deaf = False
        await reconnect(driver)
        assert (await values(driver))["level"] == 12.5


@in_loop
async def test_a_silent_device_leaves_time_for_the_others_on_its_bus(tmp_path):
    bench = Bench("modbus-rtu", tmp_path, edit=lambda text: text.replace("address = 2,", "address = 0, device_id = 7,"))
    bench.relay.spoil = lambda reply: b"" if reply[0] == 1 else reply
    async with bench.relayed() as driver:
        readings = await driver.read(1.5)
        assert "device id 1" in readings["level"].fault
        assert readings["upper"].value == 12.5
        with pytest.raises(LinkError, match="pump") as failure:
            await driver.write(COMMANDS, enable=True, timeout=1.5)
    assert "valve" not in str(failure.value)
    assert bench.device.commands["valve"] == 40.0


@in_loop
async def test_a_refused_block_is_read_sensor_by_sensor(tmp_path):
    bench = Bench("modbus-tcp", tmp_path, edit=lambda text: text.replace('2, type = "float32"', '2, type = "int16"'))
    bench.device.levels["upper"] = math.nan
    async with bench.direct() as driver:
        readings = await driver.read(AMPLE)
    assert readings["level"].value == 12.5
    assert "exception 4" in readings["upper"].fault


@in_loop
async def test_the_coil_goes_on_last_and_off_first(tmp_path):
    bench = Bench("modbus-rtu", tmp_path, edit=with_coil)
    async with bench.relayed() as driver:
        await driver.read(AMPLE)
        await driver.write(COMMANDS, enable=True, timeout=AMPLE)
        assert bench.device.rig.commands == COMMANDS
        bench.device.refused = {"pump"}
        with pytest.raises(LinkError):
            await driver.write(SAFE, enable=False, timeout=AMPLE)
        assert bench.device.rig.commands == SAFE  # the coil alone has stopped the pump
        with pytest.raises(LinkError):
            await driver.write(COMMANDS, enable=True, timeout=AMPLE)
    assert functions(bench) == [4, 16, 16, 5, 5, 16, 16, 16, 16]
    assert bench.device.rig.commands["pump"] == 0


@both
@pytest.mark.parametrize(
    ("heartbeat", "beats"),
    [("address = 0x1003", [1, 2, 3]), ('address = 0, table = "coil"', [1, 0, 1])],
)
@in_loop
async def test_the_heartbeat_changes_and_stops_when_commands_are_refused(tmp_path, kind, heartbeat, beats):
    bench = Bench(kind, tmp_path, f"heartbeat = {{ {heartbeat} }}")
    async with bench.direct() as driver:
        for _ in range(3):
            await driver.write(COMMANDS, enable=True, timeout=AMPLE)
        bench.device.refused = {"pump"}
        for connections in (0, 1):
            for _ in range(3):
                with pytest.raises(LinkError):
                    await driver.write(SAFE, enable=False, timeout=AMPLE)
            assert len(bench.device.beats) == 3 + connections
            await driver.connect(AMPLE)
    assert bench.device.beats[:3] == beats


@in_loop
async def test_a_heartbeat_of_set_values_writes_them_all_in_each_cycle(tmp_path):
    bench = Bench("modbus-rtu", tmp_path, "heartbeat = { address = 0x1121, values = [0xBECF, 0xAFFE] }")
    async with bench.relayed() as driver:
        for _ in range(3):
            await driver.write(COMMANDS, enable=True, timeout=AMPLE)
    sent = [request[7:9].hex() for request in bench.relay.requests if request[2:4] == b"\x11\x21"]
    assert sent == ["becf", "affe"] * 3


@in_loop
async def test_a_command_that_is_not_a_number_is_not_sent(tmp_path):
    bench = Bench("modbus-tcp", tmp_path)
    async with bench.direct() as driver:
        with pytest.raises(LinkError, match="pump"):
            await driver.write({"pump": math.nan, "valve": 40.0}, enable=True, timeout=AMPLE)
    assert bench.device.writes == [("valve", 40.0)]
