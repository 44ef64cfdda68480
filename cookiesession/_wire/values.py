"""Python values to JSON and back, with their types kept.

A JSON object is plain JSON all the way down, so most sessions are read at C speed. Anything else
that is not a JSON scalar is an array that starts with a tag. User data cannot pass for a tag,
because a user's list is tagged too wherever a tag may stand. docs/format.md has the grammar.
"""

import math
from collections.abc import Callable
from datetime import date, datetime, timedelta
from decimal import Decimal
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

from markupsafe import Markup
from msgspec import DecodeError
from msgspec.json import decode, encode

from ..errors import EncodeError, MalformedCookieError
from . import b64

Convert = Callable[[Any], Any]

MAX_DEPTH = 64  # Containers inside one another, the session itself included.
JSON_ERRORS = (DecodeError, ValueError, RecursionError)
# Other readers of the format, our first release included, round a larger bare integer.
_MIN_INT, _MAX_INT = -(2**63), 2**64 - 1


def _write_datetime(value: datetime) -> str:
    zone = value.tzinfo.key if isinstance(value.tzinfo, ZoneInfo) else None
    return datetime.isoformat(value) + (f"[{zone}]" if zone else "")


def _read_datetime(text: str) -> datetime:
    stamp, _, name = text.partition("[")
    value = datetime.fromisoformat(stamp)
    if name:
        try:
            zone = ZoneInfo(name.removesuffix("]"))
        except (KeyError, OSError, ValueError):  # No such zone here. The offset keeps the instant.
            return value
        for fold in (0, 1):
            zoned = value.replace(tzinfo=zone, fold=fold)
            if zoned.utcoffset() == value.utcoffset():
                return zoned
    return value


_MICROSECOND = timedelta(microseconds=1)
# type: (tag, write, read). A str, int or float is tagged only when JSON cannot hold it.
_SCALARS: dict[type, tuple[str, Callable[[Any], str], Callable[[str], Any]]] = {
    str: (
        "str",
        lambda value: b64.encode(str.encode(value, "utf-8", "surrogatepass")),
        lambda text: b64.decode(text).decode("utf-8", "surrogatepass"),
    ),
    int: ("int", lambda value: int.__format__(value, "x"), lambda text: int(text, 16)),
    float: ("float", float.__repr__, float),
    bytes: ("bytes", b64.encode, b64.decode),
    datetime: ("datetime", _write_datetime, _read_datetime),
    date: ("date", date.isoformat, date.fromisoformat),
    timedelta: (
        "timedelta",
        lambda value: str(value // _MICROSECOND),
        lambda text: int(text) * _MICROSECOND,
    ),
    Decimal: ("decimal", Decimal.__str__, Decimal),
    UUID: ("uuid", UUID.__str__, UUID),
}
_READERS = {tag: read for tag, _, read in _SCALARS.values()}
_COLLECTIONS: dict[str, type] = {"list": list, "tuple": tuple, "set": set}
_CONTAINERS = (dict, list, tuple, set)
_INVALID = "The cookie's data is not a valid session."
_EXACT = {type(None), bool, Markup, *_SCALARS, *_CONTAINERS}


class _UnstorableError(Exception):
    """Says what is wrong with a value. `dumps` adds the key."""


def is_simple(value: object) -> bool:
    """Whether a value cannot change in place, and JSON keeps it exactly or refuses it."""
    if type(value) is int:
        return _MIN_INT <= value <= _MAX_INT
    return type(value) is str or type(value) is bool or value is None


def dumps(data: dict[Any, Any], convert: Convert | None = None, known_plain: bool = False) -> bytes:
    """The JSON for a session's data. The same data in the same order gives the same bytes.

    With `known_plain` the caller vouches that each item came from plain JSON or `is_simple`.
    """
    if known_plain or _is_plain(data, MAX_DEPTH):
        try:
            return encode(data)
        except UnicodeEncodeError:  # A lone surrogate.
            pass
    nodes = []
    for key, value in dict.items(data):  # Not data.items(), which a Session counts as a read.
        try:
            nodes.append(_pack(key, MAX_DEPTH - 1, _as_key))
            # One tagged value should not put a large plain neighbour on the slow path.
            quick = _is_plain([value], MAX_DEPTH) and _try_json(value)
            nodes.append((value, True) if quick else _pack(value, MAX_DEPTH - 1, convert))
        except _UnstorableError as problem:
            raise EncodeError(f"The session key {describe_key(key)} holds {problem}.") from None
        except Exception as error:  # From a subclass's own method. Its message may quote the value.
            raise EncodeError(
                f"The session key {describe_key(key)} holds a value that raised "
                f"{type(error).__name__} as it was read."
            ) from None
    return encode(_pack_dict(nodes)[0])


def loads(text: bytes) -> dict[Any, Any]:
    """The data for JSON that `dumps` wrote or `envelope.unpack` accepted."""
    node = decode(text)
    return node if type(node) is dict else from_tagged(node)


def from_tagged(node: object) -> dict[Any, Any]:
    try:
        data = _unpack(node, MAX_DEPTH)
    except (ValueError, TypeError, LookupError, ArithmeticError):
        data = None  # Raised below, where the cause and the values it quotes are out of reach.
    if type(data) is not dict:
        raise MalformedCookieError(_INVALID)
    return data


def require_storable(data: dict[Any, Any]) -> None:
    """For data that a stranger may have written: what opens must be fit to save again."""
    try:
        dumps(data)
    except EncodeError:
        raise MalformedCookieError(_INVALID) from None


def differ_only_in_order(one: bytes, other: bytes) -> bool:
    return len(one) == len(other) and _sorted_json(one) == _sorted_json(other)


def sizes(data: dict[Any, Any]) -> list[tuple[Any, int]]:
    """Each key with the bytes of JSON that it and its value take, largest first."""
    found = [(key, len(dumps({key: value})) - 2) for key, value in data.items()]
    return sorted(found, key=lambda item: -item[1])


def describe_key(key: object) -> str:
    """A key as a log may show it: short, on one line, and only if it is text."""
    return ascii(key[:60]) if isinstance(key, str) else f"of type {type(key).__name__}"


def _sorted_json(text: bytes) -> bytes:
    return encode(decode(text), order="sorted")


def _is_plain(container: Any, room: int) -> bool:
    """Whether a dict or list holds only JSON's own types, at most `room` containers deep.

    Nothing reaches the encoder without this or `_pack`. Left alone, it turns a tuple, UUID, NaN
    or integer key into something else.
    """
    if room == 0:
        return False
    if type(container) is not list:
        for key in dict.keys(container):
            if type(key) is not str:
                return False
        container = dict.values(container)
    for item in container:
        kind = type(item)
        if kind is str or (kind is int and _MIN_INT <= item <= _MAX_INT):
            continue
        if not (_is_plain(item, room - 1) if kind is dict or kind is list else _is_bare(item)):
            return False
    return True


def _is_bare(value: Any) -> bool:
    return math.isfinite(value) if type(value) is float else is_simple(value)


def _try_json(plain: object) -> bytes | None:
    try:
        return encode(plain)
    except UnicodeEncodeError:  # A lone surrogate.
        return None


def _pack(value: Any, room: int, convert: Convert | None) -> tuple[Any, bool]:
    """The JSON node for a value, and whether that node is plain JSON."""
    if type(value) not in _EXACT:
        value = _as_storable(value, convert)
    kind = type(value)
    if kind in _CONTAINERS:
        return _pack_container(value, room, convert)
    if kind is Markup:
        return ["markup", _pack(str.__str__(value), room, None)[0]], False
    if _is_bare(value) and _try_json(value):
        return value, True
    tag, write, _ = _SCALARS[kind]
    return [tag, write(value)], False


def _pack_container(value: Any, room: int, convert: Convert | None) -> tuple[Any, bool]:
    if room == 0:
        raise _UnstorableError(f"a cycle, or containers nested more than {MAX_DEPTH} deep")
    kind = type(value)
    nodes: list[tuple[Any, bool]] = []
    if kind is dict:
        for key, item in value.items():
            nodes += _pack(key, room - 1, _as_key), _pack(item, room - 1, convert)
        return _pack_dict(nodes)
    nodes = [_pack(item, room - 1, _as_key if kind is set else convert) for item in value]
    if kind is list and all(plain for _, plain in nodes):
        return [node for node, _ in nodes], True
    items = _tagged(nodes)
    if kind is set:
        items.sort(key=encode)  # A set's own order differs from process to process.
    return [kind.__name__, *items], False


def _pack_dict(nodes: list[tuple[Any, bool]]) -> tuple[Any, bool]:
    """`nodes` holds keys and values in turn."""
    if all(plain for _, plain in nodes) and all(type(key) is str for key, _ in nodes[::2]):
        pairs = zip(nodes[::2], nodes[1::2], strict=True)
        return {key: value for (key, _), (value, _) in pairs}, True
    return ["dict", *_tagged(nodes)], False


def _tagged(nodes: list[tuple[Any, bool]]) -> list[Any]:
    return [["json", node] if plain and type(node) is list else node for node, plain in nodes]


def _as_key(value: Any) -> Any:
    """In place of `convert` for a key or a set's item, which must come back hashable."""
    return value


def _as_storable(value: Any, convert: Convert | None) -> Any:
    """The equal value of a subclass's base type, or else what `convert` makes of the value."""
    base = next((kind for kind in type(value).__mro__ if kind in _EXACT), None)
    if base is not None and (convert is not _as_key or base.__hash__ is not None):
        if base in _SCALARS:
            _, write, read = _SCALARS[base]
            plain = read(write(value))
        else:
            plain = base(value)
        if plain == value:
            return plain
    problem = f"a value of type {type(value).__name__}, which cannot be stored"
    if convert is not None:
        try:
            converted = convert(value)
        except Exception as error:  # Its message may quote the value.
            problem += f" (convert raised {type(error).__name__})"
        else:
            if converted is not value:
                return converted if type(converted) in _EXACT else _as_storable(converted, None)
    raise _UnstorableError(problem)


def _unpack(node: Any, room: int) -> Any:
    """The value for a node that stands where a tag may. Raises a built-in error on a bad one."""
    if type(node) is not list:
        return node
    tag, *items = node
    if tag == "dict" or tag in _COLLECTIONS:
        if room == 0:
            raise ValueError
        items = [_unpack(item, room - 1) for item in items]
        if tag == "dict":
            return dict(zip(items[::2], items[1::2], strict=True))
        return _COLLECTIONS[tag](items)
    (item,) = items
    if tag == "json" and type(item) is list:
        return item
    if tag == "markup" and type(item) is list and item[0] == "str":
        item = _unpack(item, room)
    if type(item) is not str:
        raise TypeError
    return Markup(item) if tag == "markup" else _READERS[tag](item)  # noqa: S704
