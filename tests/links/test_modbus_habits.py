"""Devices that bend the standard: each works or has its cause named, and the probe says so beforehand."""

import time

import pytest
from pymodbus.framer import FramerRTU

from controller.daemon.link import RigLink
from drivers.base import LinkError
from tests.links.bench import AMPLE, Bench, in_loop, reconnect, values
from tests.links.rigs import command, in_thread

COMMANDS = {"pump": 7.25, "valve": 40.0}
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
        *((kind, spoil, "came from device id 2, not 1") for kind, spoil in patched(0, b"\2").items()),
        ("modbus-tcp", patched(1, b"\3")["modbus-tcp"], "function 3, not 4"),
        ("modbus-tcp", patched(2, b"\4")["modbus-tcp"], "byte count gives a length of 4, not 8"),
        ("modbus-rtu", patched(2, b"\4")["modbus-rtu"], "wrong length"),
        ("modbus-tcp", lambda reply: reply[1::-1] + reply[2:], "transaction id 0x0100, not the request's 0x0001"),
        ("modbus-tcp", patched(-1, b"\x0d")["modbus-tcp"], "shorter than the length in its header"),
        ("modbus-tcp", patched(-1, b"\x09")["modbus-tcp"], "longer than the length in its header"),
        ("modbus-tcp", patched(-2, b"\x0b\0")["modbus-tcp"], "wrong length, 2816"),
    ],
)
@in_loop
async def test_a_wrong_reply_is_no_reading_and_is_never_called_no_reply(tmp_path, kind, spoil, cause):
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
        with pytest.raises(LinkError, match=r"writing valve.*gives address 0, not 2"):
            await driver.write({"pump": 0, "valve": 100}, enable=False, timeout=AMPLE)


@both
@pytest.mark.parametrize("rest", [0.01, 0.05])
@pytest.mark.usefixtures("brief_probe")
def test_the_gap_that_the_probe_names_gets_every_write_through(tmp_path, capsys, kind, rest):
    @in_loop
    async def cycles(config):
        link = RigLink(config)
        for pump in (1.0, 2.0, 0.0):
            assert (await link.read()).readings == (12.5, 12.5)
            assert await link.write((pump, 40.0), enable=True) == (pump, 40.0)
        await link.close()

    bench = Bench(kind, tmp_path)
    bench.relay.rest = rest
    with in_thread(bench.served(), bench.between()):
        status, said = command(capsys, "probe", bench.saved())
        assert (status, bench.device.writes) == (1, [])
        gap = float(said.partition("Set gap = ")[2].partition(".\n")[0])
        assert gap <= 3 * rest
        assert command(capsys, "probe", bench.saved(f"gap = {gap}"))[0] == 0
        cycles(bench.near(f"gap = {gap}"))


@pytest.mark.parametrize(("served", "asked"), [("rtu", "tcp"), ("tcp", "rtu")])
@pytest.mark.usefixtures("brief_probe")
def test_the_probe_names_the_framer(tmp_path, capsys, served, asked):
    bench = Bench("modbus-tcp", tmp_path, f'framer = "{served}"')
    with in_thread(bench.served(), bench.between()):
        status, said = command(capsys, "probe", bench.saved(f'framer = "{asked}"'))
        assert (status, f'Set framer = "{served}"' in said, bench.device.writes) == (1, True, [])
        assert command(capsys, "probe", bench.saved(f'framer = "{served}"'))[0] == 0


def test_a_device_that_is_deaf_after_each_connection_passes_the_probe_and_takes_the_safe_value(tmp_path, capsys):
    bench = Bench("modbus-tcp", tmp_path)
    bench.relay.deaf_for, bench.device.commands["pump"] = 1.0, 7.0
    with in_thread(bench.served(), bench.between()):
        began = time.monotonic()
        status, said = command(capsys, "probe", bench.saved())
        assert (status, "in 5 reads" in said) == (0, True)
        assert time.monotonic() - began > 1 + 4  # the cycles kept the run's own pace
        assert command(capsys, "safe", bench.saved())[0] == 0
    assert bench.device.commands["pump"] == 0


@pytest.mark.usefixtures("brief_probe")
def test_a_device_that_never_reads_its_outputs_back_passes_with_a_remark(tmp_path, capsys):
    bench = Bench("modbus-tcp", tmp_path)
    bench.relay.spoil = lambda reply: b"" if reply[7] == 3 else reply
    with in_thread(bench.served(), bench.between()):
        status, said = command(capsys, "probe", bench.saved())
    assert (status, "not tried: the time of a write" in said) == (0, True)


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
