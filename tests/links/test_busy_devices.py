"""Devices that are busy, still starting, quick to hang up, or able to write only one word at a time."""

import itertools
import math
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.config.load import parse_config
from controller.daemon import link as rig_link
from controller.daemon.link import RigLink
from controller.errors import UserError
from drivers.base import LinkError
from drivers.channel import ActuatorChannel
from drivers.links import LINKS
from drivers.modbus.layout import encode_command, encode_for_function_6
from drivers.readback import Proof
from sim.servers.modbus import Registers
from tests.links.bench import AMPLE, Bench, in_loop, rig_text, values
from tests.links.rigs import in_thread, recorded_rows
from tests.support import wait_for

COMMANDS = {"pump": 7.25, "valve": 40.0}
SAFE = {"pump": 0.0, "valve": 100.0}
pytestmark = pytest.mark.usefixtures("no_quiet_time")
both = pytest.mark.parametrize("kind", ["modbus-tcp", "modbus-rtu"])


def refusing(monkeypatch, code_for):
    """The simulated device answers each function with the exception that `code_for` gives for it, if any."""
    answer = Registers.answer

    def refuse(registers, device_id, payload):
        code = code_for(payload[0])
        return bytes([payload[0] | 0x80, code]) if code else answer(registers, device_id, payload)

    monkeypatch.setattr(Registers, "answer", refuse)


@both
@pytest.mark.parametrize("code", [5, 6])
@in_loop
async def test_a_busy_device_is_asked_again_within_the_call(tmp_path, monkeypatch, kind, code):
    chance = random.Random(1)
    refusing(monkeypatch, lambda _: code * (chance.random() < 0.2))
    async with Bench(kind, tmp_path).direct() as driver:
        for _ in range(30):
            assert (await values(driver))["level"] == 12.5
            assert await driver.write(COMMANDS, enable=True, timeout=AMPLE) == COMMANDS


@pytest.mark.parametrize("link", ["", 'framer = "rtu"', 'framer = "rtu"\nwrite_function = 6'])
@in_loop
async def test_a_server_that_disconnects_after_each_reply_gets_every_request(tmp_path, link):
    bench = Bench("modbus-tcp", tmp_path, link + "\nheartbeat = { address = 9 }")
    bench.relay.hangs_up = True
    async with bench.relayed() as driver:
        for level in (1.0, 2.0, 3.0):
            bench.device.levels["level"] = level
            assert (await values(driver))["level"] == level
            assert await driver.write(COMMANDS, enable=True, timeout=AMPLE) == bench.device.commands == COMMANDS
        assert await driver.write(SAFE, enable=False, timeout=AMPLE) == bench.device.commands == SAFE
        bench.device.refused = {"pump"}
        for _ in range(3):
            with pytest.raises(LinkError):
                await driver.write(SAFE, enable=False, timeout=AMPLE)
    assert len(bench.device.beats) == 5  # its new connections do not keep the watchdog fed while commands fail


@pytest.mark.parametrize(("code", "waits_on"), [(5, True), (6, True), (10, True), (11, True), (4, False), (2, False)])
@in_loop
async def test_a_device_that_says_it_is_starting_is_waited_for_longest(tmp_path, monkeypatch, code, waits_on):
    codes = [code]
    refusing(monkeypatch, lambda _: codes[0])
    bench = Bench("modbus-tcp", tmp_path)
    async with bench.served():
        link = RigLink(bench.config)
        await link.connect()
        for warm_up, waits in ((math.inf, True), (0, waits_on)):
            monkeypatch.setattr(rig_link, "_WARM_UP_SECONDS", warm_up)
            await link.read()
            assert (f"exception {code}" in link.starting) is waits
        codes[0] = 0
        await link.read()
        assert (link.starting, await link.write((7, 40), enable=True)) == ("", (7, 40))
        codes[0] = code
        assert ((await link.read()).faults.keys(), link.starting) == ({"level", "upper"}, "")  # now it is a fault
        await link.close()


@pytest.mark.parametrize("kind", LINKS)
@pytest.mark.parametrize("first", [math.nan, 500.0])
@in_loop
async def test_unusable_first_readings_delay_the_start(tmp_path, monkeypatch, kind, first):
    monkeypatch.setattr(rig_link, "_WARM_UP_SECONDS", math.inf)
    bench = Bench(kind, tmp_path)
    async with bench.served():
        link = RigLink(bench.config, math.inf)
        await link.connect()
        link.timeout = AMPLE
        for level, waits in ((first, True), (first, True), (3.0, False)):
            bench.device.levels["level"] = level
            await link.read()
            assert ("level" in link.starting) is waits
            assert (await link.write((0, 100), enable=False), link.proof) == ((0, 100), Proof.CONFIRMED)
        await link.close()


@pytest.mark.parametrize("functions", [(3, 4, 16), (16,)], ids=["everything", "writes"])
def test_a_run_begins_untripped_once_the_device_has_started(tmp_path, monkeypatch, start, functions):
    refused, starting = itertools.count(), [True]
    refusing(monkeypatch, lambda function: 6 if starting and function in functions and next(refused) + 1 else 0)
    bench = Bench("modbus-tcp", tmp_path)
    with in_thread(bench.served(), bench.between()):
        daemon = start("run", bench.saved(), "--mode", "manual", "--speed", 20)
        wait_for(lambda: '"kind": "link"' in daemon.output() and next(refused) > 200, "many refusals")
        starting.clear()
        wait_for(lambda: len(bench.device.writes) > 20, "some cycles")
        daemon.terminate()
        assert daemon.wait(60) == 0
    assert {(row.mode, row.write_fault) for row in recorded_rows(bench.config)} == {("manual", "")}


def single_writes(register, old, new):
    """The raw values that stand in a register while function 6 replaces its words, one after another."""
    return [register.decode(new[:count] + old[count:]) for count in range(1, len(new) + 1)]


@given(
    commands=st.lists(st.floats(0, 22), min_size=2, max_size=2),
    layout=st.sampled_from([("float32", 1.0), ("float32", -0.37), ("uint32", 0.001), ("int32", 0.0004)]),
    order=st.sampled_from(["big", "little"]),
)
def test_function_6_leaves_nothing_on_the_device_but_the_old_command_and_the_new(commands, layout, order):
    register = {"table": "holding", "address": 0, "type": layout[0], "word_order": order}
    pump = ActuatorChannel(range=(0, 22), scale=layout[1], register=register)
    foreign = encode_command(pump, commands[0])
    old, new = (encode_for_function_6(pump, encode_command(pump, each), safe=False) for each in commands)
    assert set(single_writes(pump.modbus, old, new)) <= {pump.modbus.decode(old), pump.modbus.decode(new)}
    assert pump.from_raw(pump.modbus.decode(new)) == pytest.approx(commands[1], abs=0.25)
    assert all(0 <= pump.from_raw(raw) <= 22 for raw in single_writes(pump.modbus, foreign, new))


def wide(text):
    return text.replace(
        '"holding", address = 0, type = "float32" }', '"holding", address = 0, type = "uint32" }\nscale = 1e-4'
    )


@in_loop
async def test_a_command_that_would_tear_is_not_sent_but_its_safe_value_is(tmp_path, monkeypatch):
    refusing(monkeypatch, lambda function: int(function == 16))
    bench = Bench("modbus-tcp", tmp_path, edit=wide)
    bench.device.commands["pump"] = 19.66
    async with bench.direct() as driver:
        with pytest.raises(LinkError, match=r"pump.*function 6"):
            await driver.write({"pump": 19.67, "valve": 40.0}, enable=True, timeout=AMPLE)
        assert bench.device.writes == [("valve", 40)]
        assert await driver.write(SAFE, enable=False, timeout=AMPLE) == bench.device.commands == SAFE


@pytest.mark.parametrize(
    ("kind", "link", "more", "says"),
    [
        ("modbus-tcp", "write_function = 6", "", "actuators.pump.register.type:"),
        *((kind, 'framer = "ascii"', "", "link.framer: Modbus ASCII") for kind in LINKS),
        ("modbus-ascii", "", "", "link.type: Modbus ASCII"),
        ("modbus-tcp", "", "minimum = 50", "minimum = 50"),
        ("modbus-tcp", "", 'enable = { register = { table = "holding", address = 7, bit = 1 } }', "register.bit:"),
        *(
            ("modbus-tcp", "", f"[interlocks.float]\nok = {ok}\nregister = {{ address = {keys} }}", says)
            for ok, keys, says in (
                (1, '7, table = "holding", bit = 16', "bit 16"),
                (1, '7, table = "holding", bit = 1, type = "float32"', "bit 1"),
                (1, '7, table = "coil", bit = 1', "interlocks.float.register:"),
                (4, '7, table = "holding", bit = 2', "interlocks.float.ok:"),
                (1, '0, table = "holding", bit = 2', "overlaps"),
            )
        ),
    ],
)
def test_an_impossible_setting_is_refused_with_its_key(tmp_path, kind, link, more, says):
    with pytest.raises(UserError, match=says):
        parse_config(wide(rig_text(kind, 502, link)) + more, tmp_path / "rig.toml")


@both
@pytest.mark.parametrize(("layout", "top"), [("", 15), (', type = "int16"', 15), (', type = "uint32"', 31)])
@in_loop
async def test_the_bits_of_one_status_word_are_separate_interlocks_in_one_request(tmp_path, kind, layout, top):
    bits = {"float": (2, 1), "lid": (0, 0), "stop": (top, 1)}
    more = "".join(
        f'[interlocks.{name}]\nok = {ok}\nregister = {{ table = "holding", address = 5, bit = {bit}{layout} }}\n'
        for name, (bit, ok) in bits.items()
    )
    bench = Bench(kind, tmp_path, edit=lambda text: text + more)
    async with bench.relayed() as driver:
        for bench.device.opened in ((), ("float",), ("lid", "stop")):
            read = await values(driver)
            assert tuple(name for name, (_, ok) in bits.items() if read[name] != ok) == bench.device.opened
    assert len(bench.relay.requests) == 3 * 2


@pytest.mark.parametrize("kind", ["modbus-tcp", "opcua"])
@pytest.mark.parametrize("minimum", [6.1, 6.004])
@in_loop
async def test_rounding_never_takes_a_command_below_the_minimum(tmp_path, kind, minimum):
    def edit(text):
        counts = '"holding", address = 0, type = "uint16" }\nscale = 0.01'
        text = text.replace('"holding", address = 0, type = "float32" }', counts) if minimum == 6.004 else text
        return text.replace("safe = 0", f"safe = 0\nminimum = {minimum}")

    bench = Bench(kind, tmp_path, edit=edit)
    async with bench.direct() as driver:
        await driver.write({"pump": minimum, "valve": 40.0}, enable=True, timeout=AMPLE)
    assert minimum <= bench.device.commands["pump"] < minimum + 0.01
