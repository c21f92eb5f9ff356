"""Serves the simulated rig as a microcontroller that speaks the serial line protocol, on a pseudo-terminal."""

import math
from contextlib import AbstractAsyncContextManager

from drivers.line import REPLIES, VERSION, Frame, LineSplitter, SerialLink, board_keys, decode, encode, number
from sim.device import IoModule
from sim.servers import Pty


class SimulatedBoard:
    """Answers requests in the way that the Arduino sketch does."""

    def __init__(self, module: IoModule) -> None:
        self._module = module
        # This maps the key by which the board knows a channel to the channel's dotted key.
        self._channels = {key: dotted_key for dotted_key, key in board_keys(module.wiring).items()}

    def answer(self, request: Frame) -> Frame | None:
        """Return the reply to a request, or None if the board stays silent."""
        if self._module.absent or request.verb in REPLIES:
            return None
        match request.verb:
            case "hello":
                fields = {"protocol": VERSION}
            case "kind":
                fields = {key: self._kind(key) for key in request.fields}
            case "get":
                asked = [self._channels[key] for key in request.fields if key in self._channels]
                if (raw_values := self._module.inputs(asked)) is None:
                    return None
                known = {
                    key: repr(raw_values[channel]) for key, channel in self._channels.items() if channel in raw_values
                }
                fields = {key: known.get(key, "unknown") for key in request.fields}
            case "set":
                fields = {key: self._set(key, text) for key, text in request.fields.items()}
            case _:
                return Frame(request.tag, "error", {})
        return Frame(request.tag, "ok", fields)

    def _kind(self, key: str) -> str:
        channel = self._channels.get(key)
        return "actuator" if channel in self._module.wiring.written else "sensor" if channel else "unknown"

    def _set(self, key: str, text: str) -> str:
        """Write one output, and return the text that answers it."""
        if self._kind(key) != "actuator":
            return "unknown"
        if math.isnan(raw := number(text)) or not self._module.write(self._channels[key], raw):
            return "refused"
        return repr(self._module.outputs()[self._channels[key]])


def serve(link: SerialLink, module: IoModule) -> AbstractAsyncContextManager[None]:
    board, lines = SimulatedBoard(module), LineSplitter()

    def received(data: bytes) -> None:
        for line in lines.feed(data):
            if (request := decode(line)) and (reply := board.answer(request)):
                pty.send(encode(reply))

    pty = Pty(module.wiring.folder / link.device, received)
    return module.served(pty.open, pty.close)
