"""Tests the parts of OPC UA that need no server: the link's table, node ids and data types."""

import re
import struct
import subprocess
import sys
import uuid
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.config.load import parse_config
from controller.errors import UserError
from drivers.channel import Channel
from drivers.opcua import NodeName, parse_node
from drivers.opcua.nodes import fit_to_type
from tests.support import ROOT

EXAMPLE = ROOT / "config" / "opcua.toml"
URL = 'url = "opc.tcp://127.0.0.1:4840"'
GUID = "09087e75-8e5e-499b-954f-f2a9603db28a"


def changed(old, new):
    assert old in EXAMPLE.read_text()
    return parse_config(EXAMPLE.read_text().replace(old, new), Path("rig.toml"))


@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        (URL, 'url = "opc.tcp://me:s3cret@127.0.0.1"', "link.url: .*link.password_file"),
        (URL, 'url = "opc.tcp://me:s3cret/1@127.0.0.1"', "link.url: .*link.password_file"),
        (URL, 'url = "opc.tcp://127.0.0.1/?password=s3cret"', "link.url: .*link.password_file"),
        (URL, 'url = "opc.tcp://127.0.0.1:s3cret"', "link.url: .*opc.tcp://"),
        (URL, 'url = "127.0.0.1:4840"', "link.url: .*opc.tcp://"),
        (URL, URL + '\npassword = "s3cret"', "link.password: .*password_file"),
        (URL, URL + '\nuser = "me"', "link: user .*password_file"),
        (URL, URL + '\ncertificate_file = "a"\nprivate_key_file = "b"', "add server_certificate_file"),
        (URL, URL + '\nheartbeat = "Beat"', "link.heartbeat: 'Beat' is not a node id"),
        (URL, URL + '\nheartbeat = "nsu=urn:wdpc:rig;s=Pump"', "actuators.pump.node: the same node as link.heartbeat"),
        ("s=Level", "s=Pump", "sensors.level.node: the same node as actuators.pump.node"),
        ('node = "nsu=urn:wdpc:rig;s=Level"', "", "sensors.level.node: missing"),
        ('node = "nsu=urn:wdpc:rig;s=Level"', 'key = "level"', "sensors.level.key:"),
    ],
)
def test_a_bad_table_is_refused_without_repeating_a_secret(old, new, problem):
    with pytest.raises(UserError, match=problem) as refusal:
        changed(old, new)
    assert "s3cret" not in str(refusal.value)


@pytest.mark.parametrize(
    ("url", "address", "local"),
    [
        ("opc.tcp://LocalHost/path", "opc.tcp://127.0.0.1:4840", True),
        ("opc.tcp://[::1]:48010", "opc.tcp://[::1]:48010", True),
        ("opc.tcp://127.0.0.1.example:4840/", "opc.tcp://127.0.0.1.example:4840", False),
        ("opc.tcp://0.0.0.0", "opc.tcp://0.0.0.0:4840", False),
    ],
)
def test_an_address_has_one_spelling(url, address, local):
    link = changed(URL, f'url = "{url}"').link
    assert (link.address(Path()), link.is_local(Path())) == (address, local)


def test_reading_the_table_does_not_import_asyncua():
    code = (
        "import sys, pathlib; from controller.config.load import load_config; "
        "load_config(pathlib.Path(sys.argv[1])); sys.exit('asyncua' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code, EXAMPLE]).returncode == 0


@pytest.mark.parametrize(
    ("text", "namespace", "identifier"),
    [
        ("i=85", 0, 85),
        ('ns=3;s="Tank"."a;b=c"', 3, '"Tank"."a;b=c"'),
        ("nsu=http://plc/a%3Bb;s=7", "http://plc/a;b", "7"),
        (f"ns=1;g={GUID}", 1, uuid.UUID(GUID)),
        ("ns=1;b=AQI=", 1, b"\1\2"),
    ],
)
def test_node_ids_are_parsed(text, namespace, identifier):
    assert parse_node(text) == NodeName(namespace, identifier)


@pytest.mark.parametrize("text", ["", "Level", "ns=2;s=", "ns=65536;i=1", "i=-1", "i=4294967296", "g=1", "b=!", "ns=2"])
def test_an_invalid_node_id_is_refused(text):
    with pytest.raises(ValueError, match=re.escape(repr(text))):
        parse_node(text)


@given(
    kind=st.sampled_from(["Int16", "Int64", "Float", "Double"]),
    low=st.floats(-20, 20),
    scale=st.sampled_from([0.3, -0.01, 22 / 27648 * 2]),
    share=st.sampled_from([0, 1]) | st.floats(0, 1),
)
def test_rounding_is_near_and_never_leaves_the_range(kind, low, scale, share):
    channel = Channel(range=(low, low + 7.1), scale=scale, offset=0.7)
    value = low + 7.1 * share
    raw, held = fit_to_type(value, channel, kind)
    assert low <= held <= low + 7.1
    assert held == pytest.approx(channel.from_raw(raw), abs=1e-10)
    assert held == pytest.approx(value, abs=abs(scale) if "Int" in kind else 1e-5)
    code = {"Int16": "h", "Int64": "q", "Float": "f", "Double": "d"}[kind]
    assert struct.unpack(code, struct.pack(code, raw)) == (raw,)


@pytest.mark.parametrize(("value", "kind"), [(-1, "UInt16"), (256, "Byte"), (float("nan"), "Double"), (301, "Float")])
def test_a_command_that_does_not_fit_the_type_is_refused(value, kind):
    with pytest.raises(ValueError, match="range"):
        fit_to_type(value, Channel(range=(-1, 300)), kind)
