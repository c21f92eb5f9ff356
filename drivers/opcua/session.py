"""Keeps a session open on an OPC UA server, and explains the server's status codes in words for the user.

A PLC allows only a few sessions. So after a lost connection the same session is resumed, and a link that keeps dropping
does not leave dead sessions behind.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from asyncua import Client, ua
from asyncua.common.ua_utils import data_type_to_variant_type

from drivers.base import CONNECT_TIMEOUT, LinkError
from drivers.opcua import OpcUaLink
from drivers.opcua.security import POLICIES, Credentials, best_endpoint, choose_endpoint, load_keys, load_password
from drivers.stream import abort

# The server keeps an abandoned session for this many seconds, for example after this process is killed.
_SESSION_SECONDS = 10
# This time-out, in seconds, matters only for background requests. Every other caller sets a shorter one.
_REQUEST_SECONDS = 60
# The request to close a session gets this many seconds.
_CLOSE_SECONDS = 1
# The secure channel is renewed after this fraction of its lifetime, as the standard asks.
_RENEW_AT = 0.75
# A keep-alive request is sent after this fraction of the session's time-out.
_KEEP_ALIVE_AT = 1 / 3
# Background requests are at least this many seconds apart, whatever lifetimes the server grants.
_MIN_BACKGROUND_SECONDS = 0.1


def silence_library() -> None:
    """Switch off asyncua's log. It would show whole requests, including passwords, and repeat every LinkError."""
    logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)


class Session:
    """A session on one server.

    It does not use asyncua's own `connect`, whose supervisor gives up on a server that stalls for two seconds.

    Attributes:
        expired_while_opening: The latest `open` took longer to create the session than the session was to last.
        renewing: A renewal of the secure channel has been requested and not yet answered.
        securing: The latest `open` stopped while it was opening the encrypted channel.
    """

    def __init__(self, link: OpcUaLink, folder: Path) -> None:
        silence_library()
        self._link, self._folder = link, folder
        self._client: Any = None
        # This is the client that owns the session on the server, whether or not it is still connected.
        self._session_owner: Any = None
        self._background_tasks: list[asyncio.Task[None]] = []
        # This is how many seconds it last took to create a session.
        self._creation_seconds = 0.0
        self.expired_while_opening = False
        self.renewing = False
        self.securing = False

    @property
    def alive(self) -> bool:
        """Whether the TCP connection is open."""
        protocol = self._client and self._client.uaclient.protocol
        return bool(protocol and protocol.transport and not protocol.transport.is_closing())

    async def open(self) -> None:
        """Connect, and resume the earlier session or create a new one."""
        self.drop()
        self.expired_while_opening = self.securing = False
        password = await asyncio.to_thread(load_password, self._link, self._folder)
        keys = await asyncio.to_thread(load_keys, self._link, self._folder)
        # The list of endpoints is fetched without encryption. An unencrypted first session reuses that connection.
        await self._connect(self._new_client(None))
        endpoint = choose_endpoint(await self._client.get_endpoints(), self._link, keys)
        if keys or self._session_owner:
            await self._disconnect()
        if not (self._session_owner and await self._resume(keys, endpoint, password)):
            if not self.alive:
                await self._connect(self._new_client(keys), keys, endpoint)
            await self._create(endpoint, password)
        self._background_tasks = [
            asyncio.create_task(self._every(self._client.secure_channel_timeout * _RENEW_AT, self._renew)),
            asyncio.create_task(self._every(self._client.session_timeout * _KEEP_ALIVE_AT, self._keep_alive)),
        ]

    async def read(self, items: list[tuple[Any, int]], index: int | None = None) -> list[Any]:
        """Return a DataValue for each (node, attribute), fresh from the device and not from the server's cache.

        With `index`, only that element of an array is asked for.
        """
        element = None if index is None else str(index)
        nodes = [ua.ReadValueId(NodeId=node, AttributeId=what, IndexRange=element) for node, what in items]
        request = ua.ReadParameters(MaxAge=0, TimestampsToReturn=ua.TimestampsToReturn.Neither, NodesToRead=nodes)
        return _one_each(items, await self._client.uaclient.read(request))

    async def write(self, nodes: list[ua.WriteValue]) -> list[Any]:
        """Write these values, and return a StatusCode for each."""
        statuses = await self._client.uaclient.write(ua.WriteParameters(NodesToWrite=nodes))
        return list(map(_without_details, _one_each(nodes, statuses)))

    async def built_in_type(self, data_type: Any) -> Any:
        """Return the built-in VariantType in which values of a data type are transmitted."""
        return await data_type_to_variant_type(self._client.get_node(data_type))

    def drop(self) -> None:
        """Cut the connection at once. The session stays on the server, for `open` to resume."""
        for task in self._background_tasks:
            task.cancel()
        if self.alive:
            abort(self._client.uaclient.protocol.transport)
        self._client, self._background_tasks = None, []

    async def close(self) -> None:
        """End the session on the server, and then the connection."""
        try:
            if self.alive and self._client is self._session_owner:
                await self._end_session()
                with contextlib.suppress(Exception):
                    await self._disconnect()
        finally:
            self.drop()

    def _new_client(self, keys: Credentials | None) -> Any:
        client = Client(self._link.endpoint, timeout=_REQUEST_SECONDS)
        client.name = client.description = "wdpc"
        client.application_uri = keys.application_uri if keys else "urn:wdpc:client"
        # On a slow server the session must last long enough to be activated. The unit is milliseconds.
        client.session_timeout = (_SESSION_SECONDS + round(2 * self._creation_seconds)) * 1000
        return client

    async def _connect(self, client: Any, keys: Credentials | None = None, endpoint: Any = None) -> None:
        """Open a TCP connection and a secure channel with this client. It is encrypted if there are `keys`."""
        self._client = client
        if keys:
            client.security_policy = POLICIES[endpoint.SecurityPolicyUri](
                keys.server_certificate, keys.certificate, keys.private_key, endpoint.SecurityMode
            )
            client.uaclient.set_security(client.security_policy)
        async with asyncio.timeout(CONNECT_TIMEOUT):
            await client.connect_socket()
        self.securing = bool(keys)
        await client.send_hello()
        await client.open_secure_channel()
        self.securing = False

    async def _disconnect(self) -> None:
        await self._client.close_secure_channel()
        self._client.disconnect_socket()

    async def _create(self, endpoint: Any, password: str | None) -> None:
        """Create a new session, and log in to it."""
        began = time.monotonic()
        mode = endpoint.SecurityMode
        lifetime = self._client.session_timeout / 1000
        try:
            offered = (await self._client.create_session()).ServerEndpoints
            self._session_owner = self._client
            # The first list of endpoints was unprotected, so someone could have removed the encrypted ones. This list
            # is signed.
            if mode == ua.MessageSecurityMode.Sign and best_endpoint(offered, secure=True).SecurityMode != mode:
                await self._end_session()
                raise LinkError(
                    f"{self._link.endpoint}: the server offers encryption, but that offer was lost in transit"
                )
            await self._activate(password)
        finally:
            self._creation_seconds = time.monotonic() - began
            self.expired_while_opening = self._creation_seconds > lifetime

    async def _resume(self, keys: Credentials | None, endpoint: Any, password: str | None) -> bool:
        """Try to resume the earlier session, and return whether that worked. Only the old client knows its token."""
        await self._connect(self._session_owner, keys, endpoint)
        self._client.uaclient.session.rebind_authentication_token()
        try:
            await self._activate(password)
        except ua.UaStatusCodeError:
            # Some servers close the connection after refusing, so the new session gets a new one.
            self.drop()
            return False
        return True

    async def _activate(self, password: str | None) -> None:
        try:
            await self._client.activate_session(self._link.user, password)
        except ua.UaStatusCodeError:
            await self._end_session()
            raise

    async def _end_session(self) -> None:
        self._session_owner = None
        with contextlib.suppress(Exception):
            async with asyncio.timeout(_CLOSE_SECONDS):
                await self._client.uaclient.protocol.send_request(ua.CloseSessionRequest(DeleteSubscriptions=True))

    async def _every(self, milliseconds: float, job: Callable[[], Awaitable[None]]) -> None:
        """Run a background job at this interval. If it fails, drop the connection so that it is made again."""
        try:
            while True:
                await asyncio.sleep(max(milliseconds / 1000, _MIN_BACKGROUND_SECONDS))
                await job()
        except Exception:
            self.drop()

    async def _renew(self) -> None:
        """Renew the secure channel's keys before they expire."""
        # asyncua rejects a reply under the old token if that token seems too old. It compares the server's clock with
        # the PC's, so a server whose clock is behind would lose its connection here. Resetting the token's age avoids
        # that.
        self._client.uaclient.protocol._connection.security_token.CreatedAt = datetime.now(UTC)
        self.renewing = True
        try:
            await self._client.open_secure_channel(renew=True)
        finally:
            self.renewing = False
        self._client.uaclient.revolve_security_token()

    async def _keep_alive(self) -> None:
        """Make a small read, so that the session does not expire between slow cycles."""
        try:
            await self.read([(ua.NodeId(ua.ObjectIds.Server_ServerStatus_State), ua.AttributeIds.Value)])
        except TimeoutError:
            # The cycle's own calls decide when to give up on a silent server.
            pass
        except ua.UaStatusCodeError as error:
            if ends_session(ua.StatusCode(error.code)):
                raise


def value_of(data: Any) -> Any:
    """Return the Python value in a DataValue, or None."""
    return None if data.Value is None else data.Value.Value


def status_of(data: Any) -> Any:
    """Return the StatusCode of a DataValue. A missing one means Good."""
    return _without_details(ua.StatusCode() if data.StatusCode is None else data.StatusCode)


def _without_details(status: Any) -> Any:
    """Return the status without its lower 16 bits. Those only give details, and keep asyncua from naming the code."""
    return ua.StatusCode(status.value & 0xFFFF0000)


def _one_each(items: list[Any], results: list[Any] | None) -> list[Any]:
    """Return the results, after checking that the server gave exactly one for each item."""
    if results is None or len(results) != len(items):
        raise ua.UaStatusCodeError(ua.StatusCodes.BadUnknownResponse)
    return results


_TRUST = "the server refused this client's certificate; add link.certificate_file to the server's trusted certificates"
_LOGIN = "the server refused the login; check link.user and link.password_file"
_FULL = "the server has no free session; close another client, or wait for an abandoned session to expire"
# These are the cause and the remedy for each status code that a server may give while a client connects.
_CONNECT_ADVICE = {
    "BadUserAccessDenied": _LOGIN,
    "BadIdentityTokenRejected": _LOGIN,
    "BadIdentityTokenInvalid": _LOGIN,
    "BadSecurityChecksFailed": _TRUST,
    "BadCertificateUntrusted": _TRUST,
    "BadCertificateTimeInvalid": "the server refused the certificate's dates; check them, and the server's clock",
    "BadTooManySessions": _FULL,
    "BadMaxConnectionsReached": _FULL,
    "BadTcpServerTooBusy": _FULL,
    "BadTcpEndpointUrlInvalid": "the server has no such endpoint; check the path in link.url",
}
_MISSING = "the server has no such node; check its namespace and spelling with an OPC UA browser"
# These are the cause and the remedy for each status code that a server may give for a read or a write.
_NODE_ADVICE = {
    "BadNodeIdUnknown": _MISSING,
    "BadNodeIdInvalid": _MISSING,
    "BadAttributeIdInvalid": "the node is not a variable; name the variable within it",
    "BadUserAccessDenied": "no permission; grant it on the server, or log in as a link.user that has it",
    "BadNotReadable": "no permission to read; make the variable readable on the server",
    "BadNotWritable": "no permission to write; make the variable writable on the server",
    "BadOutOfRange": "the server refused the value; check range, scale and offset",
    "GoodClamped": "the server took another value than the one sent; check range, scale and offset",
    "GoodLocalOverride": "someone has forced the value, so it is not live; remove the force on the PLC",
    "BadTypeMismatch": "the variable's type has changed",
}
# A server gives these status codes while it, or the device behind it, is not ready yet.
_STARTING = (
    "BadWaitingForInitialData", "UncertainInitialValue", "BadNoCommunication", "BadNotConnected", "BadOutOfService",
    "UncertainNoCommunicationLastUsableValue", "BadServerNotConnected", "BadServerHalted", "BadServerTooBusy",
    "BadResourceUnavailable", "BadNoData", "BadNoDataAvailable",
)  # fmt: skip
# A status code whose name starts in one of these ways means that the connection has to be made again.
_ENDS_SESSION = ("BadSession", "BadSecur", "BadConnection", "BadTcp", "BadServerHalted", "BadShutdown")


def explain_status(status: ua.StatusCode) -> str:
    """Return the cause of a failed read or write and its remedy, followed by the name of the status."""
    return f"{_NODE_ADVICE.get(status.name, status.doc.rstrip('.'))} ({status.name})"


def explain_connect_error(error: Exception, timeout: float, *, securing: bool) -> str:
    """Return the likely cause of a failure to connect, and its remedy. `securing` is the attribute of `Session`."""
    if isinstance(error, ua.UaStatusCodeError):
        status = ua.StatusCode(error.code)
        fallback = _TRUST if status.name.startswith("BadCertificate") else status.doc.rstrip(".")
        return f"{_CONNECT_ADVICE.get(status.name, fallback)} ({status.name})"
    if isinstance(error, ConnectionRefusedError):
        return "nothing is listening there; check link.url, and that the OPC UA server (or `wdpc sim`) is running"
    if securing:
        return f"no encrypted channel could be opened, most likely because {_TRUST}"
    if isinstance(error, TimeoutError):
        return f"no answer within {timeout:.3g} s; check link.url, the cable, the firewall and the server's load"
    if isinstance(error, ConnectionError):
        return "the connection was closed at once; check that link.url is an OPC UA server with a connection free"
    if isinstance(error, OSError):
        return f"{error.strerror or error}; check link.url and the network"
    return f"the answer makes no sense ({type(error).__name__}); check that link.url is an OPC UA server"


def is_starting(status: ua.StatusCode) -> bool:
    return status.name in _STARTING


def ends_session(status: ua.StatusCode) -> bool:
    return bool(status.name.startswith(_ENDS_SESSION))
