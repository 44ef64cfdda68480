"""`request.session`: Django's session interface, translated for the core.

Django expects a store to keep its data somewhere, under a key that goes into the cookie. Here the
key is the cookie's whole value, and the data is inside it. A store holds no data of its own. It
opens one of the core's sessions, and passes each call on to that session. A store is in one of
three modes, which differ in who writes the cookie:

    Mode          Opened with   The cookie is written by   The list is written
    ------------  -----------   ------------------------   ------------------------------
    served        the request   our middleware             with the response
    engine alone  a key         Django's own middleware    never: such a site has no list
    app-made      a key         the app, if at all         at once, by save() and flush()

A *served* store's response goes to the core, which decides what happens to the cookie. Nobody needs
to call `save()`, which there only works out a new `session_key`.

With the *engine alone*, the store never sees the request or the response. Django's middleware asks
`is_empty()` whether to remove the cookie and `modified` whether to set it. It takes Max-Age from
`get_expiry_age()`, calls `save()`, and sends `session_key`. So each of these answers with what the
core would do to the cookie of a plain 200.

An *app-made* store, like those of Channels and the test client, answers in the same way.
`_arriving` tells it about the current request. If the app puts it in `request.session`,
`_own_stores` makes it a served one.

In every mode, the session's id is `draft.id`, and `_key` is only the last key that the store has
handed out. The app may have kept any earlier one. So `_hand_out` notes each key's id in the
exchange's ledger, and `flush()` ends them all.

A store that is given a key opens at once, so that `validate` runs before the view. But a list or a
`validate` may use the database, which Django forbids in an event loop. So in an event loop, if the
site has either, the store opens at its first use. The async methods do that in Django's thread.
"""

import os
from datetime import datetime, timedelta
from typing import Any, Literal

from asgiref.sync import sync_to_async
from django.conf import settings
from django.contrib.auth import SESSION_KEY as USER_KEY
from django.contrib.sessions.backends.base import SessionBase
from django.core.exceptions import SynchronousOnlyOperation
from django.core.signing import JSONSerializer

from .._core import incoming, notices, outgoing
from .._core.decision import Issue, Keep, is_idle, preview
from .._core.exchange import Exchange, size_of
from .._core.revoking import ids, single_use
from .._core.sealer import is_codec_failure
from .._core.threads import in_event_loop
from .._log import logger
from .._wire.request import Request
from .._wire.times import now, to_datetime
from ..config import BROWSER_LIMIT
from ..errors import DecodeError, EncodeError, scrubs_traceback
from ..expiry import Expiry
from ..session import Session, exchange_of, session_of
from . import _slow_bodies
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
    """A Django session that lives in its cookie. `request.session` is one of these.

    It has Django's usual methods, and adds `id`, `load_error`, `skip_save()` and `is_live()`. It
    notices nested changes, and values keep their types. It cannot be copied or pickled, so make
    another from `session_key`.

    Args:
        session_key: A cookie's value, or None for a new session. A value that is refused gives an
            empty session, and `load_error` says why.

    Raises:
        ConfigError: One of the site's settings is wrong.
        Exception: Whatever the revocation list or `validate` raises about `session_key`. In an
            event loop they are not asked until the store is first used.

    Example:
        >>> from cookiesession.django import SessionStore
        >>> store = SessionStore()
        >>> store["cart"] = [1, 2]
        >>> store.save()
        >>> SessionStore(store.session_key)["cart"]
        [1, 2]
    """

    serializer = JSONSerializer  # Only for the inherited encode() and decode().
    _core: Session | None = None  # None until the store is opened.
    _on_hold: Session | None = None  # See `check_again_at_first_use`.
    _key: str | None = None  # What `session_key` gives.
    _request: Request | None = None  # Only a served store has one.
    _asking_age = False  # A subclass's `get_session_cookie_age` is running.

    # These two are for `_own_stores`.
    opened_from: Request | None = None  # Set if it was opened in a subclass's `process_request`.
    was_saved = False

    def __init__(self, session_key: str | None = None) -> None:
        self._key = session_key
        self._served_request = SERVED.get()
        if session_key is None:
            return
        del session_key  # If `validate` raises, an error report would show this variable.

        # Opening calls a subclass's `get_session_cookie_age`, which may not work until its
        # `__init__` has finished. So such a store opens at its first use, unless there is a list or
        # a `validate`, which must be asked before the view.
        waits_for_subclass = not site().manager.has_checks and self._has_own_age()
        if not (waits_for_subclass or self._must_wait()):
            self.ensure_open()

    # Opening. These methods are for this package, and are not public.

    def ensure_open(self, request: Request | None = None) -> Session:
        """Return the core's session, which the first call opens.

        Only our middleware gives a `request`, and it does so in that first call.
        """
        if self._core is not None:
            return self._core
        if self._on_hold is not None:
            if not in_event_loop():  # Django's own stores cannot be used there at all.
                _slow_bodies.hide_keys_spent_meanwhile(self._on_hold)
            self._core = self._on_hold
            return self._core
        if request is not None:
            self._request = request
        return self.begin(self._open_exchange(), self._request)

    def begin(self, exchange: Exchange, request: Request | None) -> Session:
        """Open the store with an exchange that the caller has opened, and return its session."""
        self._core = session_of(exchange, DjangoSession)
        self._request = request
        # Django's middleware removes the cookie of a store that has no key. So a refused cookie
        # loses its key, but one that the codec could not check keeps it.
        loaded = exchange.incoming.loaded
        if loaded:
            self._key = loaded.value
        elif not is_codec_failure(exchange.incoming.error):
            self._key = None
        return self._core

    def check_again_at_first_use(self) -> None:
        """Put an opened store back, so that its first use asks about its single-use keys again."""
        self._on_hold = self._core
        self._core = None

    def serve(self, session: Session, request: Request) -> None:
        """From here on, the store stands for `session`, which our middleware saves."""
        self._core = session
        self._request = request

    def _open_exchange(self) -> Exchange:
        our_site = site()
        # A subclass's `get_session_cookie_age` may read the session, and so call this method again.
        # `_asking_age` stops that recursion.
        if self._has_own_age() and not self._asking_age:
            self._asking_age = True
            try:
                our_site = site(self.get_session_cookie_age())
            finally:
                self._asking_age = False

        if self._request is not None:
            return our_site.manager.open(self._request)
        arriving = ARRIVING.get()
        if arriving is not None:
            self.opened_from = with_key(arriving, self._key)
            return our_site.manager.open(self.opened_from)
        config = config_of(self._served_request) or our_site.config
        return our_site.manager.open_value(config, self._key, earlier_names=True)

    def _has_own_age(self) -> bool:
        return type(self).get_session_cookie_age is not SessionBase.get_session_cookie_age

    def _must_wait(self) -> bool:
        """Whether opening the store now would ask the list or `validate` in an event loop."""
        return self._core is None and site().manager.has_checks and in_event_loop()

    @property
    def _mode(self) -> Literal["served", "engine alone", "app-made"]:
        if self._request is not None:
            return "served"
        # On such a site, a store that the app has made cannot be told from the middleware's.
        if _STOCK_MIDDLEWARE in settings.MIDDLEWARE:
            return "engine alone"
        return "app-made"

    @property
    def _exchange(self) -> Exchange:
        return exchange_of(self.ensure_open())

    # The private names through which `SessionBase` and some packages reach the data and the key.

    def _get_session(self, no_load: bool = False) -> Session:
        session = self._core
        if session is None:
            session = self.ensure_open()
        session.mark_accessed()
        return session

    async def _aget_session(self, no_load: bool = False) -> Session:
        if self._must_wait():
            await sync_to_async(self.ensure_open)()
        return self._get_session()

    _session = property(_get_session)
    _session_cache = property(_get_session)

    def _get_session_key(self) -> str | None:
        """The cookie's whole value, which changes with each save, or None if there is none."""
        if not self._must_wait():
            self.ensure_open()
        return self._key

    def _set_session_key(self, value: str | None) -> None:
        self._key = value

    session_key = property(_get_session_key)
    _session_key = property(_get_session_key, _set_session_key)

    # What we add to Django's interface.

    @property
    def id(self) -> str:
        """A short name for the session. Unlike `session_key`, it holds from save to save."""
        return self._get_session().id

    @property
    def load_error(self) -> DecodeError | None:
        """Why the request's cookie was refused, or None if it was not."""
        return self._get_session().load_error

    def skip_save(self) -> None:
        """Let this response neither save nor refresh the session. A `flush()` still holds."""
        self.ensure_open().skip_save()

    def is_live(self) -> bool:
        """Ask expiry, the revocation list and `validate` again, as a long connection should.

        Returns:
            Whether the cookie that this store was opened with would still be accepted now.

        Raises:
            Exception: Whatever the revocation list or `validate` raises.
        """
        return self.ensure_open().is_live()

    # What a middleware asks before it writes the cookie.

    @property
    def accessed(self) -> bool:
        """Whether the app has read or written the session."""
        return self._core is not None and self._core.accessed

    @accessed.setter
    def accessed(self, value: bool) -> None:
        self.ensure_open().accessed = value

    @property
    def modified(self) -> bool:
        """Whether the session has changed. Setting it to True forces a save.

        Setting it to False undoes that, but does not stop a real change from being saved.

        Without our middleware it says whether a save is due. So it is then also true for a cookie
        that needs a refresh or a new key, and false for a change that must not be saved.
        """
        if self._must_wait():
            return False
        session = self.ensure_open()
        if self._mode == "served":
            return session.modified

        exchange = exchange_of(session)
        if is_idle(exchange, session):
            return False
        decision = preview(exchange, session)
        if isinstance(decision, Issue):
            return True
        if isinstance(decision, Keep):
            # Once we answer False, Channels does not call `save()`. So log the lost change here.
            if decision.not_saved is notices.IN_GRACE:
                notices.IN_GRACE.report()
            return False
        return session.modified

    @modified.setter
    def modified(self, value: bool) -> None:
        self.ensure_open().modified = value

    def is_empty(self) -> bool:
        """Return whether the store has neither a `session_key` nor any data."""
        if self.session_key is not None:
            return False
        return self._core is None or size_of(self._core) == 0

    def _emptied(self) -> bool:
        """Whether the session came with data, and has lost all of it other than by `flush()`.

        Django's middleware removes the cookie of a store that `is_empty()`, even on a 5xx, but on a
        5xx only a flush may remove it. So an emptied session keeps its key, and is not
        `is_empty()`. It is saved instead, with a Max-Age of 0, which makes the browser drop it.
        """
        session = self.ensure_open()
        origin = exchange_of(session).origin()
        if origin is None or not origin.data:
            return False
        return size_of(session) == 0

    # The data. The base class sets `modified` on each write, which here would force a save. So we
    # override its methods, and let the core see what has changed. The first three are used most, so
    # they read `_core` directly, which saves a call.

    def __getitem__(self, key: str) -> Any:
        session = self._core
        if session is None:
            session = self.ensure_open()
        return session[key]

    def get(self, key: str, default: Any = None) -> Any:
        """Read a value that may be missing.

        Args:
            key: The value's name in the session.
            default: What to return if the session has no such key.

        Returns:
            The value, or `default`.
        """
        session = self._core
        if session is None:
            session = self.ensure_open()
        if key == EXPIRY_KEY and key in session:
            return session[key]  # The expiry is kept beside the data, where `get` does not look.
        return session.get(key, default)

    def __setitem__(self, key: str, value: Any) -> None:
        session = self._core
        if session is None:
            session = self.ensure_open()
        if key == USER_KEY and self._logs_in_again():
            self.cycle_key()
        session[key] = value

    def _logs_in_again(self) -> bool:
        """Whether setting the user's id is a login to which we must give a new id ourselves.

        Django's `login()` keeps the key of a user who is logged in already, so a stolen copy would
        outlive it. An app-made store keeps it too: a websocket could not send the new cookie.
        """
        return USER_KEY in self.ensure_open() and self._mode != "app-made"

    def __delitem__(self, key: str) -> None:
        del self._get_session()[key]

    def pop(self, key: str, *args: Any, **kwargs: Any) -> Any:
        """Remove a value.

        Args:
            key: The value's name in the session.
            *args: At most one: what to return if the session has no such key.
            **kwargs: The same, given as `default`.

        Returns:
            The value, or the default.

        Raises:
            KeyError: There is no such key, and no default.
        """
        return self._get_session().pop(key, *args, *kwargs.values())

    def update(self, dict_: Any = (), **kwargs: Any) -> None:  # type: ignore[override]
        """Set several values, as `dict.update` does.

        Args:
            dict_: A mapping, or pairs of a key and a value.
            **kwargs: Further values, by key.
        """
        self._get_session().update(dict_, **kwargs)

    def clear(self) -> None:
        """Remove all data, and the session's own expiry. To log a user out, call `flush()`."""
        self._get_session().clear()
        # Django's own stores keep the expiry in the data, so their `clear()` drops it. So do we.
        self._exchange.draft.set_expiry(None)

    def load(self) -> dict[str, Any]:
        """Return a copy of the current data. It does not decode `session_key` again."""
        return self._get_session().copy()

    # Expiry.

    def set_expiry(self, value: Expiry | datetime | timedelta | int | None) -> None:
        """Give this session its own expiry, which the server enforces.

        Args:
            value: A number is the seconds that the session lasts after each save, and 0 means
                until the browser closes. A `datetime` is when it ends, and a `timedelta` is how
                long from now. An `Expiry` is taken as it is. None returns to the site's expiry.
        """
        if isinstance(value, timedelta):
            value = to_datetime(now()) + value
        self[EXPIRY_KEY] = value

    def get_expire_at_browser_close(self) -> bool:
        """Return whether the browser is to keep the cookie only until it closes."""
        session = self._get_session()
        exchange = exchange_of(session)
        policy = exchange.rules.lifetimes.policy(exchange.draft, session)
        return policy.kind == "end" and not self._emptied()

    def get_expiry_age(self, **kwargs: Any) -> int:
        """Tell how long the session would last if it were saved now.

        Args:
            **kwargs: Django's `modification` and `expiry`. With either, Django works out the
                answer itself, and knows nothing of limits such as `max_lifetime`.

        Returns:
            The number of seconds.
        """
        if kwargs:
            return super().get_expiry_age(**kwargs)
        time = now()
        return max(self._deadline(time) - time, 0)

    def get_expiry_date(self, **kwargs: Any) -> datetime:
        """Tell when the session would end if it were saved now.

        Args:
            **kwargs: As for `get_expiry_age()`.

        Returns:
            That moment, which is aware if the site has `USE_TZ`.
        """
        if kwargs:
            return super().get_expiry_date(**kwargs)
        return django_datetime(self._deadline(now()))

    def _deadline(self, time: int) -> int:
        """When the session ends if it is saved at `time`."""
        session = self._get_session()
        exchange = exchange_of(session)
        if self._emptied():
            return time
        # A stale cookie is under an earlier key or name. If it is issued again for that reason
        # alone, it keeps the end that it has.
        origin = exchange.origin()
        if origin and origin.stale:
            return int(session.expires_at.timestamp())
        return exchange.rules.lifetimes.deadline(exchange.draft, session, time)

    # Saving and ending.

    @scrubs_traceback
    def save(self, must_create: bool = False) -> None:
        """Put the session as it is now into `session_key`.

        A view need not call this, because the response saves `request.session`. If a store that
        you have made is saved empty or under a new id, its old id is revoked at once. If its
        single-use keys have changed, older keys lose them at once. If another request was first
        to do either, the save may be refused. We then log that, and leave `session_key` as it is.

        Args:
            must_create: Ignored, because a new key cannot clash with a stored one.

        Raises:
            EncodeError: The session holds a value that cannot be stored. If it is too large, the
                error is a `CookieTooLargeError`.
            SynchronousOnlyOperation: The list has to be written, and this is an event loop. Call
                `asave()` there.
            Exception: Whatever the revocation list raises.
        """
        session = self._get_session()
        if size_of(session) == 0 and not self._emptied():
            # Django's test client and some apps save an empty session to get a key.
            self._exchange.draft.keep_empty()
            session.modified = True
        if self._mode == "served":
            # Our middleware writes to the revocation list, and logs what cannot be saved, when the
            # response goes out.
            self._hand_out(outgoing.cookie_value(self._exchange, session, can_split=True))
        else:
            self._save_at_once(session)

    def _save_at_once(self, session: Session) -> None:
        exchange = exchange_of(session)
        outdated = single_use.outdated(exchange, session)
        if outdated:
            _forbid_event_loop()
            if not single_use.spend(exchange, outdated):
                notices.SPENT_MEANWHILE.report()
                return
        try:
            key = outgoing.cookie_value(exchange, session, can_split=False)
        except EncodeError as error:
            logger().error("The session was not saved. %s", str(error))
            raise
        if exchange.rules.revocation_lists:
            may_be_saved = self._revoke_old_id(has_cookie=bool(key))
            if not may_be_saved:
                return
        self._warn_if_too_long(key)
        self._hand_out(key)

    def _hand_out(self, key: str) -> None:
        """Make it the `session_key`. It is empty if the session gets no cookie."""
        self.was_saved = True
        exchange = self._exchange
        draft = exchange.draft
        if draft.skipped and self._key:  # Nothing is saved, so the last key stands.
            return
        self._key = key
        if key:
            exchange.ledger.note_handed_out(draft.id, draft.created)

    def _warn_if_too_long(self, key: str) -> None:
        """Warn if the key may not fit in one cookie. Only our middleware can split it."""
        room = BROWSER_LIMIT
        # The core has allowed for the name of the session's own cookie. An app-made store's key
        # goes into a cookie whose name we do not know.
        if self._mode == "app-made":
            room -= _ROOM_FOR_A_NAME
        if len(key) > room:
            logger().warning(_KEY_TOO_LONG, len(key))

    def _revoke_old_id(self, *, has_cookie: bool) -> bool:
        """Revoke the id in `session_key`, if this save gives it up. Returns False to stop the save.

        `has_cookie` is false if the save leaves the session without a cookie.
        """
        exchange = self._exchange
        old_ids = self._ids_in(self._key)
        if not ids.gives_up(exchange, old_ids, has_cookie):
            return True
        _forbid_event_loop()
        if not ids.supersede(exchange, old_ids, has_cookie):
            return False
        if not has_cookie:
            self.clear()  # Whatever fills the session again gets a new id.
        return True

    def create(self) -> None:
        """The same as `cycle_key()`."""
        self.cycle_key()

    def cycle_key(self) -> None:
        """Keep the data under a new id, and save it. Django's `login()` calls this.

        Raises:
            Exception: The same as `save()`.
        """
        self._get_session().cycle_id()
        self.save()

    def flush(self) -> None:
        """End the session. Django's `logout()` calls this. A later write starts a new session.

        With a revocation list, copies of the cookie end too, and so does each `session_key` that
        this store has had. That happens with the response for `request.session`, and at once for a
        store that you have made.

        Raises:
            Exception: Whatever the revocation list raises, if it is written at once. In an event
                loop it is written in a thread, and its error is logged instead.
        """
        exchange = self._exchange
        revokes_at_once = self._mode != "served"
        if revokes_at_once:
            was_given_a_key = any(map(any, exchange.incoming.sent.values()))
            if was_given_a_key and not exchange.incoming.authentic:
                ids.report_unreadable(exchange.rules)
            ids.end_now(exchange)
        session = self._get_session()
        session.flush()
        self._key = None
        if revokes_at_once:
            single_use.spend_unsaved(exchange, session, may_raise=True)

    @scrubs_traceback
    def delete(self, session_key: str | None = None) -> None:
        """End a session.

        Args:
            session_key: The key of the session to end. None, or a key with this session's id, means
                `flush()`. Any other can be ended only if there is a revocation list, and ends at
                once. With a list, we log a warning if we cannot read the key.

        Raises:
            Exception: Whatever the revocation list raises.
        """
        exchange = self._exchange
        named_ids = self._ids_in(session_key)
        is_this_session = session_key in (None, self.session_key) or exchange.draft.id in named_ids
        if is_this_session:
            self.flush()
        elif named_ids:
            ids.end_other(exchange, named_ids)
        else:
            ids.report_unreadable(exchange.rules)

    def _ids_in(self, key: str | None) -> ids.Ids:
        """The id that the key holds, with its time of creation. Empty if we cannot read the key."""
        envelopes = incoming.envelopes_in(self._exchange.rules, key)
        return {envelope.id: envelope.created for envelope in envelopes}

    @scrubs_traceback
    def exists(self, session_key: str | None = None) -> bool:
        """Check a key, which may be any session's.

        Args:
            session_key: A cookie's value.

        Returns:
            Whether a request that brought this key now would be accepted.

        Raises:
            Exception: Whatever the revocation list or `validate` raises.
        """
        rules = self._exchange.rules
        envelopes = incoming.envelopes_in(rules, session_key)
        return any(incoming.judge(rules, each) in incoming.ACCEPTED for each in envelopes)

    @classmethod
    def clear_expired(cls) -> None:
        """Do nothing, because the server stores no sessions. `clearsessions` calls this."""

    # For async code. Once `_aget_session` has opened the store, only a write to the revocation list
    # can block. We inherit `asave`, `acreate`, `adelete`, `aexists` and `aload`, which run their
    # plain method in Django's thread.

    async def ais_live(self) -> bool:
        """`is_live()`, for async code."""
        if self._must_wait():
            await sync_to_async(self.ensure_open)()
        return await self.ensure_open().ais_live()

    async def aget(self, key: str, default: Any = None) -> Any:
        """`get(key, default)`, for async code."""
        await self._aget_session()
        return self.get(key, default)

    async def aset(self, key: str, value: Any) -> None:
        """`store[key] = value`, for async code."""
        session = await self._aget_session()
        if key == USER_KEY and self._logs_in_again():
            await self.acycle_key()  # As `__setitem__` does, but not in the event loop.
        session[key] = value

    async def apop(self, key: str, *args: Any, **kwargs: Any) -> Any:
        """`pop(key, *args, **kwargs)`, for async code."""
        await self._aget_session()
        return self.pop(key, *args, **kwargs)

    async def aupdate(self, dict_: Any = (), **kwargs: Any) -> None:
        """`update(dict_, **kwargs)`, for async code."""
        await self._aget_session()
        self.update(dict_, **kwargs)

    async def aset_expiry(self, value: Expiry | datetime | timedelta | int | None) -> None:
        """`set_expiry(value)`, for async code."""
        await self._aget_session()
        self.set_expiry(value)

    async def aget_expire_at_browser_close(self) -> bool:
        """`get_expire_at_browser_close()`, for async code."""
        await self._aget_session()
        return self.get_expire_at_browser_close()

    async def aget_expiry_age(self, **kwargs: Any) -> int:
        """`get_expiry_age(**kwargs)`, for async code."""
        await self._aget_session()
        return self.get_expiry_age(**kwargs)

    async def aget_expiry_date(self, **kwargs: Any) -> datetime:
        """`get_expiry_date(**kwargs)`, for async code."""
        await self._aget_session()
        return self.get_expiry_date(**kwargs)

    async def acycle_key(self) -> None:
        """`cycle_key()`, for async code. It runs in a thread, because it may revoke an id."""
        await sync_to_async(self.cycle_key)()

    async def aflush(self) -> None:
        """`flush()`, for async code. It runs in a thread, because it may revoke an id."""
        await sync_to_async(self.flush)()


def _forbid_event_loop() -> None:
    """Call it before a write to the revocation list, which would block the loop."""
    if in_event_loop() and not os.environ.get("DJANGO_ALLOW_ASYNC_UNSAFE"):
        raise SynchronousOnlyOperation("In async code, call asave() or acycle_key().")
