"""Serves the simulated rig as an OPC UA server. Every variable is a Double, or an array of Doubles.

asyncua's server does the protocol. Two of its parts are replaced: its attribute service, so that values come from the
simulated device, and its listener, so that faults can drop replies and connections.
"""

import asyncio
import contextlib
import hmac
from collections.abc import AsyncIterator
from typing import Any

from asyncua import Server, ua
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.crypto.security_policies import SecurityPolicyFactory, SecurityPolicyNone
from asyncua.server.binary_server_asyncio import OPCUAProtocol

from drivers.opcua import HEARTBEAT_KEY, OpcUaLink, parse_node
from drivers.opcua.security import load_password
from drivers.opcua.session import silence_library
from sim.device import IoModule
from sim.servers import TcpPort

# A configured array index may be at most this, since the whole array is built for every read.
_LONGEST_ARRAY = 10_000
# This value marks a reply that must not be sent, because the device is simulating a time-out.
_UNANSWERED = ua.DataValue(StatusCode=ua.StatusCode(ua.StatusCodes.BadTimeout))


@contextlib.asynccontextmanager
async def serve(link: OpcUaLink, module: IoModule) -> AsyncIterator[None]:
    wiring = module.wiring
    if not link.is_local(wiring.folder):
        raise ValueError(f'link.url: the simulator serves loopback only; use "opc.tcp://127.0.0.1:{link.port}"')
    if link.certificate_file:
        raise ValueError(
            "link.certificate_file: the simulator has no key for the pinned certificate; "
            "try it with a copy of the configuration that leaves out the three certificate and key files"
        )
    silence_library()
    server = Server(user_manager=_Users(link.user, load_password(link, wiring.folder)))
    server.set_server_name("wdpc sim")
    server.set_endpoint(link.endpoint)
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    server.set_identity_tokens([ua.UserNameIdentityToken if link.user else ua.AnonymousIdentityToken])
    await server.init()
    await _Variables(server, module).add(link.node_ids(wiring))
    # asyncua cannot start without its own listener, so that one gets a spare port and is stopped at once.
    server.socket_address = ("127.0.0.1", 0)
    await server.start()
    await server.bserver.stop()
    closing: list[asyncio.Task[None]] = []

    def new_connection() -> _OpcUaConnection:
        # asyncua adds a task to `closing` for each connection that closes, and leaves it to its caller to remove them.
        closing[:] = [task for task in closing if not task.done()]
        plain = [SecurityPolicyFactory(SecurityPolicyNone, ua.MessageSecurityMode.None_)]
        connection = _OpcUaConnection(server.iserver, plain, port.connections, closing, server.limits)
        connection.module = module
        return connection

    port = TcpPort(link.host, link.port, "link.url", new_connection)
    try:
        async with module.served(port.open, port.close):
            yield
    finally:
        await server.iserver.stop()


class _Users:
    """Accepts only the configured login, or only anonymous clients if there is none."""

    def __init__(self, name: str | None, password: str | None) -> None:
        self._name, self._password = name, (password or "").encode()

    def get_user(self, _server: Any, username: str | None, password: str | None, certificate: Any) -> Any:
        known = username == self._name and hmac.compare_digest((password or "").encode(), self._password)
        return User(role=UserRole.User) if known else None


class _Variables:
    """Replaces the server's attribute service, so that the rig's variables are read from and written to the device."""

    def __init__(self, server: Any, module: IoModule) -> None:
        self._server, self._module = server, module
        self._original_service = server.iserver.attribute_service
        # This holds each channel's dotted key, by its node and then by its array index, which is None for a scalar.
        self._keys: dict[Any, dict[int | None, str]] = {}

    async def add(self, node_ids: dict[str, str]) -> None:
        """Create a variable for each of these node ids, which go by dotted key, and take over the attribute service."""
        names = {key: parse_node(text) for key, text in node_ids.items()}
        indices = [name.namespace for name in names.values() if isinstance(name.namespace, int)]
        uris = await self._server.get_namespace_array()
        # Made-up namespaces are added until every configured namespace index exists.
        uris += [f"urn:wdpc:sim:{index}" for index in range(len(uris), max(indices, default=0) + 1)]
        await self._server.nodes.namespace_array.write_value(uris)
        folder = await self._server.nodes.objects.add_folder(ua.NodeId("wdpc sim", 1), "1:Rig")
        for key, name in names.items():
            space = name.namespace
            node = ua.NodeId(
                name.identifier, space if isinstance(space, int) else await self._server.register_namespace(space)
            )
            if node not in self._keys:
                if node.is_null() or node in self._server.iserver.aspace or (name.index or 0) > _LONGEST_ARRAY:
                    raise ValueError(f'node {node_ids[key]} is taken on the simulator; try one like "ns=2;s=A"')
                label = ua.QualifiedName(key.partition(".")[2], node.NamespaceIndex)
                await folder.add_variable(node, label, 0.0 if name.index is None else [0.0])
            if key in self._module.wiring.written or key == HEARTBEAT_KEY:
                await self._server.get_node(node).set_writable()
            self._keys.setdefault(node, {}).setdefault(name.index, key)
        self._server.iserver.attribute_service = self

    def read(self, request: Any) -> list[Any]:
        results, raw_values = self._original_service.read(request), self._module.outputs()
        for position, item in enumerate(request.NodesToRead):
            keys = self._keys.get(item.NodeId, {}) if item.AttributeId == ua.AttributeIds.Value else {}
            if not keys or HEARTBEAT_KEY in keys.values():
                continue
            # The inputs are read only if they are asked for, because in lockstep that advances the simulation.
            if not raw_values.keys() >= set(keys.values()):
                if (inputs := self._module.inputs(keys.values())) is None:
                    return [_UNANSWERED] * len(results)
                raw_values |= inputs
            if None in keys:
                results[position] = ua.DataValue(raw_values[keys[None]])
            else:
                length = max(index or 0 for index in keys) + 1
                indices = [int(item.IndexRange)] if item.IndexRange else range(length)
                results[position] = ua.DataValue([raw_values.get(keys.get(index, ""), 0.0) for index in indices])
        return list(results)

    async def write(self, request: Any, user: Any) -> list[Any]:
        # The original service checks the permission and the data type.
        statuses = await self._original_service.write(request, user)
        for position, item in enumerate(request.NodesToWrite):
            key = self._keys.get(item.NodeId, {}).get(int(item.IndexRange) if item.IndexRange else None)
            if not key or item.AttributeId != ua.AttributeIds.Value or not statuses[position].is_good():
                continue
            raw = item.Value.Value.Value[0] if item.IndexRange else item.Value.Value.Value
            if key == HEARTBEAT_KEY:
                self._module.beat(raw)
            elif not (key in self._module.wiring.written and isinstance(raw, float) and self._module.write(key, raw)):
                statuses[position] = ua.StatusCode(ua.StatusCodes.BadDeviceFailure)
        return list(statuses)


class _OpcUaConnection(OPCUAProtocol):  # type: ignore[misc]
    """One client's connection, which drops replies or closes when the device has a fault."""

    module: IoModule

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        if self.processor:
            self._send, self.processor.send_response = self.processor.send_response, self._send_unless_lost

    def data_received(self, data: bytes) -> None:
        if self.module.absent:
            self.transport.abort()
        else:
            super().data_received(data)

    def _send_unless_lost(self, handle: int, sequence: Any, response: Any, *rest: Any) -> None:
        if self.module.absent:
            self.transport.abort()
        elif not (isinstance(response, ua.ReadResponse) and any(each is _UNANSWERED for each in response.Results)):
            self._send(handle, sequence, response, *rest)
