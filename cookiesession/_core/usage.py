"""How the app has used a session, and the one question that this answers: has the data changed?

Serializing a session to compare it costs as much as reading it. Most requests need not.
"""

import marshal
from typing import Any

from .._wire import values
from .._wire.structs import Redacted

MUTABLE = frozenset({dict, list, set, tuple})  # A tuple can hold a list.
_BRACE = ord("{")  # Data that starts with it is plain JSON all the way down.


class Usage(Redacted):
    accessed: bool = False
    written: bool = False  # The app called a method that writes. It may have changed nothing.
    needs_full_check: bool = False  # It stored an item that is not `values.is_simple`.
    saw_order: bool = False  # It could see the order of a dict, so a new order is a change.
    popped: frozenset[object] = frozenset()  # Keys popped while the cookie was refused.
    # By id(), each list or dict that the app has got hold of, and its fingerprint at that time.
    watched: dict[int, tuple[object, bytes | None]] | None = None

    def watch(self, value: object) -> None:
        """The app is getting hold of a value that it can change in place."""
        self.saw_order = True
        if self.watched is None:
            self.watched = {}
        if id(value) not in self.watched:
            self.watched[id(value)] = value, _fingerprint(value)

    def could_differ(self) -> bool:
        return self.written or (self.watched is not None and self._edited_in_place())

    def could_differ_unseen(self) -> bool:
        """Whether the data could have changed through a reference that the app holds."""
        return self.needs_full_check or (self.watched is not None and self._edited_in_place())

    def compare(
        self, data: dict[Any, Any], before: bytes | None, convert: values.Convert | None
    ) -> tuple[bytes, bool]:
        """The data as JSON, and whether that is a change from `before`. Raises `EncodeError`."""
        unseen = self.could_differ_unseen() if self.watched else self.needs_full_check
        if before is not None and not (self.written or unseen):
            return before, False
        # If the data came as plain JSON and only simple values were stored, it still is plain.
        known_plain = not unseen and (not before or before[0] == _BRACE)
        json = values.dumps(data, convert, known_plain)
        if self.needs_full_check and not self.saw_order and before and json != before:
            return json, not values.differ_only_in_order(json, before)
        return json, json != before

    def _edited_in_place(self) -> bool:
        for value, fingerprint in self.watched.values() if self.watched else ():
            if fingerprint is None or fingerprint != _fingerprint(value):
                return True
        return False


def _fingerprint(value: Any) -> bytes | None:
    """Bytes that are the same only for the same items, of the same types, in the same order.

    They are compared and never loaded. marshal is several times as fast as a walk in Python.
    """
    try:
        return marshal.dumps(value)
    except ValueError:  # It holds a type that marshal does not know, such as datetime.
        return None
