"""The `[link]` table for OPC UA."""

from pathlib import Path
from typing import ClassVar, Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, field_validator, model_validator

from drivers.base import Link, Wiring, is_loopback
from drivers.opcua.node_id import NodeName, parse_node

_DEFAULT_PORT = 4840
_ENCRYPTION_KEYS = ("certificate_file", "private_key_file", "server_certificate_file")


class OpcUaLink(Link):
    longest_handshake: ClassVar[float] = 30.0  # a small PLC can need over 10 s for one key exchange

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
        # No message repeats the URL, which may hold a password.
        if set(url) & set("@?#"):
            raise ValueError(
                "must hold no user, password or query, because the configuration is kept in the records; "
                "use link.user and link.password_file"
            )
        try:
            parts = urlsplit(url)
            sound = parts.scheme == "opc.tcp" and parts.hostname and parts.hostname.encode("idna") and parts.port != 0
        except ValueError:
            sound = False
        if not sound or " " in parts.netloc or not url.isprintable():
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
        """The URL with its port spelt out."""
        return _origin(self.host, self.port) + urlsplit(self.url).path

    def check(self, wiring: Wiring) -> None:
        written: dict[NodeName, str] = {}
        if self.heartbeat is not None:
            written[_parsed("link.heartbeat", self.heartbeat)] = "link.heartbeat"
        for where, channel in wiring.addresses.items():
            key, example = f"{where}.node", f'node = "ns=2;s={where.partition(".")[2]}"'
            if channel.modbus is not None or channel.key is not None:
                stray = "register" if channel.key is None else "key"
                raise ValueError(f"{where}.{stray}: not for an opcua link; give {example} alone")
            if channel.node is None:
                raise ValueError(f"{key}: missing; add the variable's id, such as {example}")
            node = _parsed(key, channel.node)
            if node in written:
                raise ValueError(f"{key}: the same node as {written[node]}, which is written; give each its own")
            if where in wiring.written:
                written[node] = key

    def address(self, folder: Path) -> str:
        return _origin("127.0.0.1" if self.host == "localhost" else self.host, self.port)

    def is_local(self, folder: Path) -> bool:
        return is_loopback(self.host)


def _origin(host: str, port: int) -> str:
    return f"opc.tcp://[{host}]:{port}" if ":" in host else f"opc.tcp://{host}:{port}"


def _parsed(key: str, text: str) -> NodeName:
    try:
        return parse_node(text)
    except ValueError as error:
        raise ValueError(f"{key}: {error}") from None
