"""The manual's recipes for Quart, Pyramid and `convert`, with the real packages."""

import asyncio
import enum
import secrets
from datetime import date
from decimal import Decimal

import pydantic
import pytest
import quart
from pyramid.authentication import SessionAuthenticationHelper
from pyramid.config import Configurator
from pyramid.csrf import get_csrf_token
from pyramid.interfaces import ISession
from werkzeug.test import Client

from cookiesession import PrivateCodec, Session
from cookiesession.legacy import FlaskCookies
from cookiesession.testing import make_cookie, read_cookie

from ..support.calls import parse
from ..support.manual import blocks_under
from ..support.samples import KEY, OLD_KEY
from ..support.sites import Browser

CODEC = PrivateCodec(KEY)


@pytest.fixture
def recipes():
    names = {"__name__": __name__}
    for heading in ("Quart", "Pyramid", "Enums and pydantic models"):
        exec("\n".join(blocks_under("docs/recipes.md", heading)), names)
    return names


@pytest.fixture
def quart_app(recipes):
    app = quart.Quart(__name__)
    app.config.update(TESTING=True, SESSION_COOKIE_NAME="ignored")
    recipes["set_up_quart"](app, CODEC)

    @app.get("/login")
    async def log_in():
        quart.session.cycle_id()
        quart.session.permanent = True
        quart.session["user"] = "ada"
        await quart.flash("Welcome")
        return ""

    @app.get("/")
    async def home():
        return await quart.render_template_string(
            "{{ session.user }} {{ get_flashed_messages()|join }}"
        )

    @app.get("/logout")
    def log_out():  # Quart runs a plain function in a thread.
        quart.session.flush()
        return ""

    @app.websocket("/socket")
    async def greet():
        await quart.websocket.send(quart.session["user"])

    return app


def test_quart_logs_in_flashes_and_logs_out(quart_app, logs):
    async def visit():
        client, pages = quart_app.test_client(), []
        (line,) = (await client.get("/login", scheme="https")).headers.getlist("Set-Cookie")
        for path in ("/", "/", "/logout", "/"):
            pages.append(await (await client.get(path, scheme="https")).get_data(as_text=True))
        return parse(line), pages

    (name, value, attributes), pages = asyncio.run(visit())
    assert (name, read_cookie(value, CODEC).data["user"]) == ("session", "ada")
    assert "max-age" not in attributes
    assert (pages, logs()) == (["ada Welcome", "ada ", "", " "], [])


def test_a_quart_websocket_reads_a_cookie_that_a_test_made(quart_app):
    async def listen():
        headers = {"Cookie": f"session={make_cookie({'user': 'ada'}, CODEC)}"}
        async with quart_app.test_client().websocket("/socket", headers=headers) as socket:
            return await socket.receive()

    assert asyncio.run(listen()) == "ada"


def test_a_login_in_quarts_own_cookie_carries_over(recipes):
    async def visit(cookie):
        response = await app.test_client().get("/", headers={"Cookie": f"session={cookie}"})
        return parse(response.headers["Set-Cookie"])[1]

    app = quart.Quart(__name__)
    app.secret_key = OLD_KEY
    app.get("/")(lambda: quart.session.setdefault("token", secrets.token_hex()))
    old = asyncio.run(visit(""))
    data = app.session_interface.get_signing_serializer(app).loads(old)
    recipes["set_up_quart"](app, PrivateCodec(KEY, fallbacks=[FlaskCookies(OLD_KEY)]))
    assert read_cookie(asyncio.run(visit(old)), CODEC).data == data


def test_quarts_session_transaction_fails_aloud(quart_app):
    async def edit():
        async with quart_app.test_client().session_transaction() as session:
            session["user"] = "ada"

    with pytest.raises(RuntimeError, match="Error opening the session"):
        asyncio.run(edit())


def test_pyramid_checks_csrf_and_logs_in_and_out(recipes):
    helper, pyramid = SessionAuthenticationHelper(), Configurator()
    views = {
        "token": get_csrf_token,
        "login": lambda request: helper.remember(request, "ada"),
        "who": lambda request: helper.authenticated_userid(request),
        "logout": lambda request: request.session.flush(),
    }
    pyramid.set_default_csrf_options(require_csrf=True, check_origin=False)
    for name, view in views.items():
        pyramid.add_view(view, name=name, renderer="json")
    client = Client(recipes["make_pyramid_app"](pyramid, CODEC))
    form = {"csrf_token": client.get("/token").json}
    assert client.post("/login", data={"csrf_token": "wrong"}).status_code == 400
    client.post("/login", data=form)
    assert client.get("/who").json == "ada"
    client.post("/logout", data=form)
    assert (client.get_cookie("session"), client.get("/who").json) == (None, None)


def test_what_pyramids_session_lacks():
    lacking = {name for name in ISession.names() if not hasattr(Session, name)}
    assert lacking == {"invalidate", "changed", "flash", "peek_flash", "pop_flash"}


class Plan(enum.Enum):
    FREE = 1
    PAID = 2


class Cart(pydantic.BaseModel):
    plan: Plan
    total: Decimal
    due: date = pydantic.Field(alias="dueOn")
    shop: pydantic.HttpUrl


CART = Cart(plan=Plan.PAID, total="9.90", dueOn="2030-01-02", shop="https://shop.example/")


@pytest.mark.parametrize("name", ["wsgi", "asgi", "flask", "django-middleware"])
def test_enums_and_models_come_back_plain_and_can_be_rebuilt(recipes, name):
    browser = Browser(name, CODEC, config=recipes["config"])
    browser.put(plan=Plan.PAID, carts=[CART])
    data = browser.data()
    assert (data["plan"], type(data["carts"][0])) == (2, dict)
    assert (Plan(data["plan"]), Cart.model_validate(data["carts"][0])) == (Plan.PAID, CART)


@pytest.mark.parametrize("value", [object(), {Plan.PAID: 1}, {Plan.PAID}])
def test_what_is_not_converted_is_a_500(recipes, value):
    assert Browser("wsgi", CODEC, config=recipes["config"]).put(value=value).status == 500
