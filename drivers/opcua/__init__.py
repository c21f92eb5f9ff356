"""The `opcua` link. This module holds its settings and parses node ids, without importing the slow asyncua library.

The other modules build on each other in this order:

- `security` loads the password and the certificates, and chooses one of the server's endpoints.
- `session` keeps a session open, and explains the server's status codes.
- `nodes` finds the configured variables, and converts their values.
- `driver` reads and writes a whole rig in each cycle.
"""

import base64
import contextlib
import re
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar, Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, field_validator, model_validator

from drivers.base import LinkSettings, Wiring, canonical_host, is_loopback

_DEFAULT_PORT = 4840
HEARTBEAT_KEY = "link.heartbeat"
_ENCRYPTION_KEYS = ("certificate_file", "private_key_file", "server_certificate_file")


class OpcUaLink(LinkSettings):
    """A `[link]` table with `type = "opcua"`. `heartbeat` is the id of a node that is written in every cycle."""

    # A small PLC can need over 10 s for one key exchange.
    max_connect_seconds: ClassVar[float] = 30.0

    type: Literal["opcua"]
    url: str
    user: str | None = Field(None, min_length=1)
    password_file: str | None = Field(None, min_length=1)
    certificate_file: str | None = Field(None, min_length=1)
    private_key_file: str | None = Field(None, min_length=1)
    server_certificate_file: str | None = Field(None, min_length=1)
    heartbeat: str | None = None

    @field_validator("url")
    @classmethod
    def _plain_url(cls, url: str) -> str:
        # These messages must not repeat the URL, because it may hold a password.
        if set(url) & set("@?#"):
            raise ValueError(
                "must hold no user, password or query, because the configuration is kept in the records; "
                "use link.user and link.password_file"
            )
        try:
            parts = urlsplit(url)
            valid = parts.scheme == "opc.tcp" and parts.hostname and parts.hostname.encode("idna") and parts.port != 0
        except ValueError:
            valid = False
        if not valid or " " in parts.netloc or not url.isprintable():
            raise ValueError('must look like "opc.tcp://192.168.0.1:4840"')
        return url

    @model_validator(mode="after")
    def _keys_go_together(self) -> Self:
        if (self.user is None) != (self.password_file is None):
            raise ValueError("user and password_file go together; give both or neither")
        missing = [key for key in _ENCRYPTION_KEYS if getattr(self, key) is None]
        if 0 < len(missing) < len(_ENCRYPTION_KEYS):
            raise ValueError(f"encryption needs all of {', '.join(_ENCRYPTION_KEYS)}; add {' and '.join(missing)}")
        return self

    @property
    def host(self) -> str:
        return urlsplit(self.url).hostname or ""

    @property
    def port(self) -> int:
        return urlsplit(self.url).port or _DEFAULT_PORT

    @property
    def endpoint(self) -> str:
        """The URL, with the port included even if it is the default."""
        return _origin(self.host, self.port) + urlsplit(self.url).path

    def node_ids(self, wiring: Wiring) -> dict[str, str]:
        """Return the node id of the heartbeat, if there is one, and of each channel, by dotted key."""
        ids = {HEARTBEAT_KEY: self.heartbeat} | {key: each.node for key, each in wiring.addresses.items()}
        return {key: text for key, text in ids.items() if text is not None}

    def check(self, wiring: Wiring) -> None:
        wiring.check_address_kind("node")
        for key, channel in wiring.addresses.items():
            if channel.node is None:
                example = f'node = "ns=2;s={key.partition(".")[2]}"'
                raise ValueError(f"{key}.node: missing; add the variable's id, such as {example}")
        written: dict[NodeName, str] = {}
        for key, text in self.node_ids(wiring).items():
            where = key if key == HEARTBEAT_KEY else f"{key}.node"
            try:
                node = parse_node(text)
            except ValueError as error:
                raise ValueError(f"{where}: {error}") from None
            if node in written:
                raise ValueError(f"{where}: the same node as {written[node]}, which is written; give each its own")
            if key == HEARTBEAT_KEY or key in wiring.written:
                written[node] = where

    def address(self, folder: Path) -> str:
        return _origin(canonical_host(self.host), self.port)

    def is_local(self, folder: Path) -> bool:
        return is_loopback(self.host)


def _origin(host: str, port: int) -> str:
    return f"opc.tcp://[{host}]:{port}" if ":" in host else f"opc.tcp://{host}:{port}"


# A node id is an optional namespace, given by its index or its URI, and then the kind and the text of its identifier.
_NODE_ID = re.compile(r"(?:ns=(?P<index>\d{1,5});|nsu=(?P<uri>[^;]+);)?(?P<kind>[isgb])=(?P<name>.+)", re.ASCII)
# An identifier may end in an array index, as in `Levels[2]`.
_ELEMENT = re.compile(r"(?P<array>.+)\[(?P<index>0|[1-9]\d{0,8})\]", re.ASCII)
# One step into a structure is `.Field`, `."Quoted field"` or `[2]`.
_STEP = re.compile(r'\.(?:"(?P<quoted>[^"]+)"|(?P<field>[^.\[\]"]+))|\[(?P<index>\d{1,9})\]', re.ASCII)

Identifier = int | str | uuid.UUID | bytes
# A path into a value consists of the names of fields and the indices of array elements.
Steps = tuple[str | int, ...]


@dataclass(frozen=True)
class NodeName:
    """A node id as the user wrote it. A text such as `Tank.Level` is ambiguous, and only the server can resolve it.

    Attributes:
        namespace: The namespace's index, or its URI, whose index the server gives.
        identifier: The identifier, without a final array index.
        index: That array index, if there is one.
        holders: Other ways to read the text, each as the identifier of a structure and the path to a field in it.
    """

    namespace: int | str
    identifier: Identifier
    index: int | None = None
    holders: tuple[tuple[Identifier, Steps], ...] = field(default=(), compare=False)


def parse_node(text: str) -> NodeName:
    """Parse a node id. If the text is not one, raise ValueError with examples of the right form."""
    found = _NODE_ID.fullmatch(text.strip())
    with contextlib.suppress(ValueError):
        if found and int(found["index"] or 0) < 1 << 16:
            uri = re.sub("%3[Bb]", ";", found["uri"] or "")
            element = _ELEMENT.fullmatch(found["name"])
            name, index = (element["array"], int(element["index"])) if element else (found["name"], None)
            holders = tuple(_structure_paths(found["kind"], found["name"]))
            identifier = name if holders else _identifier(found["kind"], name)
            return NodeName(uri or int(found["index"] or 0), identifier, index, holders)
    raise ValueError(f'{text!r} is not a node id; write it as "ns=2;s=Level", "ns=2;i=7" or "nsu=urn:my-plc;s=Level"')


def _structure_paths(kind: str, text: str) -> Iterator[tuple[Identifier, Steps]]:
    """Yield each way to split the text into a structure's identifier and a path, with the longest identifier first."""
    steps: Steps = ()
    end = len(text)
    for step in reversed(list(_STEP.finditer(text, 1))):
        if step.end() != end:
            return
        steps = (step["quoted"] or step["field"] or int(step["index"]), *steps)
        end = step.start()
        if any(isinstance(each, str) for each in steps):
            with contextlib.suppress(ValueError):
                yield _identifier(kind, text[:end]), steps


def _identifier(kind: str, name: str) -> Identifier:
    if kind == "s":
        return name
    if kind == "g":
        return uuid.UUID(name)
    if kind == "b":
        return base64.b64decode(name, validate=True)
    if not 0 <= int(name) < 1 << 32:
        raise ValueError(name)
    return int(name)
