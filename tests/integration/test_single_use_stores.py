"""Single-use keys on our own two stores, between Flask's layers, and in the manual."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timezone

import flask
import pytest
import redis

from cookiesession import ConfigError, CookieSessionConfig, CookieSessionMiddleware
from cookiesession.flask import CookieSession
from cookiesession.revocation import RedisRevocations, SQLiteRevocations
from cookiesession.testing import make_cookie

from ..support import restarts
from ..support.calls import call_wsgi
from ..support.manual import ROOT, blocks_under
from ..support.revocations import CONFIG, InMemory, meanwhile
from ..support.samples import HOUR, KEY
from ..support.servers import redis_server
from ..support.sites import Browser, flask_app

framework, get = restarts.framework, restarts.get


@pytest.fixture(params=["sqlite", "redis"])
def ours(request, tmp_path):
    if request.param == "sqlite":
        yield SQLiteRevocations(tmp_path / "ended.db")
        return
    with redis_server(tmp_path) as server, redis.Redis("127.0.0.1", server.port) as client:
        yield RedisRevocations(client)


@pytest.mark.parametrize("name", ["wsgi", "asgi"])
def test_of_many_requests_at_once_exactly_one_is_saved(ours, name):
    options = {"revocations": ours, "max_lifetime": HOUR, "single_use": ["otp"]}
    all_have_read_it = threading.Barrier(8, timeout=30)

    def guess(session):
        session["otp"] += 1
        all_have_read_it.wait()

    (browser := Browser(name, KEY, **options)).put(user="ada", otp=0)
    with ThreadPoolExecutor(8) as pool:
        for tries in range(1, 11):
            cookie = f"session={browser.jar['session']}"
            guesses = [pool.submit(browser.get, guess, cookie=cookie) for _ in range(8)]
            assert sum(bool(each.result().cookies) for each in guesses) == 1
            assert browser.data(cookie=cookie) == {"user": "ada"}
            assert browser.data() == {"user": "ada", "otp": tries}


def test_the_frozen_sample_opens_and_its_entry_hides_its_keys(clock):
    sample = json.loads((ROOT / "tests/vectors/single-use-v1.json").read_text())
    clock.now, ended = sample["now"], InMemory()
    options = {"revocations": ended, "max_lifetime": HOUR, "single_use": ["otp"]}
    browser = Browser("wsgi", sample["secret"], jar={"session": sample["cookie"]}, **options)
    assert browser.data() == {"user": "ada", "otp": "123456"}
    browser.get(lambda session: session.pop("otp"))
    until = datetime.fromtimestamp(sample["until"], timezone.utc)
    assert ended.until == {sample["entry"]: until}
    assert browser.data(cookie=f"session={sample['cookie']}") == {"user": "ada"}


@pytest.mark.parametrize("outer_keys", [[], ["sudo"]])
@pytest.mark.parametrize(("inner_keys", "key"), [([], "tf_state"), (["otp"], "otp")])
def test_flasks_extension_under_the_middleware_adds_its_keys(outer_keys, inner_keys, key):
    app, ended = flask_app(), InMemory()
    if inner_keys:
        config = CookieSessionConfig(max_lifetime=HOUR, single_use=inner_keys)
        CookieSession(app, KEY, config, revocations=ended)
    else:
        CookieSession(app, KEY)
    config = CookieSessionConfig(max_lifetime=HOUR, single_use=outer_keys)
    wrapped = CookieSessionMiddleware(app, KEY, config, revocations=ended)

    def get(view, value=""):
        seen = []
        run = {"test.run": lambda s: (view(s), seen.append(s.copy()), (200, []))[-1]}
        return call_wsgi(wrapped, f"session={value}" if value else "", **run), seen[0]

    old = get(lambda s: s.update({key: 1, "user": "ada"}))[0].value
    new = get(lambda s: s.update({key: 2}), old)[0].value
    reply, seen = get(len, old)
    assert (reply.cookies, seen, get(len, new)[1]) == ([], {"user": "ada"}, seen | {key: 2})


def test_a_list_that_only_the_extension_has_does_not_stop_an_earlier_logout():
    app, ended = flask_app(), InMemory()
    CookieSession(app, KEY, CONFIG, revocations=ended)

    def logs_out(environ, start_response):
        environ["cookiesession"].flush()
        return app(environ, start_response)

    ended.down = ("read",)
    cookie = f"session={make_cookie({'tf_state': 1}, KEY)}"
    run = {"test.run": lambda session: (200, [])}
    assert call_wsgi(CookieSessionMiddleware(logs_out, KEY), cookie, **run).removes


def test_with_two_lists_a_request_must_be_first_on_both():
    app, inner, outer = flask_app(), InMemory(), InMemory()
    CookieSession(app, KEY, CONFIG, revocations=inner)
    wrapped = CookieSessionMiddleware(app, KEY, CONFIG, revocations=outer)
    cookie = f"session={make_cookie({'tf_state': 1}, KEY)}"

    def change(session):
        session["tf_state"] += 1
        return 200, []

    def second(session):
        assert meanwhile(call_wsgi, app, cookie, **{"test.run": change}).value
        return change(session)

    assert call_wsgi(wrapped, cookie, **{"test.run": second}).cookies == []


def test_flask_may_save_twice():
    app = flask_app()
    app.config["COOKIESESSION_SINGLE_USE"] = ["otp"]
    CookieSession(app, KEY, CONFIG, revocations=InMemory())
    app.get("/set", endpoint="set")(lambda: flask.session.update(otp=1) or "")
    app.get("/")(lambda: str(flask.session.get("otp")))

    @app.get("/twice")
    def twice():
        flask.session["otp"] = 2
        app.session_interface.save_session(app, flask.session, response := flask.Response())
        flask.session["otp"] = 1
        return response

    (client := app.test_client()).get("/set")
    old = client.get_cookie("session").value
    client.get("/twice")
    assert client.get("/").text == "1"
    client.set_cookie("session", old)
    assert client.get("/").text == "None"


def test_the_manuals_mailed_code(monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SESSION_KEY", KEY)
    (code,) = blocks_under("docs/revocation.md", "Single-use keys")
    exec(code, {"__name__": __name__})
    assert capsys.readouterr().out.splitlines() == ["Wrong", "Welcome", "Ask for a new code"]


@pytest.mark.parametrize("config", [None, lambda host: CONFIG])
def test_the_setting_without_a_list_stops_the_start(get, config):
    with pytest.raises(ConfigError, match=r"^COOKIESESSION_SINGLE_USE .*COOKIESESSION_REVOCATIONS"):
        get(COOKIESESSION_SINGLE_USE=["otp"], COOKIESESSION_CONFIG=config)


def test_so_does_a_malformed_one(get):
    listed = {"COOKIESESSION_REVOCATIONS": InMemory(), "COOKIESESSION_MAX_LIFETIME": HOUR}
    with pytest.raises(ConfigError, match=r"^COOKIESESSION_SINGLE_USE: single_use must be a list"):
        get(COOKIESESSION_SINGLE_USE="otp", **listed)
