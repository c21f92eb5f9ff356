import subprocess
from contextlib import closing

import pytest
from asyncua.server.internal_server import InternalServer

from controller.cli import probe
from drivers import connection, survey
from drivers.modbus.rtu import RtuBus
from tests.links.opcua_peer import Peer
from tests.support import ROOT, need, need_program


@pytest.fixture(scope="session")
def libmodbus(tmp_path_factory):
    """Build the libmodbus device in tests/peers/modbus, and return the program's path."""
    flags = subprocess.run([need_program("pkg-config"), "--cflags", "--libs", "libmodbus"], capture_output=True)
    need(flags.returncode == 0, "libmodbus-dev")
    built = tmp_path_factory.mktemp("libmodbus") / "device"
    subprocess.run(
        [need_program("cc"), "-w", ROOT / "tests/peers/modbus/device.c", "-o", built, *flags.stdout.split()], check=True
    )
    return built


@pytest.fixture(scope="session")
def node_opcua(tmp_path_factory):
    with closing(Peer(tmp_path_factory.mktemp("opcua"))) as peer:
        yield peer


@pytest.fixture(scope="session", autouse=True)
def standard_nodes():
    """asyncua takes seconds to build the standard's own nodes, so the simulators in this process share one set."""
    build, nodes = InternalServer.load_standard_address_space, {}

    async def load(server, shelf_file=None):
        if not nodes:
            await build(server)
            nodes.update({key: server.aspace[key] for key in server.aspace.keys()})  # noqa: SIM118
        # The server's clock task would take a second to stop.
        server.disabled_clock = True
        for key, node in nodes.items():
            server.aspace[key] = node

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(InternalServer, "load_standard_address_space", load)
        yield


@pytest.fixture
def no_quiet_time(monkeypatch):
    """Skip the silence after an unanswered RTU request. Only a bus of several libmodbus devices needs it."""
    monkeypatch.setattr(RtuBus, "quiet_time", 0)


@pytest.fixture
def brief_probe(monkeypatch, no_quiet_time):
    """A probe in this process then keeps its time-outs, but hardly waits between its cycles."""
    monkeypatch.setattr(probe, "_LONGEST_PAUSE", 0.1)
    monkeypatch.setattr(survey, "_NOISE_PAUSE", 0.0)
    monkeypatch.setattr(survey, "MAX_CALL_SECONDS", 0.6)
    monkeypatch.setattr(connection, "_INITIAL_SILENCE_SECONDS", 0.1)
