"""The `serial` link, which talks to a microcontroller in lines of text.

This module holds the link's settings. `protocol` defines the lines, `driver` is the PC's side, and the `arduino` folder
holds a sketch for the board's side.
"""

from pathlib import Path
from typing import Literal

from pydantic import Field

from drivers.base import LinkSettings, Wiring
from drivers.line.protocol import KEY
from drivers.port import is_pty, port_address


class SerialLink(LinkSettings):
    """A `[link]` table with `type = "serial"`."""

    type: Literal["serial"]
    device: str = Field(pattern=r"^[^\x00]+$")
    baudrate: int = Field(115200, ge=50, le=12_000_000)

    def check(self, wiring: Wiring) -> None:
        written: dict[str, str] = {}
        for where, channel in wiring.addresses.items():
            if channel.modbus is not None or channel.node is not None:
                stray = "register" if channel.node is None else "node"
                raise ValueError(
                    f"{where}.{stray}: not for a serial link; remove it, and give key if the board's name differs"
                )
            if where in wiring.enables and channel.key is None:
                raise ValueError(f'{where}.key: missing; add what the board calls this output, such as key = "run"')
            key = where.partition(".")[2] if channel.key is None else channel.key
            if not KEY.fullmatch(key):
                raise ValueError(
                    f"{where}.key: {key!r} cannot be sent to a board; "
                    "give a key of 1 to 24 ASCII letters, digits, _, . or -"
                )
            if key in written:
                raise ValueError(f"{where}.key: {key!r} is also that of {written[key]}; give each its own")
            if where in wiring.written:
                written[key] = where

    def address(self, folder: Path) -> str:
        return port_address(folder / self.device)

    def is_local(self, folder: Path) -> bool:
        return is_pty(folder / self.device)
