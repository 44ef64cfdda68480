"""Makes Litestar's `set_session()` and `clear_session()` act on our session.

Both methods replace `scope["session"]`. We cannot simply save the replacement, because it might
come from another session middleware instead. So we wrap the two methods, and the `session` property
too. For a session that is not ours, each wrapper does what Litestar does.
"""

import sys
from collections.abc import Mapping
from functools import cache
from typing import Any

from ..session import Session


def connect() -> None:
    """Wrap Litestar's methods, once. This does nothing in a process that does not use Litestar."""
    litestar = sys.modules.get("litestar")
    if litestar is not None:
        _wrap(litestar)


@cache
def _wrap(litestar: Any) -> None:
    connection_class = litestar.connection.ASGIConnection
    stock_set_session = connection_class.set_session
    stock_clear_session = connection_class.clear_session
    stock_session_property = connection_class.session

    def set_session(self: Any, value: Any) -> None:
        session = self.scope.get("session")
        if not isinstance(session, Session):
            stock_set_session(self, value)
        elif value is None or value is litestar.types.Empty:
            session.flush()
        else:
            _replace_data(session, _as_dict(litestar, self.scope, value))

    def clear_session(self: Any) -> None:
        session = self.scope.get("session")
        if isinstance(session, Session):
            session.flush()
        else:
            stock_clear_session(self)

    def read_session(self: Any) -> Any:
        session = stock_session_property.fget(self)
        if isinstance(session, Session):
            # Litestar's encoder reads a dict without calling its methods, so we count a read here.
            session.mark_accessed()
        return session

    connection_class.set_session = set_session
    connection_class.clear_session = clear_session
    connection_class.session = property(read_session)


def _as_dict(litestar: Any, scope: object, value: object) -> Any:
    """A copy of a mapping. A model, such as a dataclass, becomes what Litestar would store."""
    if isinstance(value, Mapping):
        return dict(value)
    serializer = litestar.utils.scope.get_serializer_from_scope(scope)
    json = litestar.serialization.encode_json(value, serializer)
    return litestar.serialization.decode_json(json)


def _replace_data(session: Session, data: dict[str, Any]) -> None:
    """Replace the data without `clear()`, which with a revocation list would be a logout."""
    for key in session.keys() - data.keys():
        del session[key]
    session.update(data)
