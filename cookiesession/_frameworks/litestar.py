"""Makes Litestar's `set_session()` and `clear_session()` act on our session.

Both assign to `scope["session"]`, as any other session middleware does, and afterwards nothing
tells the two apart. So the methods themselves are wrapped. Any other session is left to them.
"""

import sys
from collections.abc import Mapping
from functools import cache
from typing import Any

from ..session import Session


def connect() -> None:
    """Does nothing in a process that does not serve Litestar."""
    if litestar := sys.modules.get("litestar"):
        _wrap(litestar)


@cache
def _wrap(litestar: Any) -> None:
    connection = litestar.connection.ASGIConnection
    stock_set, stock_clear = connection.set_session, connection.clear_session

    def set_session(self: Any, value: Any) -> None:
        session = self.scope.get("session")
        if not isinstance(session, Session):
            stock_set(self, value)
        elif value is None or value is litestar.types.Empty:
            session.flush()
        else:
            data = dict(value) if isinstance(value, Mapping) else as_json(self, value)
            for key in session.keys() - data.keys():
                del session[key]
            session.update(data)

    def clear_session(self: Any) -> None:
        session = self.scope.get("session")
        if isinstance(session, Session):
            session.flush()
        else:
            stock_clear(self)

    def as_json(self: Any, model: object) -> Any:
        serializer = litestar.utils.scope.get_serializer_from_scope(self.scope)
        json = litestar.serialization
        return json.decode_json(json.encode_json(model, serializer))

    def read_session(self: Any) -> Any:
        if isinstance(session := stock_session.fget(self), Session):
            session.mark_accessed()  # Litestar's encoder reads a dict's storage, unseen.
        return session

    connection.set_session, connection.clear_session = set_session, clear_session
    stock_session, connection.session = connection.session, property(read_session)
