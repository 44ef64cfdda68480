"""Each cell of the README's comparison, found out from the installed framework."""

import base64
import contextlib
import inspect
import re
import warnings
import zlib
from decimal import Decimal

import pytest
from django.core.handlers.wsgi import WSGIHandler
from django.http import HttpResponse
from django.test import override_settings
from starlette.middleware.sessions import SessionMiddleware

from cookiesession import ConfigError, PrivateCodec, SignedCodec

from ..support.calls import Reply, call_asgi, call_wsgi
from ..support.manual import PAGES
from ..support.revocations import InMemory
from ..support.samples import HOUR, KEY, OLD_KEY, noise
from ..support.sites import Browser, flask_app
from ..support.stock_cookies import STOCK_DJANGO

# Each takes a key and old keys, and gives a function that answers one request.


def ours(key, old, mode=SignedCodec, **options):
    browser = Browser("wsgi", mode(key, fallbacks=old), **options)
    return lambda view, cookie, status: browser.get(view, cookie=cookie, status=status)


def stock_flask(key, old):
    app = flask_app()
    app.config.update(SECRET_KEY=key, SECRET_KEY_FALLBACKS=old)
    return lambda view, cookie, status: call_wsgi(
        app, cookie, **{"test.run": lambda session: (view(session), (status, []))[1]}
    )


def stock_django(key, old):
    @override_settings(
        SESSION_ENGINE=STOCK_DJANGO,
        SESSION_COOKIE_NAME="session",
        SECRET_KEY=key,
        SECRET_KEY_FALLBACKS=old,
        DEBUG_PROPAGATE_EXCEPTIONS=True,
    )
    def call(view, cookie, status):
        run = {"test.view": lambda request: (view(request.session), HttpResponse(status=status))[1]}
        return call_wsgi(WSGIHandler(), cookie, **run)

    return call


def stock_starlette(key, old):
    # It has no argument for old keys. If that changes, this function has to pass them.
    assert not re.search("fallback|keys", str(inspect.signature(SessionMiddleware)))

    def call(view, cookie, status):
        async def app(scope, receive, send):
            view(scope["session"])
            await send({"type": "http.response.start", "status": status, "headers": []})

        (start,) = call_asgi(SessionMiddleware(app, key), [(b"cookie", cookie.encode())])
        return Reply(
            status, [(name.decode(), text.decode()) for name, text in start["headers"]], b""
        )

    return call


def readable(value):
    for part in re.split("[.:]", value):
        with contextlib.suppress(ValueError, zlib.error):
            if b"findme" in base64.urlsafe_b64decode(part + "=="):
                return True
    return False


def single_use():
    return {"revocations": InMemory(), "max_lifetime": HOUR, "single_use": ["v"]}


def is_used_twice(call, cookie):
    seen = []
    for _ in range(2):
        call(lambda session: seen.append(session.pop("v", None)), cookie, 200)
    return seen == [1, 1]


def facts(library):
    call = library(KEY, [])

    def save(value, call=call, status=200):
        return call(lambda session: session.update({"v": value}), "", status)

    def load(reply):
        seen = []
        library(KEY, [OLD_KEY])(lambda s: seen.append(s.get("v")), f"session={reply.value}", 200)
        return seen[0]

    def comes_back(value):
        try:
            return type(load(save(value))).__name__
        except TypeError:
            return "an error"

    try:
        short_key = save(1, library("dev", [])).value and "accepted"
    except ConfigError:
        short_key = "refused"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        large = save(noise(9000))
    client_reads = "yes" if readable(save("findme").value) else "no"
    if library is ours and not readable(save("findme", ours(KEY, [], PrivateCodec)).value):
        client_reads = client_reads.replace("yes", "only if signed")
    older = f"session={call(lambda session: session.update({'v': 1, 'n': 1}), '', 200).value}"
    used_code = "yes" if is_used_twice(call, older) else "no"
    if library is ours and not is_used_twice(ours(KEY, [], **single_use()), older):
        used_code = used_code.replace("yes", "not if single-use")
    appended = call(lambda session: session["v"].append(1), f"session={save([]).value}", 200)
    return [
        {27: "HMAC-SHA1", 43: "HMAC-SHA256"}[len(re.split("[.:]", save(1).value)[-1])],
        client_reads,
        used_code,
        short_key,
        "yes" if load(save(1, library(OLD_KEY, []))) else "no",
        "saved" if appended.cookies and load(appended) == [1] else "lost",
        "sent" + ", with a warning" * bool(caught) if large.cookies else str(large.status),
        "saved" if save(1, status=500).cookies else "dropped",
        comes_back((1,)),
        comes_back(Decimal(1)),
    ]


@pytest.mark.parametrize(
    ("column", "library"), list(enumerate([ours, stock_flask, stock_django, stock_starlette], 2))
)
def test_the_readmes_column(column, library):
    table = PAGES["README.md"].partition("| | cookiesession |")[2].partition("\n\n")[0]
    assert facts(library) == [row.split("|")[column].strip() for row in table.splitlines()[2:]]
