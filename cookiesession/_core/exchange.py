"""One request's session, from the cookie that came to the headers that go.

The session's dict refers to its exchange, and is passed in as `data`. A reference back would be a
cycle, and would keep each request's plaintext in memory until the garbage collector ran.
"""

from __future__ import annotations

import contextlib
import os
from typing import Any, Literal

from msgspec.structs import replace

from .._wire import b64, values
from .._wire import headers as http
from .._wire import request as asked
from .._wire.envelope import Envelope, Redacted
from .._wire.headers import Headers
from .._wire.request import Request
from .._wire.times import Policy, now
from ..errors import EncodeError, scrub
from . import delivery, notices
from .cookies import is_our_line
from .decision import Change, Decision, Draft, Issue, Keep, Response, decide
from .notices import log
from .reception import Reception
from .rules import Rules, stacked
from .sealer import Loaded
from .usage import Usage

Data = dict[Any, Any]
_PLAIN = Response()
_size = dict.__len__  # Not len(), which a Session counts as a read.
Phase = Literal[
    "open",  # A change can still be saved.
    "sent",  # The headers have gone.
    "abandoned",  # The app ended without a response.
]


class Exchange(Redacted):
    rules: Rules
    reception: Reception
    usage: Usage
    excluded: bool = False  # The path or the host has no session.
    phase: Phase = "open"
    loaded: Loaded | None = None  # The cookie that the session comes from, until a `flush()`.
    # What the app has asked for.
    forced: bool = False
    skipped: bool = False
    flushed: bool = False
    keeps_empty: bool = False  # Django gives a key even to an empty session.
    _cleared: bool = False
    _cycled: bool = False
    _expiry_set: bool = False
    _envelope: Envelope | None = None
    _layers: tuple[Rules, ...] = ()
    _aside: bool = False
    # What the response carried.
    _final_json: bytes | None = None  # The data as the headers went, if it was looked at then.
    _varied: bool = False
    _warned: bool = False

    def join(self, inner: Rules, data: Data) -> None:
        """Put the session under a second layer too. That can only add readers and limits."""
        if inner in self._layers or self.excluded:
            return
        self.rules, self._layers = stacked(self.rules, inner), (*self._layers, inner)
        before, self._aside = self.loaded, False
        self.loaded = None  # If a check raises, an error handler finds nothing.
        try:
            self.reception.tighten(self.rules)
            if not self.flushed:
                self.reception.check()
                self.loaded = self.reception.loaded
        finally:
            if self.loaded is not before:
                self._refill(data, refused=before is not None)

    def _refill(self, data: Data, refused: bool) -> None:
        """What the app has done so far applies to a cookie just read, but not past a refusal."""
        written, own, self._envelope = dict(dict.items(data)), self.envelope().session_expiry, None
        if refused:
            if self.usage.written:
                notices.REFUSED_INSIDE.report()
            written = {}
            self.usage.written = self._cycled = self._expiry_set = False
        dict.clear(data)
        if self.loaded and not self._cleared:
            dict.update(data, self.loaded.data)
            for key in self.loaded.data.keys() & self.usage.popped:
                self.usage.written = True
                dict.pop(data, key)
        dict.update(data, written)
        if self._cycled:
            self.cycle_id()
        if self._expiry_set:
            self.envelope().session_expiry = own

    def step_aside(self) -> None:
        """An inner layer has no session here. A refresh would get round its limits and checks."""
        self._aside = True
        self.reception.error = None  # It may be a cookie that only that layer's readers know.

    def write_as(self, other: Rules, refresh: bool) -> None:
        """For a framework that chooses the cookie's attributes only after the view."""
        self.rules = self.reception.rules = self.rules.with_attributes_of(other, refresh)

    def take_over(self, data: Data, other: Exchange, theirs: Data) -> bool:
        """Carry what the app did to a session that it put in this one's place. Did it write?"""
        self.skipped |= other.skipped
        self.reception.ended |= other.reception.ended
        if other.flushed:
            self.flush(data)
        if not other.is_modified(theirs):
            other.phase = "sent"
            return False
        self.reception.assigned = other.reception.loaded
        self.clear(data)
        dict.update(data, dict.items(theirs))
        self._envelope, self.keeps_empty = replace(other.envelope()), other.keeps_empty
        self._cleared, self.forced, self.usage.needs_full_check = False, True, True
        return True

    def convert_now(self, data: Data) -> None:
        """Replace each value that needs `convert`, for a framework whose context ends early."""
        for key, value in list(dict.items(data)) if self.usage.could_differ_unseen() else ():
            try:
                values.dumps({"": value})
            except EncodeError:
                with contextlib.suppress(EncodeError):  # `commit` reports it.
                    json = values.dumps({"": value}, self.rules.convert)
                    dict.__setitem__(data, key, values.loads(json)[""])
                    self.usage.needs_full_check = self.usage.written = True

    # What the app does.

    def envelope(self) -> Envelope:
        """The session's id, times and expiry as they are now. A new one has no id until asked."""
        loaded = self.loaded
        if self._envelope is None:
            self._envelope = replace(loaded.envelope) if loaded else Envelope("", now())
        envelope = self._envelope
        if self._cleared and loaded:  # Whoever fills it again inherits nothing from the last user.
            envelope.session_expiry, envelope.framework_expiry = (
                envelope.session_expiry if self._expiry_set else None,
                None,
            )
            if self.rules.revocation_lists and envelope.id == loaded.envelope.id:
                envelope.id = ""
        return envelope

    def id(self) -> str:
        envelope = self.envelope()
        envelope.id = envelope.id or b64.encode(os.urandom(16))
        return envelope.id

    def note_write(self) -> None:
        self.usage.accessed = self.usage.written = True
        if self.phase != "open":
            self._warn_late()

    def set_expiry(self, own: Policy | None) -> None:
        self.note_write()
        envelope = self.envelope()
        self._expiry_set = self._expiry_set or bool(own or envelope.session_expiry)
        envelope.session_expiry = own

    def cycle_id(self) -> None:
        self.note_write()
        envelope = self.envelope()
        envelope.id, envelope.created, self._cycled = "", now(), True

    def clear(self, data: Data) -> None:
        self.note_write()
        dict.clear(data)
        self._cleared = self.usage.saw_order = True
        self.keeps_empty = False
        if (
            self.rules.revocation_lists and self._envelope
        ):  # A store's `save()` may have handed this id out.
            self._envelope = replace(self._envelope, id="")

    def flush(self, data: Data, *, revoke: bool = False) -> None:
        """With `revoke`, or once the headers have gone, no response will see to the list."""
        ended = self.envelope()
        self.clear(data)
        self.flushed, self.loaded, self._envelope = True, None, None
        if revoke or self.phase != "open":
            delivery.revoke_now(self.reception, ended)

    def is_modified(self, data: Data) -> bool:
        if self.forced or self.flushed or self._cycled or self._expiry_set:
            return True
        if self.loaded is None:
            return _size(data) > 0
        return self.usage.could_differ() and self._draft(data).change != "none"

    # What a response would do.

    def is_idle(self) -> bool:
        """Whether `decide` is sure to keep the cookie. Most requests end here."""
        loaded = self.loaded
        if self.usage.written or (self.usage.watched and self.usage.could_differ()):
            return False
        if loaded is None:
            return self.reception.error is None
        lifetimes = self.rules.lifetimes
        due = lifetimes.may_be_due and lifetimes.is_due(loaded.envelope, loaded.data, now())
        return not (due or loaded.stale) or self._aside

    def preview(self, data: Data) -> Decision:
        """The decision for a plain 200 that went out now."""
        arrival = self.reception.arrival()
        return decide(arrival, self._draft(data), _PLAIN, self.rules.lifetimes, now())

    def deadline(self, data: Data, saved: int) -> int:
        """When the session would end if it were saved at that time."""
        lifetimes, envelope = self.rules.lifetimes, self.envelope()
        return lifetimes.deadline(envelope, lifetimes.policy(envelope, data), saved)

    def cookie_value(self, data: Data) -> str:
        """What the client would hold after that 200, or "". Raises `EncodeError`."""
        decision, value = self.preview(data), ""
        if type(decision) is Issue:
            decision, value = delivery.seal(decision, data, self.rules)
        elif decision.loss is notices.EXPIRED:
            decision.loss.report()
        return self.loaded.value if self.loaded and isinstance(decision, Keep) else value

    def _draft(self, data: Data) -> Draft:
        loaded, json, changed = self.loaded, b"", self.forced
        before = loaded.envelope.json if loaded else None
        if loaded and self._envelope is None and not self._cleared:
            envelope = loaded.envelope
        else:
            envelope = self.envelope()
            was = loaded and (loaded.envelope.id, loaded.envelope.session_expiry)
            changed = changed or self._expiry_set or (envelope.id, envelope.session_expiry) != was
        change: Change = "emptied" if self.usage.written else "none"
        if _size(data) or self.keeps_empty:
            try:
                json, differs = self.usage.compare(data, before, self.rules.convert)
            except EncodeError:
                differs = True  # Sealing raises it, if it comes to that.
            change = "written" if differs or changed else "none"
            if not envelope.id:
                self.id()
        return Draft(envelope, data, json, change, self._cleared, self.flushed, self.skipped)

    # The way out.

    def commit(
        self, data: Data, request: Request, status: int, headers: Headers
    ) -> tuple[Headers, bool]:
        """The response's headers, and whether the adapter must send the plain 500 with them.

        `headers` need hold only the notable ones. It is never changed, and is returned itself when
        the session adds nothing.
        """
        self.phase = "sent"
        if self.excluded:
            self._varied = True
            if self.usage.written:
                notices.EXCLUDED.report()
            return headers, False
        notable = False
        for name, _ in headers:
            notable = notable or http.concerns_session(name)
        clash = notable and self.rules.clashes_with(http.cookies_in(headers))
        if not self.usage.written and self.is_idle():
            self._varied = self.usage.accessed
            return (http.with_session(headers, [], notable) if self._varied else headers), False
        draft, response = self._draft(data), _PLAIN
        if clash or status >= 500 or draft.change == "none":
            shared = notable and http.is_for_shared_caches(headers)
            response = Response(status, clash, not (shared or asked.is_for_asset(request)))
        self._final_json = draft.json
        try:
            lines, failed = delivery.deliver(self.reception, draft, response, request)
        except Exception as error:  # From a user's own codec. `finish` sees to what is lost.
            self.phase = "open"
            scrub(error)
            raise
        if failed:  # An inner middleware's cookies are still good, and one may be a logout.
            lines = [*filter(is_our_line, http.values_of(headers, "set-cookie")), *lines]
            headers = list(http.ERROR_HEADERS)
        self._varied = True if lines else self.usage.accessed
        return (http.with_session(headers, lines, notable) if self._varied else headers), failed

    def finish(self, data: Data, *, streamed: bool = True) -> None:
        """Called when the response is over or has failed: reports what it could not carry."""
        if self.phase == "open":
            self.phase, self._varied, self._final_json = "abandoned", True, b""
            if self.flushed and self.reception.sent:
                log.warning(notices.FLUSH_NOT_SENT)
                delivery.revoke_or_report(self.reception)
            elif self.is_modified(data):
                notices.NO_RESPONSE.report()
        else:
            if streamed and self.usage.accessed and not self._varied:
                self.rules.once.warn(notices.LATE_READ)
            if (self.usage.watched or self.usage.needs_full_check) and self._was_edited_late(data):
                self._warn_late()

    def _was_edited_late(self, data: Data) -> bool:
        if self._final_json == b"" or not self.usage.could_differ_unseen():
            return False
        before = self._final_json or (self.loaded.envelope.json if self.loaded else None)
        try:
            return self.usage.compare(data, before, self.rules.convert)[1]
        except EncodeError:
            return True

    def _warn_late(self) -> None:
        if not self._warned:
            self._warned = True
            log.warning(notices.LATE_WRITE)
