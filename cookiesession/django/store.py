"""`request.session`: Django's session interface, translated for the core.

Under the stock SessionMiddleware, that writes the cookie. It asks `is_empty()` whether to remove it
and `modified` whether to set it, takes Max-Age from `get_expiry_age()`, and then calls `save()` and
takes the value from `session_key`.
"""

import os
from datetime import datetime, timedelta
from typing import Any

from asgiref.sync import sync_to_async
from django.conf import settings
from django.contrib.sessions.backends.base import SessionBase
from django.core.exceptions import SynchronousOnlyOperation
from django.core.signing import JSONSerializer

from .._core import incoming, outgoing, revoking
from .._core.decision import Issue, Keep, is_idle, preview
from .._core.exchange import Exchange, size_of
from .._core.notices import NEAR_A_CHANGE_OF_ID
from .._core.sealer import is_codec_failure
from .._core.threads import in_event_loop
from .._log import logger
from .._wire.request import Request
from .._wire.times import now, to_datetime
from ..config import BROWSER_LIMIT
from ..errors import DecodeError, EncodeError, scrubs_traceback
from ..expiry import Expiry
from ..session import Session, exchange_of, session_of
from ._arriving import ARRIVING, SERVED, config_of, with_key
from ._session import EXPIRY_KEY, DjangoSession, django_datetime
from ._settings import site

_STOCK_MIDDLEWARE = "django.contrib.sessions.middleware.SessionMiddleware"
_ROOM_FOR_A_NAME = 32
_KEY_TOO_LONG = (
    "A store other than request.session was saved with a key of %d bytes. If that key goes into a "
    "cookie, the browser drops it when name and value pass 4096 bytes. Put less in that store."
)


class SessionStore(SessionBase):
    serializer = JSONSerializer  # Only for the inherited encode() and decode().
    _core: Session | None = None
    _key: str | None = None
    _request: Request | None = None  # Set when our middleware writes the cookie.
    opened_from: Request | None = None  # Set if it was opened while a request was ARRIVING.
    _asking_age = False
    was_saved = False

    def __init__(self, session_key: str | None = None) -> None:
        self._key = self._given = session_key
        self._served = SERVED.get()
        # `validate` runs before the view. Without one, a subclass's own age can wait until the
        # subclass has set itself up.
        at_once = session_key is not None and (site().manager.has_checks or not self._has_own_age())
        del session_key  # A report on an error in `validate` would show it.
        if at_once and not self._must_wait():
            self.open_for(None)

    def open_for(self, request: Request | None) -> Session:
        """The core's session. Our middleware calls this first, with its request."""
        if self._core is None:
            self._request = request or self._request
            return self.begin(self._open_exchange(), self._request)
        return self._core

    def begin(self, exchange: Exchange, request: Request | None) -> Session:
        loaded = exchange.incoming.loaded
        self._core, self._request = session_of(exchange, DjangoSession), request
        # The stock middleware removes the cookie of a store without a key.
        if loaded or not is_codec_failure(exchange.incoming.error):
            self._key = loaded.value if loaded else None
        return self._core

    def serve(self, session: Session, request: Request) -> None:
        """From now on this store stands for `session`, which our middleware saves."""
        self._core, self._request = session, request

    def _open_exchange(self) -> Exchange:
        found = site()
        if self._has_own_age() and not self._asking_age:
            self._asking_age = True  # To answer, it may look at the session.
            found = site(self.get_session_cookie_age())
            self._asking_age = False
        if self._request is not None:
            return found.manager.open(self._request)
        if (request := ARRIVING.get()) is None:
            config = config_of(self._served) or found.config
            return found.manager.open_value(config, self._key, earlier_names=True)
        self.opened_from = with_key(request, self._key)
        return found.manager.open(self.opened_from)

    def _has_own_age(self) -> bool:
        return type(self).get_session_cookie_age is not SessionBase.get_session_cookie_age

    def _must_wait(self) -> bool:
        """In an event loop, `validate` may not use the database. It waits for the first use."""
        return self._core is None and site().manager.has_checks and in_event_loop()

    def _get_session(self, no_load: bool = False) -> Session:
        session = self.open_for(None) if self._core is None else self._core
        session.mark_accessed()
        return session

    async def _aget_session(self, no_load: bool = False) -> Session:
        if self._must_wait():
            await sync_to_async(self.open_for)(None)
        return self._get_session()

    _session = _session_cache = property(_get_session)

    @property
    def _exchange(self) -> Exchange:
        return exchange_of(self.open_for(None))

    def _get_session_key(self) -> str | None:
        if not self._must_wait():
            self.open_for(None)
        return self._key

    def _set_session_key(self, value: str | None) -> None:
        self._key = value

    session_key = property(_get_session_key)
    _session_key = property(_get_session_key, _set_session_key)

    @property
    def id(self) -> str:
        """A short name for the session. Unlike `session_key`, it holds from save to save."""
        return self._get_session().id

    @property
    def load_error(self) -> DecodeError | None:
        """Why the request's cookie was refused, if it was."""
        return self._get_session().load_error

    def skip_save(self) -> None:
        """This response neither saves nor refreshes the session. A `flush()` still holds."""
        self.open_for(None).skip_save()

    def is_live(self) -> bool:
        """Whether the cookie that this store was opened with would still be accepted now."""
        return self.open_for(None).is_live()

    async def ais_live(self) -> bool:
        """`is_live()`, for async code."""
        if self._must_wait():
            await sync_to_async(self.open_for)(None)
        return await self.open_for(None).ais_live()

    @property
    def accessed(self) -> bool:
        return self._core is not None and self._core.accessed

    @accessed.setter
    def accessed(self, value: bool) -> None:
        self.open_for(None).accessed = value

    @property
    def modified(self) -> bool:
        if self._must_wait():
            return False
        session, exchange = self.open_for(None), self._exchange
        if self._request is not None:
            return session.modified
        if is_idle(exchange, session):
            return False
        decision = preview(exchange, session)
        # Channels asks this, and then drops the change in silence.
        if isinstance(decision, Keep) and decision.not_saved in NEAR_A_CHANGE_OF_ID:
            decision.not_saved.report()
        return isinstance(decision, Issue) or (not isinstance(decision, Keep) and session.modified)

    @modified.setter
    def modified(self, value: bool) -> None:
        self.open_for(None).modified = value

    def is_empty(self) -> bool:
        return self.session_key is None and (self._core is None or not size_of(self._core))

    def _emptied(self) -> bool:
        """Django removes the cookie of an `is_empty()` session even on a 5xx, where only a flush
        should. So a session that lost its last key is saved instead, as a removal cookie."""
        session, loaded = self.open_for(None), self._exchange.origin()
        return bool(loaded and loaded.data and not size_of(session))

    def __getitem__(self, key: str) -> Any:
        return (self.open_for(None) if self._core is None else self._core)[key]

    def get(self, key: str, default: Any = None) -> Any:
        session = self.open_for(None) if self._core is None else self._core
        return session[key] if key == EXPIRY_KEY and key in session else session.get(key, default)

    # The base class forces a save on each of these. The core sees for itself what has changed.

    def __setitem__(self, key: str, value: Any) -> None:
        (self.open_for(None) if self._core is None else self._core)[key] = value

    def __delitem__(self, key: str) -> None:
        del self._get_session()[key]

    def pop(self, key: str, *args: Any, **kwargs: Any) -> Any:
        return self._get_session().pop(key, *args, *kwargs.values())

    def update(self, dict_: Any = (), **kwargs: Any) -> None:  # type: ignore[override]
        self._get_session().update(dict_, **kwargs)

    def clear(self) -> None:
        self._get_session().clear()
        self._exchange.draft.set_expiry(None)  # Django keeps it in the data.

    # Expiry.

    def set_expiry(self, value: Expiry | datetime | timedelta | int | None) -> None:
        self[EXPIRY_KEY] = to_datetime(now()) + value if isinstance(value, timedelta) else value

    def get_expire_at_browser_close(self) -> bool:
        session, exchange = self._get_session(), self._exchange
        policy = exchange.rules.lifetimes.policy(exchange.draft, session)
        return policy.kind == "end" and not self._emptied()

    def _deadline(self, time: int) -> int:
        """As in Django, it counts from a save made now, unless the cookie is only moving."""
        session, exchange = self._get_session(), self._exchange
        if self._emptied():
            return time
        if (origin := exchange.origin()) and origin.stale:
            return int(session.expires_at.timestamp())
        return exchange.rules.lifetimes.deadline(exchange.draft, session, time)

    def get_expiry_age(self, **kwargs: Any) -> int:
        if kwargs:
            return super().get_expiry_age(**kwargs)
        time = now()
        return max(self._deadline(time) - time, 0)

    def get_expiry_date(self, **kwargs: Any) -> datetime:
        if kwargs:
            return super().get_expiry_date(**kwargs)
        return django_datetime(self._deadline(now()))

    # The store, which is the cookie.

    @scrubs_traceback
    def save(self, must_create: bool = False) -> None:
        session = self._get_session()
        if not size_of(session) and not self._emptied():
            # Django's test client and some apps save an empty session to get a key.
            self._exchange.draft.keep_empty()
            session.modified = True
        try:
            key = outgoing.cookie_value(
                self._exchange, session, can_split=self._request is not None
            )
        except EncodeError as error:
            if self._request is None:  # Our middleware logs what it cannot save.
                logger().error("The session was not saved. %s", str(error))
            raise
        # Under our middleware the response sees to the revocation list. Elsewhere none follows.
        if self._request is None and self._exchange.rules.revocation_lists:
            old, has_cookie = self._id_in(self._key), bool(key)
            if revoking.gives_up(self._exchange, old, has_cookie):
                if in_event_loop() and not os.environ.get("DJANGO_ALLOW_ASYNC_UNSAFE"):
                    raise SynchronousOnlyOperation("In async code, call asave() or acycle_key().")
                if not revoking.supersede(self._exchange, old, has_cookie):
                    return
                if not has_cookie:
                    self.clear()  # Whatever fills it again gets a new id.
        if self._request is None:
            _warn_if_no_cookie_holds(key)
        self._key = key
        self.was_saved = True

    def create(self) -> None:
        self.cycle_key()

    def cycle_key(self) -> None:
        self._get_session().cycle_id()
        self.save()

    def flush(self) -> None:
        exchange = self._exchange
        if self._request is None and exchange.rules.revocation_lists:
            if self._given and not exchange.incoming.authentic:
                revoking.report_unreadable(exchange.rules)
            revoking.end_now(exchange, self._id_in(self._key))
        self._get_session().flush()
        self._key = None

    @scrubs_traceback
    def delete(self, session_key: str | None = None) -> None:
        exchange, origin = self._exchange, self._exchange.origin()
        named = self._id_in(session_key)
        if session_key in (None, self.session_key) or exchange.draft.id in named:
            self.flush()
        elif not named:
            revoking.report_unreadable(exchange.rules)
        elif not (origin and origin.envelope.id in named):  # The response revokes that one.
            revoking.end_other(exchange.rules, named)

    def _id_in(self, key: str | None) -> revoking.Ids:
        return {each.id: each.created for each in incoming.envelopes_in(self._exchange.rules, key)}

    @scrubs_traceback
    def exists(self, session_key: str | None = None) -> bool:
        """Whether a request that brought this key now would be accepted."""
        rules = self._exchange.rules
        envelopes = incoming.envelopes_in(rules, session_key)
        return any(incoming.judge(rules, each) in incoming.ACCEPTED for each in envelopes)

    def load(self) -> dict[str, Any]:
        return self._get_session().copy()

    @classmethod
    def clear_expired(cls) -> None:
        """Nothing is stored, so there is nothing to clear."""


def _warn_if_no_cookie_holds(key: str) -> None:
    """Only our middleware splits a cookie. Whoever saves another store may put its key in one."""
    room = BROWSER_LIMIT
    if _STOCK_MIDDLEWARE not in settings.MIDDLEWARE:  # Else it is the session's own, which fits.
        room -= _ROOM_FOR_A_NAME
    if len(key) > room:
        logger().warning(_KEY_TOO_LONG, len(key))


def _async_twin(name: str) -> Any:
    async def twin(self: SessionStore, *args: Any, **kwargs: Any) -> Any:
        if name in ("flush", "cycle_key"):  # These may write to a revocation list.
            return await sync_to_async(getattr(self, name))()
        await self._aget_session()  # After this nothing blocks.
        return getattr(self, name)(*args, **kwargs)

    return twin


SessionStore.aset = _async_twin("__setitem__")  # type: ignore[method-assign]
_EXPIRY = ("set_expiry", "get_expire_at_browser_close", "get_expiry_age", "get_expiry_date")
for _name in ("get", "pop", "update", "flush", "cycle_key", *_EXPIRY):
    setattr(SessionStore, f"a{_name}", _async_twin(_name))
