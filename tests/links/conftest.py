import subprocess

import pytest

from controller.cli import probe
from drivers import connection, survey
from tests.support import ROOT, need, need_program


@pytest.fixture(scope="session")
def libmodbus(tmp_path_factory):
    """The program in tests/peers/modbus."""
    flags = subprocess.run([need_program("pkg-config"), "--cflags", "--libs", "libmodbus"], capture_output=True)
    need(flags.returncode == 0, "libmodbus-dev")
    built = tmp_path_factory.mktemp("libmodbus") / "device"
    subprocess.run(
        [need_program("cc"), ROOT / "tests/peers/modbus/device.c", "-o", built, *flags.stdout.split()], check=True
    )
    return built


@pytest.fixture
def brief_probe(monkeypatch):
    """A probe in this process then keeps its time-outs, but hardly waits between its cycles."""
    monkeypatch.setattr(probe, "_LONGEST_PAUSE", 0.1)
    monkeypatch.setattr(survey, "_NOISE_PAUSE", 0.0)
    monkeypatch.setattr(survey, "LONGEST_CALL", 0.6)
    monkeypatch.setattr(connection, "_DEAF_SECONDS", 0.1)
