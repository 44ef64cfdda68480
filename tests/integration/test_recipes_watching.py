"""The manual's Prometheus metrics, attached in each way that it gives."""

import contextlib
import os
import re
import sys
import types
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import fastapi
import flask
import prometheus_client
import pytest
from django.core.handlers.wsgi import WSGIHandler
from django.http import HttpResponse
from django.test import override_settings
from starlette.testclient import TestClient

from cookiesession import CookieSessionConfig, CookieSessionMiddleware, asgi
from cookiesession.flask import CookieSession
from cookiesession.testing import make_cookie

from ..support.calls import call_asgi, call_wsgi, keep_cookies
from ..support.manual import EXAMPLES, ROOT, blocks_under
from ..support.revocations import InMemory
from ..support.samples import HOUR, KEY, OLD_KEY, noise
from ..support.servers import Client, serve
from ..support.sites import InMemoryASGIHandler, asgi_reply, asgi_request, django_settings

CODE = "\n".join(blocks_under("docs/recipes.md", "Watching the sessions"))
pytestmark = pytest.mark.filterwarnings("ignore:max_cookie_bytes=")


@pytest.fixture
def watching(monkeypatch):
    """The recipe as a module, with a registry of its own in place of the process's."""
    monkeypatch.setitem(sys.modules, "watching", module := types.ModuleType("watching"))
    module.registry = prometheus_client.CollectorRegistry()
    for kind in ("Counter", "Histogram"):
        registered = partial(getattr(prometheus_client, kind), registry=module.registry)
        monkeypatch.setattr(prometheus_client, kind, registered)
    exec(CODE, vars(module))
    return module


# Each site takes the module, or None to go unwatched. It gives a function that makes one request.


def wsgi_site(watching, codec, config, **checks):
    def app(environ, start_response):
        environ["test.run"](lambda: environ["cookiesession"])
        start_response("200 OK", [])
        return [b""]

    inner = watching.watch_wsgi(app, config.name) if watching else app
    wrapped = CookieSessionMiddleware(inner, codec, config, **checks)
    return lambda cookie, run: call_wsgi(wrapped, cookie, **{"test.run": run})


def fastapi_site(watching, codec, config, **checks):
    app = fastapi.FastAPI()
    if watching:
        app.add_middleware(watching.watch_asgi, name=config.name)
    app.add_middleware(asgi.CookieSessionMiddleware, codec=codec, config=config, **checks)

    @app.get("/run/")
    async def view(request: fastapi.Request):
        request.scope["test.run"](lambda: request.session)

    def call(cookie, run):
        headers = [(b"cookie", pair.encode("latin-1")) for pair in cookie.split("; ")]  # As HTTP/2.
        return asgi_reply(call_asgi(app, headers, **{"test.run": run}))

    return call


def flask_site(watching, codec, config, **checks):
    app = flask.Flask(__name__)
    app.config["SESSION_COOKIE_NAME"] = config.name
    CookieSession(app, codec, config, **checks)
    if watching:
        watching.watch_flask(app)

    @app.get("/run/")
    def view():
        flask.request.environ["test.run"](lambda: flask.session)
        return ""

    return lambda cookie, run: call_wsgi(app, cookie, **{"test.run": run})


def django_site(watching, codec, config, validate, revocations, under_asgi=False):
    middleware = ["cookiesession.django.SessionMiddleware"]
    if watching:
        middleware.append("watching.WatchMiddleware")
    settings = override_settings(
        MIDDLEWARE=middleware,
        COOKIESESSION_CODEC=codec,
        COOKIESESSION_CONFIG=config,
        COOKIESESSION_VALIDATE=validate,
        COOKIESESSION_REVOCATIONS=revocations,
    )
    django_settings.enter_context(settings)
    handler = InMemoryASGIHandler() if under_asgi else WSGIHandler()

    def call(cookie, run):
        def view(request):
            run(lambda: request.session)
            return HttpResponse()

        if under_asgi:
            return asgi_reply(call_asgi(handler, **asgi_request(cookie, {}), **{"test.view": view}))
        return call_wsgi(handler, cookie, **{"test.view": view})

    return call


SITES = {
    "wsgi": wsgi_site,
    "fastapi": fastapi_site,
    "flask": flask_site,
    "django": django_site,
    "django-asgi": partial(django_site, under_asgi=True),
}


class Visitor:
    def __init__(self, site, watching, codec=KEY, **fields):
        self.jar, self.config = {}, CookieSessionConfig(name="shop", max_lifetime=HOUR, **fields)
        checks = {"validate": lambda record: "banned" not in record.data, "revocations": InMemory()}
        self.call = site(watching, codec, self.config, **checks)

    def get(self, view=None, cookie=None):
        """Without a view, the request does not so much as look its session up."""
        if cookie is None:
            cookie = "; ".join(f"{name}={value}" for name, value in self.jar.items())
        reply = self.call(cookie, lambda get_session: view and view(get_session()))
        keep_cookies(self.jar, reply)
        return reply

    def put(self, **data):
        return self.get(lambda session: session.update(data))

    def cookie(self, data, key=KEY):
        return f"shop={make_cookie(data, key, self.config)}"


@pytest.fixture(params=SITES)
def site(request):
    return SITES[request.param]


def refusals(watching):
    samples = [sample for metric in watching.registry.collect() for sample in metric.samples]
    return {s.labels["reason"]: s.value for s in samples if s.name == "session_refused_total"}


def sizes(watching):
    value = watching.registry.get_sample_value
    return value("session_cookie_bytes_count"), value("session_cookie_bytes_sum")


def test_refusals_are_counted_by_reason_and_by_nothing_of_the_clients(site, watching, clock):
    visitor = Visitor(site, watching)
    expired = visitor.cookie({"n": 1})
    clock.tick(3600)
    cookies = [expired, visitor.cookie({"n": 1}, OLD_KEY), visitor.cookie({"banned": 1})]
    cookies += ["shop=s9.text", "shop=text", 'shop=\xff"text', "shop=~", "shop~1=text", "a=b", ""]
    assert {visitor.get(cookie=cookie).status for cookie in cookies} == {200}
    assert refusals(watching) == {
        "SessionExpiredError": 1,
        "InvalidSignatureError": 1,
        "SessionRevokedError": 1,
        "UnknownVersionError": 1,
        "MalformedCookieError": 4,
    }
    assert sizes(watching) == (0, 0)


def test_a_listed_cookie_counts_on_every_request(site, watching):
    visitor = Visitor(site, watching)
    visitor.put(user="ada")
    copy = dict(visitor.jar)
    visitor.get(lambda session: session.flush())
    visitor.jar = copy
    for _ in range(3):
        visitor.get()
    assert refusals(watching) == {"SessionRevokedError": 3}


@pytest.mark.parametrize("compress", [False, True, "separately"])
@pytest.mark.parametrize("length", [1000, 9000], ids=["whole", "split"])
def test_the_size_is_the_one_that_is_limited(site, watching, codec, length, compress, logs, clock):
    def visitor_with(limit):
        return Visitor(site, watching, codec, compress=compress, max_cookie_bytes=limit)

    def fill(session):
        session["pad"] = noise(length) + "a" * 1500

    (visitor := visitor_with(20000)).get(fill)
    assert (len(visitor.jar) > 1) == (length > 4096)
    cookie = "; ".join(f"{name}={value}" for name, value in visitor.jar.items())
    visitor.get(cookie=f'myshop=1; odd="\xff; {cookie}; shopping=2')
    count, size = sizes(watching)
    assert count == 1
    assert size == len(re.sub(r"^~\d", "", "".join(visitor.jar.values())))
    if compress is not True:  # That compresses the random id too, so its size varies.
        statuses = [visitor_with(int(limit)).get(fill).status for limit in (size, size - 1)]
        assert statuses == [200, 500]


def test_a_cookie_that_nobody_has_checked_has_no_size(site, watching):
    assert Visitor(site, watching, exclude=["/run"]).get(cookie="shop=text").status == 200
    assert (sizes(watching), refusals(watching)) == ((0, 0), {})


def test_no_response_changes(site, watching, logs, clock):
    def replies(visitor):
        cookies = ["", visitor.cookie({"cart": [1]}), "shop=text"]
        views = [None, lambda s: s.get("cart"), lambda s: s.update({"n": 1})]
        found = [visitor.get(view, cookie) for cookie in cookies for view in views]
        return [re.sub(r"shop=[^;]+", "shop=", repr(reply)) for reply in found]

    unwatched = replies(Visitor(site, None))
    assert {"vary" in reply.lower() for reply in unwatched} == {True, False}
    before = logs()
    assert replies(Visitor(site, watching)) == unwatched
    assert set(logs()) == set(before)


def test_a_lifespan_passes_and_a_websocket_counts(watching):
    app = fastapi.FastAPI()
    app.add_middleware(watching.watch_asgi)
    app.add_middleware(asgi.CookieSessionMiddleware, codec=KEY)

    @app.websocket("/")
    async def socket(websocket: fastapi.WebSocket):
        await websocket.accept()
        await websocket.close()

    with TestClient(app) as client, client.websocket_connect("/", headers={"Cookie": "session=x"}):
        assert refusals(watching) == {"MalformedCookieError": 1}


# What a reader adds to each of the manual's example apps.
SERVED = {
    "wsgi": "from wsgi_app import app\napp.app = watching.watch_wsgi(app.app)",
    "flask": "from flask_app import app\nwatching.watch_flask(app)",
    "django": (
        "from django_app import get_wsgi_application, settings\n"
        "settings.MIDDLEWARE.append('watching.WatchMiddleware')\n"
        "app = get_wsgi_application()"
    ),
    "asgi": (
        "import fastapi_app, fastapi.middleware\n"
        "app = fastapi_app.app\n"
        "app.user_middleware.append(fastapi.middleware.Middleware(watching.watch_asgi))"
    ),
}


@pytest.mark.parametrize("framework", SERVED)
def test_the_counts_of_several_workers_add_up(framework, tmp_path):
    (tmp_path / "watching.py").write_text(CODE)
    (tmp_path / "myapp.py").write_text(f"import watching\n{SERVED[framework]}\n")
    (counts := tmp_path / "counts").mkdir()
    paths = os.pathsep.join(map(str, [ROOT, EXAMPLES, tmp_path]))
    env = {"PYTHONPATH": paths, "PROMETHEUS_MULTIPROC_DIR": str(counts)}
    options = ["--workers", "2", "--worker-class", "asgi" if framework == "asgi" else "sync"]

    with contextlib.ExitStack() as servers, ThreadPoolExecutor(4) as pool:
        metrics = servers.enter_context(serve("gunicorn", "watching:metrics()", **env))
        server = servers.enter_context(serve("gunicorn", "myapp:app", *options, **env))
        (user := Client(server)).post("/login", name="ada")
        ((name, value),) = user.jar.items()
        jars = [{name: value}, {name: "text"}] * 12
        assert set(pool.map(lambda jar: Client(server, jar).get().status, jars)) == {200}
        lines = Client(metrics).text("/metrics").splitlines()
    assert 'session_refused_total{reason="MalformedCookieError"} 12.0' in lines
    assert f"session_cookie_bytes_sum {12.0 * len(value)}" in lines
