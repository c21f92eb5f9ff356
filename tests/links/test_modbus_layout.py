"""Registers, rounding, and what is refused when the configuration is read."""

import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.config.load import parse_config
from controller.errors import UserError
from drivers.channel import Channel
from drivers.modbus.layout import blocks, decode_command, decode_reading, encode_command
from drivers.register import Heartbeat
from tests.links.bench import rig_text

TYPES = ["int16", "uint16", "int32", "uint32", "float32", "float64"]
ORDERS = st.sampled_from(["big", "little"])
PUMP = 'register = { table = "holding", address = 0, type = "float32" }'
LEVEL = 'register = { table = "input", address = 0, type = "float32" }'


def channel(span, scale=1.0, offset=0.0, **register):
    register = {"table": "holding", "address": 0, "type": "float32"} | register
    return Channel.model_validate({"range": span, "scale": scale, "offset": offset, "register": register})


def parse(old, new, kind="modbus-tcp"):
    text = rig_text(kind, 5020)
    assert old in text
    return parse_config(text.replace(old, new), Path("rig.toml"))


@given(
    kind=st.sampled_from(TYPES),
    words=ORDERS,
    octets=ORDERS,
    low=st.floats(-50, 50),
    span=st.floats(5, 100),
    scale=st.floats(0.01, 1),
    rising=st.booleans(),
    share=st.sampled_from([-1, 0, 1, 2]) | st.floats(0, 1),
)
def test_a_command_is_the_nearest_value_in_range(kind, words, octets, low, span, scale, rising, share):
    high = low + span
    scaling = (scale, low - 3.3) if rising else (-scale, high + 3.3)
    pump = channel([low, high], *scaling, type=kind, word_order=words, byte_order=octets)
    held = decode_command(pump, sent := encode_command(pump, low + share * span))
    assert all(0 <= word <= 0xFFFF for word in sent)
    assert low <= held <= high
    assert held == pytest.approx(pump.from_raw(pump.modbus.decode(sent)), abs=2e-6 * scale)
    assert held == pytest.approx(low + min(max(share, 0), 1) * span, abs=scale if "int" in kind else 1e-4)


@pytest.mark.parametrize(
    ("scale", "top"), [(0.01, 2200), (0.1, 220), (22 / 65535, 65535), (0.000335698, 65535), (0.3, 73)]
)
def test_the_top_of_the_range_is_reached_and_not_passed(scale, top):
    assert encode_command(channel([0, 22], scale, type="uint16"), 22) == [top]


def test_a_float32_rounds_inwards_at_both_ends():
    pump = channel([-0.1, 0.1])
    assert -0.1 < pump.modbus.decode(encode_command(pump, -0.1)) < -0.0999999
    assert 0.0999999 < pump.modbus.decode(encode_command(pump, 0.1)) < 0.1


@pytest.mark.parametrize("raw", [0.0, 1e-44, 1e-3, -0.02])
def test_an_empty_tank_is_not_taken_for_swapped_words(raw):
    level = channel([-1, 90])
    assert decode_reading(level, level.modbus.encode(raw)).value == pytest.approx(raw)


def test_only_neighbours_share_a_request():
    places = {"a": {"address": 2}, "b": {}, "c": {"address": 5}, "d": {"address": 4, "device_id": 2}}
    found = blocks({name: channel([0, 1], **place) for name, place in places.items()}, 1)
    assert [(one.names, one.address, one.count) for one in found] == [
        (("b", "a"), 0, 4),
        (("c",), 5, 2),
        (("d",), 4, 2),
    ]
    many = blocks({str(index): channel([0, 1], address=2 * index) for index in range(70)}, 1)
    assert [one.count for one in many] == [124, 16]


def test_the_heartbeat_counter_skips_zero_and_stays_positive():
    assert [Heartbeat(address=0).words(beat)[0] for beat in (0, 32766, 32767)] == [1, 32767, 1]


@pytest.mark.parametrize(
    ("old", "new", "says"),
    [
        (
            PUMP,
            PUMP.replace("float32", "uint16") + "\nscale = 0.0001",
            "pump.range: [0, 21.1]",
        ),
        (PUMP, PUMP.replace("float32", "uint16") + "\noffset = 1", "but uint16 holds 0 to 65535"),
        (PUMP, PUMP.replace("float32", "int16") + "\nscale = 100", "pump.scale:"),
        (PUMP, PUMP.replace("holding", "input"), "input registers cannot be written"),
        (PUMP, PUMP.replace("0,", "40001,"), 'table = "holding", address = 0'),
        (PUMP, PUMP.replace("0,", "400011,"), 'table = "holding", address = 10'),
        (LEVEL, LEVEL.replace("0,", "30003,"), 'table = "input", address = 2'),
        (PUMP, PUMP.replace("0,", "65535,"), "past 65535"),
        (PUMP, PUMP.replace("0,", "1,"), "valve.register: overlaps actuators.pump.register at holding address 2"),
        (LEVEL, PUMP, "pump.register: overlaps sensors.level.register"),
        (LEVEL, "", "sensors.level.register: missing"),
        (LEVEL, LEVEL + '\nnode = "i=1"', "sensors.level.node:"),
        (LEVEL, LEVEL.replace("0,", "0, enable_coil = 1,"), "register.enable_coil:"),
        (LEVEL, LEVEL.replace("float32", "uint16") + "\nscale = 0.001", "level.trip:"),
        (LEVEL, LEVEL.replace("0,", '0, word_order = "LITTLE",'), "word_order: must be 'big' or 'little'"),
        ("port = 5020", "heartbeat = { address = 1 }", "overlaps link.heartbeat"),
        ("port = 5020", 'host = "10.0.0.2:502"', "link.host:"),
        ("port = 5020", "write_function = 5", "link.write_function"),
    ],
)
def test_an_impossible_register_is_refused(old, new, says):
    with pytest.raises(UserError, match=re.escape(says)):
        parse(old, new)


def test_a_broadcast_id_is_refused_on_a_serial_line():
    with pytest.raises(UserError, match=r"link\.device_id: 0"):
        parse('device = "5020"', 'device = "rig.tty"\ndevice_id = 0', "modbus-rtu")


@pytest.mark.parametrize(
    ("new", "address"),
    [
        (LEVEL.replace("float32", "uint16") + "\nscale = 0.01", 0),  # the range's -1 is out of reach, and harmless
        (LEVEL.replace("0,", "0x8000,"), 0x8000),
        (LEVEL.replace("0,", "40001, zero_based = true,"), 40001),
        (PUMP.replace("0,", "0, device_id = 2,"), 0),
    ],
)
def test_a_workable_register_is_accepted(new, address):
    assert parse(LEVEL, new).sensors["level"].modbus.address == address


@pytest.mark.parametrize(
    ("host", "address", "local"),
    [("LocalHost", "127.0.0.1:502", True), ("::1", "[::1]:502", True), ("127.example", "127.example:502", False)],
)
def test_a_host_has_one_address_and_is_local_only_on_loopback(host, address, local):
    link = parse("port = 5020", f'host = "{host}"').link
    assert (link.address(Path()), link.is_local(Path())) == (address, local)
