"""Private: the simulated rig, served over each protocol."""

from contextlib import AbstractAsyncContextManager
from importlib import import_module

from drivers.base import Link, Wiring
from drivers.links import LINKS
from sim.device import Device, IoModule

# Each module has `serve`, and is imported only when chosen: a protocol's library can take a second to load.
_MODULES = {"modbus-tcp": "modbus", "modbus-rtu": "modbus", "opcua": "opcua", "serial": "line"}


def serve(link: Link, wiring: Wiring, device: Device) -> AbstractAsyncContextManager[None]:
    """Serves while the context is open. ValueError: the link is not one to simulate; LinkError: its place is taken."""
    kind = next(kind for kind, table in LINKS.items() if type(link) is table)
    server: AbstractAsyncContextManager[None] = import_module(f"sim.servers.{_MODULES[kind]}").serve(
        link, IoModule(link, wiring, device)
    )
    return server
