"""The Flask extension beside a middleware, other apps, other interfaces and Flask's habits."""

import dataclasses
import logging
from datetime import timedelta

import flask
import flask_babel
import flask_login
import pytest
import quart
from flask import session
from flask.sessions import SecureCookieSessionInterface, SessionMixin
from markupsafe import Markup
from werkzeug.datastructures import MultiDict
from werkzeug.test import Client

from cookiesession import (
    ConfigError,
    CookieSessionConfig,
    CookieSessionMiddleware,
    DangerousPlaintextCodec,
    Expiry,
)
from cookiesession.flask import CookieSession
from cookiesession.testing import make_cookie, read_cookie

from ..support.flask_client import attributes, data, log_in, moved, ours, stock, visit, wrapped
from ..support.revocations import CONFIG, InMemory
from ..support.samples import DAY, HOUR, KEY, OLD_KEY, noise, same


def stacked(outer=None, inner=None, between=lambda session: None, settings=(), **options):
    def layer(environ, start_response):
        between(environ["cookiesession"])
        return wsgi_app(environ, start_response)

    CookieSession(app := stock(**dict(settings)), config=inner, **options)
    wsgi_app, app.wsgi_app = app.wsgi_app, CookieSessionMiddleware(layer, KEY, outer)
    return app


def idle(seconds, **fields):
    return CookieSessionConfig(expiry=Expiry.on_inactivity(seconds), **fields)


class TestTwoLayers:
    @pytest.mark.parametrize(
        "layers",
        [
            {"inner": CONFIG},
            {"outer": CONFIG, "inner": CookieSessionConfig(max_lifetime=100 * HOUR)},
            {"outer": idle(DAY), "inner": idle(3600)},
            {"outer": idle(3600), "inner": idle(DAY)},
            {"inner": idle(3600)},
            {"settings": {"PERMANENT_SESSION_LIFETIME": 3600}},
        ],
    )
    def test_the_stricter_limit_holds(self, clock, layers):
        (client := stock().test_client()).set_cookie("session", make_cookie({"n": 1}, KEY))
        clock.tick(3599)
        assert data(moved(client, stacked(**layers))) == {"n": 1}
        clock.tick(1)
        assert data(moved(client, stacked(**layers))) == {}

    def test_the_inner_layer_cannot_lengthen_a_session(self, clock):
        log_in(client := stacked(inner=idle(90 * DAY)).test_client())
        clock.tick(14 * DAY)
        assert data(client) == {}

    @pytest.mark.parametrize(("outer", "lives"), [(None, True), (idle(100), False)])
    def test_its_refresh_counts_only_with_its_own_expiry(self, clock, outer, lives):
        app = stacked(outer, idle(100, refresh_after=timedelta(seconds=10)))
        log_in(client := app.test_client())
        for _ in range(2):
            clock.tick(60)
            assert bool(data(client)) or not lives
        assert bool(data(client)) is lives

    def test_each_app_that_a_request_passes_through_validates(self):
        def cascade(environ, start_response):
            assert (
                flask.Response.from_app(first, {**environ, "PATH_INFO": "/no"}).status_code == 404
            )
            return second(environ, start_response)

        CookieSession(first := stock(), validate=lambda record: True)
        CookieSession(second := stock(), validate=lambda record: False)
        client = Client(CookieSessionMiddleware(cascade, KEY))
        client.set_cookie("session", make_cookie({"user": "ada"}, KEY))
        assert data(client) == {}

    @pytest.mark.filterwarnings("ignore:DangerousPlaintextCodec")
    def test_plaintext_under_a_key_is_an_error_in_any_order(self):
        error, plaintext = {"match": "^codec cannot be Dang"}, DangerousPlaintextCodec()
        app = stock()
        app.wsgi_app = CookieSessionMiddleware(app.wsgi_app, KEY)
        with pytest.raises(ConfigError, **error):
            CookieSession(app, plaintext)
        CookieSession(app := stock(), plaintext)
        for inner in (app, app.wsgi_app):
            with pytest.raises(ConfigError, **error):
                CookieSessionMiddleware(inner, KEY)
        with pytest.raises(ConfigError, **error):
            visit(Client(CookieSessionMiddleware(lambda *args: app(*args), KEY)))
        log_in(client := Client(CookieSessionMiddleware(app, DangerousPlaintextCodec())))
        assert data(client) == {"user": "ada"}

    @pytest.mark.parametrize(
        ("change", "result"),
        [
            (lambda s: s.clear(), {}),
            (lambda s: (s.clear(), s.update(n=2)), {"n": 2}),
            (lambda s: s.pop("user", None), {"n": 1}),
        ],
    )
    def test_a_logout_between_the_two_holds_for_a_stock_login(self, change, result):
        log_in(before := stock().test_client(), n=1)
        client = moved(before, stacked(between=change))
        assert data(client) == result
        cookie = client.get_cookie("session")
        assert (read_cookie(cookie.value, KEY).data if cookie else {}) == result

    def test_a_new_id_and_expiry_between_the_two_hold_for_a_stock_login(self, clock):
        log_in(before := stock().test_client())
        clock.tick(10)
        app = stacked(between=lambda s: (s.cycle_id(), s.set_expiry(Expiry.on_inactivity(60))))
        visit(client := moved(before, app))
        record = read_cookie(client.get_cookie("session").value, KEY)
        assert (record.created.timestamp(), record.expiry) == (clock.now, Expiry.on_inactivity(60))

    def test_a_flush_between_the_two_reaches_the_inner_list(self):
        log_in(before := stock().test_client())
        options = {"inner": CONFIG, "revocations": InMemory()}
        visit(moved(before, stacked(between=lambda s: s.flush(), **options)))
        assert data(moved(before, stacked(**options))) == {}

    def test_a_write_to_a_session_that_is_then_refused_is_logged(self, logs):
        log_in(before := ours().test_client())
        app = stacked(between=lambda s: s.update(n=1), validate=lambda record: False)
        assert data(moved(before, app)) == {}
        assert "inner layer refused" in logs()[0]

    def test_the_inner_layers_exclude_holds(self):
        log_in(before := ours().test_client())
        client = moved(before, stacked(inner=CookieSessionConfig(exclude=["/"])))
        assert (data(client), bool(client.get_cookie("session"))) == ({}, True)


@pytest.mark.parametrize("layered", [False, True])
def test_a_configs_session_end_beats_permanent(layered):
    config = CookieSessionConfig(expiry=Expiry.on_session_end())
    CookieSession(app := stock(), config=config)
    for each in [stacked(config), stacked(idle(DAY), config)] if layered else [app]:
        assert "max-age" not in attributes(log_in(each.test_client(), _permanent=True))


@pytest.mark.parametrize("make", [ours, wrapped])
class TestAsOnTheStockSession:
    def test_a_permanent_cookie_has_expires(self, clock, make):
        log_in(client := make().test_client(), _permanent=True)
        assert client.get_cookie("session").expires.timestamp() == clock.now + 31 * DAY

    def test_it_is_a_session_mixin(self, make):
        assert visit(make().test_client(), lambda: [isinstance(session, SessionMixin)]).json == [1]

    def test_a_lazily_translated_login_message(self, make):
        app = make()
        flask_babel.Babel(app)
        login = flask_login.LoginManager(app)
        login.user_loader(lambda id_: None)
        login.login_view = "run"
        login.login_message = flask_babel.LazyString(lambda: flask.request.args["say"])
        client = app.test_client()
        assert visit(client, login.unauthorized, query_string="say=Connexion").status_code == 302
        assert visit(client, flask.get_flashed_messages).json == ["Connexion"]

    def test_what_cannot_be_kept_is_stored_as_flask_would(self, make):
        class Html:
            def __html__(self):
                return "<b>"

        point = dataclasses.make_dataclass("Point", ["x"])((1, 2))
        seen, values = [], {"a": point, "b": [Html()], "c": MultiDict([("k", 1), ("k", 2)])}
        for app in (stock(), make()):
            log_in(client := app.test_client(), **values)
            visit(client, lambda: seen.append([session[key] for key in values]))
        assert same(*seen)
        assert same(seen[0][1], [Markup("<b>")])


def test_a_value_that_a_layer_outside_flask_stores_is_converted_too():
    def outside(environ, start_response):
        body = list(app(environ, start_response))
        environ["cookiesession"]["point"] = dataclasses.make_dataclass("Point", ["x"])(1)
        return body

    app = ours()
    visit(client := Client(CookieSessionMiddleware(outside, KEY)))
    assert data(client) == {"point": {"x": 1}}


def test_flasks_refresh_keeps_off_assets():
    log_in(client := ours().test_client(), _permanent=True)
    assert "Set-Cookie" not in visit(client, headers={"Sec-Fetch-Dest": "image"}).headers
    assert "Set-Cookie" in visit(client, headers={"Sec-Fetch-Dest": "document"}).headers


@pytest.mark.parametrize(
    ("change", "level", "words"),
    [
        (lambda: session.flush(), logging.WARNING, "the cookie remains"),
        (lambda: session.update(n=1), logging.INFO, "no change to the session is saved"),
    ],
)
def test_what_a_failing_hook_loses_is_logged(logs, change, level, words):
    CookieSession(app := stock(), config=CONFIG, revocations=(store := InMemory()))
    app.testing = False
    app.after_request(lambda response: 1 / 0)
    (client := app.test_client()).set_cookie("session", make_cookie({"user": "ada"}, KEY))
    assert visit(client, change).status_code == 500
    assert words in logs(level)[0]
    assert bool(store.until) is (level == logging.WARNING)


def test_a_change_in_a_teardown_function_is_logged(logs):
    app = stock()
    app.teardown_request(lambda error: session["cart"].append(2))
    CookieSession(app)
    (client := app.test_client()).set_cookie("session", make_cookie({"cart": [1]}, KEY))
    visit(client)
    assert "changed after the response's headers" in logs()[0]


class PerHost(SecureCookieSessionInterface):
    def get_cookie_name(self, app):
        return flask.request.host.partition(".")[0]

    def get_cookie_domain(self, app):
        return flask.g.domain

    def get_cookie_secure(self, app):
        return True

    def should_set_cookie(self, app, session):
        return "api" not in flask.request.args


class TestTheEarlierInterface:
    def app(self, **options):
        app = stock()
        app.session_interface = PerHost()
        app.before_request(lambda: setattr(flask.g, "domain", flask.request.host))
        CookieSession(app, **options)
        return app

    def test_its_cookie_settings_are_asked_on_each_request(self):
        CookieSession(app := self.app())  # A second installation keeps them too.
        client = app.test_client()
        for tenant in ("north", "south"):
            url = f"https://{tenant}.shop.test:8443"
            line = visit(client, lambda: session.update(n=1), base_url=url).headers["Set-Cookie"]
            assert line.startswith(f"{tenant}=s1.")
            assert f"; Domain={tenant}.shop.test; Path=/; Secure" in line
            assert visit(client, lambda: dict(session), base_url=url).json == {"n": 1}

    def test_its_should_set_cookie_can_say_no(self):
        response = visit(self.app().test_client(), lambda: session.update(n=1), query_string="api")
        assert "Set-Cookie" not in response.headers

    @pytest.mark.parametrize("end", ["clear", "flush"])
    def test_its_should_set_cookie_cannot_stop_a_logout(self, end):
        client, url = self.app().test_client(), "https://north.shop.test"
        visit(client, lambda: session.update(n=1), base_url=url)
        response = visit(client, lambda: getattr(session, end)(), base_url=url, query_string="api")
        assert "; Domain=north.shop.test" in response.headers["Set-Cookie"]
        assert visit(client, lambda: [len(session)], base_url=url).json == [0]

    def test_its_should_set_cookie_can_ask_for_a_refresh(self):
        log_in(client := self.app().test_client())
        for kind, sent in (("image", False), ("document", True)):
            response = visit(client, headers={"Sec-Fetch-Dest": kind})
            assert ("Set-Cookie" in response.headers) is sent

    def test_the_refresh_that_it_asks_for_keeps_off_shared_pages(self):
        log_in(client := self.app().test_client())
        response = visit(client, lambda: flask.Response(headers={"Cache-Control": "public"}))
        assert (response.headers["Cache-Control"], response.headers.get("Set-Cookie")) == (
            "public",
            None,
        )

    def test_the_refresh_that_it_asks_for_never_locks_a_user_out(self):
        (before := stock()).config["SESSION_COOKIE_NAME"] = "localhost"
        value = before.session_interface.get_signing_serializer(before).dumps({"a": noise(4420)})
        client, header = self.app().test_client(use_cookies=False), f"localhost={value}"
        response = visit(client, lambda: [len(session)], headers={"Cookie": header})
        assert (response.json, response.headers.get("Set-Cookie")) == ([1], None)

    def test_a_cookie_under_an_old_key_moves_where_it_would_allow_a_change(self):
        class NoApi(SecureCookieSessionInterface):
            def should_set_cookie(self, app, session):
                return "api" not in flask.request.args and super().should_set_cookie(app, session)

        app = stock(SECRET_KEY_FALLBACKS=[OLD_KEY])
        app.session_interface = NoApi()
        CookieSession(app)
        (client := app.test_client()).set_cookie("session", make_cookie({"n": 1}, OLD_KEY))
        assert "Set-Cookie" not in visit(client, query_string="api").headers
        visit(client)
        assert read_cookie(client.get_cookie("session").value, KEY).data == {"n": 1}

    @pytest.mark.parametrize("host", ["shop.test.", "[::1]:5000"])
    def test_a_host_that_makes_no_domain_has_no_cookie(self, host, logs):
        (app := stock()).session_interface = interface = SecureCookieSessionInterface()
        interface.get_cookie_domain = lambda app: flask.request.host
        CookieSession(app)
        client = app.test_client(use_cookies=False)
        for view in (lambda: None, lambda: session.update(n=1)):
            response = visit(client, view, headers={"Host": host, "Cookie": "session=x"})
            assert (response.status_code, response.headers.get("Set-Cookie")) == (200, None)
        assert "no change to the session is saved" in logs()[-1]

    def test_a_config_wins(self):
        response = log_in(self.app(config=CookieSessionConfig(name="sid")).test_client())
        assert response.headers["Set-Cookie"].startswith("sid=")

    def test_what_cannot_be_honoured_is_logged(self, logs):
        app = stock()
        app.session_interface = type("Own", (PerHost,), {"save_session": lambda *args: None})()
        CookieSession(app)
        assert "Own, whose own save_session" in logs()[0]


def test_replacing_our_interface_is_logged_once(logs):
    app = ours()
    app.session_interface = SecureCookieSessionInterface()
    for _ in range(2):
        visit(app.test_client())
    (message,) = logs()
    assert "was replaced" in message


def test_quart_and_an_old_flask_are_told_what_to_use():
    with pytest.raises(ConfigError, match=r"not Quart.*cookiesession\.asgi"):
        CookieSession(quart.Quart(__name__))
    del (app := stock()).json  # It came in Flask 2.2.
    with pytest.raises(ConfigError, match=r"Flask 2\.2 or later"):
        CookieSession(app)


def test_an_app_without_a_key_carries_none_from_one_middleware_to_another():
    app = stock(None)
    app.wsgi_app, inner = CookieSessionMiddleware(app.wsgi_app, KEY), app.wsgi_app
    CookieSession(app)
    log_in(client := app.test_client())
    other = Client(CookieSessionMiddleware(inner, OLD_KEY))
    other.set_cookie("session", client.get_cookie("session").value)
    assert data(other) == {}


def test_the_inner_layers_exclude_leaves_a_stock_login_alone():
    log_in(before := stock().test_client())
    response = visit(moved(before, stacked(inner=CookieSessionConfig(exclude=["/"]))))
    assert "Set-Cookie" not in response.headers


@pytest.mark.parametrize(
    "refresh", [{"always_save": True}, {"refresh_after": timedelta(seconds=1)}]
)
@pytest.mark.parametrize("between", [dict, lambda session: session.update(user="ada")])
def test_the_inner_layers_exclude_is_no_way_round_its_expiry(clock, refresh, between):
    log_in(before := stacked(idle(3600)).test_client())
    clock.tick(61)
    app = stacked(idle(3600, **refresh), idle(60, exclude=["/"]), between)
    response = visit(moved(before, app))
    assert "Set-Cookie" not in response.headers


def test_save_session_called_by_hand():
    def view():
        session.cycle_id()
        app.session_interface.save_session(app, session, scratch := flask.Response())
        return scratch.headers["Set-Cookie"]

    CookieSession(app := stock(), config=CONFIG, revocations=InMemory())
    log_in(client := app.test_client())
    assert visit(client, view).text.startswith("session=s1.")
    assert data(client) == {"user": "ada"}


def test_pop_takes_its_default_by_name():
    assert visit(ours().test_client(), lambda: session.pop("x", default="none")).text == "none"


def test_the_inner_layer_refuses_a_cookie_in_its_grace_without_touching_the_new_one():
    config = dataclasses.replace(CONFIG, cycle_grace=timedelta(seconds=10))
    refusing = []
    app = stock()
    app.wsgi_app = CookieSessionMiddleware(app.wsgi_app, KEY, config, revocations=InMemory())
    CookieSession(app, validate=lambda record: not refusing)
    client = app.test_client()
    log_in(client)
    late = moved(client, app)
    visit(client, lambda: session.cycle_id())
    assert data(late) == {"user": "ada"}

    refusing.append(True)
    assert data(late) == {}
    assert "Set-Cookie" not in visit(late).headers
    assert "Set-Cookie" not in visit(late, lambda: session.update(n=1)).headers
