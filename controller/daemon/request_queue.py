"""Takes the operator's requests between cycles. Each is answered at once, and the next cycle applies it."""

import asyncio
import contextlib
from collections.abc import Callable
from dataclasses import replace

from controller.daemon.state_store import StateStore
from controller.faults import Event
from controller.loop.cycle import Request
from controller.loop.modes import Mode
from controller.loop.requests import Refused
from controller.loop.state import SavedState, State
from controller.loop.step import Loop

OFF = Request("mode", Mode.OFF)
_MOST_WAITING = 100
_SAVE_LOOKS, _LOOK_EVERY = 30, 0.01  # an answer waits 0.3 s at most for the disk


class RequestQueue:
    """`borrowed` holds the operator's choices during an experiment, which must leave them as they were."""

    def __init__(
        self, loop: Loop, state: State, store: StateStore, tell: Callable[[Event], None], borrowed: SavedState | None
    ) -> None:
        self._loop, self._store, self._tell, self._borrowed = loop, store, tell, borrowed
        self._waiting: list[Request] = []
        self.promised = state  # the state once the waiting requests are in force

    async def accept(self, request: Request) -> None:
        """Raises Refused."""
        try:
            if self._borrowed and request != OFF:
                raise Refused("an experiment is steering this rig; `wdpc mode CONFIG off` ends it", mistake=False)
            if len(self._waiting) >= _MOST_WAITING and (request != OFF or self._waiting[-1] == OFF):
                raise Refused("too many requests are waiting for the next cycle; try again", mistake=False)
            self.add(request)
        except Refused as refusal:
            self._tell(Event("request", "warning", f"refused: {request}: {refusal}"))
            raise
        self._tell(Event("request", "info", f"accepted: {request}"))
        # An answered request should survive a crash, but a slow disk must not hold up the answer.
        for _ in range(_SAVE_LOOKS):
            if self._store.settled:
                break
            await asyncio.sleep(_LOOK_EVERY)

    def add(self, request: Request) -> None:
        self._promise(self._loop.grant(self.promised, request))
        self._waiting.append(request)

    def refusal(self, request: Request) -> str:
        """Why it would be refused just now; empty if it would be accepted."""
        try:
            self._loop.grant(self.promised, request)
        except Refused as refusal:
            return str(refusal)
        return ""

    def take(self) -> tuple[Request, ...]:
        taken, self._waiting = tuple(self._waiting), []
        return taken

    def put_back(self, requests: tuple[Request, ...], state: State) -> None:
        """Undo `take`, for a cycle that was dropped. `state` is the one before that cycle."""
        self._waiting[:0] = requests
        self.settle(state)

    def settle(self, state: State) -> None:
        """Start again from the state that the step has reached."""
        for request in self._waiting:
            with contextlib.suppress(Refused):
                state = self._loop.grant(state, request)
        self._promise(state)

    def _promise(self, state: State) -> None:
        self.promised = state
        saved, operator = state.saved, self._borrowed
        self._store.update(replace(saved, asked=operator.asked, setpoints=operator.setpoints) if operator else saved)
