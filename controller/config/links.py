"""Reads the `[link]` and `[links.NAME]` tables, and works out which channels each link carries.

Links go by the name of their table, which is "link" or "links.NAME". Several Modbus tables may describe different
devices on one bus. Those are combined into one link, because a port can be opened only once.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from controller.config.problems import Problems, nearest
from drivers.base import LinkSettings, Wiring
from drivers.channel import Channel, Interlock
from drivers.links import LINKS
from drivers.modbus import ModbusLink

ChannelType = TypeVar("ChannelType", bound=Channel | Interlock)


def read_links(tables: dict[str, Any], problems: Problems) -> dict[str, LinkSettings]:
    """Return every valid link in the file, by the name of its table. Mistakes are added to `problems`."""
    named = tables.get("links", {})
    if not isinstance(named, dict) or not all(isinstance(table, dict) for table in named.values()):
        problems.add("links", "each further link has its own table, as [links.NAME]; did you mean [link]?")
        return {}
    found = {"link": tables.get("link")} if "link" in tables or not named else {}
    found |= {f"links.{name}": table for name, table in named.items()}
    return {key: link for key, table in found.items() if (link := _read_link(key, table, problems))}


def _read_link(key: str, table: Any, problems: Problems) -> LinkSettings | None:
    """Validate one link's table against the settings for its `type`."""
    kinds = ", ".join(LINKS)
    kind = table.get("type") if isinstance(table, dict) else None
    if isinstance(table, dict) and "ascii" in f"{kind} {table.get('framer')}".lower():
        remedy = 'Set the device to RTU frames, and use type = "modbus-rtu", or framer = "rtu" through a gateway'
        problems.add(f"{key}.{'framer' if 'framer' in table else 'type'}", f"Modbus ASCII is not supported. {remedy}")
    elif not isinstance(kind, str):
        problems.add(f"{key}.type", f"missing or not text; add a [{key}] table whose type is one of {kinds}")
    elif kind not in LINKS:
        problems.add(f"{key}.type", f'unknown link {kind!r}; did you mean "{nearest(kind, LINKS)}"? Known: {kinds}')
    else:
        return problems.validate(LINKS[kind], key, table)
    return None


def check_links(links: dict[str, LinkSettings], whole: Wiring, problems: Problems) -> None:
    """Check that every channel has a link that can carry it, and that every named link is used.

    `whole` holds all the channels of the rig. Mistakes are added to `problems`.
    """
    names = [table.partition(".")[2] for table in links if table != "link"]
    channels: dict[str, Channel | Interlock] = {**whole.inputs, **whole.actuators}
    for name, channel in channels.items():
        if _table_of(channel) not in links:
            guess = f'did you mean link = "{nearest(channel.link or "", names)}"?' if names else "add it."
            problems.add(f"{whole.key(name)}.link", f"there is no [{_table_of(channel)}] table; {guess}")
    problems.raise_any()
    for name in set(names) - {channel.link for channel in channels.values()}:
        problems.add(f"links.{name}", f'no channel uses it; give its channels link = "{name}", or remove it')
    ports: dict[str, str] = {}
    for link, wiring in wire(links, whole):
        if hasattr(link, "device"):
            first = ports.setdefault(link.address(whole.folder), wiring.table)
            if first != wiring.table:
                problems.add(
                    f"{wiring.table}.device", f"also the port of [{first}], so only device_id and gap may differ"
                )
        try:
            link.check(wiring)
        except ValueError as error:
            problems.add("", wiring.with_table_name(error))


def wire(links: dict[str, LinkSettings], whole: Wiring) -> list[tuple[LinkSettings, Wiring]]:
    """Return each link that is in use, together with its share of the channels in `whole`."""
    # This maps each table to the first table that describes the same bus, which may be itself.
    bus = {
        table: next(key for key in links if _same_bus(links[key], link, whole.folder)) for table, link in links.items()
    }

    def channels_on(table: str, channels: Mapping[str, ChannelType]) -> dict[str, ChannelType]:
        found = {name: each for name, each in channels.items() if bus[_table_of(each)] == table}
        return {name: _with_device_id(each, links[_table_of(each)], links[table]) for name, each in found.items()}

    def with_longest_gap(table: str) -> LinkSettings:
        gaps = [link.gap for key, link in links.items() if bus[key] == table and isinstance(link, ModbusLink)]
        return links[table].model_copy(update={"gap": max(gaps)}) if len(gaps) > 1 else links[table]

    wirings = [
        Wiring(
            channels_on(table, whole.sensors),
            channels_on(table, whole.actuators),
            whole.folder,
            channels_on(table, whole.interlocks),
            table,
        )
        for table in links
    ]
    return [(with_longest_gap(wiring.table), wiring) for wiring in wirings if wiring.addresses]


def _table_of(channel: Channel | Interlock) -> str:
    return "link" if channel.link is None else f"links.{channel.link}"


def _same_bus(first: LinkSettings, other: LinkSettings, folder: Path) -> bool:
    """Return whether `other` can share `first`'s connection. Modbus tables may differ in `device_id` and `gap`."""
    if not (isinstance(first, ModbusLink) and isinstance(other, ModbusLink)):
        return first == other
    keys = [each.model_dump(exclude={"device_id", "gap", "device", "host"}) for each in (first, other)]
    return first is other or (
        keys[0] == keys[1] and first.address(folder) == other.address(folder) and not other.heartbeat
    )


def _with_device_id(channel: ChannelType, own: LinkSettings, bus: LinkSettings) -> ChannelType:
    """Return the channel as it must be addressed on a shared bus: with its own table's device id in its register."""
    if own is bus or not (isinstance(own, ModbusLink) and channel.modbus):
        return channel
    register = channel.modbus.model_copy(update={"device_id": channel.modbus.device(own.device_id)})
    return channel.model_copy(update={"modbus": register})  # type: ignore[return-value]
