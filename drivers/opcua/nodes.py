"""Finds the configured variables on an OPC UA server, and converts between their values and plain numbers.

`find_nodes` runs on each new connection. For reading, a `Node` picks one number out of a scalar, an array or a
structure. For writing, `fit_to_type` rounds a command to the variable's own data type.

Structures are decoded from the definitions that the server gives (OPC UA Part 6, 5.2.6 to 5.2.8). asyncua's loader is
not used, because it keeps every type for the life of the process. After a change to the PLC's program, it would take a
level from the wrong bytes.
"""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from asyncua import ua
from asyncua.ua import ua_binary

from drivers.channel import Channel
from drivers.opcua import NodeName, Steps, parse_node
from drivers.opcua.session import Session, explain_status, status_of, value_of
from drivers.register import LIMITS

# These are the data types that can be written, by their OPC UA names, with the key of each in `LIMITS`.
_TYPE_CODES = {
    "Boolean": "?", "SByte": "b", "Byte": "B", "Int16": "h", "UInt16": "H", "Int32": "i", "UInt32": "I",
    "Int64": "q", "UInt64": "Q", "Float": "f", "Double": "d",
}  # fmt: skip
_BUILT_IN = {ua.NodeId(getattr(ua.ObjectIds, kind)): kind for kind in _TYPE_CODES}
_WRITABLE = 1 << ua.AccessLevel.CurrentWrite
# The heartbeat counts from 1 to this number, which fits in every numeric type.
_LAST_BEAT = 100
# Structures may be nested this deep. The limit also stops a structure that contains itself.
_MAX_NESTING = 10
_SUPPORTED_STRUCTURES = (
    ua.StructureType.Structure,
    ua.StructureType.StructureWithOptionalFields,
    ua.StructureType.Union,
)
_OWN_VARIABLE = "give the value a variable of its own on the server"


@dataclass(frozen=True)
class StructureField:
    """One field of a structure. Its `type` is either a built-in VariantType or another Structure."""

    name: str
    type: Any
    array: bool
    optional: bool


@dataclass(frozen=True)
class Structure:
    """A server's definition of a structure. In a union, only one of the fields is present at a time."""

    fields: tuple[StructureField, ...]
    union: bool


async def _describe_type(session: Session, data_type: Any, depth: int = 0) -> Any:
    """Return the Structure that defines a data type, or its VariantType if it is not a structure.

    Raises:
        ValueError: It is a structure that cannot be decoded.
    """
    (answer,) = await session.read([(data_type, ua.AttributeIds.DataTypeDefinition)])
    definition = value_of(answer)
    if not isinstance(definition, ua.StructureDefinition):
        with suppress(ua.UaError):
            kind = await session.built_in_type(data_type)
            # A field that may hold any structure carries its own length, so it can be skipped without a definition.
            if kind != ua.VariantType.ExtensionObject or (depth and data_type == ua.NodeId(ua.ObjectIds.Structure)):
                return kind
        raise ValueError(f"the server does not describe this structure; {_OWN_VARIABLE}")
    if (
        depth > _MAX_NESTING
        or definition.StructureType not in _SUPPORTED_STRUCTURES
        or any(f.ValueRank > 1 for f in definition.Fields)
    ):
        raise ValueError(f"this structure holds a matrix, a subtype or itself, which is not supported; {_OWN_VARIABLE}")
    fields = [
        StructureField(
            each.Name, await _describe_type(session, each.DataType, depth + 1), each.ValueRank >= 0, each.IsOptional
        )
        for each in definition.Fields
    ]
    return Structure(tuple(fields), union=definition.StructureType == ua.StructureType.Union)


def unpack(structure: Structure, value: Any) -> Any:
    """Decode a variable's value, giving a dictionary for each structure in it. Raise ValueError if it does not fit."""
    if isinstance(value, list):
        return [unpack(structure, each) for each in value]
    # asyncua's parsers raise many different exceptions on bytes that do not fit.
    with suppress(Exception):
        # asyncua has already decoded a structure that the standard defines, so that one is encoded again first.
        body = value.Body if isinstance(value, ua.ExtensionObject) else ua_binary.struct_to_binary(value)
        data = ua.utils.Buffer(body)
        fields = _decode(structure, data)
        if not len(data):
            return fields
    raise ValueError("its value does not fit the server's description of the structure")


def _decode(kind: Any, data: Any) -> Any:
    """Decode one value of this type from the front of the buffer."""
    if not isinstance(kind, Structure):
        return ua_binary.unpack_uatype(kind, data)
    present = list(kind.fields)
    if kind.union:
        # A union begins with the number of its field, counted from 1. Zero means that it is empty.
        chosen = ua_binary.Primitives.UInt32.unpack(data)
        present = present[chosen - 1 : chosen] if chosen else []
    elif optional := [field for field in present if field.optional]:
        # A mask with one bit for each optional field says which of them are present.
        mask = ua_binary.Primitives.UInt32.unpack(data)
        present = [field for field in present if not field.optional or mask >> optional.index(field) & 1]
    return {
        field.name: _decode_array(field.type, data) if field.array else _decode(field.type, data) for field in present
    }


def _decode_array(kind: Any, data: Any) -> list[Any]:
    count = ua_binary.Primitives.Int32.unpack(data)
    if count > len(data):
        raise ValueError(count)
    return [_decode(kind, data) for _ in range(count)]


@dataclass(frozen=True)
class Node:
    """A configured variable, as it was found on the server.

    Attributes:
        id: The variable's NodeId.
        index: The index of the element, if the variable is an array.
        kind: The name of its data type. This is known only for a node that is written.
        problem: Why the node can be neither read nor written. It is empty for a usable node.
        structure: The variable's definition, if the number is a field of a structure.
        steps: The path to that field.
    """

    id: Any = None
    index: int | None = None
    kind: str = ""
    problem: str = ""
    structure: Structure | None = None
    steps: Steps = ()

    def pick(self, data: Any) -> float:
        """Return the node's number from the whole variable's DataValue. Raise ValueError if it holds none.

        The whole variable is always read, because not every server can return a single element.
        """
        value = unpack(self.structure, value_of(data)) if self.structure else value_of(data)
        for step in self.steps if self.index is None else (self.index,):
            value = _follow_step(value, step)
        if isinstance(value, list):
            raise ValueError("it is an array; name one number in it, by adding an index such as [0] to the node")
        if isinstance(value, dict | ua.ExtensionObject):
            raise ValueError("it is a structure; name one number in it, by adding a field such as .Level to the node")
        if not isinstance(value, int | float):
            raise ValueError(f"it holds {value!r:.40}; name a variable that holds one number")
        return float(value)

    def write_value(self, raw: float) -> ua.WriteValue:
        """Return the item of a write request that sets this node.

        Only the value is sent, because PLCs refuse a write that carries a timestamp or a status.
        """
        variant = ua.Variant(raw if self.index is None else [raw], ua.VariantType[self.kind])
        element = None if self.index is None else str(self.index)
        return ua.WriteValue(self.id, ua.AttributeIds.Value, element, ua.DataValue(variant, StatusCode=None))


async def find_nodes(session: Session, node_ids: Mapping[str, str], written: Collection[str]) -> dict[str, Node]:
    """Return a Node for each of these node ids, under the same key. Those in `written` are prepared for writing."""
    names = {key: parse_node(text) for key, text in node_ids.items()}
    uris: list[str] = []
    if any(isinstance(name.namespace, str) for name in names.values()):
        # A server may number its namespaces differently each time that it starts.
        (table,) = await session.read([(ua.NodeId(ua.ObjectIds.Server_NamespaceArray), ua.AttributeIds.Value)])
        uris = list(value_of(table) or ())
    nodes = {}
    for key, name in names.items():
        if isinstance(name.namespace, int):
            nodes[key] = await _locate(session, name, name.namespace)
        elif name.namespace in uris:
            nodes[key] = await _locate(session, name, uris.index(name.namespace))
        else:
            nodes[key] = Node(problem=f"the server has no such namespace; it has {', '.join(map(str, uris))}")
        if key in written and not nodes[key].problem:
            nodes[key] = await _prepare_for_writing(session, nodes[key])
    return nodes


async def _locate(session: Session, name: NodeName, namespace: int) -> Node:
    """Find the node that a name means. A node's own name may contain dots and brackets, so every reading is tried."""
    plain = Node(ua.NodeId(name.identifier, namespace), name.index)
    nodes = [plain, *(Node(ua.NodeId(holder, namespace), steps=steps) for holder, steps in name.holders)]
    if name.index is not None and isinstance(name.identifier, str):
        # A Siemens S7 gives each element of an array a node of its own, whose name includes the index.
        nodes.insert(0, Node(ua.NodeId(f"{name.identifier}[{name.index}]", namespace)))
    data_types = await session.read([(node.id, ua.AttributeIds.DataType) for node in nodes]) if nodes[1:] else []
    for node, data_type in zip(nodes, data_types, strict=False):
        if status_of(data_type).is_good():
            if not node.steps:
                return node
            try:
                structure = await _describe_type(session, value_of(data_type))
            except ValueError as error:
                return Node(problem=str(error))
            if isinstance(structure, Structure):
                return replace(node, structure=structure)
    return plain


def _follow_step(value: Any, step: str | int) -> Any:
    """Return one field of a structure, or one element of an array."""
    if isinstance(step, str):
        if not isinstance(value, dict):
            raise ValueError(f"what comes before .{step} is not a structure; for an array, add an index such as [0]")
        if step not in value:
            raise ValueError(f"the structure has no field {step}; it has {', '.join(map(repr, value))}")
    elif not isinstance(value, list | bytes):
        raise ValueError(f"it is not an array; remove [{step}]")
    elif step >= len(value):
        raise ValueError(f"the array has {len(value)} elements, which count from 0; lower the index")
    return value[step]


async def _prepare_for_writing(session: Session, node: Node) -> Node:
    """Return the node with its data type filled in, or a node whose `problem` says why it cannot be written."""
    if node.structure:
        return Node(problem="one field of a structure cannot be written alone; give it a variable of its own")
    attributes = (ua.AttributeIds.DataType, ua.AttributeIds.UserAccessLevel, ua.AttributeIds.Value)
    data_type, access, value = await session.read([(node.id, attribute) for attribute in attributes])
    if not status_of(data_type).is_good():
        return Node(problem=explain_status(status_of(data_type)))
    if isinstance(level := value_of(access), int) and not level & _WRITABLE:
        return Node(problem="no permission to write; make the variable writable, or log in as a link.user that may")
    if isinstance(value_of(value), list) or node.index is not None:
        try:
            node.pick(value)
        except ValueError as error:
            return Node(problem=str(error))
        # A server that ignores an index would replace the whole array with one number. A read with the index reveals
        # that.
        (element,) = await session.read([(node.id, ua.AttributeIds.Value)], node.index)
        if not isinstance(value_of(element), list) or len(value_of(element)) != 1:
            return Node(problem="the server cannot write one element of an array; give it a variable of its own")
    # A vendor's own type, such as WORD, is transmitted as a built-in type. The present value shows which one.
    kind = _BUILT_IN.get(value_of(data_type)) or (value.Value.VariantType.name if value.Value else "Null")
    if kind not in _TYPE_CODES:
        return Node(problem=f"it holds a {kind}; name a variable that holds a number")
    return replace(node, kind=kind)


def fit_to_type(value: float, channel: Channel, kind: str) -> tuple[float, float]:
    """Round a command to the nearest raw value of the data type `kind` that stays within the channel's range.

    Returns:
        The raw value, and the command that it stands for.

    Raises:
        ValueError: The command is outside the range, or the type cannot hold it.
    """
    low, high = channel.range
    if not low <= value <= high:
        raise ValueError(f"{value:g} is outside range [{low:g}, {high:g}]")
    code, exact = _TYPE_CODES[kind], channel.to_raw(value)
    least, most = LIMITS[code]
    if least - 0.5 <= exact <= most + 0.5:
        lowest, highest = channel.raw_bounds(channel.bounds(value), code)
        if lowest <= highest:
            raw = channel.nearest_raw(value, code)
            low, high = channel.bounds(value)
            return (bool(raw) if kind == "Boolean" else raw), min(max(channel.from_raw(raw), low), high)
    raise ValueError(
        f"{value:g} scales to {exact:g}, which its type {kind} cannot hold; correct range, scale or offset"
    )


def next_beat(count: int, kind: str) -> float:
    """Return the value of the heartbeat with this number. It differs from the previous one in every data type."""
    if kind == "Boolean":
        return bool(count % 2)
    return (float if kind in ("Float", "Double") else int)(count % _LAST_BEAT + 1)
