"""The interface that every link offers."""

from __future__ import annotations

import ipaddress
import re
import socket
import struct
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

from drivers.channel import Address, Channel, Enable, Interlock, Output, Reading
from drivers.table import ConfigTable

if TYPE_CHECKING:
    import asyncio

CONNECT_TIMEOUT = 10.0  # seconds


class LinkError(Exception):
    """A call failed. The message names the address, the likely cause and the remedy, and holds no secret."""


class NotReady(LinkError):
    """The device answered that it is busy, or still starting."""


@dataclass(frozen=True)
class Wiring:
    """The channels on one link, by name. Relative paths in the link's table start at `folder`."""

    sensors: Mapping[str, Channel]
    actuators: Mapping[str, Output]
    folder: Path
    interlocks: Mapping[str, Interlock] = field(default_factory=dict)
    table: str = "link"  # or "links.NAME"

    @cached_property
    def inputs(self) -> dict[str, Channel | Interlock]:
        return {**self.sensors, **self.interlocks}

    @cached_property
    def enables(self) -> dict[str, Enable]:
        """By dotted key. One that actuators share is given once."""
        found: dict[str, Enable] = {}
        for name, actuator in self.actuators.items():
            for key, enable in actuator.enables.items():
                if enable not in found.values():
                    found[f"actuators.{name}.{key}"] = enable
        return found

    @cached_property
    def written(self) -> dict[str, Output | Enable]:
        """By dotted key."""
        return {**{self.key(name): actuator for name, actuator in self.actuators.items()}, **self.enables}

    @cached_property
    def outputs(self) -> dict[str, Channel]:
        """By dotted key: the range and scaling of everything that is written."""
        return {key: each.channel for key, each in self.enables.items()} | {
            self.key(name): actuator for name, actuator in self.actuators.items()
        }

    @cached_property
    def addresses(self) -> dict[str, Address]:
        """By dotted key: what is written, and then what is read."""
        return {**self.written, **{self.key(name): each for name, each in self.inputs.items()}}

    def key(self, name: str) -> str:
        return (
            f"{'sensors' if name in self.sensors else 'actuators' if name in self.actuators else 'interlocks'}.{name}"
        )

    def named(self, message: object) -> str:
        """Drivers call their table `link`. This gives its keys their names in the file."""
        return re.sub(r"(?<![\w/.-])link(?=\.[a-z])", lambda _: self.table, str(message))


@dataclass
class Findings:
    """What `wdpc probe` learns beyond the readings. A problem fails the probe; a hint does not."""

    held: dict[str, Reading] = field(default_factory=dict)  # by dotted key: actuators that can be read back
    problems: list[str] = field(default_factory=list)
    hints: list[str] = field(default_factory=list)


class Driver(ABC):
    """One call at a time. Each fails with LinkError alone, and ends within `timeout` seconds plus its bus's pauses."""

    answers_with_applied: ClassVar[bool] = False  # what `write` returns is the device's own word, and no mere rounding

    @property
    @abstractmethod
    def connected(self) -> bool:
        """False until `connect` succeeds, and again after a failure that needs a new `connect`."""

    @abstractmethod
    async def connect(self, timeout: float) -> None:
        """Drop any old connection and open a new one. Writes nothing to the rig."""

    @abstractmethod
    async def read(self, timeout: float) -> dict[str, Reading]:
        """Read every sensor and interlock once. A reply to an earlier call is never returned."""

    @abstractmethod
    async def write(
        self, commands: Mapping[str, float], *, enable: bool, timeout: float, beat: bool = True
    ) -> dict[str, float]:
        """Write every actuator, then the heartbeat if `beat`, and return the values as they were rounded.

        Rounding never leaves a channel's range. One refused write does not keep the others from being tried.
        `enable` is false when the commands are the safe values. Enables then go off first, and only they and the
        actuators can fail the call. Otherwise they go on last, once every command is in.
        """

    @abstractmethod
    async def read_back(self, keys: Collection[str], timeout: float) -> dict[str, Reading]:
        """What the device holds for these actuators and enables, by dotted key."""

    @abstractmethod
    async def rehearse(self, timeout: float) -> None:
        """A read in the place of each request that `write` makes. A refusal counts as an answer."""

    @abstractmethod
    async def close(self) -> None:
        """Release the connection. Never fails, and may be called twice."""

    def write_problems(self) -> list[str]:
        """Why a write would fail, as far as the device told on connecting."""
        return []

    async def examine(self, timeout: float) -> Findings:
        """Look for mistakes in the configuration, by reading alone. `timeout` is for each request. Never fails."""
        return Findings(problems=self.write_problems())


class Link(ConfigTable):
    """A `[link]` table. Importing one must not import its protocol's library: `status` has to answer at once."""

    longest_handshake: ClassVar[float] = CONNECT_TIMEOUT

    @abstractmethod
    def check(self, wiring: Wiring) -> None:
        """Raise ValueError, naming the key, if a channel cannot work on this link."""

    @abstractmethod
    def address(self, folder: Path) -> str:
        """Where the device is, for messages: the same text for every spelling of one place, as far as can be told."""

    @abstractmethod
    def is_local(self, folder: Path) -> bool:
        """Whether the link is loopback or a pty, so that its clock may be sped up."""


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def abort(transport: asyncio.Transport) -> None:
    """End a TCP connection at once. A plain close would go on sending commands, which could land after newer ones."""
    with suppress(OSError):
        transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    transport.abort()
