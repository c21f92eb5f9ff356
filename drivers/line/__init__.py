"""The `serial` link, which talks to a microcontroller in lines of text, as docs/serial-protocol.md specifies.

This module holds the link's settings, and encodes and decodes the lines. `driver` is the PC's side, and the `arduino`
folder holds a sketch for the board's side.
"""

import binascii
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from pydantic import Field

from drivers.base import PortLink, Wiring

VERSION = "1"
# A line holds at most this many bytes, not counting the line end.
MAX_LINE_BYTES = 240
# A request has at most this many fields, so that it fits in a line even with the longest keys and numbers.
MAX_FIELDS = 4
KEY = re.compile(r"[A-Za-z0-9_.-]{1,24}")
REPLIES = ("ok", "error")

# A line is `TAG VERB FIELD…*CRC`. A field may hold any printable ASCII character except a space or an asterisk.
_FRAME = re.compile(rb"([0-9A-Za-z]{1,8}) ([a-z]+)((?: [!-)+-~]+)*)\*([0-9A-Fa-f]{4})")
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


class SerialLink(PortLink):
    """A `[link]` table with `type = "serial"`."""

    type: Literal["serial"]
    baudrate: int = Field(115200, ge=50, le=12_000_000)

    def check(self, wiring: Wiring) -> None:
        wiring.check_address_kind("key")
        written: dict[str, str] = {}
        for where, key in board_keys(wiring).items():
            if where in wiring.enables and wiring.enables[where].key is None:
                raise ValueError(f'{where}.key: missing; add what the board calls this output, such as key = "run"')
            if not KEY.fullmatch(key):
                raise ValueError(
                    f"{where}.key: {key!r} cannot be sent to a board; "
                    "give a key of 1 to 24 ASCII letters, digits, _, . or -"
                )
            if key in written:
                raise ValueError(f"{where}.key: {key!r} is also that of {written[key]}; give each its own")
            if where in wiring.written:
                written[key] = where


def board_keys(wiring: Wiring) -> dict[str, str]:
    """Return the key by which the board knows each channel, by dotted key. The default is the channel's name."""
    return {
        where: where.partition(".")[2] if each.key is None else each.key for where, each in wiring.addresses.items()
    }


@dataclass(frozen=True)
class Frame:
    """One request or reply.

    Attributes:
        tag: Identifies a request. Its reply repeats it.
        verb: What is asked for, or "ok" or "error" in a reply.
        fields: The `key=value` pairs. A key that stands alone has an empty value.
    """

    tag: str
    verb: str
    fields: Mapping[str, str]


def encode(frame: Frame) -> bytes:
    """Return the frame's bytes. They begin with a line end, to finish any partial line that the receiver holds."""
    fields = (f"{key}={value}" if value else key for key, value in frame.fields.items())
    body = " ".join((frame.tag, frame.verb, *fields)).encode("ascii")
    return b"\n%s*%04X\n" % (body, checksum(body))


def decode(line: bytes) -> Frame | None:
    """Return the frame in a line, or None if the line is incomplete or damaged, or has a key twice."""
    found = _FRAME.fullmatch(line) if len(line) <= MAX_LINE_BYTES else None
    if not found or int(found[4], 16) != checksum(line[:-5]):
        return None
    pairs = [field.partition("=")[::2] for field in found[3].decode().split()]
    fields = dict(pairs)
    return Frame(found[1].decode(), found[2].decode(), fields) if len(fields) == len(pairs) else None


def checksum(body: bytes) -> int:
    """Return the CRC-16/CCITT-FALSE of these bytes."""
    return binascii.crc_hqx(body, 0xFFFF)


def number(text: str) -> float:
    """Return the finite decimal number in a text, or NaN. Python's `float` would also accept "1_0" and "infinity"."""
    value = float(text) if _NUMBER.fullmatch(text) else math.nan
    return value if math.isfinite(value) else math.nan


class LineSplitter:
    """Splits a stream of bytes into lines. An overlong line is truncated, to a length that `decode` still refuses."""

    def __init__(self) -> None:
        self.pending = b""

    def feed(self, data: bytes) -> list[bytes]:
        """Add these bytes, and return the lines that they complete."""
        *lines, self.pending = (line[: MAX_LINE_BYTES + 1] for line in re.split(rb"[\r\n]", self.pending + data))
        return [line for line in lines if line]
