import copy
import gc
import json
import logging
import weakref
from collections.abc import MutableMapping
from datetime import datetime, timezone

import pytest

from cookiesession import (
    ConfigError,
    Expiry,
    Session,
)

from .support.samples import DAY, KEY
from .support.sites import Browser

DATA = {"n": 1, "cart": [1], "prefs": {"a": 1, "b": 2}}


@pytest.fixture
def user(codec):
    browser = Browser("wsgi", codec)
    browser.put(**DATA)
    return browser


def run(code):
    return lambda s: exec(code, {"s": s, "copy": copy, "json": json})


READS = """len(s); bool(s); list(s); list(reversed(s)); s.keys(); s.values(); s.items(); s.copy()
s == {}; s != {}; {} == s; s | {}; {} | s; {**s}; json.dumps(s); copy.deepcopy(s); s.new; s.created
s.expires_at; s.expiry; s.load_error; s.pop('x', 0); s.setdefault('n', 2); s.save(); s.get('x', [])
s.mark_accessed(); s.set_expiry(None); s['prefs'] = {'b': 2, 'a': 1}; s.update(s)"""


@pytest.mark.parametrize("code", READS.replace("\n", "; ").split("; "))
def test_every_read_varies_and_saves_nothing(user, code):
    reply = user.get(run(code))
    assert (reply.all("Vary"), reply.cookies) == (["Cookie"], [])


@pytest.mark.parametrize(
    "code",
    [
        "s['x'] = 1",
        "s['n'] = True",
        "del s['n']",
        "s.pop('n')",
        "s.popitem()",
        "s.setdefault('x', []).append(1)",
        "s.setdefault('cart', []).append(2)",
        "s.update([('x', 1)], self=2)",
        "s |= {'x': 1}",
        "s.get('cart').append(2)",
        "list(s.values())[1].append(2)",
        "dict(s.items())['cart'].append(2)",
        "dict(s)['cart'].append(2)",
        "{**s}['cart'].append(2)",
        "s.copy()['cart'].append(2)",
        "copy.copy(s)['cart'].append(2)",
        "(s | {})['cart'].append(2)",
        "({} | s)['cart'].append(2)",
        "s['cart'][0] = True",
        "s['cart'].append((1, 2))",
        "x = s['x'] = []; x.append((1,))",
        "s['prefs'] = {'b': 1, 'a': 2}",
        "s['prefs']['a'] = s['prefs'].pop('a')",
        "s['prefs'] = dict(reversed(s['prefs'].items()))",
        "p = s.pop('prefs'); p['a'] = p.pop('a'); s['prefs'] = p",
        "k, p = s.popitem(); p['a'] = p.pop('a'); s[k] = p",
    ],
)
def test_every_write_is_saved_as_a_dict_would_have_it(user, code):
    model = copy.deepcopy(DATA)
    run(code)(model)
    user.get(run(code))
    assert repr(user.data()) == repr(model)


@pytest.mark.parametrize("read", ["s['v']", "s.get('v')"])
@pytest.mark.parametrize(
    ("before", "change", "after"), [({1}, ".add(2)", {1, 2}), (([],), "[0].append(1)", ([1],))]
)
def test_a_change_in_a_set_or_inside_a_tuple_is_saved(user, read, before, change, after):
    user.put(v=before)
    user.get(run(read + change))
    assert user.data()["v"] == after


def test_a_change_in_place_after_save_is_saved(user):
    user.get(run("cart = s['cart']; s.save(); cart.append(2)"))
    assert user.data()["cart"] == [1, 2]


def test_it_is_a_mutable_mapping(user):
    def view(session):
        assert isinstance(session, Session)
        assert isinstance(session, MutableMapping)
        for missing in (session.__getitem__, session.__delitem__, session.pop):
            with pytest.raises(KeyError):
                missing("x")
        return copy.deepcopy(session)

    result = user.ask(view)
    assert (type(result), result) == (dict, DATA)


def test_flags(user, codec):
    def view(session):
        seen = [(session.accessed, session.modified)]
        for code in ("s['n']", "s['cart'].append(2)", "s['cart'].pop()", "s['x'] = object()"):
            run(code)(session)
            seen.append((session.accessed, session.modified))
        del session["x"]
        return seen

    assert user.ask(view) == [(0, 0), (1, 0), (1, 1), (1, 0), (1, 1)]
    assert user.ask(lambda s: s.new) is False
    assert user.ask(lambda s: (s.flush(), s.new, s.modified)) == (None, True, True)
    assert Browser("wsgi", codec).ask(lambda s: (s.new, s.modified)) == (True, False)


def test_modified_false_takes_back_a_forced_save_but_never_a_change(user):
    assert user.get(run("s.modified = True; s.modified = False")).cookies == []
    user.get(run("s['n'] = 2; s.modified = False"))
    assert user.data()["n"] == 2


def test_a_new_sessions_id_is_the_one_that_is_saved(codec):
    browser = Browser("wsgi", codec)
    first = browser.ask(lambda s: (s.id, s.update(n=1))[0])
    assert browser.ask(lambda s: s.id) == first


def test_times_and_expiry(clock, user):
    def at(second):
        return datetime.fromtimestamp(second, timezone.utc)

    start, hour = clock.now, Expiry.on_inactivity(3600)
    clock.tick(50)
    facts = user.ask(lambda s: (s.created, s.expires_at, s.expiry))
    assert facts == (at(start), at(start + 14 * DAY), None)
    assert user.ask(lambda s: (s.set_expiry(hour), s.expires_at)[1]) == at(start + 3650)
    user.get(lambda s: s.cycle_id())
    assert user.ask(lambda s: s.expiry) == hour
    user.get(lambda s: (s.flush(), s.update(n=1)))
    assert user.ask(lambda s: s.expiry) is None


def test_set_expiry_to_session_end_overrides_the_config(codec):
    browser = Browser("wsgi", codec, idle=60)
    browser.get(lambda s: (s.update(n=1), s.set_expiry(Expiry.on_session_end())))
    assert "max-age" not in browser.put(n=2).attributes


def test_set_expiry_wants_an_expiry(user):
    with pytest.raises(ConfigError, match="must be None or an Expiry"):
        user.get(lambda s: s.set_expiry(60))


@pytest.mark.both_modes
def test_repr_and_load_error_hold_nothing_secret(user):
    assert user.ask(repr) == "<Session with 3 keys>"
    value = user.jar["session"]
    error = user.ask(lambda s: s.load_error, cookie=f"session={value}AAAA")
    assert value[5:25] not in repr(error)
    assert error.__traceback__ is error.__context__ is error.__cause__ is None


def test_changes_dropped_on_5xx_are_logged(user, logs):
    user.get(lambda s: s.update(n=2), status=502)
    assert logs(logging.INFO) == ["The response is a 502, so no change to the session is saved."]


@pytest.mark.parametrize("adapter_name", ["wsgi", "asgi"])
def test_a_session_is_freed_without_the_garbage_collector(adapter_name):
    browser = Browser(adapter_name, KEY)
    gc.disable()
    try:
        assert browser.ask(lambda s: (s.update(n=[1]), weakref.ref(s))[1])() is None
    finally:
        gc.enable()


def test_starlettes_and_flasks_spellings():
    browser = Browser("wsgi", KEY)
    browser.get(lambda s: setattr(s, "permanent", 1))
    assert browser.ask(lambda s: s.permanent) is True
    assert browser.get(lambda s: s.mark_modified()).value


def test_an_empty_sessions_end_counts_from_now(clock):
    end = Browser("wsgi", KEY, idle=60).ask(lambda s: s.expires_at)
    assert end == datetime.fromtimestamp(clock.now + 60, timezone.utc)
