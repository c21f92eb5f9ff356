"""The list of protocols. It maps a link's `type` in the configuration file to its settings and its driver."""

from drivers.base import Driver, LinkSettings, Wiring
from drivers.line import SerialLink
from drivers.modbus import RtuLink, TcpLink
from drivers.opcua import OpcUaLink

LINKS: dict[str, type[LinkSettings]] = {
    "modbus-tcp": TcpLink,
    "modbus-rtu": RtuLink,
    "opcua": OpcUaLink,
    "serial": SerialLink,
}


def make_driver(link: LinkSettings, wiring: Wiring) -> Driver:
    """Return an unconnected driver for this link. Its library is imported only now, since that can take a second."""
    if isinstance(link, OpcUaLink):
        from drivers.opcua.driver import OpcUaDriver

        return OpcUaDriver(link, wiring)
    if isinstance(link, SerialLink):
        from drivers.line.driver import LineDriver

        return LineDriver(link, wiring)
    from drivers.modbus.driver import ModbusDriver

    assert isinstance(link, TcpLink | RtuLink)
    return ModbusDriver(link, wiring)
