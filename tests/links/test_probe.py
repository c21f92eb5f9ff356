"""`wdpc probe` against the simulator, and the serial port's errors."""

import errno
import fcntl
import os
import random
import re
import termios
from contextlib import ExitStack

import pytest
import serial

from controller.config.load import load_config
from controller.lab.rollout import simulated_rig
from drivers.base import LinkError, is_pty
from drivers.links import LINKS
from drivers.stream import open_port
from drivers.survey import noise
from sim.device import Device
from tests.links.bench import rig_text
from tests.links.rigs import command, in_thread, servers
from tests.support import free_port


@pytest.fixture
def rig(brief_probe, tmp_path):
    def begin(kind, sim="", serve=True):
        path = tmp_path / "rig.toml"
        place = free_port() if kind in ("modbus-tcp", "opcua") else "rig.tty"
        path.write_text(f"{rig_text(kind, place)}[sim]\nstart_input = 8\n{sim}\n")
        if serve:
            config = load_config(path)
            device = Device(simulated_rig(config), {"pump": 0, "valve": 100}, 1, 1)
            stack.enter_context(in_thread(*servers(config, device)))
        return path

    with ExitStack() as stack:
        yield begin


@pytest.fixture
def pty(tmp_path):
    ends = os.openpty()
    (tmp_path / "port").symlink_to(os.ttyname(ends[1]))
    yield tmp_path / "port"
    for end in ends:
        os.close(end)


@pytest.mark.parametrize("kind", LINKS)
def test_a_sound_rig_passes_with_its_value_and_noise(rig, capsys, kind):
    status, said = command(capsys, "probe", rig(kind))
    assert status == 0, said
    row = next(line.split() for line in said.splitlines() if line.startswith("level"))
    assert float(row[2]) == pytest.approx((0.258 * 8 / 0.508) ** 2, abs=0.3)
    assert 0.02 < float(row[3]) < 0.1


@pytest.mark.parametrize("kind", LINKS)
def test_an_absent_device_fails_with_its_cause(rig, capsys, kind):
    status, said = command(capsys, "probe", rig(kind, serve=False))
    assert status == 1
    assert {"modbus-tcp": "link.port", "opcua": "link.url"}.get(kind, "link.device") in said


@pytest.mark.parametrize(
    ("kind", "sim", "says"),
    [
        *(
            (kind, 'faults = [{ kind = "nan", at = 0, channel = "upper" }]', "problem: sensors.upper:")
            for kind in LINKS
        ),
        ("modbus-tcp", 'faults = [{ kind = "timeout", at = 0 }]', "2 of 2 reads failed"),
        ("modbus-tcp", "level_scale = 5", "trip = 75"),
    ],
)
def test_a_fault_is_named(rig, capsys, kind, sim, says):
    status, said = command(capsys, "probe", rig(kind, sim))
    assert status == 1
    assert says in said


@pytest.mark.parametrize("kind", ["modbus-tcp", "modbus-rtu"])
def test_a_wrong_device_id_is_found(rig, capsys, kind):
    path = rig(kind)
    path.write_text(path.read_text().replace("[link]", "[link]\ndevice_id = 9"))
    status, said = command(capsys, "probe", path)
    assert status == 1
    assert "device_id = 1" in said


def test_a_link_too_slow_for_the_sample_time_is_named(rig, capsys):
    path = rig("modbus-rtu")
    path.write_text("[rig]\nsample_time = 0.001\n" + path.read_text().replace("[link]", "[link]\nbaudrate = 1200"))
    status, said = command(capsys, "probe", path)
    assert status == 1
    assert re.search(r"problem: link: .* 0\.4 ms.*rig\.sample_time(.|\n)*problem: .*rig\.sample_time", said)


def test_noise_is_told_from_a_moving_level():
    draw = random.Random(1)
    assert noise([0.01 * k + draw.gauss(0, 0.2) for k in range(2000)]) == pytest.approx(0.2, rel=0.1)


def test_a_port_is_held_by_one_program_at_a_time(pty):
    first = open_port(pty, 19200, "E")
    with pytest.raises(LinkError, match="the port is busy"):
        open_port(pty, 19200)
    first.close()
    second = open_port(pty, 19200)
    fcntl.ioctl(second.fileno(), termios.TIOCEXCL)  # the other way to claim a port, as screen does
    fcntl.flock(second.fileno(), fcntl.LOCK_UN)
    with pytest.raises(LinkError, match="busy"):
        open_port(pty, 19200)
    second.close()


def test_an_ordinary_file_is_refused_as_a_port(pty, tmp_path):
    (tmp_path / "file").write_text("")
    assert [is_pty(path) for path in (pty, tmp_path / "file", tmp_path / "missing")] == [True, False, False]
    with pytest.raises(LinkError, match=r"link\.device"):
        open_port(tmp_path / "file", 19200)


def test_a_denied_port_names_the_group(pty, monkeypatch):
    def deny(*_, **__):  # root, as in CI, is denied nothing
        raise serial.SerialException(errno.EACCES, "could not open port")

    monkeypatch.setattr(serial, "Serial", deny)
    with pytest.raises(LinkError, match="dialout"):
        open_port(pty, 19200)
