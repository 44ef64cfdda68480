"""Seeded runs of mixed requests, each step done to the real session and to support/model.py."""

import random
from copy import deepcopy
from dataclasses import replace
from typing import NamedTuple

import pytest

from cookiesession import Expiry, PrivateCodec, SessionExpiredError, SignedCodec
from cookiesession.django import SessionStore
from cookiesession.testing import read_cookie

from .support import model, model_sites
from .support.calls import keep_cookies
from .support.revocations import InMemory
from .support.samples import KEY, OLD_KEY, same
from .support.sites import cycle, remember

LAYER = model.Layer((KEY, OLD_KEY), idle=100, max_lifetime=400, refresh_after=50)
EXTENSION = model.Layer((KEY, OLD_KEY), idle=80, max_lifetime=300)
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

    def __init__(self, seed, clock, with_list, deploy, is_django=False):
        """`deploy(layer, mode, revocations)` makes the real site."""
        self.random, self.clock, self.deploy = random.Random(seed), clock, deploy
        self.site = model.Site(clock, with_list, is_django)
        self.revocations = InMemory() if with_list else None
        self.mode = SignedCodec if with_list else PrivateCodec
        self.held, self.history, self.real_ids = Held(), [Held()], {}
        self.layer = LAYER
        self.rotate_keys()

    def rounds(self, count):
        for number in range(count):
            self.clock.tick(self.random.choice([0, 0, 0, 1, 1, 10, 29, 30, 50, 80, 99]))
            if self.chance(0.15):
                self.rotate_keys()
            if self.chance(0.15):
                self.held = self.earlier()
            print(f"\nRound {number} at {self.clock.now}, with {self.held.cookie}")
            yield
            self.history.append(self.held)
            if self.revocations:  # Of the ids ever issued, exactly those that ended are listed.
                listed = {
                    id for id, real in self.real_ids.items() if real in self.revocations.until
                }
                assert listed == self.site.listed & self.real_ids.keys()

    def rotate_keys(self):
        self.layer = replace(self.layer, keys=self.layer.keys[::-1])
        self.call = self.deploy(self.layer, self.mode, self.revocations)

    def chance(self, share):
        return self.random.random() < share

    def earlier(self):
        """A copy of a recent cookie. It may have expired or been revoked since."""
        return self.random.choice(self.history[-5:])

    def ending(self):
        return self.random.choice([200] * 8 + [503, "raises"])

    def choose_step(self, expected):
        key, value = self.random.choice("abc"), self.random.choice(VALUES)
        steps = [("set", key, value)] * 4 + [("read", key), ("pop", key), ("pop", key)]
        steps += [("clear",), ("flush",), ("force",), ("expire_after", 30), ("expire_after", 250)]
        steps += [("expire_after", None)] + [("skip",)] * self.chance(0.5)
        if expected.refusal == "unreadable":  # An inner layer may yet read these keys.
            steps += [("pop", name) for name in expected.sent.data] * 5
        for name, old in expected.data.items():
            steps += [("set", name, deepcopy(old))] + [("append", name)] * isinstance(old, list)
        # Django's save() of a session that never held anything makes one, which is not modelled.
        if expected.data or not self.site.is_django:
            steps += [("cycle",), ("save",)] * 2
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
        self.check(value, cookie)
        self.held = Held(value, cookie)

    def open_store(self):
        """A Django store of the app's own: a new one, or one for some cookie's value."""
        key = self.random.choice([Held(), self.held, self.held, self.earlier()])
        if self.chance(0.25):
            key = self.someone_elses()
        print("A store for", key.cookie)
        return SessionStore(key.value), model.Store(self.site, self.layer, key.cookie)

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


@pytest.fixture(params=[False, True], ids=["plain", "revocations"])
def with_list(request):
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
        run.take_steps(session, expected, 4, without)

    run.visit(expected, view, ending)


def request_through_two_layers(run):
    middleware = replace(run.layer, keys=run.layer.keys[:1])
    expected = model.Session(run.site, middleware, run.held.cookie)
    excluded, validates = run.chance(0.25), run.chance(0.85)
    without = []
    if expected.refusal == "unreadable":  # The middleware's session does not know the cookie yet.
        without.append(("expire_after", None))  # So it has no expiry to take back.
        if expected.sent.id in run.site.listed:  # After a flush() this counts as revoked meanwhile.
            without.append("flush")

    def before(session):
        run.take_steps(session, expected, 3, without)

    def view(session):
        print("The extension:", "excluded" if excluded else f"{validates=}")
        if excluded:
            run.take_steps(session, expected.enter_excluded_path(), 2)
        else:
            expected.enter(EXTENSION, validates)
            run.take_steps(session, expected, 2)

    def after(session):
        run.take_steps(session, expected, 1)

    path = "/excluded" if excluded else "/page"
    options = {"before": before, "after": after, "path": path, "validates": validates}
    run.visit(expected, view, run.ending(), **options)


def request_that_assigns_a_store(run):
    expected, ending = model.Session(run.site, run.layer, run.held.cookie), run.ending()

    def view(request):
        run.take_steps(request.session, expected, 2)
        if run.chance(0.7):
            request.session, store = run.open_store()
            run.take_steps(request.session, store, 4)
            if ending != "raises":  # Only a response looks at `request.session` again.
                expected.assign(store)

    run.visit(expected, view, ending)


def store_outside_a_request(run):
    """As Django's test client does, it hands the store's key to the browser."""
    real, expected = run.open_store()
    run.take_steps(real, expected, 6)
    if expected.data:
        real.save()
        expected.save()
    run.check(real.session_key, expected.session_key)
    run.held = Held(real.session_key, expected.session_key)


def test_requests_through_every_adapter(seed, clock, adapter, with_list):
    def deploy(*arguments):
        return model_sites.one_layer(adapter, *arguments)

    engine_alone = adapter == "django"
    run = Run(seed, clock, with_list and not engine_alone, deploy, "django" in adapter)
    for _ in run.rounds(100):
        plain_request(run, engine_alone)


def test_steps_between_the_middleware_and_the_flask_extension(seed, clock, with_list):
    def deploy(layer, *arguments):
        """The middleware has only the newest key. The extension still reads the other."""
        return model_sites.two_layers(replace(layer, keys=layer.keys[:1]), EXTENSION, *arguments)

    run = Run(seed, clock, with_list, deploy)
    for _ in run.rounds(800):
        request_through_two_layers(run)


def test_django_stores_that_a_view_assigns(seed, clock, with_list):
    run = Run(seed, clock, with_list, model_sites.django_with_requests, is_django=True)
    for _ in run.rounds(400):
        request_that_assigns_a_store(run)


def test_django_stores_outside_a_request(seed, clock, with_list):
    run = Run(seed, clock, with_list, model_sites.django_with_requests, is_django=True)
    for _ in run.rounds(400):
        (store_outside_a_request if run.chance(0.8) else request_that_assigns_a_store)(run)
