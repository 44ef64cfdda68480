"""A login in FastAPI.

export SESSION_KEY=$(cookiesession keygen)
uvicorn --app-dir docs/examples fastapi_app:app
"""

import os
from typing import Any, cast
from urllib.parse import parse_qs

from fastapi import FastAPI, Request
from fastapi.responses import PlainTextResponse

from cookiesession import Session, SignedCodec
from cookiesession.asgi import CookieSessionMiddleware

app = FastAPI(default_response_class=PlainTextResponse)
app.add_middleware(CookieSessionMiddleware, codec=SignedCodec(os.environ["SESSION_KEY"]))


def page(session: dict[str, Any]) -> str:
    return f"{session.get('user', 'nobody')}: {session.get('visits', 0)}"


@app.post("/login")
async def login(request: Request) -> str:
    form = parse_qs((await request.body()).decode())
    cast(Session, request.session).cycle_id()  # A real app checks a password first.
    request.session["user"] = form["name"][0]
    return page(request.session)


@app.post("/logout")
async def logout(request: Request) -> str:
    cast(Session, request.session).flush()
    return page(request.session)


@app.get("/")
async def home(request: Request) -> str:
    if "user" in request.session:
        request.session["visits"] = request.session.get("visits", 0) + 1
    return page(request.session)
