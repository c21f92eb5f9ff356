"""`wdpc sim` as a process, its pty, and its Modbus registers."""

import os
import signal
import socket
import time

import pytest

from drivers.base import LinkError, is_pty
from sim.device import IoModule
from sim.servers import Pty
from sim.servers.modbus import Registers
from tests.links.bench import Bench, in_loop
from tests.support import ROOT, free_port, wait_for, wdpc


def example(folder, kind, old="", new=""):
    port, path = free_port(), folder / "rig.toml"
    path.write_text((ROOT / "config" / f"{kind}.toml").read_text().replace("5020", str(port)).replace(old, new))
    return path, port


@pytest.mark.parametrize(("kind", "stop"), [("modbus-tcp", signal.SIGINT), ("modbus-rtu", signal.SIGTERM)])
def test_a_second_simulator_is_refused_and_the_first_ends_cleanly(start, tmp_path, kind, stop):
    path, port = example(tmp_path, kind)
    first = start("sim", path, "--speed", 1e9)
    wait_for(lambda: "serving" in first.output(), "the simulator")
    second = wdpc("sim", path)
    assert (second.returncode, "link." in second.stderr) == (1, True)
    with socket.socket() as client:
        assert is_pty(tmp_path / "rig.tty") or client.connect_ex(("127.0.0.1", port)) == 0
        first.send_signal(stop)
        assert first.wait(60) == 0
    assert "Traceback" not in first.output()
    assert not (tmp_path / "rig.tty").is_symlink()


@pytest.mark.parametrize(
    ("kind", "old", "new", "says"),
    [
        ("modbus-tcp", '"127.0.0.1"', '"rig.invalid"', "link.host"),
        ("modbus-tcp", "seed = 0", 'faults = [{ kind = "nan", at = 1, channel = "levl" }]', "sim.faults"),
        ("modbus-rtu", '"rig.tty"', '"rig.toml"', "link.device"),
    ],
)
def test_what_it_cannot_serve_is_refused(tmp_path, kind, old, new, says):
    path, _ = example(tmp_path, kind, old, new)
    done = wdpc("sim", path)
    assert (done.returncode, says in done.stderr) == (2, True)
    assert not path.is_symlink()


@in_loop
async def test_a_killed_simulators_link_is_taken_over_and_a_live_one_is_not(tmp_path):
    path = tmp_path / "rig.tty"
    ends = os.openpty()
    path.symlink_to(os.ttyname(ends[1]))
    pty = Pty(path, print)
    with pytest.raises(LinkError, match=r"link\.device"):
        await pty.open()
    for end in ends:
        os.close(end)
    time.sleep(0.05)  # file times are coarse
    ends = os.openpty()  # most likely under the same number
    await pty.open()
    assert is_pty(path)
    assert os.readlink(path) != os.ttyname(ends[1])
    pty.close()
    assert not path.is_symlink()
    for end in ends:
        os.close(end)


@pytest.mark.parametrize(
    ("device_id", "request_", "reply"),
    [
        (1, "04 0000 0002", "04 04 41480000"),
        (1, "04 0003 0002", "84 02"),
        (1, "04 0000 0000", "84 03"),
        (1, "04 00", "84 03"),
        (1, "10 0000 0002 04 4148", "90 03"),
        (1, "10 0000 0002 04 7fc00000", "90 04"),
        (1, "2b 0e 01 00", "ab 01"),
        (2, "04 0000 0002", "84 0b"),
    ],
)
def test_each_request_gets_the_standard_reply(tmp_path, device_id, request_, reply):
    bench = Bench("modbus-tcp", tmp_path)
    registers = Registers(bench.config.link, IoModule(bench.config.link, bench.config.wiring, bench.device))
    assert registers.answer(device_id, bytes.fromhex(request_)) == bytes.fromhex(reply)


@pytest.mark.parametrize(("level", "word"), [(-0.05, 0), (12.344, 1234), (700, 65535), (-46, 65535)])
def test_an_integer_register_saturates_and_never_wraps(tmp_path, level, word):
    def scaled(text):
        return text.replace(
            '"input", address = 0, type = "float32" }', '"input", address = 0, type = "uint16" }\nscale = 0.01'
        )

    bench = Bench("modbus-tcp", tmp_path, edit=scaled)
    bench.device.levels["level"] = level
    registers = Registers(bench.config.link, IoModule(bench.config.link, bench.config.wiring, bench.device))
    assert registers.answer(1, bytes.fromhex("04 0000 0001"))[2:] == word.to_bytes(2)
