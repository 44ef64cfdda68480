"""An echoing websocket in FastAPI and in Channels, each behind docs/examples/sockets.py.

The socket `/often` is checked many times a second, and `/seldom` only when it gets a message.
`/ticker` only sends. `/state` tells what the app has seen, and `/outage` makes each check raise.
"""

import asyncio
import contextlib
import json
import os

from sockets import close_after_logout

from cookiesession import CookieSessionConfig
from cookiesession.revocation import SQLiteRevocations

from .samples import HOUR, KEY

FOLDER = os.environ["FOLDER"]
ENDED = SQLiteRevocations(f"{FOLDER}/ended.db")
SECONDS = {"often": 0.02, "seldom": 3600}
events, outage, calls, urlpatterns = [], [], [], []


def validate(record):
    if outage:
        raise ConnectionError("The database is down.")
    return True


def with_controls(app):
    async def controlled(scope, receive, send):
        if scope.get("path") == "/reset":
            events.clear()
            outage.clear()
        elif scope.get("path") == "/outage":
            outage.append(True)
        elif scope.get("path") != "/state":
            calls.append(True)
            try:
                return await app(scope, receive, send)
            finally:
                calls.pop()
        tasks = sum("close_after_logout" in repr(task.get_coro()) for task in asyncio.all_tasks())
        body = json.dumps({"events": events, "calls": len(calls), "tasks": tasks}).encode()
        await send({"type": "http.response.start", "status": 200})
        return await send({"type": "http.response.body", "body": body})

    return controlled


def fastapi_site():
    from fastapi import FastAPI, Request, WebSocket, WebSocketDisconnect

    from cookiesession.asgi import CookieSessionMiddleware

    def site(seconds):
        app = FastAPI()
        app.add_middleware(close_after_logout, seconds=seconds)
        app.add_middleware(
            CookieSessionMiddleware,
            codec=KEY,
            config=CookieSessionConfig(max_lifetime=HOUR),
            revocations=ENDED,
            validate=validate,
        )

        @app.get("/login")
        def login(request: Request):
            request.session["user"] = "ada"

        @app.get("/logout")
        def logout(request: Request):
            request.session.flush()

        @app.websocket("/ticker")
        async def ticker(websocket: WebSocket):
            await websocket.accept()
            with contextlib.suppress(WebSocketDisconnect):
                while True:
                    await websocket.send_text("tick")
                    await asyncio.sleep(0.001)

        @app.websocket("/{name}")
        async def echo(websocket: WebSocket):
            await websocket.accept()
            async for text in websocket.iter_text():
                events.append(text)
                await websocket.send_text(f"{websocket.session['user']}: {text}")
            events.append("disconnected")

        return app

    async def either(scope, receive, send):
        await sites["seldom" if scope.get("path") == "/seldom" else "often"](scope, receive, send)

    sites = {name: site(seconds) for name, seconds in SECONDS.items()}
    return with_controls(either)


def channels_site():
    from concurrent.futures import ThreadPoolExecutor

    from channels.auth import AuthMiddlewareStack
    from channels.generic.websocket import AsyncWebsocketConsumer
    from channels.routing import ProtocolTypeRouter, URLRouter
    from django.conf import settings
    from django.contrib import auth
    from django.core.asgi import get_asgi_application
    from django.core.management import call_command
    from django.http import HttpResponse
    from django.urls import path

    settings.configure(
        SECRET_KEY=KEY,
        ALLOWED_HOSTS=["127.0.0.1"],
        ROOT_URLCONF=__name__,
        DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": f"{FOLDER}/db"}},
        INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes"],
        MIDDLEWARE=["cookiesession.django.SessionMiddleware"],
        SESSION_ENGINE="cookiesession.django",
        COOKIESESSION_REVOCATIONS=ENDED,
        COOKIESESSION_MAX_LIFETIME=HOUR,
        COOKIESESSION_VALIDATE=validate,
        CHANNEL_LAYERS={"default": {"BACKEND": "channels.layers.InMemoryChannelLayer"}},
    )
    pages = get_asgi_application()
    with ThreadPoolExecutor(1) as pool:  # Uvicorn's loop is running already.
        pool.submit(call_command, "migrate", verbosity=0).result()

    def login(request):
        auth.login(request, auth.get_user_model().objects.get_or_create(username="ada")[0])
        return HttpResponse()

    def logout(request):
        auth.logout(request)
        return HttpResponse()

    class Echo(AsyncWebsocketConsumer):
        async def receive(self, text_data):
            events.append(text_data)
            await self.send(f"{self.scope['user']}: {text_data}")

        async def disconnect(self, code):
            events.append("disconnected")

    class Ticker(Echo):
        async def connect(self):
            await self.accept()
            await self.tick()

        async def tick(self, message=None):
            await self.send("tick")
            await asyncio.sleep(0.001)
            await self.channel_layer.send(self.channel_name, {"type": "tick"})

    urlpatterns.extend([path("login", login), path("logout", logout)])
    routes = [path(name, close_after_logout(Echo.as_asgi(), n)) for name, n in SECONDS.items()]
    routes.append(path("ticker", close_after_logout(Ticker.as_asgi(), SECONDS["often"])))
    sockets = AuthMiddlewareStack(URLRouter(routes))
    return with_controls(ProtocolTypeRouter({"http": pages, "websocket": sockets}))
