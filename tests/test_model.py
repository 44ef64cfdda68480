"""Seeded runs of mixed requests, each step done to the real session and to support/model.py.

Requests overlap, replay old cookies and outlast their sessions. Some responses never land, and an
operator revokes ids.
"""

import random
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import pytest

from cookiesession import Expiry, PrivateCodec, SessionExpiredError, SignedCodec
from cookiesession.django import SessionStore
from cookiesession.testing import read_cookie

from .support import model, model_sites
from .support.calls import keep_cookies
from .support.revocations import InMemory, meanwhile
from .support.samples import KEY, OLD_KEY, same
from .support.sites import cycle, remember

LAYER = model.Layer((KEY, OLD_KEY), idle=100, max_lifetime=400, refresh_after=50)
EXTENSION = model.Layer((KEY, OLD_KEY), idle=80, max_lifetime=300)
GRACE = 10
VALUES = [0, False, 0.0, "", [], [0], (0,), {"k": []}, 2**70]

REAL_STEPS = {
    "read": lambda session, key: session.get(key),
    "set": lambda session, key, value: session.__setitem__(key, deepcopy(value)),
    "pop": lambda session, key: session.pop(key, None),
    "append": lambda session, key: session[key].append(()),
    "clear": lambda session: session.clear(),
    "flush": lambda session: session.flush(),
    "cycle": cycle,
    "expire_after": lambda session, seconds: remember(seconds)(session),
    "force": lambda session: setattr(session, "modified", True),
    "skip": lambda session: session.skip_save(),
    "save": lambda session: session.save(),
}


class Held(NamedTuple):
    """A real cookie's value, and the model's cookie for it."""

    value: str | None = None
    cookie: model.Cookie | None = None


class Run:
    """One browser's visits to one site, while time passes and keys rotate."""

    def __init__(self, seed, clock, listing, deploy, is_django=False):
        """`deploy(layer, mode, revocations)` makes the real site."""
        self.random, self.clock, self.deploy = random.Random(seed), clock, deploy
        clock.now -= clock.now % GRACE  # So that a seed gives the same run at any time.
        with_list = listing != "plain"
        self.layer = replace(LAYER, cycle_grace=GRACE if listing == "grace" else None)
        self.site = model.Site(clock, with_list, is_django, self.layer)
        self.revocations = InMemory() if with_list else None
        self.mode = SignedCodec if with_list else PrivateCodec
        self.held, self.history, self.real_ids = Held(), [Held()], {}
        self.under_way = []  # What each unfinished request brought, outermost first.
        self.rotate_keys()

    def play(self, count, request, overlaps=True):
        """Make about `count` requests, counting those that run while another is under way."""
        self.request, self.overlaps, self.count = request, overlaps, 0
        while self.count < count:
            self.wait([0] * 6 + [1, 1, GRACE, GRACE, 29, 30, 50, 80, 99])
            if self.chance(0.12):
                self.rotate_keys()
            if self.chance(0.15):
                self.held = self.earlier()
            elif self.chance(0.5):
                self.held = self.just_replaced() or self.held
            if self.chance(0.03):
                self.revoke(self.held)
            self.make_request()

    def make_request(self):
        self.count += 1
        self.under_way.append(self.held)
        print(f"\nRequest at depth {len(self.under_way)}, at {self.clock.now}:", self.held.cookie)
        self.request(self)
        self.under_way.pop()
        self.history.append(self.held)
        if self.revocations:  # Of the ids ever issued, exactly those that are not live are listed.
            listed = {id for id, real in self.real_ids.items() if real in self.revocations.until}
            assert listed == {*self.site.ended, *self.site.replaced} & self.real_ids.keys()

    def let_others_run(self):
        """While a request is under way, others come and go. Most bring the same cookie."""
        if not (self.overlaps and len(self.under_way) < 3 and self.chance(0.3)):
            return
        for _ in range(self.random.randint(1, 3)):
            self.wait([0] * 16 + [1, GRACE, 2 * GRACE, LAYER.max_lifetime])
            if self.chance(0.1):
                self.revoke(self.under_way[-1])
            else:
                self.held = self.under_way[-1] if self.chance(0.85) else self.held
                meanwhile(self.make_request)
        print(f"\nBack at depth {len(self.under_way)}, at {self.clock.now}")

    def wait(self, choices):
        self.clock.tick(self.random.choice(choices))
        while self.site.is_in_doubt():
            self.clock.tick(1)

    def revoke(self, held):
        if self.revocations and held.cookie and held.cookie.id in self.real_ids:
            print("An operator revokes", held.cookie.id)
            self.revocations.revoke(self.real_ids[held.cookie.id], None)
            self.site.revoke(held.cookie)

    def rotate_keys(self):
        self.layer = replace(self.layer, keys=self.layer.keys[::-1])
        self.call = self.deploy(self.layer, self.mode, self.revocations)

    def chance(self, share):
        return self.random.random() < share

    def earlier(self):
        """A copy of a recent cookie. It may have expired or been revoked since."""
        return self.random.choice(self.history[-5:])

    def just_replaced(self):
        """A cookie whose id was replaced or ended within the last two graces, if there is one."""
        since = self.clock.now - 2 * GRACE
        changes = [*self.site.replaced.items(), *self.site.logouts.items()]
        ids = [id for id, time in changes if time >= since]
        found = [held for held in self.history[-10:] if held.cookie and held.cookie.id in ids]
        return found and self.random.choice(found)

    def ending(self):
        return self.random.choice([200] * 8 + [503, "raises"])

    def choose_step(self, expected):
        key, value = self.random.choice("abc"), self.random.choice(VALUES)
        steps = [("set", key, value)] * 4 + [("read", key), ("pop", key), ("pop", key)]
        steps += [("clear",), ("flush",), ("force",), ("expire_after", 30), ("expire_after", 250)]
        steps += [("expire_after", None)] + [("skip",)] * self.chance(0.5)
        if expected.refusal == "unreadable":  # An inner layer may yet read these keys.
            steps += [("pop", name) for name in expected.sent.data] * 5
        if expected.refusal == "listed" and len(self.under_way) > 1:
            steps += [("flush",)] * 8
        if expected.in_grace:
            steps += [("clear",)] * 4
        if expected.cleared and not expected.data:  # As a logout that flashes a message does.
            steps += [("set", key, value)] * 8
        for name, old in expected.data.items():
            steps += [("set", name, deepcopy(old))] + [("append", name)] * isinstance(old, list)
        # Django's save() of a session that never held anything makes one, which is not modelled.
        if expected.data or not self.site.is_django:
            steps += [("cycle",), ("save",)] * 2
            if expected.opened and self.site.has_list:  # Logins and logouts are what a list sees.
                steps += [("cycle",)] * 8 + [("pop", name) for name in expected.data] * 2
        elif expected.opened and not expected.flushed:
            steps += [("save",)] * 4
        return self.random.choice(steps)

    def take_steps(self, real, expected, most, without=()):
        for _ in range(self.random.randint(0, most)):
            name, *arguments = step = self.choose_step(expected)
            if name not in without and step not in without:
                print(type(expected).__name__, *step)
                assert same(REAL_STEPS[name](real, *arguments), expected.do(*step))
                if isinstance(expected, model.Store):
                    self.check(real.session_key, expected.session_key)
        if self.chance(0.3):  # Not always, because an untouched session takes a faster path.
            assert same(dict(real.items()), expected.data)

    def visit(self, expected, view, ending, **options):
        """One request with the cookie that is held. `view` takes the steps."""

        def run(argument):
            view(argument)
            print("Ending:", ending)
            if ending == "raises":
                raise ZeroDivisionError

        value = self.held.value
        if ending == "raises":
            with pytest.raises(ZeroDivisionError):
                self.call(value, run, 200, **options)
            cookie = expected.fail()
        else:
            reply, jar = self.call(value, run, ending, **options), {"session": value}
            assert reply.status == ending
            keep_cookies(jar, reply)
            value, cookie = jar.get("session"), expected.respond(ending)
            if self.overlaps and cookie and cookie is expected.sent:
                assert not reply.cookies  # The browser may hold a newer one by now.
        self.check(value, cookie)
        if cookie is expected.sent:
            return
        if self.chance(0.15):
            print("The response never lands.")
            self.history.append(Held(value, cookie))
        else:
            self.held = Held(value, cookie)

    def open_store(self):
        """A Django store of the app's own: a new one, or one for some cookie's value."""
        key = self.random.choice([Held(), self.held, self.held, self.earlier()])
        if self.chance(0.25):
            key = self.someone_elses()
        print("A store for", key.cookie)
        real, expected = SessionStore(key.value), model.Store(self.site, self.layer, key.cookie)
        self.check(real.session_key, expected.session_key)  # This also opens it.
        return real, expected

    def someone_elses(self):
        real, expected = SessionStore(), model.Store(self.site, self.layer, None)
        for step in [("set", "a", 0), ("save",)]:
            REAL_STEPS[step[0]](real, *step[1:])
            expected.do(*step)
        self.check(real.session_key, expected.session_key)
        return Held(real.session_key, expected.session_key)

    def check(self, value, cookie):
        """The real cookie holds all that the model's does, under the same key."""
        if cookie is None:
            assert not value
            return
        assert value
        if self.clock.now >= cookie.expires:
            with pytest.raises(SessionExpiredError):
                read_cookie(value, self.mode(cookie.key), model_sites.config_of(LAYER))
            return
        record = read_cookie(value, self.mode(cookie.key), model_sites.config_of(LAYER))
        assert same(record.data, cookie.data)
        times = [time.timestamp() for time in (record.created, record.saved, record.expires_at)]
        assert times == [cookie.created, cookie.saved, cookie.expires]
        assert record.expiry == (cookie.own_idle and Expiry.on_inactivity(cookie.own_idle))
        # One real id for each of the model's, and no id for two.
        assert self.real_ids.setdefault(cookie.id, record.id) == record.id
        assert list(self.real_ids.values()).count(record.id) == 1


@pytest.fixture(params=["plain", "revocations", "grace"])
def listing(request):
    """No list, a list, or a list and `cycle_grace`."""
    return request.param


@pytest.fixture
def seed(request):
    return request.node.name


def plain_request(run, engine_alone=False):
    expected, ending, without = (
        model.Session(run.site, run.layer, run.held.cookie),
        run.ending(),
        [],
    )
    if engine_alone:  # Its exceptions are listed in docs/behaviour.md.
        ending = 200 if expected.refusal else 500 if ending == "raises" else ending
        without = ["flush"] * (ending != 200) + ["skip"] * bool(expected.refusal)
        # Django's middleware keeps a new session that was once saved, even if it is then emptied.
        without += ["flush"] if expected.opened and run.chance(0.5) else ["save", "cycle"]

    def view(session):
        if run.chance(0.3):
            assert (session.load_error is None) == (expected.refusal is None)
            assert not expected.opened or session.id == run.real_ids[expected.id]
        run.take_steps(session, expected, 2, without)
        run.let_others_run()
        run.take_steps(session, expected, 2, without)

    run.visit(expected, view, ending)


def request_through_two_layers(run):
    middleware = replace(run.layer, keys=run.layer.keys[:1])
    expected = model.Session(run.site, middleware, run.held.cookie)
    excluded, validates = run.chance(0.25), run.chance(0.85)
    without = []
    if expected.refusal == "unreadable":  # The middleware's session does not know the cookie yet.
        without.append(("expire_after", None))  # So it has no expiry to take back.

    def before(session):
        run.take_steps(session, expected, 3, without)
        if run.chance(0.5):
            run.let_others_run()

    def view(session):
        print("The extension:", "excluded" if excluded else f"{validates=}")
        if excluded:
            run.take_steps(session, expected.enter_excluded_path(), 2)
        else:
            expected.enter(EXTENSION, validates)
            run.take_steps(session, expected, 2)

    def after(session):
        if run.chance(0.5):
            run.let_others_run()
        run.take_steps(session, expected, 1)

    path = "/excluded" if excluded else "/page"
    options = {"before": before, "after": after, "path": path, "validates": validates}
    run.visit(expected, view, run.ending(), **options)


def request_that_assigns_a_store(run):
    expected, ending = model.Session(run.site, run.layer, run.held.cookie), run.ending()

    def view(request):
        run.take_steps(request.session, expected, 2)
        if run.chance(0.3):
            run.let_others_run()
        if run.chance(0.7):
            request.session, store = run.open_store()
            run.take_steps(request.session, store, 2)
            run.let_others_run()
            run.take_steps(request.session, store, 2)
            if ending != "raises":  # Only a response looks at `request.session` again.
                expected.assign(store)

    run.visit(expected, view, ending)


def store_outside_a_request(run):
    """As Django's test client does, it hands the store's key to the browser."""
    real, expected = run.open_store()
    run.take_steps(real, expected, 3)
    run.let_others_run()
    run.take_steps(real, expected, 3)
    if expected.data:
        real.save()
        expected.save()
    run.check(real.session_key, expected.session_key)
    run.held = Held(real.session_key, expected.session_key)


@pytest.mark.except_for("django")
def test_requests_through_every_adapter(seed, clock, adapter, listing):
    run = Run(seed, clock, listing, partial(model_sites.one_layer, adapter), "django" in adapter)
    count = 60 if adapter == "django-asgi" else 150  # Its requests take the longest.
    run.play(count // 2 if listing == "plain" else count, plain_request)


def test_requests_through_djangos_own_middleware(seed, clock):
    run = Run(seed, clock, "plain", partial(model_sites.one_layer, "django"), is_django=True)
    run.play(80, partial(plain_request, engine_alone=True), overlaps=False)


def test_steps_between_the_middleware_and_the_flask_extension(seed, clock, listing):
    def deploy(layer, *arguments):
        """The middleware has only the newest key. The extension still reads the other."""
        return model_sites.two_layers(replace(layer, keys=layer.keys[:1]), EXTENSION, *arguments)

    Run(seed, clock, listing, deploy).play(350, request_through_two_layers)


def test_django_stores_that_a_view_assigns(seed, clock, listing):
    run = Run(seed, clock, listing, model_sites.django_with_requests, is_django=True)
    run.play(160, request_that_assigns_a_store)


def test_django_stores_outside_a_request(seed, clock, listing):
    def either(run):
        (store_outside_a_request if run.chance(0.8) else request_that_assigns_a_store)(run)

    Run(seed, clock, listing, model_sites.django_with_requests, is_django=True).play(120, either)
