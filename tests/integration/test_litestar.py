import dataclasses

import pytest
from litestar import Litestar, Request, Router, get
from litestar.middleware import DefineMiddleware
from litestar.middleware.session.server_side import ServerSideSessionConfig
from litestar.testing import TestClient
from litestar.types import Empty

from cookiesession import CookieSessionConfig, PrivateCodec
from cookiesession.asgi import CookieSessionMiddleware
from cookiesession.revocation import SQLiteRevocations
from cookiesession.testing import make_cookie, read_cookie

from ..support.samples import HOUR, KEY

CODEC = PrivateCodec(KEY)
CONFIG = CookieSessionConfig(name="ours", max_lifetime=HOUR)
COOKIE = {"Cookie": f"ours={make_cookie({'user': 'ada', 'n': 1}, CODEC, CONFIG)}"}


@dataclasses.dataclass
class User:
    user: str


@pytest.fixture(params=["app", "router", "around"])
def visit(request, tmp_path):
    options = {"codec": CODEC, "config": CONFIG, "revocations": SQLiteRevocations(tmp_path / "db")}
    ours = {request.param: [DefineMiddleware(CookieSessionMiddleware, **options)]}

    def visit(view, inside=()):
        @get("/", middleware=list(inside))
        async def page(request: Request) -> dict:
            view(request)
            return request.session

        inner = Router("/", route_handlers=[page], middleware=ours.get("router"))
        app = Litestar([inner], middleware=ours.get("app"), logging_config=None)
        client = TestClient(CookieSessionMiddleware(app, **options) if "around" in ours else app)
        return client.get("/", headers=COOKIE)

    return visit


@pytest.mark.parametrize("value", [{"user": "bob"}, User("bob")])
def test_set_session(visit, value):
    response = visit(lambda request: request.set_session(value))
    assert response.json() == {"user": "bob"}
    assert read_cookie(response.cookies["ours"], CODEC, CONFIG).data == {"user": "bob"}


@pytest.mark.parametrize("end", [lambda r: r.clear_session(), lambda r: r.set_session(Empty)])
def test_clear_session(visit, end):
    assert visit(id).json() == {"user": "ada", "n": 1}
    assert "ours=; Max-Age=0" in visit(end).headers["Set-Cookie"]
    assert visit(id).json() == {}


def test_another_middlewares_session_is_never_taken_for_ours(visit, logs):
    theirs = [ServerSideSessionConfig().middleware]
    response = visit(lambda r: (r.clear_session(), r.set_session({"user": "eve"})), theirs)
    assert list(response.cookies) == ["session"]
    assert "was replaced" in logs()[0]


def test_returning_the_session_is_a_read(visit):
    assert visit(id).headers["Vary"] == "Cookie"


def test_exclude_sees_the_path_before_litestar_rewrites_it():
    @get("/me")
    async def page(request: Request) -> dict:
        return request.session

    config = dataclasses.replace(CONFIG, exclude=["/me/"])
    app = Litestar(
        [page],
        middleware=[DefineMiddleware(CookieSessionMiddleware, codec=CODEC, config=config)],
        logging_config=None,
    )
    replies = [TestClient(app).get(path, headers=COOKIE).json() for path in ("/me", "/m%65/?a")]
    assert list(map(bool, replies)) == [True, False]
