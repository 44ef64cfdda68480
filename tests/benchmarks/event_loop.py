"""Session layers in a running asyncio loop, so that each hop to a thread is counted."""

import asyncio
import contextlib
import io
import tempfile
from datetime import timedelta

from django.core.handlers.asgi import ASGIRequest

from cookiesession import CookieSessionConfig, asgi
from cookiesession.django import SessionMiddleware

from ..support.samples import KEY
from .layers import (
    ENGINE,
    STOCK_DJANGO,
    DjangoMiddleware,
    Layer,
    asgi_layer,
    django_settings,
    django_view,
)
from .revocation import on_sqlite


def async_django_layer(complete, engine, middleware):
    """Every hop goes to one warm thread. Django's ASGI handler would start one a request."""

    async def requests(view, cookie, times, wrap):
        async def async_view(request):
            return respond(request)

        respond, handle = django_view(view), wrap(async_view)
        headers = [(b"host", b"127.0.0.1"), (b"cookie", cookie.encode())]
        scope = {"type": "http", "method": "GET", "path": "/run/", "headers": headers}
        for _ in range(times):
            response = await handle(ASGIRequest(scope, io.BytesIO()))
            lines = [morsel.OutputString() for morsel in response.cookies.values()]
        return lines[0] if lines else None

    return Layer(
        lambda *arguments: complete(requests(*arguments, middleware)),
        lambda *arguments: complete(requests(*arguments, lambda view: view)),
        django_settings(engine, middleware),
    )


@contextlib.contextmanager
def layers_in_a_loop():
    def on_asgi(store):
        def wrap(app):
            return asgi.CookieSessionMiddleware(app, KEY, config, revocations=store)

        return asgi_layer(wrap, complete)

    config = CookieSessionConfig(max_lifetime=timedelta(days=1))
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        loop = stack.enter_context(contextlib.closing(asyncio.new_event_loop()))
        complete = loop.run_until_complete
        yield {
            "Django, ours": async_django_layer(complete, ENGINE, SessionMiddleware),
            "Django, stock": async_django_layer(complete, STOCK_DJANGO, DjangoMiddleware),
            "ASGI, no list": on_asgi(None),
            "ASGI, SQLite": on_asgi(on_sqlite(stack, folder, 1000)),
        }
