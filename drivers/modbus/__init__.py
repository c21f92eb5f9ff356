"""The `modbus-tcp` and `modbus-rtu` links. This module holds their settings, and checks channels against them.

The other modules build on each other in this order:

- `layout` converts between channel values and register words.
- `bus` sends one request and returns its reply. It includes the TCP framing, and `rtu` adds the RTU framing.
- `driver` reads and writes a whole rig in each cycle.
- `diagnosis` searches for the right settings on behalf of `wdpc probe`.
"""

import ipaddress
from pathlib import Path
from typing import Literal

from pydantic import Field, field_validator

from drivers.base import LinkSettings, PortLink, Wiring, canonical_host, is_loopback
from drivers.channel import COUNT_TOLERANCE, ActuatorChannel, Address, Channel, Enable, Interlock
from drivers.modbus.layout import TORN_WRITE_MESSAGE, block_of, can_tear, register_of
from drivers.register import DeviceId, Heartbeat, Register, SwitchRegister


class ModbusLink(LinkSettings):
    """The settings that Modbus TCP and RTU share.

    Attributes:
        device_id: The unit id, or slave address, for every register that does not give its own.
        write_function: The function that writes registers. By default it is 16, or 6 if the device refuses 16.
        heartbeat: A register or coil to write in every cycle, to feed the device's watchdog.
        framer: The form of the frames. A gateway that forwards serial frames over TCP needs "rtu".
        gap: The seconds of silence to leave between a reply and the next request.
    """

    device_id: DeviceId = 1
    write_function: Literal[6, 16] | None = None
    heartbeat: Heartbeat | None = None
    framer: Literal["tcp", "rtu"] = "tcp"
    gap: float = Field(0.0, ge=0, le=1)

    def check(self, wiring: Wiring) -> None:
        places: dict[str, Register | Heartbeat] = {"link.heartbeat": self.heartbeat} if self.heartbeat else {}
        inputs = {wiring.key(name): each for name, each in wiring.inputs.items()}
        for key, channel in (inputs | wiring.written).items():
            places[key if key.endswith(".enable_coil") else f"{key}.register"] = _check_channel(key, channel)
        wiring.check_address_kind("register")
        # On a serial bus, device id 0 is a broadcast, which every device obeys and none answers.
        _check_places(places, self.device_id, range(1, 256) if self.framer == "rtu" else range(256))
        if self.write_function == 6:
            for key, output in wiring.written.items():
                if can_tear(output):
                    raise ValueError(f"{key}.register.type: {TORN_WRITE_MESSAGE}")


class TcpLink(ModbusLink):
    """A `[link]` table with `type = "modbus-tcp"`."""

    type: Literal["modbus-tcp"]
    host: str = "127.0.0.1"
    port: int = Field(502, ge=1, le=65535)

    @field_validator("host")
    @classmethod
    def _host_alone(cls, host: str) -> str:
        try:
            return str(ipaddress.ip_address(host.strip("[]")))
        except ValueError:
            if not host or not all(letter.isalnum() or letter in "-._" for letter in host):
                raise ValueError(
                    f'{host!r} is no host name or address; write it alone, as "192.168.1.20", and the port as link.port'
                ) from None
        return host.lower()

    def address(self, folder: Path) -> str:
        host = canonical_host(self.host)
        return f"[{host}]:{self.port}" if ":" in host else f"{host}:{self.port}"

    def is_local(self, folder: Path) -> bool:
        return is_loopback(self.host)


class RtuLink(ModbusLink, PortLink):
    """A `[link]` table with `type = "modbus-rtu"`."""

    type: Literal["modbus-rtu"]
    baudrate: int = Field(19200, ge=50, le=12_000_000)
    parity: Literal["N", "E", "O"] = "N"
    stop_bits: int = Field(1, ge=1, le=2)
    framer: Literal["rtu"] = "rtu"


def _check_places(places: dict[str, Register | Heartbeat], device_id: int, allowed_ids: range) -> None:
    """Check that every place has a valid device id, and that no two places overlap."""
    owners: dict[tuple[int, str, int], str] = {}
    for key, place in places.items():
        device = place.device(device_id)
        if device not in allowed_ids:
            raise ValueError(
                f"{'link' if place.device_id is None else key}.device_id: {device} is not the id of a single device "
                f"on this link; use {allowed_ids[0]} to {allowed_ids[-1]}"
            )
        for cell in block_of(key, place, device_id).cells:
            other = owners.setdefault(cell, key)
            shared_coil = key.endswith(".enable_coil") and other.endswith(".enable_coil")
            shared_status_word = _is_bit(place) and _is_bit(places[other])
            if other != key and not shared_coil and not shared_status_word:
                raise ValueError(
                    f"{key}: overlaps {other} at {place.table} address {cell[2]}. Give each its own registers: "
                    "a 32-bit value takes two, and a float64 four"
                )


def _is_bit(place: Register | Heartbeat) -> bool:
    return isinstance(place, SwitchRegister) and place.bit is not None


def _check_channel(key: str, channel: Address) -> Register:
    """Check one channel by itself, and return its register."""
    written = isinstance(channel, ActuatorChannel | Enable)
    if (register := channel.modbus) is None:
        example = f'table = "{"holding" if written else "input"}", address = 0, type = "float32"'
        example = example if isinstance(channel, Channel) else 'table = "coil", address = 0'
        raise ValueError(f"{key}.register: missing; add register = {{ {example} }}")
    if register.enable_coil is not None and not isinstance(channel, ActuatorChannel):
        raise ValueError(f"{key}.register.enable_coil: only an actuator has one; remove it")
    if written and _is_bit(register):
        raise ValueError(
            f"{key}.register.bit: only an interlock has one, since a write sets the whole word; give that as on and off"
        )
    if written and register.table in ("input", "discrete"):
        what, other = ("input registers", "holding") if register.table == "input" else ("discrete inputs", "coil")
        raise ValueError(f'{key}.register.table: {what} cannot be written; use "{other}"')
    if isinstance(channel, ActuatorChannel):
        _check_actuator(key, channel)
    elif isinstance(channel, Channel):
        _check_sensor(key, channel)
    elif isinstance(channel, Enable | Interlock):
        _check_states(key, register, channel.model_dump(include={"ok", "on", "off"}))
    return register


def _check_states(key: str, register: Register, states: dict[str, float]) -> None:
    """Check that the register can hold each state of an interlock or an enable exactly."""
    least, most = register.limits
    for name, state in states.items():
        if not (least <= state <= most and register.decode(register.encode(state)) == state):
            raise ValueError(
                f"{key}.{name}: its register cannot hold {state:g}; give a whole number from {least:g} to {most:g}"
            )


def _check_sensor(key: str, channel: Channel) -> None:
    """Check that the register can reach the sensor's range, and its trip level if it has one."""
    register = register_of(channel)
    # The range may be wider than the register, as [-1, 90] is for a uint16. But a trip level that the register cannot
    # reach would never act.
    low, high = sorted(map(channel.from_raw, register.limits))
    trip = getattr(channel, "trip", None)
    unreachable = trip is not None and trip > high + COUNT_TOLERANCE * abs(channel.from_raw(1) - channel.from_raw(0))
    if unreachable or high <= channel.range[0] or low >= channel.range[1]:
        raise ValueError(
            f"{key}.{'trip' if unreachable else 'range'}: could never be read, because {register.type} with this scale "
            f"and offset spans {low:g} to {high:g}. Check scale, offset and the register's type"
        )


def _check_actuator(key: str, channel: Channel) -> None:
    """Check that the register can hold the actuator's whole range, in at least two steps."""
    register = register_of(channel)
    low, high = sorted(map(channel.to_raw, channel.range))
    least, most = register.limits
    # Half a count of tolerance lets the user write a scale such as 22 / 65535 with only a few digits.
    if low < least - 0.5 or high > most + 0.5:
        raise ValueError(
            f"{key}.range: [{channel.range[0]:g}, {channel.range[1]:g}] scales to raw {low:.10g} to {high:.10g}, "
            f"but {register.type} holds {least:.10g} to {most:.10g}. Change range, scale, offset or the register's type"
        )
    low, high = channel.raw_bounds(channel.range, register.type_code)
    if low >= high:
        raise ValueError(
            f"{key}.{'calibration' if channel.calibration else 'scale'}: {register.type} has fewer than two values "
            "within the range. Scale the channel so that a raw number is one count"
        )
