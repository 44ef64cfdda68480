"""Bases for the small objects made on each request. Their repr shows nothing that they hold.

They are msgspec Structs, because those are built in C, several times as fast as a dataclass.
"""

from msgspec import Struct


def _name_only(self: object) -> str:
    return f"<{type(self).__name__}>"


class Redacted(Struct, eq=False):
    __repr__ = _name_only


class FrozenRedacted(Struct, eq=False, frozen=True):
    __repr__ = _name_only
