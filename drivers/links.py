"""Every kind of link, by its `type` in the configuration, and its driver."""

from drivers.base import Driver, Link, Wiring
from drivers.line.settings import SerialLink
from drivers.modbus.settings import RtuLink, TcpLink
from drivers.opcua.settings import OpcUaLink

LINKS: dict[str, type[Link]] = {
    "modbus-tcp": TcpLink,
    "modbus-rtu": RtuLink,
    "opcua": OpcUaLink,
    "serial": SerialLink,
}


def make_driver(link: Link, wiring: Wiring) -> Driver:
    """Not yet connected. Only now is the protocol's library imported, which can take a second."""
    if isinstance(link, OpcUaLink):
        from drivers.opcua.driver import OpcUaDriver

        return OpcUaDriver(link, wiring)
    if isinstance(link, SerialLink):
        from drivers.line.driver import LineDriver

        return LineDriver(link, wiring)
    from drivers.modbus.driver import ModbusDriver

    assert isinstance(link, TcpLink | RtuLink)
    return ModbusDriver(link, wiring)
