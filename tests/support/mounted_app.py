"""An ASGI app for a server that mounts it at /api. Each page names the user."""

import os

from cookiesession import CookieSessionConfig
from cookiesession.asgi import CookieSessionMiddleware


async def page(scope, receive, send):
    if scope["type"] == "http":
        user = scope["session"].get("user", "nobody")
        await send({"type": "http.response.start", "status": 200, "headers": []})
        await send({"type": "http.response.body", "body": user.encode()})


config = CookieSessionConfig(exclude=["/api/static/", "/api/apiary/", "/page"])
app = CookieSessionMiddleware(page, os.environ["SESSION_KEY"], config)
