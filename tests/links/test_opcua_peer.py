"""The OPC UA driver against node-opcua: values, types and a link that misbehaves."""

import asyncio
import math
import re
from itertools import pairwise

import asyncua
import pytest

from drivers import connection
from drivers.base import LinkError
from drivers.connection import Connection
from drivers.opcua import session
from tests.links.opcua_peer import PATIENCE, Cable, connected, node, until
from tests.links.rigs import in_thread, probed, saved, side_by_side
from tests.support import wdpc

RESTARTED = {"otherNamespaces": 3, "sessions": 3}


@pytest.fixture
def peer(node_opcua):
    return node_opcua.serving()


def read(driver):
    async def job():
        async with connected(driver):
            return await driver.read(PATIENCE)

    return asyncio.run(job())


def write(driver, enable=True, **commands):
    async def job():
        async with connected(driver):
            return await driver.write(commands, enable=enable, timeout=PATIENCE)

    return asyncio.run(job())


def test_reads_by_uri_and_by_index_and_leaves_nothing_behind(peer):
    sensors = {"level": {"node": node("Level")}, "upper": {"node": "ns=2;i=7", "scale": 100 / 27648}}
    readings = read(peer.driver(sensors))
    assert readings["level"].value == 12.5
    assert (readings["upper"].raw, readings["upper"].value) == (13824, pytest.approx(50))
    state = peer.state()
    assert (state["values"], state["sessions"]) == ({}, 0)


@pytest.mark.parametrize(
    ("change", "address", "cause"),
    [
        ({"status": "BadSensorFailure"}, node("Level"), "BadSensorFailure"),
        ({"status": "UncertainLastUsableValue"}, node("Level"), "UncertainLastUsableValue"),
        ({"level": "NaN"}, node("Level"), "gives nan"),
        ({"level": "Infinity"}, node("Level"), "gives inf"),
        ({}, node("Levle"), "no such node"),
        ({}, "nsu=urn:wrong;s=Level", "no such namespace.*urn:test:plc"),
        ({}, node("Rig"), "BadAttributeIdInvalid"),
        ({}, node("Text"), "one number"),
        ({}, node("Array"), r"\[0\]"),
        ({}, node("Array[3]"), "has 3 elements"),
        ({}, node("Level[0]"), "not an array"),
        ({"status": "GoodLocalOverride"}, node("Level"), "forced"),
        ({}, node("Tank"), "is a structure"),
        ({}, node("Tank.Upper probe"), "is a structure"),
        ({}, node("Tank.Levle"), "no field Levle.*'Level'"),
        ({}, node("Tank.Spare"), "no field Spare"),
        ({}, node("Level.Value"), "no such node"),
    ],
)
def test_a_bad_reading_affects_only_its_own_sensor(peer, change, address, cause):
    peer.state(**change)
    readings = read(peer.driver({"level": {"node": address}, "upper": {"node": "ns=2;i=7"}}))
    assert math.isnan(readings["level"].value)
    assert re.search(cause, readings["level"].fault)
    assert address in readings["level"].fault
    assert readings["upper"].value == 13824


@pytest.mark.parametrize(
    ("kind", "scale", "raw"),
    [
        ("Double", 1, 7.26),
        ("Float", 1, 7.260000228881836),
        ("Int16", -0.1, -73),
        ("UInt16", 0.001, 7260),
        ("Int32", 1e-6, 7260000),
        ("WORD", 0.01, 726),
    ],
)
def test_a_write_takes_the_nodes_type_and_carries_no_timestamp(peer, kind, scale, raw):
    held = write(peer.driver(actuators={"pump": {"node": node(kind), "scale": scale}}), pump=7.26)
    assert peer.state()["values"] == {kind: raw}
    assert held == {"pump": raw * scale}


def test_an_element_of_an_array_is_read_and_is_written_alone(peer):
    readings = read(peer.driver({"level": {"node": node("Array[2]")}, "upper": {"node": node("Array[7]")}}))
    assert [reading.value for reading in readings.values()] == [3, 7.5]
    assert write(peer.driver(actuators={"pump": {"node": node("Array[1]")}}), pump=7.25) == {"pump": 7.25}
    assert peer.state()["values"] == {"Array": [1, 7.25, 3]}


def test_the_fields_of_a_structure_are_read(peer):
    fields = ["Tank.Level", "Tank.Running", "Tank.Counts[1]", 'Tank."Upper probe".Level']
    sensors = {name: {"node": node(name)} for name in fields} | {"by number": {"node": "ns=2;i=8.Level"}}
    assert [reading.value for reading in read(peer.driver(sensors)).values()] == [21.5, 1, 5, 3.5, 21.5]


@pytest.mark.parametrize(
    ("status", "starting"),
    [("BadWaitingForInitialData", True), ("UncertainInitialValue", True), ("BadSensorFailure", False)],
)
def test_a_server_can_say_that_it_is_starting(peer, status, starting):
    peer.state(status=status, answer=status)
    driver = peer.driver(actuators={"pump": {"node": node("Stubborn")}})
    assert read(driver)["level"].starting is starting
    with pytest.raises(LinkError, match=status) as failure:
        write(driver, pump=3)
    assert failure.value.temporary is starting


@pytest.mark.parametrize(("answer", "status"), [("GoodCompletesAsynchronously", "Good"), ("Good", "GoodLocalOverride")])
def test_a_good_answer_confirms_nothing_while_the_value_stays(peer, monkeypatch, answer, status):
    async def job():
        link = peer.driver(actuators={"pump": {"node": node("Stubborn")}}, make=Connection)
        try:
            await link.make_safe(PATIENCE, connect=True)
        finally:
            await link.close()

    for name in ("_INITIAL_SILENCE_SECONDS", "_MAX_POLL_SECONDS", "_FINAL_SCAN_SECONDS"):
        monkeypatch.setattr(connection, name, 0)
    peer.state(answer=answer, status=status)
    with pytest.raises(LinkError, match=r"pump\D+10\D+0\b"):
        asyncio.run(job())


def test_a_clamped_command_is_taken_and_a_clamped_safe_value_is_not(peer):
    peer.state(answer="GoodClamped")
    driver = peer.driver(actuators={"pump": {"node": node("Stubborn")}})
    assert write(driver, pump=15) == {"pump": 15}
    with pytest.raises(LinkError, match="GoodClamped"):
        write(driver, enable=False, pump=0)


def test_a_boolean_enable_is_on_with_a_command_and_off_with_the_safe_value(peer):
    driver = peer.driver(actuators={"pump": {"node": node("Float"), "enable": {"node": node("Boolean")}}})
    write(driver, enable=False, pump=1)
    peer.state(values={})
    write(driver, pump=5)
    assert list(peer.state()["values"].items()) == [("Float", 5), ("Boolean", True)]
    write(driver, enable=False, pump=0)
    assert peer.state()["values"] == {"Float": 0, "Boolean": False}


def test_the_peer_does_refuse_a_timestamp(peer):
    async def job():
        async with asyncua.Client(f"opc.tcp://127.0.0.1:{peer.port}", PATIENCE, PATIENCE) as client:
            await client.get_node("ns=2;s=Double").write_value(1.0)

    with pytest.raises(asyncua.ua.UaStatusCodeError, match="BadWriteNotSupported"):
        asyncio.run(job())


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("ReadOnly", "no permission"),
        ("Pmup", "no such node"),
        ("Text", "String"),
        ("Array", "array"),
        ("Tank.Level", "field"),
    ],
)
def test_one_refusal_stops_the_heartbeat_but_no_other_actuator(peer, name, cause):
    actuators = {"valve": {"node": node(name)}, "pump": {"node": node("Double")}}
    driver = peer.driver(actuators=actuators, heartbeat=node("Int16"))
    with pytest.raises(LinkError, match=f"actuators.valve.*{name}.*{cause}"):
        write(driver, valve=1, pump=3.25 + len(name) + len(cause) / 8)
    assert list(peer.state()["values"]) == ["Double"]
    assert cause in driver.write_problems()[0]


def test_a_range_beyond_the_type_is_never_wrapped_and_the_safe_value_still_goes(peer):
    write(peer.driver(actuators={"pump": {"node": node("Int16")}}), pump=9)
    driver = peer.driver(actuators={"pump": {"node": node("Int16"), "scale": 0.0001}})
    with pytest.raises(LinkError, match=r"22 .*220000.* Int16"):
        write(driver, pump=1)
    assert peer.state()["values"] == {"Int16": 9}
    assert write(driver, enable=False, pump=0) == {"pump": 0}
    assert peer.state()["values"] == {"Int16": 0}


@pytest.mark.parametrize("kind", ["Boolean", "UInt16", "Float"])
def test_the_heartbeat_changes_with_every_write(peer, kind):
    async def job():
        async with connected(peer.driver(heartbeat=node(kind))) as driver:
            for _ in range(4):
                await driver.write({"pump": 1}, enable=True, timeout=PATIENCE)
                beats.append(peer.state()["values"][kind])

    beats = []
    asyncio.run(job())
    assert all(before != after for before, after in pairwise(beats))


def test_a_variable_that_appears_or_changes_type_costs_one_write(peer):
    async def job():
        async with connected(peer.driver(actuators={"pump": {"node": node("Reloaded")}})) as driver:
            for kind, held in (("Double", 7.25), ("Int16", 7)):
                peer.state(reload=kind)
                with pytest.raises(LinkError, match=r"actuators\.pump"):
                    await driver.write({"pump": 7.25}, enable=True, timeout=PATIENCE)
                await driver.read(PATIENCE)
                assert await driver.write({"pump": 7.25}, enable=True, timeout=PATIENCE) == {"pump": held}

    asyncio.run(job())


@pytest.mark.parametrize("answer", [b"", b"HTTP/1.1 400 Bad Request\r\n\r\n", b"ACKF\x08\0\0\0"])
def test_another_kind_of_server_is_named(peer, answer):
    async def hang_up(reader, writer):
        await reader.read(100)
        writer.write(answer)
        writer.close()

    async def job():
        async with await asyncio.start_server(hang_up, "127.0.0.1", 0) as other:
            with pytest.raises(LinkError, match=r"link\.url"):
                await peer.driver(port=other.sockets[0].getsockname()[1]).connect(PATIENCE)

    asyncio.run(job())


def test_the_cycle_after_a_stall_succeeds_and_late_replies_are_dropped(peer):
    async def job():
        async with Cable(peer.port) as cable, connected(peer.driver(port=cable.port)) as driver:
            cable.flowing.clear()
            for _ in range(3):
                with pytest.raises(LinkError, match=r"read .*0\.1 s"):
                    await driver.read(0.1)
                with pytest.raises(LinkError, match=r"write .*0\.1 s"):
                    await driver.write({"pump": 5.5}, enable=True, timeout=0.1)
            cable.flowing.set()
            await until(lambda: peer.state()["values"])
            peer.state(level=20)
            assert (await driver.read(PATIENCE))["level"].value == 20

    asyncio.run(job())


def test_a_connection_that_stays_silent_is_given_up(peer):
    async def job():
        async with Cable(peer.port) as cable, connected(peer.driver(port=cable.port)) as driver:
            cable.flowing.clear()
            for _ in range(7):
                with pytest.raises(LinkError):
                    await driver.read(0.01)
            assert not driver.connected
            with pytest.raises(LinkError, match=r" 0\.2 s"):
                await driver.connect(0.2)
            cable.flowing.set()
            await driver.connect(PATIENCE)
            assert (await driver.read(PATIENCE))["level"].value == 12.5

    asyncio.run(job())


@pytest.mark.parametrize("way", ["open", "login", "encrypted"])
def test_sessions_do_not_pile_up_on_a_server_that_allows_two(peer, way):
    keys = {"open": {}, "login": peer.login, "encrypted": peer.login | peer.encryption}[way]

    async def job():
        async with Cable(peer.port) as cable, connected(peer.driver(port=cable.port, **keys)) as driver:
            for _ in range(6):
                cable.cut()
                await until(lambda: not driver.connected)
                await driver.connect(PATIENCE)
                assert (await driver.read(PATIENCE))["level"].value == 12.5

    asyncio.run(job())
    state = peer.state()
    assert (state["created"], state["sessions"]) == (1, 0)


def test_a_session_that_expires_while_it_is_made_is_made_again_to_last_longer(peer, monkeypatch):
    async def stall_once(cable):
        await until(lambda: (state := peer.state())["created"] and not state["sessions"])
        cable.flowing.set()

    async def job():
        async with Cable(peer.port) as cable:
            cable.stall_after, stall = b"urn:wdpc:client", asyncio.create_task(stall_once(cable))
            async with connected(peer.driver(port=cable.port)) as driver:
                assert (await driver.read(PATIENCE))["level"].value == 12.5
            await stall

    monkeypatch.setattr(session, "_SESSION_SECONDS", 0.5)
    asyncio.run(job())
    assert peer.state()["created"] == 2


def test_a_full_server_is_named(peer):
    async def job():
        async with connected(peer.driver()), connected(peer.driver()):
            with pytest.raises(LinkError, match="BadTooManySessions"):
                await peer.driver().connect(PATIENCE)

    asyncio.run(job())


def test_a_restart_that_renumbers_the_namespaces_is_survived(peer):
    async def job():
        async with connected(peer.driver(**peer.login, **peer.encryption)) as driver:
            peer.stop()
            with pytest.raises(LinkError):
                await driver.read(PATIENCE)
            with pytest.raises(LinkError, match="nothing is listening"):
                await driver.connect(PATIENCE)
            peer.serving(**RESTARTED)
            await driver.connect(PATIENCE)
            assert (await driver.read(PATIENCE))["level"].value == 12.5
            await driver.write({"pump": 4}, enable=True, timeout=PATIENCE)
            assert peer.state()["values"] == {"Double": 4}

    asyncio.run(job())


@pytest.mark.sweep(0)
def test_every_command_waits_for_a_handshake_of_11_seconds(node_opcua, tmp_path):
    def rig(folder, pump):
        text = f'[link]\ntype = "opcua"\nurl = "opc.tcp://127.0.0.1:{cable.port}"\n'
        text += f'[sensors.level]\nrange = [-1, 90]\nnode = "{node("Level")}"\n'
        return saved(folder, text + f'[actuators.pump]\nrange = [0, 22]\nsafe = 1\nnode = "{node(pump)}"\n')

    def probe(folder):
        status, said = probed(rig(folder, "Int16").path)
        assert status == 0, said

    def run(folder):
        done = wdpc("run", rig(folder, "Float").path, "--mode", "off", "--steps", 2, "--speed", 1)
        assert done.returncode == 0, done.stderr

    def safe(folder):
        done = wdpc("safe", rig(folder, "Double").path)
        assert done.returncode == 0, done.stderr

    peer = node_opcua.serving(**RESTARTED)
    with in_thread(cable := Cable(peer.port, handshake=11)):
        side_by_side(tmp_path, probe, run, safe)
    assert peer.state()["values"] == {"Float": 1, "Double": 1}
