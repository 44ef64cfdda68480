"""What real Flask apps do around the session interface: sign in their own way, and save early."""

import hashlib
import json
import sys

import flask
import pytest
from flask import session
from flask.json.tag import TaggedJSONSerializer
from flask.sessions import SecureCookieSessionInterface, SessionInterface

from cookiesession import ConfigError, CookieSessionConfig
from cookiesession.flask import CookieSession

from ..support.flask_client import data, log_in, moved, ours, stock, visit
from ..support.revocations import InMemory
from ..support.samples import KEY, OLD_KEY


def with_interface(changes, secret=KEY, **config):
    app = stock(secret, **config)
    app.session_interface = type("Own", (SecureCookieSessionInterface,), changes)()
    return app


def own_signer(self, app):
    return SecureCookieSessionInterface().get_signing_serializer(app)


@pytest.mark.parametrize("rotated", [False, True])
@pytest.mark.parametrize(
    "changes",
    [
        {"digest_method": staticmethod(hashlib.sha256)},
        {"salt": "the shop's own"},
        {"key_derivation": "concat"},
        {"serializer": TaggedJSONSerializer()},
    ],
)
def test_cookies_under_the_apps_own_salt_or_digest_carry_over(changes, rotated, logs):
    log_in(client := with_interface(changes).test_client())
    keys = {"secret": OLD_KEY, "SECRET_KEY_FALLBACKS": [KEY]} if rotated else {}
    CookieSession(app := with_interface(changes, **keys))
    assert (data(moved(client, app)), logs()) == ({"user": "ada"}, [])


def test_an_interface_of_another_kind_leaves_flasks_own_cookies_readable():
    log_in(client := stock().test_client())
    (app := stock()).session_interface = SessionInterface()
    CookieSession(app)
    assert data(moved(client, app)) == {"user": "ada"}


def test_a_config_that_comes_late_replaces_the_interfaces_methods():
    CookieSession(app := with_interface({"get_cookie_name": lambda self, app: "shop"}))
    app.config["COOKIESESSION_CONFIG"] = CookieSessionConfig(name="own")
    assert log_in(app.test_client()).headers["Set-Cookie"].startswith("own=")


def test_the_interfaces_methods_work_beside_our_settings():
    settings = {"COOKIESESSION_ENCRYPT": True, "COOKIESESSION_EXCLUDE": ["/static/"]}
    app = with_interface({"get_cookie_name": lambda self, app: "shop"}, **settings)
    with pytest.raises(ConfigError, match="needs max_lifetime"):
        CookieSession(app, revocations=InMemory())
    app.config["COOKIESESSION_MAX_LIFETIME"] = 60
    CookieSession(app, revocations=InMemory())
    cookie = log_in(client := app.test_client()).headers["Set-Cookie"].partition(";")[0]
    assert cookie.startswith("shop=p1.")
    assert "Set-Cookie" not in client.get("/static/a.css").headers
    visit(client, lambda: session.flush())
    copy = app.test_client(use_cookies=False)
    assert visit(copy, lambda: flask.jsonify(session), headers={"Cookie": cookie}).json == {}


def test_the_apps_own_salt_still_keeps_other_apps_cookies_out():
    log_in(client := stock().test_client())
    CookieSession(app := with_interface({"salt": "the shop's own"}))
    assert data(moved(client, app)) == {}


@pytest.mark.parametrize(
    ("changes", "codec", "reason"),
    [
        ({"serializer": json}, None, "its own serializer"),
        ({"get_signing_serializer": own_signer}, None, "its own get_signing_serializer"),
        ({"salt": "the shop's own"}, KEY, "only if you give no codec"),
    ],
)
def test_cookies_that_cannot_carry_over_are_logged_at_start_up(changes, codec, reason, logs):
    CookieSession(app := with_interface(changes), codec)
    (message,) = logs()
    assert reason in message
    log_in(app.test_client())
    assert logs() == [message]


class TestSavingEarly:
    @pytest.fixture
    def client(self):
        """After each view it saves, and then runs `app.afterwards`. Flask saves after that."""
        app = ours(COOKIESESSION_REVOCATIONS=InMemory(), COOKIESESSION_MAX_LIFETIME=60)
        app.afterwards = lambda: None

        @app.after_request
        def save(response):
            response.set_cookie("theme", "dark")
            app.session_interface.save_session(app, session, response)
            app.afterwards()
            return response

        return app.test_client()

    def test_the_cookie_is_set_once_and_nothing_is_logged(self, client, logs):
        for view in (
            lambda: session.update(n=1),
            lambda: session.cycle_id(),
            lambda: session.flush(),
        ):
            lines = visit(client, view).headers.getlist("Set-Cookie")
            assert sorted(line.partition("=")[0] for line in lines) == ["session", "theme"]
        assert (data(client), logs()) == ({}, [])

    def test_a_write_between_the_two_saves_is_saved(self, client, logs):
        client.application.afterwards = lambda: session.update(later=True)
        log_in(client)
        client.application.afterwards = lambda: None
        assert (data(client), logs()) == ({"user": "ada", "later": True}, [])

    def test_a_logout_between_them_holds(self, client):
        client.application.afterwards = lambda: session.flush()
        log_in(client)
        assert client.get_cookie("session") is None

    def test_a_write_after_the_last_is_still_logged(self, client, logs):
        client.application.teardown_request(lambda error: session.update(late=True))
        log_in(client)
        (message,) = logs()
        assert "after the response's headers had gone" in message


def test_a_failing_list_asks_for_no_context_that_flask_has_deprecated(monkeypatch):
    """Flask's main branch serves `request_ctx` from the module's `__getattr__`, with a warning."""

    def deprecated(name):
        asked.append(name)
        raise AttributeError(name)

    asked, store = [], InMemory()
    app = ours(COOKIESESSION_REVOCATIONS=store, COOKIESESSION_MAX_LIFETIME=60)
    log_in(client := app.test_client())
    monkeypatch.delattr(sys.modules["flask.globals"], "request_ctx", raising=False)
    monkeypatch.setattr(flask.globals, "__getattr__", deprecated, raising=False)
    store.down = ["read"]
    with pytest.raises(ConnectionError):
        visit(client)
    assert "request_ctx" not in asked


class AsksFlask(SecureCookieSessionInterface):
    def should_set_cookie(self, app, session):
        return super().should_set_cookie(app, session)


@pytest.mark.parametrize("interface", [SecureCookieSessionInterface, AsksFlask])
def test_refresh_after_wins_over_flasks_refresh_on_each_request(clock, interface):
    app = flask.Flask(__name__)
    app.config.update(SECRET_KEY=KEY, COOKIESESSION_REFRESH_AFTER=60)
    app.session_interface = interface()
    CookieSession(app)
    app.get("/")(lambda: setattr(flask.session, "permanent", True) or "")
    client = app.test_client()
    sets_a_cookie = []
    for seconds in (0, 0, 59, 1, 59):
        clock.tick(seconds)
        sets_a_cookie.append("Set-Cookie" in client.get("/").headers)
    assert sets_a_cookie == [True, False, False, True, False]


@pytest.mark.parametrize("interface", [SecureCookieSessionInterface, AsksFlask])
def test_unless_the_session_would_end_before_that_refresh(clock, interface):
    app = flask.Flask(__name__)
    app.config.update(SECRET_KEY=KEY, COOKIESESSION_REFRESH_AFTER=60, PERMANENT_SESSION_LIFETIME=60)
    app.session_interface = interface()
    CookieSession(app)
    app.get("/")(lambda: setattr(flask.session, "permanent", True) or str(flask.session.new))
    client = app.test_client()
    assert [(client.get("/").text, clock.tick(59))[0] for _ in range(3)] == [
        "True",
        "False",
        "False",
    ]


def test_then_the_apps_own_interface_keeps_any_session_sliding(clock):
    class AlwaysSets(SecureCookieSessionInterface):
        def should_set_cookie(self, app, session):
            return True

    app = flask.Flask(__name__)
    app.config.update(SECRET_KEY=KEY, COOKIESESSION_REFRESH_AFTER=60, PERMANENT_SESSION_LIFETIME=60)
    app.session_interface = AlwaysSets()
    CookieSession(app)
    app.get("/")(lambda: flask.session.update(n=1) or str(flask.session.new))
    client = app.test_client()
    is_new = [(client.get("/").text, clock.tick(59))[0] for _ in range(3)]
    assert is_new == ["True", "False", "False"]
