"""Tests Modbus devices that depart from the standard. Each must work, or be diagnosed by the probe."""

import re
import time
from contextlib import suppress
from functools import partial

import pytest
from pymodbus.framer import FramerRTU

from controller.config.load import load_config
from drivers.base import LinkError
from tests.links.bench import AMPLE, Bench, in_loop, reconnect, values
from tests.links.opcua_peer import until
from tests.links.rigs import by_hand, command, in_thread, probed, recorded_rows, side_by_side, status_when, stopped
from tests.support import wait_for, wdpc

COMMANDS = {"pump": 7.25, "valve": 40.0}
SAFE = {"pump": 0.0, "valve": 100.0}
pytestmark = pytest.mark.usefixtures("no_quiet_time")
both = pytest.mark.parametrize("kind", ["modbus-tcp", "modbus-rtu"])


def patched(at, new, functions=(4,)):
    """Replaces bytes of the replies to these functions. `at` counts from the device id."""

    def tcp(reply):
        return reply[: at + 6] + new + reply[at + 6 + len(new) :] if reply[7] in functions else reply

    def rtu(reply):
        body = reply[:at] + new + reply[at + len(new) : -2]
        return body + FramerRTU.compute_CRC(body).to_bytes(2) if reply[1] in functions else reply

    return {"modbus-tcp": tcp, "modbus-rtu": rtu}


@pytest.mark.parametrize(
    ("kind", "spoil", "cause"),
    [
        *((kind, spoil, "device id 2") for kind, spoil in patched(0, b"\2").items()),
        ("modbus-tcp", patched(1, b"\3")["modbus-tcp"], "function 3, not 4"),
        ("modbus-tcp", patched(2, b"\4")["modbus-tcp"], "4, not 8"),
        ("modbus-rtu", patched(2, b"\4")["modbus-rtu"], "wrong length"),
        ("modbus-tcp", lambda reply: reply[1::-1] + reply[2:], "transaction id 0x0100"),
        ("modbus-tcp", patched(-1, b"\x0d")["modbus-tcp"], "shorter"),
        ("modbus-tcp", patched(-1, b"\x09")["modbus-tcp"], "longer"),
        ("modbus-tcp", patched(-2, b"\x0b\0")["modbus-tcp"], "2816"),
    ],
)
@in_loop
async def test_a_wrong_reply_is_reported_as_wrong_and_not_as_missing(tmp_path, kind, spoil, cause):
    bench = Bench(kind, tmp_path)
    bench.relay.spoil = spoil
    async with bench.relayed() as driver:
        with pytest.raises(LinkError, match=cause) as failure:
            await driver.read(0.5)
        assert "no reply" not in str(failure.value)
        bench.relay.spoil, bench.device.levels["level"] = bytes, 20.0
        await reconnect(driver)
        assert (await values(driver))["level"] == 20.0


@both
@in_loop
async def test_a_write_whose_reply_gives_address_0_counts_only_if_the_device_holds_it(tmp_path, kind):
    bench = Bench(kind, tmp_path)
    bench.relay.spoil = patched(2, b"\0\0", (16,))[kind]
    async with bench.relayed() as driver:
        for _ in range(2):
            assert await driver.write(COMMANDS, enable=True, timeout=AMPLE) == bench.device.commands == COMMANDS
        bench.device.write = lambda name, value: True
        with pytest.raises(LinkError, match=r"valve.*address 0\b"):
            await driver.write({"pump": 0, "valve": 100}, enable=False, timeout=AMPLE)


@pytest.mark.parametrize(("kind", "rest"), [("modbus-rtu", 0.01), ("modbus-tcp", 0.05)])
@in_loop
async def test_a_short_gap_is_found(tmp_path, kind, rest):
    async def read_at_once(driver):
        for _ in range(100):
            await driver.read(0.15)

    bench = Bench(kind, tmp_path)
    bench.relay.rest = rest
    async with bench.relayed() as driver:
        with pytest.raises(LinkError, match="no reply"):
            await read_at_once(driver)
        (problem,) = (await driver.examine(0.15)).problems
    assert rest / 2 < float(problem.partition("gap = ")[2][:-1]) <= 3 * rest


@both
@in_loop
async def test_the_second_safe_write_gets_through_even_if_no_gap_is_set(tmp_path, kind):
    bench = Bench(kind, tmp_path)
    async with bench.relayed() as driver:
        await driver.write(COMMANDS, enable=True, timeout=AMPLE)
        bench.relay.rest = 0.05
        for _ in range(2):
            with suppress(LinkError):
                await driver.read(0.3)
            with suppress(LinkError):
                await driver.write(SAFE, enable=False, timeout=0.3)
        await until(lambda: bench.device.commands == SAFE)


def runs(bench, link=""):
    """The probe passes, and then a run drives the rig and leaves it safe."""
    status, said = probed(bench.saved(link))
    assert (status, bench.device.writes) == (0, []), said
    with by_hand(config := bench.near(link), **COMMANDS) as daemon:
        wait_for(lambda: bench.device.commands == COMMANDS, "the commands")
        assert stopped(daemon) == 0
    assert bench.device.commands == SAFE
    assert {(row.inputs.readings, row.write_fault) for row in recorded_rows(config)} == {((12.5, 12.5), "")}
    return said


def needs_a_gap(kind, rest, folder):
    bench = Bench(kind, folder)
    bench.relay.rest = rest
    with in_thread(bench.served(), bench.between()):
        status, said = probed(bench.saved())
        assert (status, "problem: link.gap" in said) == (1, True), said
        gap = float(said.partition("gap = ")[2].partition(".\n")[0])
        assert gap <= 3 * rest
        runs(bench, f"gap = {gap}")


def needs_a_framer(served, asked, folder):
    bench = Bench("modbus-tcp", folder, f'framer = "{served}"')
    with in_thread(bench.served(), bench.between()):
        status, said = probed(bench.saved(f'framer = "{asked}"'))
        assert (status, f'framer = "{served}"' in said) == (1, True), said
        runs(bench, f'framer = "{served}"')


def is_deaf_after_each_connection(folder):
    bench = Bench("modbus-tcp", folder)
    bench.relay.deaf_for = 1.0
    with in_thread(bench.served(), bench.between()):
        began = time.monotonic()
        assert "in 5 reads" in runs(bench)
        assert time.monotonic() - began > 1 + 4  # the probe's cycles kept the run's own pace
        bench.device.commands["pump"] = 7.0
        assert (wdpc("safe", bench.saved()).returncode, bench.device.commands) == (0, SAFE)


def repeats_writes_with_address_0(folder):
    bench = Bench("modbus-tcp", folder)
    bench.relay.spoil = patched(2, b"\0\0", (16,))["modbus-tcp"]
    with in_thread(bench.served(), bench.between()):
        runs(bench)


def replies_wrongly(spoil, cause, folder):
    bench = Bench("modbus-tcp", folder)
    with in_thread(bench.served(), bench.between()):
        with by_hand(load_config(bench.saved()), "--speed", 5, **COMMANDS) as daemon:
            bench.relay.spoil = spoil
            reason = status_when(bench.config, lambda status: status["mode"] == "tripped")["reason"]
            assert (stopped(daemon), bench.device.commands) == (3, SAFE)
        status, said = probed(bench.saved())
    assert (status, cause in reason, cause in said) == (1, True, True), (reason, said)
    assert not re.search("no (reply|answer)", reason + said), (reason, said)


@pytest.mark.sweep(0)
def test_the_probe_predicts_the_run_on_a_device_that(tmp_path):
    side_by_side(
        tmp_path,
        *(partial(needs_a_gap, kind, 0.09) for kind in ("modbus-tcp", "modbus-rtu")),
        partial(needs_a_framer, "rtu", "tcp"),
        partial(needs_a_framer, "tcp", "rtu"),
        is_deaf_after_each_connection,
        repeats_writes_with_address_0,
        partial(replies_wrongly, patched(0, b"\2")["modbus-tcp"], "device id 2"),
        partial(replies_wrongly, lambda reply: reply[1::-1] + reply[2:] if reply[7] == 4 else reply, "transaction id"),
        partial(replies_wrongly, patched(-1, b"\x0d")["modbus-tcp"], "shorter"),
    )


@pytest.mark.usefixtures("brief_probe")
def test_a_device_that_never_reads_its_outputs_back_passes_with_a_remark(tmp_path, capsys):
    bench = Bench("modbus-tcp", tmp_path)
    bench.relay.spoil = lambda reply: b"" if reply[7] == 3 else reply
    with in_thread(bench.served(), bench.between()):
        status, said = command(capsys, "probe", bench.saved())
    assert (status, "hint: actuators.pump" in said) == (0, True)


@in_loop
async def test_a_late_bit_is_never_a_later_cycles_interlock(tmp_path):
    switch = '[interlocks.float]\nok = 1\nregister = { table = "discrete", address = 3 }\n'
    bench = Bench("modbus-rtu", tmp_path, edit=lambda text: text + switch)
    async with bench.relayed() as driver:
        bench.relay.holding = True
        with pytest.raises(LinkError):
            await driver.read(0.1)
        bench.relay.holding, bench.device.opened = False, ("float",)
        assert (await values(driver))["float"] == 0
