"""The driver for a microcontroller on a serial line.

`LineDriver` turns reads and writes of channels into requests. `BoardPort` sends one request at a time, and picks its
reply out of whatever else the board prints.
"""

import asyncio
import contextlib
import math
import secrets
import time
from collections.abc import Collection, Mapping

from drivers.base import Driver, LinkError, Wiring
from drivers.channel import Channel, Reading
from drivers.line import (
    MAX_FIELDS,
    REPLIES,
    VERSION,
    Frame,
    LineSplitter,
    SerialLink,
    board_keys,
    decode,
    encode,
    number,
)
from drivers.stream import SerialStream

# The port is reopened after more failed calls in a row than this. Reopening resets the board, so it must not happen
# during a stall of three cycles (six calls), which a run rides through.
_MAX_FAILURES = 6
# The board may apply a value outside an actuator's range by this fraction of it, which is over one step of 8-bit PWM.
_RANGE_TOLERANCE = 0.01
# While connecting, a request is repeated after this many seconds. That is longer than a bootloader waits for a
# programmer, because steady input can keep a board in its bootloader.
_REPEAT_SECONDS = 1.1
# When the board prints something else, such as a banner, the reply gets this many more seconds to follow.
_REPLY_SECONDS = 0.22
_NO_ACTUATOR = "the board has no such actuator; set key to one in its sketch"


class LineDriver(Driver):
    """Implements `Driver` for the serial line protocol."""

    reports_applied_values = True

    def __init__(self, link: SerialLink, wiring: Wiring) -> None:
        self._wiring = wiring
        self._board = BoardPort(link.address(wiring.folder), link.baudrate)
        self._keys = board_keys(wiring)
        self._output_fields = {self._keys[dotted_key]: "" for dotted_key in wiring.written}
        # This holds what the board says each output is: "actuator", "sensor" or "unknown".
        self._kinds: dict[str, str] = {}
        # This holds the raw values in the board's latest replies to `set`, by dotted key.
        self._applied: dict[str, float] = {}
        self._ready = False
        self._failures = 0

    @property
    def connected(self) -> bool:
        return self._ready and not self._board.stream.down

    async def connect(self, timeout: float) -> None:
        self._ready = False
        try:
            async with asyncio.timeout(timeout):
                await self._board.open(timeout)
                version = (await self._board.ask_until_answered("hello", {})).fields.get("protocol")
                if version != VERSION:
                    raise LinkError(
                        f"{self._board.path}: the board speaks protocol {version}, not {VERSION}; load the wdpc sketch"
                    )
                for batch in _batches(self._output_fields):
                    self._kinds |= (await self._board.ask_until_answered("kind", batch)).fields
            self._ready = True
            self._failures = 0
        except TimeoutError:
            raise LinkError(
                f"{self._board.path}: no answer within {timeout:.3g} s: {self._board.explain_silence()}"
            ) from None
        finally:
            if not self._ready:
                self._board.close()

    async def read(self, timeout: float) -> dict[str, Reading]:
        keys = {name: self._keys[self._wiring.key(name)] for name in self._wiring.inputs}
        answers = await self._exchange("get", dict.fromkeys(keys.values(), ""), timeout)
        return {name: self._reading(name, key, answers.get(key, "")) for name, key in keys.items()}

    async def write(
        self, commands: Mapping[str, float], *, enable: bool, timeout: float, beat: bool = True
    ) -> dict[str, float]:
        wiring = self._wiring
        end = time.monotonic() + timeout
        values = {wiring.key(name): commands[name] for name in wiring.actuators}
        switches = {dotted_key: each.state(enable) for dotted_key, each in wiring.enables.items()}
        # The enables go off before the safe values, and on only after the commands have been accepted.
        held = await self._set(values if enable else switches | values, timeout)
        if enable and switches:
            await self._set(switches, end - time.monotonic())
        return {name: held[wiring.key(name)] for name in wiring.actuators}

    async def read_back(self, keys: Collection[str], timeout: float) -> dict[str, Reading]:
        """Return what the board said it applied in its latest replies to `set`. This needs no request."""
        outputs = self._wiring.outputs
        return {key: Reading(outputs[key].from_raw(raw), raw) for key, raw in self._applied.items() if key in keys}

    async def simulate_write(self, timeout: float) -> None:
        await self._exchange("kind", self._output_fields, timeout)

    async def close(self) -> None:
        self._ready = False
        self._board.close()

    def write_problems(self) -> list[str]:
        return [
            f"{dotted_key}, key {self._keys[dotted_key]!r}: {_NO_ACTUATOR}"
            for dotted_key in self._wiring.written
            if self._kinds.get(self._keys[dotted_key], "actuator") != "actuator"
        ]

    def _reading(self, name: str, key: str, answer: str) -> Reading:
        if answer == "unknown":
            return Reading.none(
                f"the board has no sensor {key!r}; set {self._wiring.key(name)}.key to a key in its sketch"
            )
        raw = number(answer)
        if math.isnan(raw):
            return Reading.none(f"the board gives {answer!r} for {key!r}; check the sensor and its wiring")
        return self._wiring.inputs[name].reading(raw)

    async def _set(self, values: Mapping[str, float], timeout: float) -> dict[str, float]:
        """Write these values, and return what the board applied. Both go by dotted key."""
        outputs, keys = self._wiring.outputs, self._keys
        in_range = {where: value for where, value in values.items() if outputs[where].clamp(value) == value}
        refused = {where: f"{value:g} is outside its range" for where, value in values.items() if where not in in_range}
        fields = {keys[where]: repr(float(outputs[where].to_raw(value))) for where, value in in_range.items()}
        answers = await self._exchange("set", fields, timeout)
        held = {}
        for where, value in in_range.items():
            answer = answers.get(keys[where], "")
            try:
                held[where] = _applied_value(answer, outputs[where], value)
                self._applied[where] = number(answer)
            except ValueError as error:
                refused[where] = str(error)
        if refused:
            problems = (f"{where}, key {keys[where]!r}: {why}" for where, why in refused.items())
            raise LinkError(f"{self._board.path}: write refused: {'. '.join(problems)}")
        return held

    async def _exchange(self, verb: str, fields: Mapping[str, str], timeout: float) -> dict[str, str]:
        """Send the fields in as many requests as they need, and return the fields of all the replies."""
        if not self.connected:
            raise LinkError(f"{self._board.path}: not connected; check the board and its cable")
        answers: dict[str, str] = {}
        batches = _batches(fields)
        end = time.monotonic() + timeout
        silence = ""
        # The call counts as failed until it succeeds, so that a cancelled call counts too.
        self._failures += 1
        try:
            for done, batch in enumerate(batches):
                # If the reply to one `set` is lost, the other commands must still get their share of the time. A `get`
                # needs no such reserve, because one lost reply fails the whole read.
                shares = len(batches) - done if verb == "set" else 1
                try:
                    async with asyncio.timeout((end - time.monotonic()) / shares):
                        answers |= (await self._board.ask(verb, batch)).fields
                except TimeoutError:
                    silence = self._board.explain_silence()
                    if verb == "get":
                        break
            if silence:
                raise LinkError(f"{self._board.path}: no answer to `{verb}` within {timeout:.3g} s: {silence}")
            self._failures = 0
        finally:
            if self._failures > _MAX_FAILURES:
                self._board.close()
        return answers


def _batches(fields: Mapping[str, str]) -> list[dict[str, str]]:
    """Split the fields into groups that each fit in one request."""
    items = list(fields.items())
    return [dict(items[start : start + MAX_FIELDS]) for start in range(0, len(items), MAX_FIELDS)]


def _applied_value(answer: str, channel: Channel, command: float) -> float:
    """Return the value that the board says it applied. Raise ValueError if it refused, or left the channel's range."""
    if answer == "unknown":
        raise ValueError(_NO_ACTUATOR)
    value = channel.from_raw(number(answer))
    if math.isnan(value):
        raise ValueError(
            f"the board answers {answer!r} to {channel.to_raw(command):g}; check range and scale against its limits"
        )
    if abs(value - channel.clamp(value)) > _RANGE_TOLERANCE * (channel.range[1] - channel.range[0]):
        raise ValueError(f"the board applied {value:g} when sent {command:g}; check range and scale against its sketch")
    return channel.clamp(value)


class BoardPort:
    """The serial port to a board. It matches each reply to its request by the tag."""

    def __init__(self, path: str, baudrate: int) -> None:
        self.path, self._baudrate = path, baudrate
        self.stream = SerialStream(path, baudrate)
        self._lines = LineSplitter()
        # Tags start at a random number, so that a reply to an earlier process is not mistaken for a reply to this one.
        self._tag = secrets.randbits(32)
        self._reply: Frame | None = None
        # This event is set when a line arrives or the port closes.
        self._activity = asyncio.Event()
        # This is the latest line since the request that was not its reply. It helps to explain a time-out.
        self._stray_line = b""

    async def open(self, timeout: float) -> None:
        self.close()
        await self.stream.open(self._received, timeout)
        self._lines = LineSplitter()
        self._activity = asyncio.Event()

    def close(self) -> None:
        # Closing the port would otherwise wait for unsent bytes, which a board that has hung never takes.
        self.stream.discard_unsent()
        self.stream.close()

    async def ask_until_answered(self, verb: str, fields: Mapping[str, str]) -> Frame:
        """Repeat a request until it is answered. A board resets when its port opens, and ignores input for a while."""
        request = self._new_request(verb, fields)
        while self._reply is None:
            self._send(request)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_REPEAT_SECONDS):
                    # A banner ends this wait early, because it shows that the board has started.
                    await self._activity.wait()
                async with asyncio.timeout(_REPLY_SECONDS):
                    await self._await_reply()
            self._activity.clear()
        return self._reply

    async def ask(self, verb: str, fields: Mapping[str, str]) -> Frame:
        """Send a request once, and wait for its reply. The caller must set a time-out."""
        self._send(self._new_request(verb, fields))
        return await self._await_reply()

    def explain_silence(self) -> str:
        """Return the likely reason why the latest request has had no reply, with a remedy."""
        heard = self._stray_line or self._lines.pending
        if frame := decode(heard):
            if frame.verb in REPLIES:
                return "the board answers too late; shorten its loop, or raise link.baudrate or rig.sample_time"
            return "the port only echoes what is sent; check the wiring, and that the board runs the wdpc sketch"
        if not heard:
            return "check the cable, link.device and link.baudrate, and that the board runs the wdpc sketch"
        if heard.isascii() and heard.decode().isprintable():
            return f"the board said {heard[:60].decode()!r}; check that it runs the wdpc sketch, and does not reset"
        return f"only garbage came; check that the board's rate is link.baudrate = {self._baudrate}"

    def _new_request(self, verb: str, fields: Mapping[str, str]) -> bytes:
        self._tag = (self._tag + 1) % (1 << 32)
        self._reply, self._stray_line = None, b""
        self._activity.clear()
        return encode(Frame(f"{self._tag:08x}", verb, fields))

    def _send(self, data: bytes) -> None:
        self._require_port()
        # An old command must not be delivered ahead of the new one.
        self.stream.discard_unsent()
        self.stream.send(data)

    async def _await_reply(self) -> Frame:
        while self._reply is None:
            self._require_port()
            self._activity.clear()
            await self._activity.wait()
        return self._reply

    def _require_port(self) -> None:
        if self.stream.down:
            raise LinkError(f"{self.path}: {self.stream.down}")

    def _received(self, data: bytes) -> None:
        if not data:
            self._activity.set()
        for line in self._lines.feed(data):
            frame = decode(line)
            if frame and frame.verb in REPLIES and frame.tag == f"{self._tag:08x}":
                self._reply = self._reply or frame
            else:
                self._stray_line = line
            self._activity.set()
