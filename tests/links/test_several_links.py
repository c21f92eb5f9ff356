"""Tests a rig that has four links of four different types, with interlocks and enables, through the commands."""

import asyncio
import math
import re
from contextlib import contextmanager

import pytest

from controller.config.load import parse_config
from controller.daemon.link import RigLink
from controller.errors import UserError
from tests.links.bench import ScriptedDevice, in_loop
from tests.links.rigs import (
    after_cycles,
    by_hand,
    command,
    in_thread,
    recorded_rows,
    saved,
    servers,
    status_when,
    stopped,
)
from tests.support import free_port, wait_for, wdpc

CABINET = """
[link]
type = "modbus-tcp"
port = {drive}
[links.board]
type = "serial"
device = "board.tty"
[links.bus]
type = "modbus-rtu"
device = "bus.tty"
[sensors.level]
link = "board"
range = [-1, 90]
trip = 75
calibration = [[0, -1], [400, 12.5], [1023, 90]]
[sensors.upper]
link = "bus"
range = [-1, 90]
register = {{ table = "input", address = 0, type = "float32" }}
[interlocks.float]
link = "board"
ok = 0
[actuators.pump]
range = [0, 22]
safe = 0
calibration = [[0, 0], [1000, 2], [4000, 22]]
register = {{ table = "holding", address = 0, type = "uint16" }}
enable = {{ on = 18, off = 1, register = {{ table = "holding", address = 8192, type = "uint16" }} }}
[actuators.valve]
link = "board"
range = [0, 100]
safe = 100
enable = {{ key = "relay" }}
"""
PLC = """
[links.plc]
type = "opcua"
url = "opc.tcp://127.0.0.1:{plc}"
[interlocks.stop]
link = "plc"
ok = true
node = "ns=2;s=Stop"
"""
RUNNING, SAFE = {"pump": 7.0, "valve": 40.0}, {"pump": 0.0, "valve": 100.0}
FAST = ("--speed", 20)


@contextmanager
def cabinet(folder, more=""):
    config = saved(folder, (CABINET + more).format(drive=free_port(), plc=free_port()))
    device = ScriptedDevice(config)
    with in_thread(*servers(config, device)):
        yield config, device


def tripped(config):
    return status_when(config, lambda status: status["mode"] == "tripped" and status["trip"])["reason"]


@pytest.mark.usefixtures("brief_probe")
def test_an_open_interlock_trips_at_once_and_prevents_a_reset(tmp_path, capsys):
    with cabinet(tmp_path, PLC) as (config, device):
        status, said = command(capsys, "probe", config.path)
        assert (status, said.count("round trip"), device.writes) == (0, 4, []), said
        with by_hand(config, *FAST, **RUNNING) as daemon:
            wait_for(lambda: device.rig.commands == RUNNING, "the pump to run")
            for name, mode in (("stop", "manual"), ("float", "off")):
                assert command(capsys, "mode", config.path, mode)[0] == 0
                device.opened = (name,)
                assert f"interlock {name}" in tripped(config)
                assert device.commands == device.rig.commands == SAFE
                status, said = command(capsys, "reset", config.path)
                assert (status, name in said) == (1, True)
                if name == "stop":
                    device.opened = ()
                    after_cycles(config, 2)
                    assert command(capsys, "reset", config.path)[0] == 0
            assert stopped(daemon) == 3
        opened = [row for row in recorded_rows(config) if row.inputs.interlocks]
        assert {(row.mode, row.written) for row in opened} == {("tripped", (0, 100))}

        status, said = command(capsys, "probe", config.path)
        assert (status, "problem: interlocks.float" in said, "`wdpc reset`" in said) == (1, True, True)
        refused = wdpc("reset", config.path)
        assert (refused.returncode, "interlock float" in refused.stderr) == (1, True)
        device.opened = ()
        assert wdpc("reset", config.path).returncode == 0


def test_an_interlock_ends_an_experiment(tmp_path, start):
    with cabinet(tmp_path, "[collect]\nlevels = [5]\nsamples = 100000") as (config, device):
        experiment = start("collect", config.path, *FAST)
        wait_for(lambda: device.rig.commands["pump"] or experiment.poll() is not None, "the pump to run")
        device.opened = ("float",)
        assert (experiment.wait(60), device.commands) == (3, SAFE)
    assert "interlock float" in experiment.output()


def test_an_interlock_that_cannot_be_read_is_a_bad_reading(tmp_path):
    switch = '[interlocks.lid]\nok = 1\nregister = {{ table = "coil", address = 0 }}'
    with cabinet(tmp_path, switch) as (config, device), by_hand(config, *FAST, **RUNNING):
        device.only, device.silent = "lid", True
        assert re.search("bad cycles in a row.* lid ", tripped(config))
        assert device.commands == SAFE


def test_safe_reaches_the_live_link_first_and_names_the_dead_one(tmp_path, start):
    with cabinet(tmp_path) as (config, device):
        with by_hand(config, *FAST, **RUNNING):
            wait_for(lambda: device.rig.commands == RUNNING, "the pump to run")
        device.only, device.absent = "pump", True
        safe = start("safe", config.path)
        wait_for(lambda: device.commands["valve"] == 100, "the valve")
        assert (safe.poll(), safe.wait(60)) == (None, 1)
        assert f"127.0.0.1:{config.link.port}" in safe.output()


@pytest.mark.parametrize("cause", ["interlock", "level", "request"])
def test_a_silent_link_is_not_waited_for_when_the_pumps_have_to_stop(tmp_path, cause):
    @in_loop
    async def cycle(config, device):
        link = RigLink(config)
        await link.connect()
        link.timeout = 3600  # a wait for the silent link would outlast the test
        assert await link.write((7, 40), enable=True) == (7, 40)
        device.only, device.silent = "upper", True
        device.opened, device.levels["level"] = ("float",) * (cause == "interlock"), 80 if cause == "level" else 12.5
        async with asyncio.timeout(60):
            read = asyncio.create_task(link.read())
            await asyncio.sleep(0)
            link.set_stopping(cause == "request")
            inputs = await read
            assert await link.write((0, 100), enable=False) == (0, 100)
        assert math.isnan(inputs.readings[1])
        assert "links.bus: " in inputs.link_fault
        await link.close()

    with cabinet(tmp_path) as (config, device):
        cycle(config, device)
        assert device.commands == SAFE


def test_a_long_cycle_repeats_its_write_until_the_next_is_overdue(tmp_path):
    @in_loop
    async def cycle(config, device):
        link = RigLink(config, speed=20)
        await link.connect()
        await link.write((7, 40), enable=True)
        async with asyncio.timeout(60):
            await asyncio.wait(asyncio.all_tasks() - {asyncio.current_task()})
        await link.close()

    with cabinet(tmp_path, "[rig]\nsample_time = 20") as (config, device):
        cycle(config, device)
    assert 3 <= device.writes.count(("pump", 7)) <= 31


@pytest.mark.parametrize("flags", [FAST, ["--lockstep"]])
def test_a_faster_clock_needs_every_link_to_be_local(tmp_path, capsys, flags):
    with cabinet(tmp_path) as (config, device):
        (tmp_path / "real.tty").touch()
        config.path.write_text(config.text.replace("bus.tty", "real.tty"))
        for words in (["collect"], ["hil", "--yes"]):
            status, said = command(capsys, *words, config.path, *flags)
            assert (status, "real.tty" in said, device.writes) == (2, True, [])


@pytest.mark.parametrize(
    ("old", "new", "says"),
    [
        ('link = "bus"', 'link = "buss"', 'sensors.upper.link: .*link = "bus"'),
        ('link = "bus"\n', "", "links.bus:"),
        ("bus.tty", "board.tty", r"links.bus.device: .*\[links.board\]"),
        ('"bus.tty"', '"bus.tty"\ngapp = 1', "links.bus.gapp.*gap"),
        ("[400, 12.5]", "[400, 95]", "sensors.level.calibration:"),
        ("[400, 12.5]", "[0, 12.5]", "sensors.level.calibration:"),
        ("[4000, 22]", "[4000, 20]", "actuators.pump:.*calibration"),
        ("[4000, 22]", "[70000, 22]", "actuators.pump.range.*uint16 holds"),
        ("trip = 75", "trip = 75\nscale = 2", "calibration .*scale"),
        ("on = 18", "on = 1", "actuators.pump.enable.*both 1"),
        ("on = 18", "on = -1", "actuators.pump.enable.on:.* -1"),
        ("address = 8192", "address = 0", "overlaps"),
        ('{ key = "relay" }', "{ on = 1 }", "actuators.valve.enable.key: missing"),
        ("ok = 0", "", "interlocks.float.ok.*missing"),
    ],
)
def test_a_mistake_is_refused_by_its_key(tmp_path, old, new, says):
    with pytest.raises(UserError, match=says):
        parse_config(CABINET.format(drive=502).replace(old, new), tmp_path / "rig.toml")


def test_two_tables_for_one_bus_share_its_port(tmp_path):
    more = '[links.second]\ntype = "modbus-rtu"\ndevice = "./bus.tty"\ndevice_id = 7\ngap = 0.01\n'
    more += '[interlocks.lid]\nlink = "second"\nok = 1\nregister = { table = "coil", address = 0 }'
    *_, (link, bus) = parse_config(CABINET.format(drive=502) + more, tmp_path / "rig.toml").wirings
    assert (list(bus.inputs), bus.interlocks["lid"].modbus.device_id, link.gap) == (["upper", "lid"], 7, 0.01)
