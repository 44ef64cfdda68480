"""What the manual says that sessions do, as plain Python. It uses nothing of the package.

A `Site` holds what outlasts a request. A `Session` opens a `Cookie`, takes the app's steps, and
says which cookie the browser holds afterwards. Any number of sessions may be open at once.
"""

from copy import deepcopy
from dataclasses import dataclass, field, replace

from .samples import same


@dataclass(frozen=True)
class Cookie:
    data: dict
    id: object  # Real ids are random, so any object stands for one.
    created: int
    saved: int
    expires: int
    own_idle: int | None  # What `set_expiry` gave.
    key: str


@dataclass(frozen=True)
class Layer:
    """A middleware or an extension: the keys that it reads, newest first, and its limits."""

    keys: tuple
    idle: int
    max_lifetime: int
    refresh_after: int | None = None

    def end_of(self, session, saved):
        return min(saved + (session.own_idle or self.idle), session.created + self.max_lifetime)

    def around(self, inner):
        """The extension's codec still reads, and of each limit the stricter holds."""
        idle, lifetime = min(self.idle, inner.idle), min(self.max_lifetime, inner.max_lifetime)
        return replace(self, keys=self.keys + inner.keys, idle=idle, max_lifetime=lifetime)


@dataclass
class Site:
    clock: object
    has_list: bool
    is_django: bool
    listed: set = field(default_factory=set)

    def open(self, cookie, layer):
        """The cookie as this layer takes it, or else None and the reason."""
        if cookie is None:
            return None, None
        if cookie.key not in layer.keys:
            return None, "unreadable"
        # A shortened config applies to cookies already issued.
        expires = min(cookie.expires, layer.end_of(cookie, cookie.saved))
        if self.clock.now >= expires:
            return None, "expired"
        if cookie.id in self.listed:
            return None, "listed"
        return replace(cookie, expires=expires), None

    def revoke(self, *ended):
        if self.has_list:
            self.listed.update(each.id for each in ended if each)


class Session:
    """A request's session, as in docs/behaviour.md and docs/revocation.md."""

    def __init__(self, site, layer, sent):
        self.site, self.layer, self.sent = site, layer, sent
        self.opened, self.refusal = site.open(sent, layer)
        self.also_opened = None  # The cookie of a store that took this session's place.
        self.flushed = self.skipped = False
        self.gets_upkeep = True
        self.steps = []
        self.start_from(self.opened)

    def start_from(self, cookie):
        self.data = deepcopy(cookie.data) if cookie else {}
        self.id = cookie.id if cookie else object()
        self.created = cookie.created if cookie else self.site.clock.now
        self.own_idle = cookie.own_idle if cookie else None
        self.written = self.forced = self.expiry_was_set = False

    # The app's steps.

    def do(self, name, *arguments):
        self.steps.append((name, *arguments))
        return getattr(self, name)(*arguments)

    def read(self, key):
        return self.data.get(key)

    def set(self, key, value):
        self.data[key], self.written = deepcopy(value), True

    def pop(self, key):
        self.written |= key in self.data
        return self.data.pop(key, None)

    def append(self, key):
        self.data[key].append(())

    def clear(self):
        self.data, self.written = {}, True
        if self.site.is_django or not self.expiry_was_set:
            self.own_idle = None
        if self.site.has_list:
            self.id = object()

    def flush(self):
        self.start_from(None)
        self.flushed = self.written = True

    def cycle(self):
        self.id, self.created, self.written = object(), self.site.clock.now, True

    def expire_after(self, seconds):
        self.expiry_was_set |= bool(seconds or self.own_idle)
        self.own_idle, self.written = seconds, True

    def force(self):
        self.forced = self.written = True

    def skip(self):
        self.skipped = True

    def save(self):
        """In a request it only checks. The response does the saving."""

    # The response.

    def is_changed(self):
        old = self.opened
        if old is None or self.forced or self.expiry_was_set:
            return True
        return (self.id, self.own_idle) != (old.id, old.own_idle) or not same(self.data, old.data)

    def fresh_cookie(self):
        now, key = self.site.clock.now, self.layer.keys[0]
        expires = self.layer.end_of(self, now)
        return Cookie(deepcopy(self.data), self.id, self.created, now, expires, self.own_idle, key)

    def cookie_after(self, status):
        """The table of what a response does to the cookie. None is no cookie."""
        if self.skipped:
            return None if self.flushed else self.sent
        if status >= 500:
            return None if self.flushed or self.is_to_be_cleared() else self.sent
        if self.data and self.is_changed():
            return self.fresh_cookie()
        if not self.data and self.written:
            return self.sent if self.refusal == "listed" and not self.flushed else None
        if self.is_to_be_cleared():
            return None
        if self.opened and self.gets_upkeep:
            fresh, old = self.fresh_cookie(), self.opened
            if fresh.saved - old.saved >= self.layer.refresh_after and fresh.expires > old.expires:
                return fresh
            if old.key != fresh.key:
                return replace(old, key=fresh.key)
        return self.sent

    def is_to_be_cleared(self):
        return self.refusal not in (None, "listed") and self.gets_upkeep

    def respond(self, status):
        """Lists the ids that the response ends, and gives the cookie that the browser holds."""
        cookie = self.cookie_after(status)
        is_emptied = cookie is None and status < 500 and not self.skipped
        if self.flushed or is_emptied or cookie is not self.sent:
            opened = filter(None, [self.opened, self.also_opened])
            left = [old for old in opened if cookie is None or cookie.id is not old.id]
            if self.flushed or left:
                self.site.revoke(self.authentic(), *left)
        return cookie

    def fail(self):
        """The app raised. Nothing is saved, but a `flush()` still lists the id."""
        if self.flushed:
            self.site.revoke(self.authentic())
        return self.sent

    def authentic(self):
        return None if self.refusal == "unreadable" else self.sent

    # Flask's extension under the middleware, as in docs/flask.md.

    def enter(self, inner, validates):
        """The request passes from the middleware to the extension."""
        before, self.layer = self.opened, self.layer.around(inner)
        if self.refusal in (None, "unreadable"):  # Any other refusal stands.
            self.opened, self.refusal = self.site.open(self.sent, self.layer)
        if self.opened and not validates:
            self.opened, self.refusal = None, "invalid"
        if self.flushed:
            return
        if before and not self.opened:  # What was done to a refused session is dropped with it.
            self.start_from(None)
        elif self.opened and not before:  # What was done so far applies to the cookie just read.
            self.start_from(self.opened)
            for name, *arguments in self.steps:
                getattr(self, name)(*arguments)

    def enter_excluded_path(self):
        """The cookie gets no upkeep, and the view has an empty session that nothing saves."""
        self.gets_upkeep = False
        return Session(self.site, self.layer, None)

    # Django's `request.session = store`, as in docs/django.md.

    def assign(self, store):
        self.skipped |= store.skipped
        if store.flushed:
            self.flush()
        if store.is_changed() or store.was_saved:
            self.start_from(store)
            self.also_opened = store.opened
            self.force()


class Store(Session):
    """Django's `SessionStore(key)`. It has no response, so `save()` does that work at once."""

    def __init__(self, site, layer, key):
        super().__init__(site, layer, key)
        self.session_key = key if self.opened else None
        self.was_saved = False

    def save(self):
        old, new = self.session_key, self.cookie_after(200)
        if new is self.sent and not self.opened:  # A refused key is never handed back.
            new = None
        if old and not self.skipped and (new is None or new.id is not old.id):
            self.site.revoke(old, self.authentic())
            if new is None and self.site.has_list:  # Whatever fills it again gets a new id.
                self.clear()
        self.session_key, self.was_saved = new, True

    def cycle(self):
        super().cycle()
        self.save()

    def flush(self):
        self.site.revoke(self, self.session_key, self.authentic())
        self.session_key = None
        super().flush()
