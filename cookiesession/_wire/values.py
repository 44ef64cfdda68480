"""Python values to JSON and back, with their types kept.

A value is "plain" if JSON holds it exactly: None, a bool, a finite float, an integer of up to 64
bits, valid Unicode text, or a list or a dict of plain values whose keys are text. Plain data is
written as ordinary JSON, so most sessions are read at C speed.

Any other value is "tagged": it becomes an array that starts with the name of its type, such as
`["date","2030-01-31"]`. A list or a dict that holds a tagged value is tagged too, so a JSON object
is always plain all the way down. Inside a tagged value even a plain list gets a tag, "json", and so
a user's list can never pass for a tagged value. docs/format.md has the grammar.

A "node" is a value in the form that the JSON encoder takes and the decoder gives.
"""

import math
from collections.abc import Callable
from datetime import date, datetime, timedelta
from decimal import Decimal
from operator import itemgetter
from typing import Any, NamedTuple
from uuid import UUID
from zoneinfo import ZoneInfo

from markupsafe import Markup
from msgspec import DecodeError
from msgspec.json import decode, encode

from ..errors import EncodeError, MalformedCookieError
from . import b64

Convert = Callable[[Any], Any]
_Packed = tuple[Any, bool]  # A node, and then `_PLAIN` or `_TAGGED`.
_PLAIN = True
_TAGGED = False

MAX_DEPTH = 64  # Containers inside one another, the session itself included.
JSON_ERRORS = (DecodeError, ValueError, RecursionError)
# Some readers of the format round a bare integer outside this range, so such a one is tagged.
_MIN_INT = -(2**63)
_MAX_INT = 2**64 - 1
_MICROSECOND = timedelta(microseconds=1)
_LONGEST_KEY_IN_A_LOG = 60


class _Scalar(NamedTuple):
    """How a value that is no container is tagged: it becomes `[tag, write(value)]`."""

    tag: str
    write: Callable[[Any], str]
    read: Callable[[str], Any]


def _write_str(value: str) -> str:
    return b64.encode(str.encode(value, "utf-8", "surrogatepass"))


def _read_str(text: str) -> str:
    return b64.decode(text).decode("utf-8", "surrogatepass")


def _write_int(value: int) -> str:
    return int.__format__(value, "x")


def _read_int(text: str) -> int:
    return int(text, 16)


def _write_timedelta(value: timedelta) -> str:
    return str(value // _MICROSECOND)


def _read_timedelta(text: str) -> timedelta:
    return int(text) * _MICROSECOND


def _write_datetime(value: datetime) -> str:
    """For example 2030-01-31T12:00:00+01:00[Europe/Paris]. Only a `ZoneInfo` has such a name."""
    stamp = datetime.isoformat(value)
    if isinstance(value.tzinfo, ZoneInfo) and value.tzinfo.key:
        return f"{stamp}[{value.tzinfo.key}]"
    return stamp


def _read_datetime(text: str) -> datetime:
    stamp, _, zone_name = text.partition("[")
    value = datetime.fromisoformat(stamp)
    if not zone_name:
        return value
    try:
        zone = ZoneInfo(zone_name.removesuffix("]"))
    except (KeyError, OSError, ValueError):
        return value  # This machine lacks the zone. The offset alone still gives the right moment.
    # When the clocks go back, an hour comes twice. The offset says which of the two is meant.
    for fold in (0, 1):
        zoned = value.replace(tzinfo=zone, fold=fold)
        if zoned.utcoffset() == value.utcoffset():
            return zoned
    return value


# A str, an int or a float is tagged only when it is not plain. The writers name the base type's
# methods, as in `date.isoformat`, because a subclass may override them.
_SCALARS: dict[type, _Scalar] = {
    str: _Scalar("str", _write_str, _read_str),
    int: _Scalar("int", _write_int, _read_int),
    float: _Scalar("float", float.__repr__, float),
    bytes: _Scalar("bytes", b64.encode, b64.decode),
    datetime: _Scalar("datetime", _write_datetime, _read_datetime),
    date: _Scalar("date", date.isoformat, date.fromisoformat),
    timedelta: _Scalar("timedelta", _write_timedelta, _read_timedelta),
    Decimal: _Scalar("decimal", Decimal.__str__, Decimal),
    UUID: _Scalar("uuid", UUID.__str__, UUID),
}
_READERS = {scalar.tag: scalar.read for scalar in _SCALARS.values()}
_COLLECTIONS: dict[str, type] = {"list": list, "tuple": tuple, "set": set}
_CONTAINERS = (dict, list, tuple, set)
_STORABLE_TYPES = {type(None), bool, Markup, *_SCALARS, *_CONTAINERS}
_INVALID = "The cookie's data is not a valid session."


class _UnstorableError(Exception):
    """Says what is wrong with a value. `dumps` adds the key."""


def is_simple(value: object) -> bool:
    """Whether a value is None, a bool, a str, or an integer of up to 64 bits.

    Such a value cannot change in place, and needs no check of its type when it is saved. The
    encoder either keeps it exactly, or raises because it holds a lone surrogate.
    """
    if type(value) is int:
        return _MIN_INT <= value <= _MAX_INT
    return type(value) is str or type(value) is bool or value is None


def dumps(data: dict[Any, Any], convert: Convert | None = None, known_plain: bool = False) -> bytes:
    """The JSON for a session's data. The same data in the same order gives the same bytes.

    With `known_plain` the caller vouches that each item came from plain JSON or `is_simple`, so
    their types are not checked again. Raises `EncodeError` if an item cannot be stored.
    """
    if known_plain or _is_plain(data, MAX_DEPTH):
        try:
            return encode(data)
        except UnicodeEncodeError:  # A lone surrogate.
            pass
    room = MAX_DEPTH - 1  # The session itself is the first container.
    packed = []
    for key, value in dict.items(data):  # Not data.items(), which a Session counts as a read.
        try:
            packed.append(_pack(key, room, _no_conversion))
            # Checking a large plain value is much faster than packing it. The list around it
            # stands for the session.
            if _is_plain([value], MAX_DEPTH) and _can_encode(value):
                packed.append((value, _PLAIN))
            else:
                packed.append(_pack(value, room, convert))
        except _UnstorableError as problem:
            raise EncodeError(f"The session key {describe_key(key)} holds {problem}.") from None
        except Exception as error:  # From a subclass's own method. Its message may quote the value.
            raise EncodeError(
                f"The session key {describe_key(key)} holds a value that raised "
                f"{type(error).__name__} as it was read."
            ) from None
    node, _ = _pack_dict(packed)
    return encode(node)


def loads(text: bytes) -> dict[Any, Any]:
    """The data for JSON that `dumps` wrote or `envelope.unpack` accepted."""
    node = decode(text)
    if type(node) is dict:
        return node
    return from_tagged(node)


def from_tagged(node: object) -> dict[Any, Any]:
    """The data for the node of a session that is not plain. Raises `MalformedCookieError`."""
    try:
        data = _unpack(node, MAX_DEPTH)
    except (ValueError, TypeError, LookupError, ArithmeticError):
        data = None  # This error may quote the data, so ours is raised outside the handler.
    if type(data) is not dict:
        raise MalformedCookieError(_INVALID)
    return data


def require_storable(data: dict[Any, Any]) -> None:
    """Refuse data that could not be saved again. A cookie that we did not write may hold such."""
    try:
        dumps(data)
    except EncodeError:
        raise MalformedCookieError(_INVALID) from None


def differ_only_in_order(one: bytes, other: bytes) -> bool:
    return len(one) == len(other) and _sorted_json(one) == _sorted_json(other)


def sizes(data: dict[Any, Any]) -> list[tuple[Any, int]]:
    """Each key with the bytes of JSON that it and its value take, largest first."""
    found = []
    for key, value in data.items():
        size = len(dumps({key: value})) - len("{}")
        found.append((key, size))
    return sorted(found, key=itemgetter(1), reverse=True)


def describe_key(key: object) -> str:
    """A key as a log may show it: short, on one line, and only if it is text."""
    if isinstance(key, str):
        return ascii(key[:_LONGEST_KEY_IN_A_LOG])
    return f"of type {type(key).__name__}"


def _sorted_json(text: bytes) -> bytes:
    return encode(decode(text), order="sorted")


def _is_plain(container: Any, room: int) -> bool:
    """Whether a dict or list holds only JSON's own types, at most `room` containers deep.

    Nothing reaches the encoder without passing this or `_pack`, because the encoder would silently
    turn a tuple, a UUID, NaN or an integer key into something else.
    """
    if room == 0:
        return False
    items = container
    if type(container) is not list:
        for key in dict.keys(container):
            if type(key) is not str:
                return False
        items = dict.values(container)
    for item in items:
        kind = type(item)
        # Text and integers are the usual items, so they are checked here without a call.
        if kind is str:
            continue
        if kind is int and _MIN_INT <= item <= _MAX_INT:
            continue
        if kind is dict or kind is list:
            if not _is_plain(item, room - 1):
                return False
        elif not _is_json_scalar(item):
            return False
    return True


def _is_json_scalar(value: Any) -> bool:
    if type(value) is float:
        return math.isfinite(value)
    return is_simple(value)


def _can_encode(value: object) -> bool:
    """Whether a value of JSON's own types is free of lone surrogates, which UTF-8 cannot hold."""
    try:
        encode(value)
    except UnicodeEncodeError:
        return False
    return True


def _pack(value: Any, room: int, convert: Convert | None) -> _Packed:
    """The node for a value, and whether it is plain. It may be `room` containers deep."""
    if type(value) not in _STORABLE_TYPES:
        value = _as_storable(value, convert)
    kind = type(value)
    if kind in _CONTAINERS:
        return _pack_container(value, room, convert)
    if kind is Markup:
        text_node, _ = _pack(str.__str__(value), room, convert=None)
        return ["markup", text_node], _TAGGED
    if _is_json_scalar(value) and _can_encode(value):
        return value, _PLAIN
    scalar = _SCALARS[kind]
    return [scalar.tag, scalar.write(value)], _TAGGED


def _pack_container(value: Any, room: int, convert: Convert | None) -> _Packed:
    if room == 0:
        raise _UnstorableError(f"a cycle, or containers nested more than {MAX_DEPTH} deep")
    kind = type(value)
    if kind is dict:
        packed = []
        for key, item in value.items():
            packed.append(_pack(key, room - 1, _no_conversion))
            packed.append(_pack(item, room - 1, convert))
        return _pack_dict(packed)

    if kind is set:
        convert = _no_conversion
    packed = [_pack(item, room - 1, convert) for item in value]
    if kind is list and all(is_plain for _, is_plain in packed):
        return [node for node, _ in packed], _PLAIN
    nodes = _nodes_after_a_tag(packed)
    if kind is set:
        nodes.sort(key=encode)  # A set's own order differs from process to process.
    return [kind.__name__, *nodes], _TAGGED


def _pack_dict(packed: list[_Packed]) -> _Packed:
    """`packed` holds the dict's keys and values in turn."""
    if all(is_plain for _, is_plain in packed):
        keys = [node for node, _ in packed[::2]]
        if all(type(key) is str for key in keys):
            values = [node for node, _ in packed[1::2]]
            return dict(zip(keys, values, strict=True)), _PLAIN
    return ["dict", *_nodes_after_a_tag(packed)], _TAGGED


def _nodes_after_a_tag(packed: list[_Packed]) -> list[Any]:
    """The items of a tagged container. There a bare list would be read as a tagged value."""
    nodes = []
    for node, is_plain in packed:
        if is_plain and type(node) is list:
            nodes.append(["json", node])
        else:
            nodes.append(node)
    return nodes


def _no_conversion(value: Any) -> Any:
    """Stands in for `convert` for a dict's key or a set's item, and converts nothing.

    Those must come back hashable, which the result of the app's own `convert` might not be.
    """
    return value


def _as_storable(value: Any, convert: Convert | None) -> Any:
    """The value itself, or its equal of a base type, or else what `convert` makes of it."""
    if type(value) in _STORABLE_TYPES:
        return value
    base = _storable_base(type(value), must_be_hashable=convert is _no_conversion)
    if base is not None:
        if base in _SCALARS:
            scalar = _SCALARS[base]
            as_base = scalar.read(scalar.write(value))
        else:
            as_base = base(value)
        if as_base == value:
            return as_base

    problem = f"a value of type {type(value).__name__}, which cannot be stored"
    if convert is not None:
        try:
            converted = convert(value)
        except Exception as error:  # Its message may quote the value.
            problem += f" (convert raised {type(error).__name__})"
        else:
            if converted is not value:
                return _as_storable(converted, convert=None)
    raise _UnstorableError(problem)


def _storable_base(kind: type, *, must_be_hashable: bool) -> type | None:
    """The nearest base class whose values can be stored, if there is one that will do."""
    for base in kind.__mro__:
        if base in _STORABLE_TYPES:
            if must_be_hashable and base.__hash__ is None:
                return None
            return base
    return None


def _unpack(node: Any, room: int) -> Any:
    """The value for a node that may be tagged. Raises a built-in error if the node is not valid."""
    if type(node) is not list:
        return node
    tag, *items = node
    if tag == "dict" or tag in _COLLECTIONS:
        if room == 0:
            raise ValueError
        items = [_unpack(item, room - 1) for item in items]
        if tag == "dict":
            keys = items[::2]
            values = items[1::2]
            return dict(zip(keys, values, strict=True))
        return _COLLECTIONS[tag](items)

    (item,) = items  # Every other tag has exactly one item.
    if tag == "json" and type(item) is list:
        return item
    is_markup_of_tagged_text = tag == "markup" and type(item) is list and item[0] == "str"
    if is_markup_of_tagged_text:
        item = _unpack(item, room)
    if type(item) is not str:
        raise TypeError
    if tag == "markup":
        return Markup(item)  # noqa: S704 (it was Markup when the app stored it)
    return _READERS[tag](item)
