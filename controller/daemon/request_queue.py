"""Takes the operator's requests between cycles. Each is judged and answered at once, and the next cycle applies it."""

import asyncio
from collections.abc import Callable
from dataclasses import replace

from controller.daemon.stores import StateStore
from controller.faults import Event
from controller.loop.cycle import OFF, Request
from controller.loop.requests import Refused
from controller.loop.state import LoopState, SavedState
from controller.loop.step import Loop

_MOST_WAITING = 100  # Requests that may wait for one cycle. One request for `off` is taken even beyond that.
# An answer waits for its request to be saved, and looks this many times, this many seconds apart, before it gives up.
_SAVE_LOOKS = 30
_LOOK_SECONDS = 0.01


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
