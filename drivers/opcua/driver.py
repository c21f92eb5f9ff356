"""The driver for OPC UA, which reads and writes a rig's variables on a server.

All the inputs are read in one request, and all the actuators are written in one. The enables and the heartbeat follow
in requests of their own, because they depend on the commands having been accepted.
"""

import asyncio
import math
from collections.abc import AsyncIterator, Collection, Mapping
from contextlib import asynccontextmanager, suppress
from typing import Any

from asyncua import ua

from drivers.base import Driver, LinkError, ProbeFindings, Wiring
from drivers.channel import Channel, Interlock, Reading
from drivers.opcua import HEARTBEAT_KEY, OpcUaLink
from drivers.opcua.nodes import Node, find_nodes, fit_to_type, next_beat
from drivers.opcua.session import Session, ends_session, explain_connect_error, explain_status, is_starting, status_of

# The connection is dropped after more failed calls in a row than this. A run rides through a stall of three cycles (six
# calls), and the fourth cycle must not have to wait for a new handshake.
_MAX_FAILURES = 6
# It is also dropped after this many failed calls in all, because asyncua keeps some memory for each until then.
_MAX_TOTAL_FAILURES = 1000
# A call gets at least this many seconds while the secure channel is renewed, which can stall a small PLC for 5 s. The
# three bad cycles that a run tolerates then last for over 8 s at any sample time, and no single cycle lasts long enough
# for systemd's watchdog to act.
_RENEWAL_CALL_SECONDS = 1.25
# These status codes mean that the nodes must be looked up again, as after a new program is loaded into a PLC.
_NODE_CHANGED = ("BadNodeIdUnknown", "BadTypeMismatch")


class OpcUaDriver(Driver):
    """Implements `Driver` for OPC UA."""

    def __init__(self, link: OpcUaLink, wiring: Wiring) -> None:
        self._link, self._wiring = link, wiring
        self._session = Session(link, wiring.folder)
        # These two go by dotted key, and include the heartbeat.
        self._node_ids = link.node_ids(wiring)
        self._nodes: dict[str, Node] = {}
        self._actuators = [wiring.key(name) for name in wiring.actuators]
        self._heartbeat = [HEARTBEAT_KEY] if link.heartbeat else []
        self._ready = False
        self._nodes_changed = False
        # This is set when a status in the present call says that the server is starting.
        self._starting = False
        self._failures_in_a_row = 0
        self._total_failures = 0
        self._beats = 0

    @property
    def connected(self) -> bool:
        return self._ready and self._session.alive

    async def connect(self, timeout: float) -> None:
        self._ready = False
        try:
            async with asyncio.timeout(timeout):
                try:
                    await self._open()
                except (ua.UaStatusCodeError, ConnectionError):
                    if not self._session.expired_while_opening:
                        raise
                    # The second attempt asks for a session that lasts longer.
                    await self._open()
            self._ready = True
            self._failures_in_a_row = self._total_failures = 0
        except LinkError:
            raise
        except Exception as error:
            cause = explain_connect_error(error, timeout, securing=self._session.securing)
            raise LinkError(f"{self._link.endpoint}: {cause}") from None
        finally:
            if not self._ready:
                self._session.drop()

    async def read(self, timeout: float) -> dict[str, Reading]:
        wiring = self._wiring
        readings = await self._read({wiring.key(name): each for name, each in wiring.inputs.items()}, timeout)
        return {name: readings[wiring.key(name)] for name in wiring.inputs}

    async def read_back(self, keys: Collection[str], timeout: float) -> dict[str, Reading]:
        return await self._read({key: self._wiring.outputs[key] for key in keys}, timeout)

    async def write(
        self, commands: Mapping[str, float], *, enable: bool, timeout: float, beat: bool = True
    ) -> dict[str, float]:
        wiring = self._wiring
        values = {wiring.key(name): commands[name] for name in wiring.actuators}
        switches = {key: each.state(enable) for key, each in wiring.enables.items()}
        async with self._call("write", timeout):
            # Normally the next read looks the nodes up again, but a link without inputs is never read.
            if self._nodes_changed and not wiring.inputs:
                await self._find_nodes()
            held, problems = await self._write(values if enable else switches | values, enable)
            if enable and switches and not problems:
                _, problems = await self._write(switches, enable)
            # The heartbeat stops when a command is refused, because then only the PLC's watchdog can stop the pump.
            if beat and self._heartbeat and not problems:
                why = await self._beat(self._nodes[HEARTBEAT_KEY])
                if why and enable:
                    problems[HEARTBEAT_KEY] = why
        if problems:
            message = f"{self._link.endpoint}: write refused: {'. '.join(self._describe(problems))}"
            raise LinkError(message, temporary=self._starting)
        return {name: held[wiring.key(name)] for name in wiring.actuators}

    async def simulate_write(self, timeout: float) -> None:
        async with self._call("read", timeout):
            for keys in (self._actuators, self._wiring.enables, self._heartbeat):
                nodes = [self._nodes[key] for key in keys]
                if items := [(node.id, ua.AttributeIds.Value) for node in nodes if not node.problem]:
                    await self._session.read(items)

    async def close(self) -> None:
        self._ready = False
        await self._session.close()

    def write_problems(self) -> list[str]:
        if not self._nodes:
            return []
        problems = {key: self._nodes[key].problem for key in self._heartbeat}
        for key, channel in self._wiring.outputs.items():
            problems[key] = self._nodes[key].problem or _too_small(channel, self._nodes[key])
        return self._describe(problems)

    async def examine(self, timeout: float) -> ProbeFindings:
        findings = await super().examine(timeout)
        with suppress(LinkError):
            findings.held = await self.read_back(self._actuators, timeout)
        return findings

    async def _open(self) -> None:
        await self._session.open()
        await self._find_nodes()

    async def _read(self, channels: Mapping[str, Channel | Interlock], timeout: float) -> dict[str, Reading]:
        """Read these channels in one request. They and their readings go by dotted key."""
        async with self._call("read", timeout):
            if self._nodes_changed:
                await self._find_nodes()
            nodes = self._nodes
            asked = {key: (nodes[key].id, ua.AttributeIds.Value) for key in channels if not nodes[key].problem}
            results = await self._session.read(list(asked.values())) if asked else []
            answers = dict(zip(asked, results, strict=True))
        readings = {}
        for key, channel in channels.items():
            status = status_of(answers[key]) if key in answers else ua.StatusCode()
            # A value that someone has forced is a fault in an input. In an output, it is what a read-back has to see.
            also_reject = "" if key in self._wiring.written else "GoodLocalOverride"
            try:
                if fault := nodes[key].problem or self._check_status(status, also_reject):
                    raise ValueError(fault)
                raw = nodes[key].pick(answers[key])
                if not math.isfinite(raw):
                    raise ValueError(f"the server gives {raw}; check the sensor and its wiring")
                readings[key] = channel.reading(raw)
            except ValueError as error:
                readings[key] = Reading.none(f"node {channel.node}: {error}", starting=is_starting(status))
        return readings

    async def _write(self, values: Mapping[str, float], enable: bool) -> tuple[dict[str, float], dict[str, str]]:
        """Write these values in one request. Return them as rounded, and the cause of each refusal, by dotted key."""
        items, held, refused = {}, {}, {}
        for key, value in values.items():
            node, channel = self._nodes[key], self._wiring.outputs[key]
            try:
                # If the type is too small for the range, every command is refused, so that the mistake shows at once.
                # The safe value is still written.
                if problem := node.problem or (enable and _too_small(channel, node)):
                    raise ValueError(problem)
                raw, held[key] = fit_to_type(value, channel, node.kind)
                items[key] = node.write_value(raw)
            except ValueError as error:
                refused[key] = str(error)
        statuses = await self._session.write(list(items.values())) if items else []
        for key, status in zip(items, statuses, strict=True):
            # The server may clamp a command, and the read-back then judges by how much. It must not clamp a safe value.
            if why := self._check_status(status, "" if enable else "GoodClamped"):
                refused[key] = why
        return held, refused

    def _describe(self, problems: Mapping[str, str]) -> list[str]:
        return [f"{key}, node {self._node_ids[key]}: {why}" for key, why in problems.items() if why]

    @asynccontextmanager
    async def _call(self, what: str, timeout: float) -> AsyncIterator[None]:
        """Limit the time of the requests made within this context, and turn any failure into a LinkError."""
        if not self.connected:
            raise LinkError(f"{self._link.endpoint}: not connected; check the server and the cable")
        self._starting = False
        if self._session.renewing:
            timeout = max(timeout, _RENEWAL_CALL_SECONDS)
        try:
            async with asyncio.timeout(timeout):
                yield
        except asyncio.CancelledError:
            self._count_failure(lost=False)
            raise
        except Exception as error:
            if isinstance(error, TimeoutError):
                lost, cause = False, f"no answer to a {what} within {timeout:.3g} s; check the server and the cable"
            elif isinstance(error, ua.UaStatusCodeError):
                status = ua.StatusCode(error.code)
                lost, cause = ends_session(status), f"{what} refused: {explain_status(status)}"
                self._starting = is_starting(status)
            else:
                lost, cause = True, f"the connection was lost during a {what}; check the server and the cable"
            self._count_failure(lost=lost)
            raise LinkError(f"{self._link.endpoint}: {cause}", temporary=self._starting) from None
        self._failures_in_a_row = 0

    def _count_failure(self, *, lost: bool) -> None:
        """Count a failed call, and drop the connection if it is `lost` or has failed too often."""
        self._failures_in_a_row += 1
        self._total_failures += 1
        if lost or self._failures_in_a_row > _MAX_FAILURES or self._total_failures > _MAX_TOTAL_FAILURES:
            self._session.drop()

    async def _find_nodes(self) -> None:
        self._nodes = await find_nodes(self._session, self._node_ids, [*self._wiring.written, *self._heartbeat])
        self._nodes_changed = any(node.problem for node in self._nodes.values())

    async def _beat(self, node: Node) -> str:
        """Write the next heartbeat. Return why that failed, or an empty string."""
        if node.problem:
            return node.problem
        self._beats += 1
        (status,) = await self._session.write([node.write_value(next_beat(self._beats, node.kind))])
        return self._check_status(status)

    def _check_status(self, status: Any, also_reject: str = "") -> str:
        """Return what is wrong according to a status, or an empty string. `also_reject` names a Good status.

        This also notes whether the status means that the nodes have changed, or that the server is starting.
        """
        self._nodes_changed |= status.name in _NODE_CHANGED
        self._starting |= is_starting(status)
        return "" if status.is_good() and status.name != also_reject else explain_status(status)


def _too_small(channel: Channel, node: Node) -> str:
    """Return a message if the node's data type cannot hold the channel's whole range, or else an empty string."""
    try:
        for end in channel.range:
            fit_to_type(end, channel, node.kind)
    except ValueError as error:
        return str(error)
    return ""
