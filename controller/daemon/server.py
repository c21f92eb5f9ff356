"""The daemon's control socket, on which `wdpc status`, the steering commands and the page reach it.

A client sends one line of JSON and gets one line back. Whoever may open the socket's file may steer the rig. The socket
shares the event loop with the cycles, so every client is limited in size, number and time.
"""

import asyncio
import contextlib
import json
import os
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path
from typing import Any

from controller.config.model import Config
from controller.daemon.client import SOCKET_NAME, signpost_address, socket_address
from controller.files import share
from controller.loop.cycle import Request
from controller.loop.requests import Refused

_MOST_BYTES = 4096  # The longest request.
_LONGEST_NAME = 200  # Characters. A longer name is cut, because a refusal repeats it in the log.
_MOST_CLIENTS = 32  # Clients that are served at once.
_BACKLOG = 256  # Further clients that the kernel keeps waiting.
_ACCEPT_PAUSE = 0.002  # Seconds between new clients, so that a flood waits in the kernel and not in a cycle's way.
_CLIENT_PATIENCE = 2.0  # Seconds that a client gets to send its line and take the reply.
_USAGE = (
    'send one line of JSON: {"do": "status" | "set" | "schedule" | "mode" | "reset" | "forget", '
    '"name": text, "value": number}'
)

# This takes a request, or None if only the status is wanted, and returns the reply. It raises Refused.
Handler = Callable[[Request | None], Awaitable[dict[str, Any]]]


def parse_request(line: bytes) -> Request | None:
    """Return the request that a client's line holds, or None if it asks for the status. Raises Refused."""
    try:
        message = json.loads(line, parse_int=float)
    except (ValueError, RecursionError):
        message = None
    match message:
        case {"do": "status"}:
            return None
        case {"do": "reset" | "forget" as plain}:
            return Request(plain)
        case {"do": "mode" | "schedule" as kind, "name": str(name)} if name.isprintable():
            return Request(kind, name[:_LONGEST_NAME])
        case {"do": "set", "name": str(name), "value": float(value)} if name.isprintable():
            return Request("set", name[:_LONGEST_NAME], value)
    raise Refused(f"not a request; {_USAGE}")


@contextlib.asynccontextmanager
async def serve(state_dir: Path, handle: Handler) -> AsyncIterator[None]:
    """Serve the control socket within this block. The caller holds the rig's lock, so an old socket is a dead one."""
    path = state_dir / SOCKET_NAME
    clients: list[asyncio.Task[None]] = []

    def admit(connection: socket.socket) -> None:
        def leave(client: asyncio.Task[None]) -> None:
            clients.remove(client)
            connection.close()

        # The oldest client makes way, so that idle connections cannot lock the operator out.
        if len(clients) >= _MOST_CLIENTS:
            clients[0].cancel()
        clients.append(asyncio.create_task(_answer(connection, handle)))
        clients[-1].add_done_callback(leave)

    path.unlink(missing_ok=True)
    with socket.socket(socket.AF_UNIX) as listener:
        with socket_address(state_dir) as address:
            listener.bind(address)
        # Nobody can connect before the socket listens, so its permissions are set in time.
        os.chmod(path, 0o660)
        share(path)
        try:
            async with _accepting(listener, admit):
                yield
        finally:
            await _cancel(clients)
            path.unlink(missing_ok=True)


@contextlib.asynccontextmanager
async def signpost(config: Config) -> AsyncIterator[None]:
    """Within this block, tell anyone who knows only the configuration's path where the control socket is.

    A mistake in that file therefore cannot hide the daemon from `wdpc mode CONFIG off`.
    """
    reply = json.dumps({"state_dir": str(config.state_dir.absolute())}).encode() + b"\n"

    def tell(connection: socket.socket) -> None:
        with connection:
            connection.send(reply)

    async with contextlib.AsyncExitStack() as stack:
        listener = stack.enter_context(socket.socket(socket.AF_UNIX))
        # The address is taken if an earlier daemon runs from this file, which has since been rewritten for another rig.
        with contextlib.suppress(OSError):
            listener.bind(signpost_address(config.path))
            await stack.enter_async_context(_accepting(listener, tell))
        yield


@contextlib.asynccontextmanager
async def _accepting(listener: socket.socket, admit: Callable[[socket.socket], None]) -> AsyncIterator[None]:
    """Within this block, pass each new connection on a bound socket to `admit`."""

    async def accept() -> None:
        while True:
            with contextlib.suppress(OSError):
                connection, _ = await asyncio.get_running_loop().sock_accept(listener)
                admit(connection)
            await asyncio.sleep(_ACCEPT_PAUSE)

    listener.listen(_BACKLOG)
    listener.setblocking(False)
    task = asyncio.create_task(accept())
    try:
        yield
    finally:
        await _cancel([task])


async def _answer(connection: socket.socket, handle: Handler) -> None:
    """Serve one client. One that hangs up or takes too long is dropped: a time-out is an OSError too."""
    with contextlib.suppress(OSError):
        async with asyncio.timeout(_CLIENT_PATIENCE):
            try:
                reply = await handle(parse_request(await _read_line(connection)))
            except Refused as refusal:
                reply = {"error": str(refusal), "mistake": refusal.mistake, "code": refusal.code}
            await asyncio.get_running_loop().sock_sendall(connection, json.dumps(reply).encode() + b"\n")


async def _read_line(connection: socket.socket) -> bytes:
    received = b""
    while b"\n" not in received:
        more = await asyncio.get_running_loop().sock_recv(connection, _MOST_BYTES + 1)
        if not more:
            break
        received += more
        if len(received) > _MOST_BYTES:
            raise Refused(f"a request may have {_MOST_BYTES} bytes at most")
    return received.partition(b"\n")[0]


async def _cancel(tasks: list[asyncio.Task[None]]) -> None:
    for task in tasks:
        task.cancel()
    if tasks:
        await asyncio.wait(tasks)
