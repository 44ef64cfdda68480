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
    cycle_grace: int | None = None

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
    layer: Layer  # The one that has the list.
    ended: set = field(default_factory=set)
    replaced: dict = field(default_factory=dict)  # Each id, with the time when it was replaced.
    logouts: dict = field(default_factory=dict)  # Each id that a request ended, with the time.

    def state_of(self, id):
        return "ended" if id in self.ended else "replaced" if id in self.replaced else "live"

    def is_refused(self, id):
        if self.state_of(id) == "replaced" and self.layer.cycle_grace:
            return self.clock.now > self.replaced[id] + self.layer.cycle_grace
        return self.state_of(id) != "live"

    def is_in_doubt(self):
        """Between one grace and two, a cookie may be either inside its grace or past it."""
        grace = self.layer.cycle_grace or 0
        return any(grace < self.clock.now - time < 2 * grace for time in self.replaced.values())

    def open(self, cookie, layer, asks_list=True):
        """The cookie as this layer takes it, or else None and the reason."""
        if cookie is None:
            return None, None
        if cookie.key not in layer.keys:
            return None, "unreadable"
        # A shortened config applies to cookies already issued.
        expires = min(cookie.expires, layer.end_of(cookie, cookie.saved))
        if self.clock.now >= expires:
            return None, "expired"
        if asks_list and self.is_refused(cookie.id):
            return None, "listed"
        return replace(cookie, expires=expires), None

    def end(self, *cookies):
        for each in cookies:
            if each and self.has_list:
                self.ended.add(each.id)
                self.logouts[each.id] = self.clock.now

    def replace(self, *cookies):
        for each in cookies:
            if self.has_list and self.state_of(each.id) == "live":  # A grace is never renewed.
                self.replaced[each.id] = self.clock.now

    def revoke(self, cookie):
        """An operator's call to the list itself. It changes nothing for an id that is listed."""
        if self.state_of(cookie.id) == "live":
            self.ended.add(cookie.id)


class Session:
    """A request's session, as in docs/behaviour.md and docs/revocation.md."""

    def __init__(self, site, layer, sent):
        self.site, self.layer, self.sent = site, layer, sent
        self.opened, self.refusal = site.open(sent, layer)
        self.in_grace = self.opened_a_replaced_cookie()
        self.also_opened = None  # The cookie of a store that took this session's place.
        self.flushed = self.skipped = False
        self.gets_upkeep = True
        self.own_doing = {}  # The states that a store has given to ids before the response.
        self.handed_out = []  # The cookie in each key that a store has handed out.
        self.steps = []
        self.start_from(self.opened)

    def opened_a_replaced_cookie(self):
        return bool(self.opened) and self.site.state_of(self.opened.id) == "replaced"

    def start_from(self, cookie):
        self.data = deepcopy(cookie.data) if cookie else {}
        self.id = cookie.id if cookie else object()
        self.created = cookie.created if cookie else self.site.clock.now
        self.own_idle = cookie.own_idle if cookie else None
        self.written = self.forced = self.expiry_was_set = self.cleared = self.cycled = False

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
        self.data, self.written, self.cleared = {}, True, True
        if self.site.is_django or not self.expiry_was_set:
            self.own_idle = None
        if self.site.has_list:
            self.id = object()

    def flush(self):
        self.start_from(None)
        self.flushed = self.written = True

    def cycle(self):
        self.id, self.created = object(), self.site.clock.now
        self.cycled = self.written = True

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
            has_new_id = self.cycled or self.starts_from_nothing()
            if self.in_grace and not has_new_id:
                return self.sent
            return self.unless_expired(self.fresh_cookie())
        if not self.data and self.written:
            return self.sent if self.refusal == "listed" and not self.flushed else None
        if self.is_to_be_cleared():
            return None
        if self.opened and self.gets_upkeep and not self.in_grace:
            fresh, old = self.fresh_cookie(), self.opened
            if fresh.saved - old.saved >= self.layer.refresh_after and fresh.expires > old.expires:
                return self.unless_expired(fresh)
            if old.key != fresh.key:
                return self.unless_expired(replace(old, key=fresh.key))
        return self.sent

    def is_to_be_cleared(self):
        return self.refusal not in (None, "listed") and self.gets_upkeep

    def unless_expired(self, cookie):
        return cookie if self.site.clock.now < cookie.expires else None

    def starts_from_nothing(self):
        return self.flushed or (self.cleared and bool(self.data))

    def respond(self, status):
        """Lists the ids that the response leaves behind. `sent` means that it sets no cookie."""
        cookie = self.cookie_after(status)
        is_dropped = self.skipped or status >= 500 or (cookie and cookie is self.sent)
        if is_dropped and not self.flushed:
            return cookie
        opened = [old for old in (self.opened, self.also_opened) if old]
        if not self.settle(opened, cookie):
            return self.sent
        spared = [cookie.id] if cookie else []
        if not self.flushed:
            spared += [*self.own_doing, *(old.id for old in opened)]
        self.end(*(old for old in self.handed_out if old.id not in spared))
        return cookie

    def settle(self, opened, cookie):
        """Whether `cookie` may follow the `opened` ones, given what other requests did to them."""
        site = self.site
        left = [old for old in opened if cookie is None or cookie.id is not old.id]
        unsettled = [old for old in opened if not self.has_listed(old)]
        states = {site.state_of(old.id) for old in unsettled}
        if self.starts_from_nothing():
            if self.flushed or left:
                self.end(self.authentic(), *left)
            return True
        if "ended" in states or (self.cycled and any(map(self.has_outlasted, unsettled))):
            return False
        if cookie and self.cycled:
            site.replace(*left)
            if left and not self.opened:
                self.end(self.authentic())
            return True
        if cookie and "replaced" in states:
            return False
        if left:
            self.end(self.authentic(), *left)
        # A logout that began before a login leaves that login's cookie alone.
        return "replaced" not in states or (self.in_grace and self.cleared)

    def has_listed(self, cookie):
        return self.own_doing.get(cookie.id) == self.site.state_of(cookie.id)

    def has_outlasted(self, cookie):
        """By now a list may have forgotten that this id was ended."""
        site = self.site
        return site.has_list and site.clock.now >= cookie.created + site.layer.max_lifetime

    def fail(self):
        """The app raised. Nothing is saved, but a `flush()` still lists the id."""
        if self.flushed:
            self.end(self.authentic())
        return self.sent

    def end(self, *cookies):
        self.site.end(*cookies)

    def authentic(self):
        return None if self.refusal == "unreadable" else self.sent

    # Flask's extension under the middleware, as in docs/flask.md.

    def enter(self, inner, validates):
        """The request passes from the middleware to the extension."""
        before, self.layer = self.opened, self.layer.around(inner)
        if self.refusal in (None, "unreadable"):  # Any other refusal stands.
            self.opened, self.refusal = self.site.open(self.sent, self.layer, asks_list=not before)
        if not before:
            self.in_grace = self.opened_a_replaced_cookie()
        if self.opened and not validates:
            self.opened, self.refusal = None, "listed" if self.in_grace else "invalid"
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
        self.own_doing, self.handed_out = store.own_doing, store.handed_out
        if store.flushed:
            self.flush()
        if store.is_changed() or store.was_saved:
            cycled = self.cycled or store.cycled
            self.start_from(store)
            self.cycled, self.cleared = cycled, store.cleared or not store.opened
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
            before = {each.id: self.site.state_of(each.id) for each in (old, self.opened or old)}
            if not self.settle([old], new):
                self.skip()
                return
            for id, state in before.items():
                if self.site.state_of(id) != state:
                    self.own_doing[id] = self.site.state_of(id)
            if new is None and self.site.has_list:  # Whatever fills it again gets a new id.
                self.clear()
        self.was_saved = True
        if not (self.skipped and old):
            self.session_key = new
            self.handed_out += [new] if new else []

    def starts_from_nothing(self):
        """One that has grown too old to be saved is like one that was emptied."""
        is_in_time = bool(self.unless_expired(self.fresh_cookie()))
        return self.flushed or (is_in_time and super().starts_from_nothing())

    def cycle(self):
        super().cycle()
        self.save()

    def flush(self):
        self.end(*self.handed_out, self.authentic())
        self.session_key = None
        super().flush()
