"""How the operator's requests reach the daemon: the control socket, and the queue in which they wait for a cycle.

`wdpc status`, the steering commands and the page each send one line of JSON and get one line back. Whoever may open the
socket's file may steer the rig. The socket shares the event loop with the cycles, so every client is limited in size,
number and time. A request is judged and answered at once, and the next cycle applies it.
"""

import asyncio
import contextlib
import json
import os
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from controller.config.model import Config
from controller.daemon.client import SOCKET_NAME, signpost_address, socket_address
from controller.daemon.stores import StateStore
from controller.faults import Event
from controller.files import share
from controller.loop.cycle import OFF, Request
from controller.loop.requests import Refused
from controller.loop.state import LoopState, SavedState
from controller.loop.step import Loop

_MOST_BYTES = 4096  # A longer request is refused.
_LONGEST_NAME = 200  # A name is cut to this many characters, because a refusal repeats it in the log.
_MOST_CLIENTS = 32  # This many clients are served at once.
_BACKLOG = 256  # The kernel keeps this many further clients waiting.
_ACCEPT_PAUSE = 0.002  # New clients are this many seconds apart, so that a flood of them does not delay a cycle.
_CLIENT_PATIENCE = 2.0  # A client gets this many seconds to send its line and take the reply.
_USAGE = (
    'send one line of JSON: {"do": "status" | "set" | "schedule" | "mode" | "reset" | "forget", '
    '"name": text, "value": number}'
)

# This takes a request, or None if only the status is wanted, and returns the reply. It raises Refused.
Handler = Callable[[Request | None], Awaitable[dict[str, Any]]]

_MOST_WAITING = 100  # This many requests may wait for one cycle. One for `off` is taken even beyond that.
# An answer waits for its request to be saved, and looks this many times, this many seconds apart, before it gives up.
_SAVE_LOOKS = 30
_LOOK_SECONDS = 0.01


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


# ---- Between the answer and the next cycle ----


class RequestQueue:
    """The requests that have been accepted and that no cycle has yet applied.

    `promised` is the loop's state as it will be once they are in force. It is what new requests are judged against,
    and what is saved.

    During an experiment, `operators_choices` is the state that was saved before it. The experiment steers the rig, but
    the operator's mode and setpoints must be saved as they were.
    """

    def __init__(
        self,
        loop: Loop,
        state: LoopState,
        store: StateStore,
        tell: Callable[[Event], None],
        operators_choices: SavedState | None,
    ) -> None:
        self.promised = state
        self._loop, self._store, self._tell = loop, store, tell
        self._operators_choices = operators_choices
        self._waiting: list[Request] = []

    async def accept(self, request: Request) -> None:
        """Take a request from the operator, and log it. Raises Refused."""
        try:
            if self._operators_choices and request != OFF:
                raise Refused("an experiment is steering this rig; `wdpc mode CONFIG off` ends it", mistake=False)
            if len(self._waiting) >= _MOST_WAITING and (request != OFF or self._waiting[-1] == OFF):
                raise Refused("too many requests are waiting for the next cycle; try again", mistake=False)
            self.add(request)
        except Refused as refusal:
            self._tell(Event("request", "warning", f"refused: {request}: {refusal}"))
            raise
        self._tell(Event("request", "info", f"accepted: {request}"))
        # A request that has been answered should survive a crash, but a slow disk must not hold up the answer.
        for _ in range(_SAVE_LOOKS):
            if self._store.settled:
                break
            await asyncio.sleep(_LOOK_SECONDS)

    def add(self, request: Request) -> None:
        """Queue a request without logging it, as an experiment does in every cycle. Raises Refused."""
        self._promise(self._loop.grant(self.promised, request))
        self._waiting.append(request)

    def refusal(self, request: Request) -> str:
        """Return why the request would be refused just now, or an empty string if it would be accepted."""
        try:
            self._loop.grant(self.promised, request)
        except Refused as refusal:
            return str(refusal)
        return ""

    def take(self) -> tuple[Request, ...]:
        """Hand the waiting requests to the cycle that is beginning."""
        taken, self._waiting = tuple(self._waiting), []
        return taken

    def put_back(self, requests: tuple[Request, ...], state: LoopState) -> None:
        """Undo `take`, for a cycle that was dropped. `state` is the one before that cycle."""
        self._waiting[:0] = requests
        self.follow(state)

    def follow(self, state: LoopState) -> None:
        """Work out `promised` afresh, from the state that the loop has now reached, and save it."""
        self._promise(self._loop.grant_allowed(state, self._waiting))

    def _promise(self, state: LoopState) -> None:
        self.promised = state
        saved = state.saved
        if self._operators_choices:
            saved = replace(saved, asked=self._operators_choices.asked, setpoints=self._operators_choices.setpoints)
        self._store.update(saved)
