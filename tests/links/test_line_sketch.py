"""The Arduino sketch, compiled for this machine, against the real driver on a pty. Only the test moves its clock."""

import asyncio
import os
import random
import select
import subprocess
import tty
from pathlib import Path

import pytest

from drivers.base import LinkError
from drivers.line import Frame, encode
from tests.links.line_board import PATIENCE, line_driver
from tests.links.line_fuzz import damaged, sealed
from tests.support import ROOT, need_program

HOST = ROOT / "tests" / "peers" / "arduino"
SKETCH = ROOT / "drivers" / "line" / "arduino" / "wdpc_rig"


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    path = tmp_path_factory.mktemp("sketch") / "board"
    checks = ["-Wall", "-Wextra", "-Werror", "-fsanitize=undefined,bounds-strict", "-fno-sanitize-recover=all"]
    command = [need_program("g++"), "-std=c++11", *checks, "-I", HOST, "-I", SKETCH, HOST / "board.cpp", "-o", path]
    subprocess.run(command, check=True)
    return path


class Board:
    def __init__(self, program):
        own, self.line = os.openpty()
        tty.setraw(self.line)
        os.set_blocking(own, False)
        self.path = Path(os.ttyname(self.line))
        # Its clock starts 3 s before millis() wraps.
        command = [program, str(own), str(2**32 - 3000)]
        self.process = subprocess.Popen(
            command, pass_fds=[own], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )
        os.close(own)

    def duty(self, after=0, adc=0):
        print(after, adc, file=self.process.stdin, flush=True)
        return int(self.process.stdout.readline())

    def send(self, data):
        """Returns what the board says, once it has dealt with all of `data`."""
        os.write(self.line, data + encode(Frame("end", "hello", {})))
        said = b""
        while b"end ok" not in said:
            assert select.select([self.line], [], [], PATIENCE)[0]
            said += os.read(self.line, 4096)
        return said

    def drive(self, job, **channels):
        async def main():
            driver = line_driver(self.path, **channels)
            try:
                await driver.connect(PATIENCE)
                return await job(driver)
            finally:
                await driver.close()

        return asyncio.run(main())

    def write(self, commands, **channels):
        return self.drive(lambda driver: driver.write(commands, enable=True, timeout=PATIENCE), **channels)


@pytest.fixture
def board(program):
    board = Board(program)
    yield board
    board.process.communicate()
    os.close(board.line)
    assert board.process.returncode == 0


def test_it_starts_with_the_pump_off_and_reads_its_sensor(board):
    assert board.duty(adc=256) == 0
    readings = board.drive(lambda driver: driver.read(PATIENCE), sensors={"level": {}, "upper": {}})
    assert readings["level"].value == pytest.approx(100 * 256 / 1023, abs=1e-4)
    assert "sensors.upper.key" in readings["upper"].fault


@pytest.mark.parametrize(("volts", "duty"), [(0, 0), (1e-7, 0), (11, 127), (22, 255)])
def test_it_tells_what_the_pump_really_gets(board, volts, duty):
    assert board.write({"pump": volts}) == {"pump": pytest.approx(duty * 22 / 255, abs=1e-4)}
    assert board.duty() == duty


def test_a_limit_missed_by_rounding_is_that_limit(board):
    assert b"pump=22.00000*" in board.send(sealed(b"1 set pump=22.00001"))


def test_the_pump_stops_when_commands_stop_and_starts_with_the_next(board):
    for _ in range(3):
        board.write({"pump": 11})
        assert board.duty(after=1) == 127
        assert board.duty(after=4999) == 127
    assert board.duty(after=1) == 0
    assert board.duty(after=2**32 - 5000) == 0
    board.write({"pump": 11})
    assert board.duty() == 127


@pytest.mark.parametrize(
    "line",
    [
        *map(sealed, [b"1 get level", b"1 hello", b"1 ok pump=5", b"1 set valve=5", b"1 set pump", b"1 set pump="]),
        *map(sealed, [b"1 set pump=nan", b"1 set pump=22.1", b"1 set pump=-1", b"1 set pump=5V"]),
        sealed(b"1 set pump=5").replace(b"=5", b"=6"),
        sealed(b"1 set pump=5.".ljust(300, b"0")),
        sealed(b"1 set pump=15")[:13],
    ],
    ids=lambda line: line.strip().decode()[:20],
)
def test_only_a_valid_command_moves_the_pump_or_feeds_the_watchdog(board, line):
    board.send(sealed(b"1 set pump=11"))
    board.duty(after=4000)
    board.send(line)
    assert board.duty() == 127
    assert board.duty(after=1001) == 0


def test_an_unknown_key_is_reported_on_connecting_and_other_keys_still_work(board):
    async def problems(driver):
        return driver.write_problems()

    actuators = {"valve": {}, "pump": {}}
    (problem,) = board.drive(problems, actuators=actuators)
    assert problem.startswith("actuators.valve")
    with pytest.raises(LinkError, match=r"actuators\.valve, key"):
        board.write({"valve": 1, "pump": 22}, actuators=actuators)
    assert board.duty() == 255


def test_it_survives_fuzzing_with_the_pump_in_range(board):
    dice, duties = random.Random(0), set()
    for _ in range(400):
        body = b"1 set pump=%.3f level" % dice.uniform(0, 22)
        board.send(damaged(dice, sealed(body)) + sealed(damaged(dice, body)))
        duties.add(board.duty())
    assert len(duties) > 10
    assert duties <= set(range(256))
