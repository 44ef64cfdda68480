"""`request.session`: Django's session interface, translated for the core.

The stock SessionMiddleware writes the cookie. It asks `is_empty()` whether to remove it and
`modified` whether to set it, takes Max-Age from `get_expiry_age()`, and then calls `save()` and
takes the value from `session_key`.
"""

from __future__ import annotations

import asyncio
from datetime import datetime, timedelta
from typing import Any

from asgiref.sync import sync_to_async
from django.conf import settings
from django.contrib.sessions.backends.base import SessionBase
from django.core.signing import JSONSerializer

from ..errors import DecodeError, EncodeError, discreet
from ..expiry import now, to_datetime
from ..legacy import django_expiry
from ..notices import log
from ..session import Session
from .settings import manager


class SessionStore(SessionBase):
    serializer = JSONSerializer  # Only for the inherited encode() and decode().
    _core: Session | None = None

    @discreet
    def __init__(self, session_key: str | None = None) -> None:
        self._manager = manager()
        self._session_key = session_key
        # `validate` runs before the view. In an event loop, where it may not use the database,
        # it has to wait for the first use.
        if session_key is None or self._manager.validate is None or not _in_event_loop():
            self._open()

    def _open(self) -> Session:
        if self._core is None:
            value = self.session_key
            sent = {} if value is None else {self._manager.config.name: [value]}
            self._core = self._manager.load(sent)
            if self._core._loaded is None:
                self._session_key = None
        return self._core

    def _get_session(self, no_load: bool = False) -> Session:
        session = self._open()
        session.accessed = True
        return session

    async def _aget_session(self, no_load: bool = False) -> Session:
        if self._core is None:
            await sync_to_async(self._open)()
        return self._get_session()

    _session = _session_cache = property(_get_session)

    def _validate_session_key(self, key: str | None) -> bool:
        return key is not None  # "" is the value of a removal cookie.

    @property
    def id(self) -> str:
        """A short name for the session. Unlike `session_key`, it holds from save to save."""
        return self._get_session().id

    @property
    def load_error(self) -> DecodeError | None:
        """Why the request's cookie was refused, if it was."""
        return self._get_session().load_error

    @property
    def accessed(self) -> bool:
        return self._core is not None and self._core.accessed

    @accessed.setter
    def accessed(self, value: bool) -> None:
        self._open().accessed = value

    @property
    def modified(self) -> bool:
        session = self._core
        if session is None:
            return False
        if session.modified:
            return True
        loaded = session._loaded
        if loaded is None or not dict.__len__(session):
            return False
        return session._stale or self._manager.lifetimes.slides(session, loaded)

    @modified.setter
    def modified(self, value: bool) -> None:
        self._open().modified = value

    def is_empty(self) -> bool:
        return not dict.__len__(self._open()) and self.session_key is None

    def _emptied(self) -> bool:
        """Django removes the cookie of an `is_empty()` session even on a 5xx, where only a flush
        should. So a session that lost its last key is saved instead, as a removal cookie."""
        loaded = self._open()._loaded
        return loaded is not None and loaded.json != b"{}" and not dict.__len__(self._open())

    # The base class forces a save on each of these. The core sees for itself what has changed.

    def __setitem__(self, key: str, value: Any) -> None:
        self._get_session()[key] = value

    def __delitem__(self, key: str) -> None:
        del self._get_session()[key]

    def pop(self, key: str, *args: Any, **kwargs: Any) -> Any:
        return self._get_session().pop(key, *args, *kwargs.values())

    def update(self, dict_: Any) -> None:  # type: ignore[override]
        self._get_session().update(dict_)

    def clear(self) -> None:
        self._get_session().clear()

    # Expiry.

    def set_expiry(self, value: datetime | timedelta | int | None) -> None:
        moment = to_datetime(now()) + value if isinstance(value, timedelta) else value
        self._get_session().set_expiry(django_expiry(moment, self.get_session_cookie_age()))

    def get_expire_at_browser_close(self) -> bool:
        session = self._get_session()
        policy = self._manager.lifetimes.policy(session._own, session._loaded, session)
        return policy._kind == "end" and not self._emptied()

    def _deadline(self, time: int) -> int:
        session = self._get_session()
        if self._emptied():
            return time
        # As in Django, it counts from a save made now. But a cookie that is only moving to the
        # current key keeps its expiry.
        return self._manager.lifetimes.expires(
            session, not session._stale or session.modified, time
        )

    def get_expiry_age(self, **kwargs: Any) -> int:
        if kwargs:
            return super().get_expiry_age(**self._with_expiry(kwargs))
        time = now()
        return max(self._deadline(time) - time, 0)

    def get_expiry_date(self, **kwargs: Any) -> datetime:
        if kwargs:
            return super().get_expiry_date(**self._with_expiry(kwargs))
        return _django_datetime(self._deadline(now()))

    def _with_expiry(self, kwargs: dict[str, Any]) -> dict[str, Any]:
        """The base class would look for the session's own expiry in its data."""
        own = self._get_session()._own
        if own is None or own._kind == "end":
            return kwargs
        expiry = _django_datetime(own._seconds) if own._kind == "at" else own._seconds
        return {"expiry": expiry, **kwargs}

    # The store, which is the cookie.

    @discreet
    def save(self, must_create: bool = False) -> None:
        session = self._get_session()
        try:
            if dict.__len__(session) or self._emptied():
                cookie = self._manager.decide(session, 200)
            else:  # Django's test client and some apps save an empty session to get a key.
                session.modified = True
                cookie = self._manager.issue(session, b"{}")
        except EncodeError as error:
            log.error("The session was not saved. %s", str(error))
            raise
        if cookie is not None:
            self._session_key = cookie[0]
        elif session._loaded is None:  # It is past its expiry already.
            self._session_key = ""

    def create(self) -> None:
        self.cycle_key()

    def cycle_key(self) -> None:
        self._get_session().cycle_id()
        self.save()

    def flush(self) -> None:
        self._get_session().flush()
        self._session_key = None

    def delete(self, session_key: str | None = None) -> None:
        # Another session's cookie is out of reach. COOKIESESSION_VALIDATE can revoke it.
        if session_key in (None, self.session_key):
            self.flush()

    def exists(self, session_key: str | None = None) -> bool:
        return False

    def load(self) -> dict[str, Any]:
        return self._get_session().copy()

    @classmethod
    def clear_expired(cls) -> None:
        """Nothing is stored, so there is nothing to clear."""


def _async_twin(name: str) -> Any:
    async def twin(self: SessionStore, *args: Any, **kwargs: Any) -> Any:
        await self._aget_session()  # After this nothing blocks.
        return getattr(self, name)(*args, **kwargs)

    return twin


SessionStore.aset = _async_twin("__setitem__")  # type: ignore[method-assign]
for _name in (
    "pop",
    "update",
    "set_expiry",
    "get_expire_at_browser_close",
    "get_expiry_age",
    "get_expiry_date",
    "save",
    "create",
    "cycle_key",
    "flush",
    "delete",
    "load",
):
    setattr(SessionStore, f"a{_name}", _async_twin(_name))


def _django_datetime(second: int) -> datetime:
    return to_datetime(second) if settings.USE_TZ else datetime.fromtimestamp(second)


def _in_event_loop() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True
