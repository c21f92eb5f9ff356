"""The interface that every protocol implements, and the types that pass through it.

A protocol has two parts. Its `LinkSettings` are the `[link]` table of the configuration file, and its `Driver` talks to
the device. A `Wiring` tells both of them which channels are on the link.

A channel has a name, such as "pump", and a dotted key, such as "actuators.pump", which is its place in the
configuration file. An enable has only a dotted key, such as "actuators.pump.enable".
"""

import ipaddress
import os
import re
import stat
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import ClassVar

from pydantic import Field

from drivers import ConfigTable
from drivers.channel import ActuatorChannel, Address, Channel, Enable, Interlock, Reading

# An attempt to connect gets this many seconds, unless the protocol needs longer.
CONNECT_TIMEOUT = 10.0
# Linux gives pseudo-terminals these major device numbers (Documentation/admin-guide/devices.txt).
_PTY_MAJORS = range(136, 144)


class LinkError(Exception):
    """A call to a device failed. The message gives the address, the likely cause and the remedy, and no password.

    `temporary` is true if the device answered that it is busy or still starting, so that a later call may succeed.
    """

    def __init__(self, message: str, *, temporary: bool = False) -> None:
        super().__init__(message)
        self.temporary = temporary


@dataclass(frozen=True)
class Wiring:
    """The channels that are on one link, each by its name.

    Attributes:
        folder: The configuration file's folder, at which relative paths in the link's table start.
        table: The name of the link's table in the file, which is "link" or "links.NAME".
    """

    sensors: Mapping[str, Channel]
    actuators: Mapping[str, ActuatorChannel]
    folder: Path
    interlocks: Mapping[str, Interlock] = field(default_factory=dict)
    table: str = "link"

    @cached_property
    def inputs(self) -> dict[str, Channel | Interlock]:
        """The sensors and the interlocks, by name."""
        return {**self.sensors, **self.interlocks}

    @cached_property
    def enables(self) -> dict[str, Enable]:
        """The actuators' enables, by dotted key. An enable that several actuators share appears once."""
        found: dict[str, Enable] = {}
        for name, actuator in self.actuators.items():
            for key, enable in actuator.enables.items():
                if enable not in found.values():
                    found[f"actuators.{name}.{key}"] = enable
        return found

    @cached_property
    def written(self) -> dict[str, ActuatorChannel | Enable]:
        """The actuators and the enables, by dotted key."""
        return {**{self.key(name): actuator for name, actuator in self.actuators.items()}, **self.enables}

    @cached_property
    def outputs(self) -> dict[str, Channel]:
        """The range and the scaling of each actuator and enable, by dotted key."""
        return {key: each.channel if isinstance(each, Enable) else each for key, each in self.written.items()}

    @cached_property
    def addresses(self) -> dict[str, Address]:
        """Everything on the link, by dotted key: first what is written, and then what is read."""
        return {**self.written, **{self.key(name): each for name, each in self.inputs.items()}}

    def key(self, name: str) -> str:
        """Return the dotted key of the channel with this name."""
        if name in self.sensors:
            return f"sensors.{name}"
        if name in self.actuators:
            return f"actuators.{name}"
        return f"interlocks.{name}"

    def check_address_kind(self, kind: str) -> None:
        """Raise ValueError if a channel has any other kind of address than this one: "register", "node" or "key"."""
        for key, channel in self.addresses.items():
            for given, address in {"register": channel.modbus, "node": channel.node, "key": channel.key}.items():
                if address is not None and given != kind:
                    raise ValueError(f"{key}.{given}: not for this type of link, which takes a {kind}; remove it")

    def with_table_name(self, message: object) -> str:
        """Rewrite keys such as `link.port` in a driver's message, so that they name this link's own table."""
        return re.sub(r"(?<![\w/.-])link(?=\.[a-z])", lambda _: self.table, str(message))


@dataclass
class ProbeFindings:
    """What the search of `wdpc probe` for mistakes in the configuration has found.

    Attributes:
        held: The value that each readable actuator holds, by dotted key.
        problems: Mistakes that would stop a run. They make the probe fail.
        hints: Things that may be mistakes. They do not make the probe fail.
    """

    held: dict[str, Reading] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    hints: list[str] = field(default_factory=list)


class Driver(ABC):
    """One protocol's client. It makes one call at a time, and does not reconnect by itself.

    A call raises no exception but LinkError. It ends within `timeout` seconds, plus any pauses that the bus requires.
    """

    # If this is true, `write` returns the values that the device reports, and not just the rounded commands.
    reports_applied_values: ClassVar[bool] = False

    @property
    @abstractmethod
    def connected(self) -> bool:
        """Whether calls can be made. It is false before `connect`, and after a failure that needs a new connection."""

    @abstractmethod
    async def connect(self, timeout: float) -> None:
        """Drop any old connection and open a new one. This writes nothing to the rig."""

    @abstractmethod
    async def read(self, timeout: float) -> dict[str, Reading]:
        """Return a reading of every sensor and interlock, by name. A late reply to an earlier call is never used."""

    @abstractmethod
    async def write(
        self, commands: Mapping[str, float], *, enable: bool, timeout: float, beat: bool = True
    ) -> dict[str, float]:
        """Write every actuator. If one write is refused, the others are still tried.

        Args:
            commands: The value for each actuator, by name.
            enable: False if the commands are the safe values. The enables are then switched off first, and a failed
                heartbeat does not fail the call. If true, the enables are switched on once every command has been
                accepted.
            timeout: The seconds allowed for the whole call.
            beat: Whether to write the link's heartbeat afterwards, if it has one.

        Returns:
            The commands, rounded to what the device can hold. Rounding never leaves a channel's range.
        """

    @abstractmethod
    async def read_back(self, keys: Collection[str], timeout: float) -> dict[str, Reading]:
        """Return the values that the device holds for these actuators and enables, by dotted key."""

    @abstractmethod
    async def simulate_write(self, timeout: float) -> None:
        """Send a read in place of each request that `write` would send, to time a write without making one.

        A refusal counts as an answer.
        """

    @abstractmethod
    async def close(self) -> None:
        """Release the connection. This never fails, and may be called more than once."""

    def write_problems(self) -> list[str]:
        """Return the reasons why a write would fail, as far as the device revealed them while connecting."""
        return []

    async def examine(self, timeout: float) -> ProbeFindings:
        """Look for mistakes in the configuration, by reading only. Each request gets `timeout`. This never fails."""
        return ProbeFindings(problems=self.write_problems())


class LinkSettings(ConfigTable):
    """A `[link]` or `[links.NAME]` table.

    The module that defines a subclass must not import its protocol's library. Every command reads the configuration,
    and such a library can take a second to load.
    """

    max_connect_seconds: ClassVar[float] = CONNECT_TIMEOUT

    @abstractmethod
    def check(self, wiring: Wiring) -> None:
        """Raise ValueError, naming the key, if a channel cannot work on this link."""

    @abstractmethod
    def address(self, folder: Path) -> str:
        """Return the device's address. Different spellings of one address give the same text, as far as possible."""

    @abstractmethod
    def is_local(self, folder: Path) -> bool:
        """Return whether the link goes to loopback or to a pty. Only such a link may run faster than real time."""


class PortLink(LinkSettings):
    """The settings of a link that goes through the serial port at the path `device`."""

    device: str = Field(pattern=r"^[^\x00]+$")

    def address(self, folder: Path) -> str:
        return port_address(folder / self.device)

    def is_local(self, folder: Path) -> bool:
        return is_pty(folder / self.device)


def is_pty(path: Path) -> bool:
    """Return whether the path leads to a pseudo-terminal, such as the simulator's, rather than to real hardware."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return False
    return stat.S_ISCHR(status.st_mode) and os.major(status.st_rdev) in _PTY_MAJORS


def port_address(path: Path) -> str:
    """Return a canonical spelling of a port's path.

    A symbolic link at the end is not followed, because its target changes when an adapter is plugged in again.
    """
    return str(Path(os.path.realpath(path.parent)) / path.name)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def canonical_host(host: str) -> str:
    """Return the host, with "localhost" spelt as the address that it stands for."""
    return "127.0.0.1" if host == "localhost" else host
