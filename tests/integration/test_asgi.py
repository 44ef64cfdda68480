import asyncio
import contextlib
import threading

import pytest
from fastapi import FastAPI, Request, WebSocket
from starlette.responses import JSONResponse, StreamingResponse
from starlette.testclient import TestClient
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from cookiesession import ConfigError, CookieSessionConfig
from cookiesession.asgi import CookieSessionMiddleware, _Call
from cookiesession.testing import make_cookie, read_cookie

from ..support.calls import call_asgi, parse
from ..support.samples import KEY, noise
from ..support.servers import Client, serve

COOKIE = f"session={make_cookie({'user': 'ada'}, KEY)}"


@contextlib.asynccontextmanager
async def lifespan(app):
    yield {"started": True}


app = FastAPI(lifespan=lifespan)
app.add_middleware(CookieSessionMiddleware, codec=KEY)


@app.get("/")
def show(request: Request):
    assert request.state.started
    assert request.session is request.scope["cookiesession"]
    return JSONResponse(request.session)


@app.get("/returned")
async def returned(request: Request):
    return request.session


@app.get("/stream")
async def stream(request: Request, size: int):
    async def chunks():
        while True:
            yield b"a"
            if not size:
                request.session["late"] = True
                return
            await asyncio.sleep(0)

    request.session["text"] = noise(size)
    return StreamingResponse(chunks())


@app.websocket("/socket")
async def socket(websocket: WebSocket, size: int):
    websocket.session["text"] = noise(size)
    await websocket.accept()
    await websocket.send_text(websocket.session["user"])
    await websocket.close()


def test_request_session_and_a_late_write(logs):
    with TestClient(app, "https://testserver") as client:
        assert client.get("/stream?size=0").text == "a"
        for path in ("/", "/returned"):
            response = client.get(path)
            assert (response.json(), response.headers["Vary"]) == ({"text": ""}, "Cookie")
    assert "not saved" in logs()[0]


@pytest.mark.one_python
def test_under_uvicorn():
    with serve("uvicorn", f"{__name__}:app") as server:
        client = Client(server)
        assert client.text(cookie_lines=["a=1", COOKIE, "b=2"]) == '{"user":"ada"}'
        reply = client.get("/stream?size=5000")
        assert (reply.status, reply.body, reply.cookies) == (500, b"Internal Server Error", [])

        def open_socket(size):
            url = f"ws://127.0.0.1:{server.port}/socket?size={size}"
            return connect(url, additional_headers={"Cookie": COOKIE}, proxy=None)

        with open_socket(3) as link:
            assert link.recv() == "ada"
            value = parse(link.response.headers["Set-Cookie"])[1]
        assert read_cookie(value, KEY).data == {"user": "ada", "text": noise(3)}
        with pytest.raises(InvalidStatus, match="500"):
            open_socket(5000)
        assert "Traceback" not in server.log


def test_wrapping_the_whole_app_lets_a_flush_ride_on_starlettes_500():
    inner = FastAPI()

    @inner.get("/")
    def view(request: Request):
        request.session.flush()
        raise KeyError

    client = TestClient(CookieSessionMiddleware(inner, KEY), raise_server_exceptions=False)
    response = client.get("/", headers={"Cookie": COOKIE})
    assert (response.status_code, "Max-Age=0" in response.headers["Set-Cookie"]) == (500, True)


def bare(view, kind="http.response.start"):
    async def app(scope, receive, send):
        view(scope)
        await send({"type": kind, "status": 200})

    return app


def oversize(scope):
    scope["session"]["text"] = noise(5000)


def test_oversize_on_head_and_on_websockets():
    wrapped = CookieSessionMiddleware(bare(oversize), KEY)
    assert call_asgi(wrapped, method="HEAD")[1]["body"] == b""
    wrapped = CookieSessionMiddleware(bare(oversize, "websocket.accept"), KEY)
    assert call_asgi(wrapped, type="websocket") == [{"type": "websocket.close", "code": 1011}]
    denial = call_asgi(wrapped, type="websocket", extensions={"websocket.http.response": {}})
    assert denial[0]["status"] == 500


def test_an_untouched_response_keeps_its_headers_as_they_are():
    async def app(scope, receive, send):
        await send({"type": "http.response.start", "status": 200, "headers": iter(headers)})

    headers = [(b"X-Odd", b"\xff")]
    assert call_asgi(CookieSessionMiddleware(app, KEY))[0]["headers"] == headers


def test_a_replaced_session_is_reported(logs):
    call_asgi(CookieSessionMiddleware(bare(lambda scope: scope.update(session={"n": 1})), KEY))
    assert "was replaced" in logs()[0]


def test_two_middlewares_nest(logs):
    def view(scope):
        scope["session"]["n"] = scope["cookiesession.outer"]["n"] = 1

    inner = CookieSessionMiddleware(bare(view), KEY)
    (start,) = call_asgi(CookieSessionMiddleware(inner, KEY, CookieSessionConfig(name="outer")))
    names = [value.split(b"=")[0] for name, value in start["headers"] if name == b"set-cookie"]
    assert (names, logs()) == ([b"session", b"outer"], [])


def session_under(validate):
    seen = []
    wrapped = CookieSessionMiddleware(bare(seen.append), KEY, validate=validate)
    call_asgi(wrapped, [(b"Cookie", COOKIE.encode())])
    return seen[0]["session"]


@pytest.mark.parametrize("answer", [True, False])
def test_async_validate(answer):
    async def validate(record):
        await asyncio.sleep(0)
        return answer

    async def forgets_to_await(record):
        return validate(record)

    for function in (validate, lambda record: validate(record), forgets_to_await):
        assert bool(session_under(function)) is answer


def test_sync_validate_runs_off_the_loop():
    assert session_under(lambda record: threading.current_thread() is not threading.main_thread())


def test_validate_must_be_callable():
    with pytest.raises(ConfigError, match=r"^validate"):
        CookieSessionMiddleware(app, KEY, validate=True)


def test_inside_another_session_middleware_all_else_in_the_scope_is_shared():
    async def inner(scope, receive, send):
        scope["route"] = "home"
        await send({"type": "http.response.start", "status": 200, "headers": headers})

    async def outer(scope, receive, send):
        await CookieSessionMiddleware(inner, KEY)(scope, receive, send)
        assert (scope["session"], scope["route"], scope["cookiesession"]) == ("theirs", "home", {})

    headers = [(bytearray(b"x-odd"), b"1")]
    assert call_asgi(outer, session="theirs")[0]["headers"] == headers


@pytest.mark.parametrize("path", ["/api/shop/static/a", "/shop/static/a"])
@pytest.mark.parametrize(("prefix", "data"), [("/api/shop/static/", b"{}"), ("/shop/", b"ada")])
def test_exclude_sees_the_whole_path_inside_a_mounted_app(path, prefix, data):
    async def page(scope, receive, send):
        await JSONResponse(scope["session"])(scope, receive, send)

    outer = FastAPI()
    outer.mount("/shop", CookieSessionMiddleware(page, KEY, CookieSessionConfig(exclude=[prefix])))
    client = TestClient(outer, root_path="/api")
    assert data in client.get(path, headers={"cookie": COOKIE}).content


@pytest.mark.parametrize(
    ("scope", "method"),
    [({"type": "http", "method": "POST"}, "POST"), ({"type": "websocket"}, "GET")],
)
def test_the_core_is_told_the_method_as_under_wsgi(scope, method):
    assert _Call(scope, None).get("REQUEST_METHOD", "") == method
