"""How the app has used a session, and the one question that this answers: has the data changed?

Serializing a session to compare it costs as much as reading it, and most requests can do without.
The data can change in only two ways. The app may call a method that writes, which the `Session`
notes here. Or it may edit a list or a dict in place, which no method sees. So when the app gets
hold of such a value we take a fingerprint of it, and compare that later.
"""

import marshal
from typing import Any

from .._wire import values
from .._wire.structs import Redacted

MUTABLE = frozenset({dict, list, set, tuple})  # A tuple can hold a list.
_BRACE = ord("{")  # Stored data that starts with it is plain JSON all the way down.

# By id(), each mutable value that the app has got hold of, and its fingerprint at that time.
_Watched = dict[int, tuple[object, bytes | None]]


class Usage(Redacted):
    accessed: bool = False  # The app has read or written the session.
    written: bool = False  # The app called a method that writes. It may have changed nothing.
    # The app stored an item that is not `values.is_simple`, such as a list that it can still edit.
    needs_full_check: bool = False
    # The app has removed items, or got hold of a container or of all the values. It may have
    # reordered a dict on purpose, so a new order of keys counts as a change.
    saw_order: bool = False
    popped: frozenset[object] = frozenset()  # Keys popped while the cookie was refused.
    watched: _Watched | None = None

    def watch(self, value: object) -> None:
        """The app is getting hold of a value that it can change in place."""
        self.saw_order = True
        if self.watched is None:
            self.watched = {}
        if id(value) not in self.watched:
            self.watched[id(value)] = (value, _fingerprint(value))

    def could_differ(self) -> bool:
        """Whether the data could have changed, by a method that writes or by an edit in place."""
        if self.written:
            return True
        return self.watched is not None and _was_any_edited(self.watched)

    def could_differ_unseen(self) -> bool:
        """Whether the data could have changed through a reference that the app holds."""
        if self.needs_full_check:
            return True
        return self.watched is not None and _was_any_edited(self.watched)

    def compare(
        self, data: dict[Any, Any], before: bytes | None, convert: values.Convert | None
    ) -> tuple[bytes, bool]:
        """The data as JSON, and whether that is a change from `before`. Raises `EncodeError`."""
        could_differ_unseen = self.could_differ_unseen()
        could_differ = self.written or could_differ_unseen
        if before is not None and not could_differ:
            return before, False

        # If the data came as plain JSON and only simple values were stored, it still is plain.
        came_plain = not before or before[0] == _BRACE
        known_plain = came_plain and not could_differ_unseen
        json = values.dumps(data, convert, known_plain)
        changed = json != before

        # The app may have stored an equal dict whose keys are in another order.
        ignores_order = self.needs_full_check and not self.saw_order
        if changed and ignores_order and before:
            changed = not values.differ_only_in_order(json, before)
        return json, changed


def _was_any_edited(watched: _Watched) -> bool:
    """A value that has no fingerprint counts as edited, because we cannot tell."""
    for value, fingerprint in watched.values():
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
