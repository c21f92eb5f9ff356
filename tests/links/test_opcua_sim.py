"""What the simulator's OPC UA server does beyond the conformance suite."""

import asyncio
import math

import pytest

from controller.config.load import parse_config
from drivers.base import LinkError
from drivers.links import make_driver
from sim.device import Device
from sim.rig import SimulatedRig
from sim.servers import serve
from tests.links.opcua_peer import PATIENCE, connected
from tests.support import ROOT, free_port


def example(folder, port, *changes):
    text = (ROOT / "config" / "opcua.toml").read_text().replace(":4840", f":{port}")
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    return parse_config(text, folder / "rig.toml")


def on_sim(config, job=None):
    """Run `job(device)` while the rig is served in lockstep."""

    async def main():
        rig = SimulatedRig(config.sim, config.sensors, list(config.actuators), config.controlled)
        device = Device(rig, {"pump": 0}, 1, math.inf)
        async with serve(config.link, config.wiring, device):
            await job(device)

    asyncio.run(main())


def test_a_login_an_index_and_a_heartbeat_are_served_as_configured(tmp_path):
    port = free_port()
    (tmp_path / "opcua.password").write_text("right")
    (tmp_path / "wrong").write_text("wrong")
    changes = [
        *((f"# {key} =", f"{key} =") for key in ("user", "password_file")),
        ('"nsu=urn:wdpc:rig;s=Level"', '"ns=5;i=1"'),
        ("seed = 0", "watchdog = 2.5"),
    ]
    config = example(tmp_path, port, *changes, ("# heartbeat =", "heartbeat ="))
    stranger = example(tmp_path, port, *changes, ("opcua.password", "wrong"))
    heartless = example(tmp_path, port, *changes)

    async def cycles(config):
        async with connected(make_driver(config.link, config.wiring)) as driver:
            for _ in range(6):
                await driver.write({"pump": 8}, enable=True, timeout=PATIENCE)
                assert not (await driver.read(PATIENCE))["level"].fault
            return (await driver.examine(PATIENCE)).held["actuators.pump"].value

    async def job(device):
        with pytest.raises(LinkError, match=r"link\.password_file"):
            await cycles(stranger)
        assert await cycles(config) == device.rig.commands["pump"] == 8
        assert device.rig.time == pytest.approx(6)
        await cycles(heartless)
        assert device.rig.commands["pump"] == 0

    on_sim(config, job)


@pytest.mark.parametrize(
    ("changes", "problem"),
    [
        ([("127.0.0.1", "0.0.0.0")], "link.url:"),
        ([("nsu=urn:wdpc:rig;s=Level", "i=85")], "i=85"),
        (
            [(f"# {key}", key) for key in ("certificate_file", "private_key_file", "server_cert")],
            "link.certificate_file:",
        ),
    ],
)
def test_what_cannot_be_simulated_is_refused(tmp_path, changes, problem):
    with pytest.raises(ValueError, match=problem):
        on_sim(example(tmp_path, free_port(), *changes))
