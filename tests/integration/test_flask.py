import io
from datetime import timedelta
from decimal import Decimal

import flask
import flask_login
import pytest
from flask import session
from flask.json.provider import JSONProvider
from flask_wtf.csrf import CSRFProtect, generate_csrf
from markupsafe import Markup
from werkzeug.test import Client

from cookiesession import (
    ConfigError,
    CookieSessionConfig,
    CookieSessionMiddleware,
    CookieTooLargeError,
    Expiry,
    PrivateCodec,
)
from cookiesession.flask import CookieSession
from cookiesession.testing import make_cookie, read_cookie

from ..support.calls import parse
from ..support.flask_client import attributes, data, log_in, moved, ours, stock, visit, wrapped
from ..support.samples import DAY, KEY, OLD_KEY, noise


@pytest.fixture(params=[ours, wrapped])
def app(request):
    return request.param()


class TestSettings:
    def test_cookie_settings(self):
        app = ours(
            SESSION_COOKIE_NAME="sid",
            SESSION_COOKIE_DOMAIN=".example.com",
            APPLICATION_ROOT="/shop",
            SESSION_COOKIE_HTTPONLY=0,
            SESSION_COOKIE_SECURE=True,
            SESSION_COOKIE_SAMESITE="none",
            SESSION_COOKIE_PARTITIONED=True,
        )
        name, _, rest = log_in(app.test_client()).headers["Set-Cookie"].partition("=")
        wanted = "Domain=example.com; Path=/shop; Secure; SameSite=None; Partitioned"
        assert (name, rest.partition("; ")[2]) == ("sid", wanted)

    def test_later_changes_are_followed(self):
        app = ours(SECRET_KEY_FALLBACKS=[])
        client = app.test_client()
        client.set_cookie("session", make_cookie({"n": 1}, OLD_KEY))
        app.config["SECRET_KEY_FALLBACKS"].append(OLD_KEY)
        assert data(client) == {"n": 1}
        assert read_cookie(client.get_cookie("session").value, KEY).data == {"n": 1}

    @pytest.mark.parametrize(
        ("config", "words"),
        [
            ({"secret": None}, "SECRET_KEY is not set"),
            ({"secret": "dev"}, "SECRET_KEY is too short.*keygen.*SECRET_KEY_FALLBACKS"),
            ({"SECRET_KEY_FALLBACKS": OLD_KEY}, "SECRET_KEY_FALLBACKS must be a list"),
            ({"SESSION_COOKIE_SECURE": "false"}, "SESSION_COOKIE_SECURE: "),
            ({"SESSION_COOKIE_SAMESITE": "None"}, "SESSION_COOKIE_SAMESITE: "),
            ({"PERMANENT_SESSION_LIFETIME": 0}, "PERMANENT_SESSION_LIFETIME must be"),
        ],
    )
    def test_bad_settings_fail_at_start_up(self, config, words):
        with pytest.raises(ConfigError, match=words):
            ours(**config)

    def test_signed_is_compressed_and_private_only_when_it_is_large(self):
        assert len(log_in(ours().test_client(), text="a" * 1000).headers["Set-Cookie"]) < 400
        CookieSession(app := stock(), PrivateCodec(KEY))
        assert len(log_in(app.test_client(), text="a" * 1000).headers["Set-Cookie"]) > 1000
        assert len(log_in(app.test_client(), text="a" * 2000).headers["Set-Cookie"]) < 400

    @pytest.mark.parametrize("refresh", [True, False])
    def test_permanent(self, clock, refresh):
        app = ours(PERMANENT_SESSION_LIFETIME=100, SESSION_REFRESH_EACH_REQUEST=refresh)
        client = app.test_client()
        assert "max-age" not in attributes(log_in(client))
        assert "Set-Cookie" not in visit(client).headers
        response = visit(client, lambda: setattr(session, "permanent", True))
        assert attributes(response)["max-age"] == "100"
        clock.tick(60)
        assert ("Set-Cookie" in visit(client).headers) is refresh
        clock.tick(60)
        assert bool(data(client)) is refresh

    def test_the_lifetime_bounds_a_session_that_is_not_permanent(self, clock, app):
        app.permanent_session_lifetime = timedelta(days=14)
        log_in(client := app.test_client())
        clock.tick(14 * DAY)
        assert data(client) == {}

    def test_permanent_with_a_config(self):
        CookieSession(app := stock(), config=CookieSessionConfig())
        client = app.test_client()
        assert attributes(log_in(client, _permanent=True))["max-age"] == str(31 * DAY)
        response = visit(client, lambda: (session.clear(), flask.flash("bye"))[1])
        assert "max-age" not in attributes(response)
        CookieSession(app := stock(), config=CookieSessionConfig(expiry=Expiry.on_inactivity(60)))
        assert attributes(log_in(app.test_client(), _permanent=True))["max-age"] == "60"

    def test_one_extension_serves_many_apps_and_their_blueprints(self):
        extension, pages = CookieSession(), flask.Blueprint("pages", __name__)
        pages.add_url_rule("/set", "set", lambda: session.update(n=1) or "")
        for secret in (KEY, OLD_KEY):
            extension.init_app(app := stock(secret))
            app.register_blueprint(pages)
            (client := app.test_client()).get("/set")
            assert read_cookie(client.get_cookie("session").value, secret).data == {"n": 1}


class TestUnchanged:
    def test_session_transaction(self, app):
        client = app.test_client()
        with client.session_transaction() as opened:
            opened["cart"] = [1]
        visit(client, lambda: session["cart"].append(2))
        with client.session_transaction() as opened:
            assert opened == {"cart": [1, 2]}
        with pytest.raises(CookieTooLargeError), client.session_transaction() as opened:
            opened["text"] = noise(9000)

    def test_test_request_context(self, app):
        log_in(client := app.test_client())
        headers = {"Cookie": f"session={client.get_cookie('session').value}"}
        with app.test_request_context(headers=headers):
            assert (session["user"], session.new, session.modified) == ("ada", False, False)

    def test_json(self, app):
        log_in(client := app.test_client())
        reply = visit(client, lambda: {"all": session, "price": Decimal(1)})
        assert reply.json == {"all": {"user": "ada"}, "price": "1"}
        page = visit(client, lambda: flask.render_template_string("{{ session|tojson }}"))
        assert page.text == '{"user": "ada"}'

    def test_a_json_provider_of_ones_own(self):
        app = stock()
        app.json = JSONProvider(app)
        CookieSession(app)
        assert not hasattr(app.json, "default")

    def test_flash_keeps_markup_and_text_apart(self, app):
        client = app.test_client()
        visit(client, lambda: flask.flash(Markup("<b>")) or flask.flash("<i>", "error"))
        template = "{% for m in get_flashed_messages() %}{{ m }}{% endfor %}"
        pages = [visit(client, lambda: flask.render_template_string(template)) for _ in range(2)]
        assert [page.text for page in pages] == ["<b>&lt;i&gt;", ""]

    def test_flask_login(self, app):
        class User(flask_login.UserMixin):
            id = "7"

        def who():
            return flask_login.current_user.get_id() or "nobody"

        flask_login.LoginManager(app).user_loader(lambda id_: User())
        client = app.test_client()
        visit(client, lambda: str(flask_login.login_user(User(), remember=True)))
        assert visit(client, who).text == "7"
        client.delete_cookie("session")
        assert visit(client, who).text == "7"
        visit(client, lambda: str(flask_login.logout_user()))
        assert visit(client, who).text == "nobody"
        app.test_client_class = flask_login.FlaskLoginClient
        assert visit(app.test_client(user=User()), who).text == "7"

    def test_csrf(self, app):
        CSRFProtect(app)
        client, form = app.test_client(), {"method": "POST"}
        form["data"] = {"csrf_token": visit(client, generate_csrf).text}
        assert visit(client, **form).status_code == 200
        assert visit(app.test_client(), **form).status_code == 400

    def test_streamed_template(self, app, logs):
        def view():
            session["n"] = 1
            return flask.stream_template_string("a{{ session.user }}")

        log_in(client := app.test_client())
        assert visit(client, view).text == "aada"
        assert (data(client)["n"], logs()) == (1, [])

    def test_oversize_replaces_a_streamed_template(self, app):
        def view():
            session["text"] = noise(9000)
            return flask.stream_template_string("a{{ request.path }}")

        response = visit(app.test_client(), view)
        assert (response.status_code, response.text) == (500, "Internal Server Error")
        assert not flask.has_request_context()

    def test_a_write_in_a_stream_warns(self, app, logs):
        def view():
            cart = session["cart"]
            return flask.stream_template_string("a{{ cart.pop() }}", cart=cart)

        log_in(client := app.test_client(), cart=[1])
        assert visit(client, view).text == "a1"
        assert "not saved" in logs()[0]

    @pytest.mark.parametrize(
        ("text", "status"), [("", 200), (noise(9000), 500)], ids=["fits", "not"]
    )
    def test_send_file(self, app, text, status):
        file = io.BytesIO(b"the file")
        response = visit(
            app.test_client(), lambda: session.update(text=text) or flask.send_file(file, "a/b")
        )
        assert (response.status_code, "Set-Cookie" in response.headers) == (status, status == 200)
        assert (response.data == b"the file", file.closed) == (status == 200, True)

    def test_logout_holds_when_the_view_then_raises(self, app):
        app.testing = False
        log_in(client := app.test_client())
        assert visit(client, lambda: (session.flush(), 1 / 0)).status_code == 500
        assert client.get_cookie("session") is None


class TestWrapped:
    def test_one_session_and_one_cookie(self):
        def view():
            session["a"] = flask.request.environ["cookiesession"]["b"] = 1
            assert session._get_current_object() is flask.request.environ["cookiesession"]

        outside = CookieSessionMiddleware(ours(), PrivateCodec(OLD_KEY))
        for app in (wrapped(), wrapped(None), outside):
            (line,) = visit(Client(app), view).headers.getlist("Set-Cookie")
            assert read_cookie(parse(line)[1], PrivateCodec(OLD_KEY)).data == {"a": 1, "b": 1}

    def test_a_second_request_context_shares_the_session(self):
        def view():
            session["n"] = 1
            with app.request_context(flask.request.environ):
                return str(session["n"])

        app = wrapped()
        assert visit(app.test_client(), view).text == "1"

    @pytest.mark.parametrize("source", [stock, wrapped])
    @pytest.mark.parametrize(("outer", "own"), [(True, True), (True, False), (False, True)])
    def test_both_validates_are_asked_once(self, source, outer, own):
        calls = []
        app = wrapped(
            validate=lambda record: calls.append("outer") or outer,
            own_validate=lambda record: calls.append("own") or own,
        )
        log_in(client := source().test_client())
        assert bool(data(moved(client, app))) is (outer and own)
        assert calls == (["outer", "own"] if outer else ["outer"])

    def test_a_shortened_lifetime_applies(self, clock):
        log_in(client := wrapped().test_client(), _permanent=True)
        clock.tick(100)
        assert data(moved(client, wrapped(PERMANENT_SESSION_LIFETIME=100))) == {}

    @pytest.mark.parametrize("source", [stock, wrapped])
    def test_a_validate_that_raises_lets_nothing_through(self, source, caplog):
        app = wrapped(own_validate=lambda record: 1 / 0)
        app.testing = False
        app.register_error_handler(
            500, lambda e: (flask.request.environ["cookiesession"].copy(), 500)
        )
        log_in(client := source().test_client())
        response = visit(moved(client, app))
        assert (response.status_code, response.json) == (500, {})
        assert "Set-Cookie" not in response.headers
        assert "AttributeError" not in caplog.text

    def test_one_validate_given_to_both_is_asked_once(self):
        def validate(record):
            return not calls.append(record)

        calls = []
        log_in(client := wrapped(validate=validate, own_validate=validate).test_client())
        assert (data(client), len(calls)) == ({"user": "ada"}, 1)

    @pytest.mark.parametrize(
        ("change", "result"),
        [(lambda s: s.update(n=2), {"user": "ada", "n": 2}), (lambda s: s.flush(), {})],
    )
    def test_a_change_between_the_two_applies_to_a_stock_login(self, change, result):
        def between(environ, start_response):
            change(environ["cookiesession"])
            return inner(environ, start_response)

        app = ours()
        inner, app.wsgi_app = app.wsgi_app, CookieSessionMiddleware(between, KEY)
        log_in(client := stock().test_client(), n=1)
        assert data(moved(client, app)) == result
