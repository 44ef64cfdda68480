"""One request's session, from the cookie that came to the headers that go.

The session's dict refers to its exchange, and is passed in as `data`. A reference back would be a
cycle, and would keep each request's plaintext in memory until the garbage collector ran.
"""

from __future__ import annotations

import asyncio
import contextlib
import enum
import os
from typing import Any

from msgspec.structs import replace

from .._wire import b64, values
from .._wire import headers as http
from .._wire import request as asked
from .._wire.cookies import Sent
from .._wire.envelope import Envelope
from .._wire.headers import Headers
from .._wire.request import Request
from .._wire.times import Policy, now
from ..config import SameSite
from ..errors import CookieTooLargeError, EncodeError, scrub
from . import notices
from .decision import Change, Decision, Draft, Issue, Keep, Remove, Response, decide
from .notices import log
from .reception import Reception
from .rules import Rules, stacked
from .sealer import NEAR_PROXY_BUFFER, Loaded
from .usage import Usage

Data = dict[Any, Any]


class Phase(enum.Enum):
    OPEN = enum.auto()  # A change can still be saved.
    SENT = enum.auto()  # The headers have gone.
    ABANDONED = enum.auto()  # The app ended without a response.


class Exchange:
    phase = Phase.OPEN
    # What the app has asked for.
    forced = skipped = flushed = False
    keeps_empty = False  # Django gives a key even to an empty session.
    _cleared = _cycled = _expiry_set = False
    _envelope: Envelope | None = None
    _layers: tuple[Rules, ...] = ()
    # What the response carried.
    _final_json = b""
    _varied = _warned = False

    def __init__(self, rules: Rules, sent: Sent | None) -> None:
        """`sent` is None on a path or a host that has no session."""
        self.rules, self.excluded = rules, sent is None
        self.reception = Reception(rules, sent or {})
        self.usage = Usage()

    @property
    def loaded(self) -> Loaded | None:
        return None if self.flushed else self.reception.loaded

    def join(self, inner: Rules, data: Data) -> None:
        """Put the session under a second layer too. That can only add readers and limits."""
        if inner in self._layers or self.excluded:
            return
        self.rules, self._layers = stacked(self.rules, inner), (*self._layers, inner)
        before = self.loaded
        try:
            self.reception.tighten(self.rules)
            if not self.flushed:
                self.reception.check()
        except BaseException:
            self.reception.loaded = None  # An error handler may still reach the session.
            raise
        finally:
            if self.loaded is not before:
                self._refill(data, refused=before is not None)

    def _refill(self, data: Data, refused: bool) -> None:
        """What the app has done so far applies to a cookie just read, but not past a refusal."""
        written, own, self._envelope = dict(dict.items(data)), self.envelope().own, None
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
            self.envelope().own = own

    def write_as(self, other: Rules) -> None:
        """For a framework that chooses the cookie's attributes only after the view."""
        self.rules = self.rules.with_attributes_of(other)

    def stand_in_for(self, other: Exchange) -> None:
        """Write this session, which the app opened itself, to the request's cookie."""
        self.rules, self.excluded = other.rules, other.excluded
        self.reception.sent = other.reception.sent
        if other.flushed:
            other.revoke_now()

    def convert_now(self, data: Data) -> None:
        """Replace each value that needs `convert`, for a framework whose context ends early."""
        for key, value in list(dict.items(data)) if self.usage.could_differ_unseen() else ():
            try:
                values.dumps({"": value})
            except EncodeError:
                with contextlib.suppress(EncodeError):  # `commit` reports it.
                    json = values.dumps({"": value}, self.rules.convert)
                    dict.__setitem__(data, key, values.loads(json)[""])
                    self.usage.complex = self.usage.written = True

    # What the app does.

    def envelope(self) -> Envelope:
        """The session's id, times and expiry as they are now. A new one has no id until asked."""
        loaded = self.loaded
        if self._envelope is None:
            self._envelope = replace(loaded.envelope) if loaded else Envelope("", now())
        envelope = self._envelope
        if self._cleared and loaded:  # Whoever fills it again inherits nothing from the last user.
            envelope.own, envelope.hint = envelope.own if self._expiry_set else None, None
            if self.rules.lists and envelope.id == loaded.envelope.id:
                envelope.id = ""
        return envelope

    def id(self) -> str:
        envelope = self.envelope()
        envelope.id = envelope.id or b64.encode(os.urandom(16))
        return envelope.id

    def note_write(self) -> None:
        self.usage.accessed = self.usage.written = True
        if self.phase is not Phase.OPEN:
            self._warn_late()

    def set_expiry(self, own: Policy | None) -> None:
        self.note_write()
        envelope = self.envelope()
        self._expiry_set = self._expiry_set or bool(own or envelope.own)
        envelope.own = own

    def cycle_id(self) -> None:
        self.note_write()
        envelope = self.envelope()
        envelope.id, envelope.created, self._cycled = "", now(), True

    def clear(self, data: Data) -> None:
        self.note_write()
        dict.clear(data)
        self._cleared = self.usage.saw_order = True
        self.keeps_empty = False

    def flush(self, data: Data) -> None:
        self.clear(data)
        self.flushed, self._envelope = True, None
        if self.phase is not Phase.OPEN:
            self.revoke_now()

    def is_modified(self, data: Data) -> bool:
        if self.forced or self.flushed or self._cycled or self._expiry_set:
            return True
        if self.loaded is None:
            return dict.__len__(data) > 0
        return self.usage.could_differ() and self._draft(data).change is not Change.NONE

    # What a response would do.

    def is_quiet(self) -> bool:
        """Whether `decide` is sure to keep the cookie. Most requests end here."""
        loaded = self.reception.loaded
        if self.usage.could_differ():
            return False
        if loaded is None:
            return self.reception.error is None
        lifetimes = self.rules.lifetimes
        due = lifetimes.may_be_due and lifetimes.is_due(loaded.envelope, loaded.data, now())
        return not (due or loaded.stale)

    def preview(self, data: Data) -> Decision:
        """The decision for a plain 200 that went out now."""
        return self._decide(self._draft(data), Response())

    def deadline(self, data: Data, saved: int) -> int:
        """When the session would end if it were saved at that time."""
        lifetimes, envelope = self.rules.lifetimes, self.envelope()
        return lifetimes.deadline(envelope, lifetimes.policy(envelope, data), saved)

    def cookie_value(self, data: Data) -> str:
        """What the client would hold after that 200, or "". Raises `EncodeError`."""
        decision, value = self._seal(self.preview(data), data)
        if not isinstance(decision, Issue) and decision.loss is notices.EXPIRED:
            decision.loss.report()
        return self.loaded.value if self.loaded and isinstance(decision, Keep) else value

    def _decide(self, draft: Draft, response: Response) -> Decision:
        return decide(self.reception.arrival(), draft, response, self.rules.lifetimes, now())

    def _draft(self, data: Data) -> Draft:
        envelope, loaded = self.envelope(), self.loaded
        if dict.__len__(data) or self.keeps_empty:
            before = loaded.envelope.json if loaded else None
            try:
                envelope.json, changed = self.usage.compare(data, before, self.rules.convert)
            except EncodeError:
                envelope.json, changed = b"", True  # `_seal` raises it, if it comes to that.
            renewed = loaded is None or loaded.envelope.id != envelope.id or self._expiry_set
            change = Change.WRITTEN if changed or renewed or self.forced else Change.NONE
            envelope.id = envelope.id or self.id()
        else:
            envelope.json, change = b"", Change.EMPTIED if self.usage.written else Change.NONE
        return Draft(envelope, data, change, self.flushed, self.skipped)

    def _seal(self, decision: Decision, data: Data) -> tuple[Decision, str]:
        if not isinstance(decision, Issue):
            return decision, ""
        rules, envelope = self.rules, decision.envelope
        envelope.json = envelope.json or values.dumps(data, rules.convert)
        try:
            return decision, rules.sealer.seal(envelope, rules.cookie, rules.config.compress)
        except CookieTooLargeError as error:
            if decision.asked:
                raise
            # No write is lost and the client's cookie still works, so the request succeeds.
            rules.once.warn("An unchanged session keeps its old cookie. %s", str(error))
            return Keep(), ""

    # The way out.

    def commit(
        self, data: Data, request: Request, status: int, headers: Headers
    ) -> tuple[Headers, bool]:
        """The response's headers, and whether the adapter must send the plain 500 with them.

        `headers` need hold only the notable ones. It is never changed, and is returned itself when
        the session adds nothing.
        """
        self.phase = Phase.SENT
        if self.excluded:
            self._varied = True
            if self.usage.written:
                notices.EXCLUDED.report()
            return headers, False
        notable = http.any_notable(headers)
        clash = notable and self.rules.clashes_with(http.cookies_in(headers))
        lines: list[str] = []
        failed = False
        if not self.is_quiet():
            shared = notable and http.is_for_shared_caches(headers)
            response = Response(status, clash, not (shared or asked.is_for_asset(request)))
            lines, failed = self._conclude(data, request, response)
        elif loaded := self.reception.loaded:
            self._final_json = loaded.envelope.json
        if failed:
            headers = list(http.ERROR_HEADERS)
        self._varied = bool(self.usage.accessed or lines)
        return (http.with_session(headers, lines, notable) if self._varied else headers), failed

    def _conclude(self, data: Data, request: Request, response: Response) -> tuple[list[str], bool]:
        """Decide, seal and revoke. Gives the Set-Cookie lines, and whether a step has failed."""
        draft, value, failed = self._draft(data), "", False
        self._final_json = draft.envelope.json
        try:
            decision, value = self._seal(self._decide(draft, response), data)
        except EncodeError as error:
            log.error("The session was not saved, and the response is a 500. %s", str(error))
            decision, failed = self._decide(draft, Response(500, takes_unasked=False)), True
        if self.rules.lists and not isinstance(decision, Keep):
            ends = self._ends_the_old_id(decision)
            try:
                if self._is_overtaken():
                    decision = self._decide(draft, Response(overtaken=True))
                elif ends:
                    self._revoke()
            except Exception as error:
                _report_store(error)
                decision, failed = Remove(True) if ends else Keep(), True
        if isinstance(decision, Issue):
            self._advise(value, request)
            return self.rules.set_lines(decision, value, self.reception.sent), failed
        if decision.loss and not failed:
            decision.loss.report()
        if isinstance(decision, Remove):
            return self.rules.removal_lines(decision.asked, self.reception.sent), failed
        return [], failed

    def _advise(self, value: str, request: Request) -> None:
        config, once = self.rules.config, self.rules.once
        if len(value) > NEAR_PROXY_BUFFER:
            once.warn(notices.NEAR_PROXY_LIMIT, len(value))
        if self.reception.sent:  # The client does send the cookie back.
            return
        if config.secure and asked.is_plain_http_on_loopback(request):
            once.warn(notices.SECURE_OVER_HTTP)
        if config.same_site is SameSite.STRICT and asked.is_cross_site_navigation(request):
            once.warn(notices.STRICT_WITHHELD)

    def finish(self, data: Data, *, streamed: bool = True) -> None:
        """Called when the response is over or has failed: reports what it could not carry."""
        if self.phase is Phase.OPEN:
            self.phase = Phase.ABANDONED
            if self.flushed and self.reception.sent:
                log.warning(notices.FLUSH_NOT_SENT)
                self._revoke_or_report()
            elif self.is_modified(data):
                notices.NO_RESPONSE.report()
        elif self.phase is Phase.SENT:
            if streamed and self.usage.accessed and not self._varied:
                self.rules.once.warn(notices.LATE_READ)
            if self._final_json and self.usage.could_differ_unseen():
                try:
                    changed = self.usage.compare(data, self._final_json, self.rules.convert)[1]
                except EncodeError:
                    changed = True
                if changed:
                    self._warn_late()

    def _warn_late(self) -> None:
        if not self._warned:
            self._warned = True
            log.warning(notices.LATE_WRITE)

    # Revoking.

    def _is_overtaken(self) -> bool:
        """A slow request must not put an ended session in the place of its successor."""
        loaded = self.loaded
        return bool(loaded and not all(each.passes(loaded.envelope) for each in self.rules.lists))

    def _ends_the_old_id(self, decision: Issue | Remove) -> bool:
        if self.loaded and isinstance(decision, Issue):
            return decision.envelope.id != self.loaded.envelope.id
        return self.flushed or self.loaded is not None

    def revoke_now(self) -> None:
        """For a `flush()` that no response of ours will carry."""
        if self.rules.lists:
            try:
                asyncio.get_running_loop().run_in_executor(None, self._revoke_or_report)
                return
            except RuntimeError:  # There is no event loop to block.
                pass
            self._revoke()

    def _revoke(self) -> None:
        """Every cookie that the client sent ends, or the next in line would keep it logged in."""
        for revocations in self.rules.lists:
            for loaded in self.reception.candidates:
                revocations.add(loaded.envelope)

    def _revoke_or_report(self) -> None:
        try:
            self._revoke()
        except Exception as error:
            _report_store(error)


def _report_store(error: Exception) -> None:
    scrub(error)
    log.error(notices.STORE_FAILED, exc_info=error)
