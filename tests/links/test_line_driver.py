"""The serial driver against a board that misbehaves."""

import asyncio
import math
import sys
import time
from functools import partial

import pytest

from drivers.base import LinkError
from drivers.line import Frame, encode
from tests.links.line_board import PATIENCE, line_driver, ok, on_board
from tests.links.rigs import side_by_side
from tests.support import wait_for


async def level(driver, timeout=PATIENCE):
    return (await driver.read(timeout))["level"].value


def test_start_up_waits_for_a_board_that_resets_and_ignores_its_banner(tmp_path):
    async def job(banner, board, driver):
        awake = time.monotonic() + 2
        board.script = lambda request: board.healthy(request) if time.monotonic() > awake else b""
        asyncio.get_running_loop().call_later(2, board.pty.send, banner)
        await driver.connect(PATIENCE)
        assert {request.verb for request in board.requests} == {"hello", "kind"}
        assert await level(driver) == 12.5

    banners = b"", b"\xf8\x00level=99\r\nTank rig v2, 99 cm\r\nready> "
    side_by_side(tmp_path, *(partial(on_board, job=partial(job, banner), connect=False) for banner in banners))


@pytest.mark.parametrize("sent_in_time", [0, 10, 19, 21, -3, -1])
def test_a_late_or_partial_line_is_never_a_reading(tmp_path, sent_in_time):
    async def job(board, driver):
        board.script = lambda request: ok(request, level="55.5")[:sent_in_time]
        with pytest.raises(LinkError, match=r"`get`.* 0\.1 s"):
            await level(driver, 0.1)
        late = board.requests[-1]
        board.script = lambda request: ok(late, level="55.5")[sent_in_time:] + board.healthy(request)
        assert await level(driver) == 12.5

    on_board(tmp_path, job)


def test_a_board_that_stays_one_reply_behind_gives_no_reading(tmp_path):
    async def job(board, driver):
        board.script = lambda request: board.healthy(board.requests[-2])
        for _ in range(3):
            with pytest.raises(LinkError, match=r"rig\.sample_time"):
                await level(driver, 0.3)

    on_board(tmp_path, job)


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        (lambda request: b"", "link.device"),
        (encode, "echo"),
        (lambda request: b"\xfe\x80\x00\xf8" * 500, "garbage.*baudrate = 115200"),
        (lambda request: b"Level: 12.5\r\n", "said 'Level: 12.5'.*wdpc sketch"),
        (lambda request: ok(request, protocol="2"), "protocol 2, not 1"),
    ],
)
def test_a_failed_start_names_its_cause(tmp_path, script, cause):
    async def job(board, driver):
        board.script = script
        with pytest.raises(LinkError, match=f"rig.tty: .*{cause}"):
            await driver.connect(0.5)
        assert not driver.connected

    on_board(tmp_path, job, connect=False)


def test_an_echo_does_not_acknowledge_a_write(tmp_path):
    async def job(board, driver):
        board.script = encode
        with pytest.raises(LinkError, match=r"`[gs]et`.* s: "):
            await driver.write({"pump": 5}, enable=True, timeout=0.1)
        board.script = lambda request: encode(request) + board.healthy(request)
        assert await driver.write({"pump": 5}, enable=True, timeout=PATIENCE) == {"pump": 5}

    on_board(tmp_path, job)


@pytest.mark.parametrize("text", ["nan", "inf", "ovf", "1e999", "12,5", "1_2", "unknown"])
def test_an_answer_that_is_not_a_number_is_a_sensor_fault(tmp_path, text):
    async def job(board, driver):
        board.level = text
        reading = (await driver.read(PATIENCE))["level"]
        assert math.isnan(reading.value)
        assert ("sensors.level.key" if text == "unknown" else repr(text)) in reading.fault

    on_board(tmp_path, job)


@pytest.mark.parametrize(
    ("reply", "enable", "cause"),
    [
        ({"pump": "refused"}, True, "answers 'refused'"),
        ({"pump": "unknown"}, True, "no such actuator"),
        ({"pump": "255"}, True, "applied 255"),
        ({}, False, "answers ''"),
    ],
)
def test_a_command_that_the_board_does_not_take_fails(tmp_path, reply, enable, cause):
    async def job(board, driver):
        board.script = lambda request: ok(request, **reply)
        with pytest.raises(LinkError, match=f"actuators.pump.*{cause}"):
            await driver.write({"pump": 0}, enable=enable, timeout=PATIENCE)
        assert driver.connected

    on_board(tmp_path, job)


def test_many_channels_take_several_lines_and_one_lost_reply_keeps_no_command_back(tmp_path):
    sensors = {f"tank {i}": {"key": f"h{i}", "scale": 2.0, "offset": 1.0} for i in range(9)}
    actuators = {f"pump{i}": {"scale": 0.5} for i in range(6)}

    async def job(board, driver):
        assert [each.value for each in (await driver.read(PATIENCE)).values()] == [26] * 9
        board.script = lambda request: b"" if "pump0" in request.fields else board.healthy(request)
        with pytest.raises(LinkError, match=r"`[gs]et`.* s: "):
            await driver.write(dict.fromkeys(actuators, 3), enable=True, timeout=1)
        sent = {key: value for each in board.requests if each.verb == "set" for key, value in each.fields.items()}
        assert sent == dict.fromkeys(actuators, "6.0")

    on_board(tmp_path, job, sensors=sensors, actuators=actuators)


def test_the_port_is_closed_only_after_a_fourth_silent_cycle(tmp_path):
    async def job(board, driver):
        board.script = lambda request: b""
        for _ in range(7):
            assert driver.connected
            with pytest.raises(LinkError):
                await level(driver, 0.01)
        assert not driver.connected

    on_board(tmp_path, job)


def test_a_board_that_is_pulled_and_comes_back_is_found_again(tmp_path):
    async def job(board, driver):
        board.script = lambda request: board.pty.close()
        with pytest.raises(LinkError, match=str(board.path)):
            await level(driver)
        assert not driver.connected
        with pytest.raises(LinkError, match=r"link\.device"):
            await driver.connect(PATIENCE)
        board.script = board.healthy
        await board.pty.open()
        await driver.connect(PATIENCE)
        assert await level(driver) == 12.5

    on_board(tmp_path, job)


def test_a_port_that_a_second_program_holds_is_named(tmp_path, start):
    hold = "import serial, sys, time; p = serial.Serial(sys.argv[1], exclusive=True); print(flush=True); time.sleep(90)"

    async def job(board, driver):
        wait_for(start(board.path, program=[sys.executable, "-c", hold]).output)
        with pytest.raises(LinkError, match="the port is busy"):
            await driver.connect(PATIENCE)
        assert board.requests == []

    on_board(tmp_path, job, connect=False)


def test_a_reply_to_an_earlier_process_is_not_taken(tmp_path):
    async def job(board, driver):
        await level(driver)
        await driver.close()
        replies = b"".join(encode(Frame(each.tag, "ok", {"level": "55.5"})) for each in board.requests)
        board.script = lambda request: replies + board.healthy(request)
        successor = line_driver(board.path)
        await successor.connect(PATIENCE)
        assert await level(successor) == 12.5
        await successor.close()

    on_board(tmp_path, job)


@pytest.mark.parametrize(
    ("sensors", "actuators", "problem"),
    [
        ({"Füllstand": {}}, None, "sensors.Füllstand.key:"),
        ({"level": {"key": ""}}, None, "sensors.level.key: '' cannot be sent"),
        ({"level": {"node": "i=1"}}, None, "sensors.level.node:"),
        (None, {"pump": {}, "valve": {"key": "pump"}}, "actuators.valve.key: 'pump' is also that of actuators.pump"),
    ],
)
def test_a_channel_that_cannot_work_is_refused_by_name(tmp_path, sensors, actuators, problem):
    with pytest.raises(ValueError, match=problem):
        line_driver(tmp_path / "rig.tty", sensors, actuators)
