"""The core, without I/O: cookies in and a session out; that session in and headers out."""

from __future__ import annotations

import re
import warnings

from . import notices
from .codec import Codec, as_codec
from .config import CookieSessionConfig, as_config
from .cookies import REMOVAL, Cookie, Cookies, Sent
from .errors import (
    CookieTooLargeError,
    DecodeError,
    EncodeError,
    SessionExpiredError,
    SessionRevokedError,
)
from .expiry import now
from .headers import ERROR_HEADERS, Headers, with_session
from .keys import Key
from .lifetimes import Lifetimes
from .notices import log
from .record import Envelope
from .sealer import Sealer, detached
from .session import Session
from .validation import Validate, verdict

MAX_CANDIDATES = 8  # Each cookie of our name costs one MAC for each key.
_EXPIRED = "The session has expired."
_GUNICORN_LINE = 8190
_NEAR_NGINX_BUFFER = 3500  # Of 4096, which the status line and all other headers share.
_FRAMEWORK_COOKIE = re.compile(r"(eyJ|\.eJ)[^.:]*[.:][\w-]{6}[.:][\w-]{27,43}")


class Manager:
    def __init__(
        self,
        codec: Codec | Key | str | bytes,
        config: CookieSessionConfig | None,
        validate: Validate | None = None,
        *,
        lifetimes: Lifetimes | None = None,
        also_read: list[Codec] | None = None,
        session_class: type[Session] = Session,
    ) -> None:
        self.config = as_config(config)
        self.validate = validate
        self.cookies = Cookies(self.config)
        self.sealer = Sealer(as_codec(codec), self.config, *also_read or ())
        self.lifetimes = lifetimes or Lifetimes(self.config)
        self.once = notices.Once()
        self._session_class = session_class

    def check_server_limit(self) -> None:
        size = self.config.max_cookie_bytes
        line = self.cookies.request_line_length(size)
        if line > _GUNICORN_LINE:
            warnings.warn(notices.PAST_SERVER_LIMIT % (size, line), stacklevel=4)

    # The way in.

    def load(self, sent: Sent) -> Session:
        """The session for what the client sent. Only `validate` can raise."""
        session = self._session_class(self, sent)
        if sent:
            self._try_next(session)
            if self.validate is not None:
                self._check(session, self.validate)
        return session

    def revoke(self, session: Session) -> None:
        self._refuse(session, SessionRevokedError("validate refused the session."))

    def take_over(self, session: Session, extra: Validate | None) -> None:
        """Put another manager's session under our readers, lifetimes and `extra` validation.

        Our own `validate` is the other manager's and `extra` together.
        """
        asked, session._manager = session._manager.validate, self
        written: dict[str, object] = {}
        if loaded := session._loaded:
            if self.lifetimes.has_ended(loaded, session):
                self._refuse(session, SessionExpiredError(_EXPIRED))
            elif extra is None or extra == asked or _passes(session, loaded, extra):
                return
            else:
                self.revoke(session)
        elif not (session._flushed or isinstance(session._error, SessionRevokedError | None)):
            written, session._tried = dict(dict.items(session)), 0
            self._try_next(session)  # It may be a cookie that only our readers know.
        if self.validate is not None:
            self._check(session, self.validate)
        dict.update(session, written)

    def _check(self, session: Session, validate: Validate) -> None:
        while session._loaded and not _passes(session, session._loaded, validate):
            self.revoke(session)

    def _refuse(self, session: Session, error: DecodeError) -> None:
        session._forget()
        session._error = error
        self._try_next(session)

    def _try_next(self, session: Session) -> None:
        """Fill the session from the first good cookie of those that have not been tried."""
        # Parts without their first are one bad cookie.
        candidates = session._sent.get(self.cookies.name, ("~",))
        while (index := session._tried) < len(candidates) and index < MAX_CANDIDATES:
            session._tried += 1
            try:
                value = candidates[index]
                if value[:1] == "~":
                    value = self.cookies.join(session._sent, index)
                envelope, data, session._stale = self.sealer.open(value)
            except DecodeError as error:
                session._error = session._error or detached(error)
                continue
            if self.lifetimes.has_ended(envelope, data):
                session._error = SessionExpiredError(_EXPIRED)
                continue
            dict.update(session, data)
            session._loaded, session._own, session._error = envelope, envelope.own, None
            session._id, session._created = envelope.id, envelope.created
            return

    # The way out.

    def commit(self, session: Session, status: int, headers: Headers) -> tuple[Headers, bool]:
        """The response's headers, and whether the adapter must send the plain 500 with them.

        `headers` is never changed. It is returned itself when the session adds nothing.
        """
        failed = False
        try:
            cookie = self.decide(session, status)
        except EncodeError as error:
            log.error("The session was not saved, and the response is a 500. %s", str(error))
            failed, headers, cookie = True, list(ERROR_HEADERS), self.decide(session, 500)
        session._committed = True
        if self.cookies.is_set_in(headers):
            self.once.warn(notices.CLASH, self.config.name)
            cookie = None
            if session._flushed:
                # A logout must hold even if the app's cookie has another path or domain. Ours
                # goes first, so that the app's wins if it has not.
                removals = self.cookies.build(REMOVAL, session._sent)
                headers = [*(("Set-Cookie", line) for line in removals), *headers]
        if cookie is None:
            session._varied = session.accessed
            return (with_session(headers, []) if session.accessed else headers), failed
        session._varied = True
        return with_session(headers, self.cookies.build(cookie, session._sent)), failed

    def decide(self, session: Session, status: int) -> Cookie | None:
        """The cookie to set with a response of this status, if any. Raises `EncodeError`."""
        loaded = session._loaded
        touched = session._written or session._lent
        if loaded and not (touched or session._stale or self.lifetimes.may_slide):
            session._last_json = loaded.json
            return None  # Most requests end here.
        session._last_json = None
        if status >= 500:
            if touched:
                log.info("The response is a %d, so no change to the session is saved.", status)
            return self._removal(session, session._flushed)
        if not dict.__len__(session):
            return self._removal(session, session._written)
        json = session._last_json = session._json()
        if loaded is None or json != loaded.json or session._forced or session._renewed:
            return self.issue(session, json)
        slides = self.lifetimes.slides(session, loaded)
        if slides or session._stale:
            try:
                return self.issue(session, json, None if slides else loaded)
            except CookieTooLargeError as error:
                # No write is lost and the client's cookie still works, so the request succeeds.
                self.once.warn("An unchanged session keeps its old cookie. %s", str(error))
        return None

    def issue(
        self, session: Session, json: bytes, same_as: Envelope | None = None
    ) -> Cookie | None:
        """A cookie saved now, or one that keeps the times of `same_as`."""
        time = now()
        id_, created = session._identity()
        policy = self.lifetimes.policy(session._own, session._loaded, session)
        hint = self.lifetimes.hint(policy, session._own)
        if same_as is None:
            saved, expires = time, self.lifetimes.deadline(policy, created, time)
        else:
            saved, expires = same_as.saved, same_as.expires
        if expires <= time:
            log.warning("The session is past its expiry or max_lifetime, so it ends unsaved.")
            return self._removal(session, True)
        value = self.sealer.seal(Envelope(id_, created, saved, expires, session._own, hint, json))
        if len(value) > _NEAR_NGINX_BUFFER:
            self.once.warn(notices.NEAR_PROXY_LIMIT, len(value))
        return value, None if policy._kind == "end" else expires - time

    def _removal(self, session: Session, asked: bool) -> Cookie | None:
        if asked:
            return REMOVAL if session._sent else None
        if session._error is None or not self.config.clear_on_decode_error:
            return None
        values = session._sent.get(self.config.name, [])
        if len(values) > MAX_CANDIDATES or self.once.said(notices.CLASH):
            return None  # It may be a good cookie that was not tried, or the app's own.
        if values and _FRAMEWORK_COOKIE.fullmatch(values[0]):
            self.once.warn(notices.FOREIGN, self.config.name)
        return REMOVAL

    def finish(self, session: Session) -> None:
        """Called when the response is over or has failed: reports what it could not carry."""
        if not session._committed:
            session._committed = True
            if session._flushed and session._sent:
                log.warning("The app sent no response after flush(), so the cookie remains.")
            elif session.modified:
                log.info("The app sent no response, so no change to the session is saved.")
            return
        if session.accessed and not session._varied:
            self.once.warn(notices.LATE_READ)
        if session._last_json is not None and (session._lent or session._complex):
            try:
                unchanged = session._json() == session._last_json
            except EncodeError:
                unchanged = False
            if not unchanged:
                session._warn_late()


def _passes(session: Session, loaded: Envelope, validate: Validate) -> bool:
    try:
        return verdict(validate, loaded.to_record())
    except BaseException:
        session._forget()  # An error handler may still reach the session.
        raise
