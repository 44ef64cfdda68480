"""Calling a WSGI or an ASGI app as a server would, and reading its reply."""

import asyncio
from dataclasses import dataclass
from wsgiref.util import setup_testing_defaults
from wsgiref.validate import validator


@dataclass
class Reply:
    status: int
    headers: list
    body: bytes
    result: object = None

    def all(self, name):
        return [value for key, value in self.headers if key.lower() == name.lower()]

    @property
    def cookies(self):
        return [line.strip() for line in self.all("Set-Cookie")]

    @property
    def value(self):
        (line,) = self.cookies
        return parse(line)[1]

    @property
    def attributes(self):
        (line,) = self.cookies
        return parse(line)[2]

    @property
    def removes(self):
        return self.value == "" and self.attributes["max-age"] == "0"


def parse(line):
    pair, *rest = line.split(";")
    name, _, value = pair.partition("=")
    attributes = {key.strip().lower(): text for key, _, text in (a.partition("=") for a in rest)}
    return name, value.strip('"'), attributes


def keep_cookies(jar, reply):
    for name, value, attributes in map(parse, reply.cookies):
        if attributes.get("max-age") == "0":
            jar.pop(name, None)
        else:
            assert len(name) + len(value) <= 4096, "a browser would drop this cookie"
            jar[name] = value


def environ_for(cookie=None, **extra):
    environ = {"QUERY_STRING": "", "SCRIPT_NAME": "", "PATH_INFO": "/run/", **extra}
    if cookie:
        environ["HTTP_COOKIE"] = cookie
    setup_testing_defaults(environ)
    return environ


def call_wsgi(app, cookie=None, **extra):
    """Play the server's part in one request."""
    started, chunks = [], []

    def start_response(status, headers, exc_info=None):
        if exc_info and any(chunks):
            raise exc_info[1]
        assert exc_info or not started
        started[:] = int(status[:3]), headers
        return chunks.append

    body = app(environ_for(cookie, **extra), start_response)
    try:
        for chunk in body:
            chunks.append(chunk)
    finally:
        if hasattr(body, "close"):
            body.close()
    return Reply(*started, b"".join(chunks))


def call_asgi(app, headers=(), **extra):
    """Play the server's part in one request, and return the messages that the app sent."""
    sent = []
    scope = {"type": "http", "method": "GET", "path": "/run/", "query_string": b""}

    unread = [{"type": "http.request"}] * (extra.get("type", "http") == "http")

    async def receive():
        return unread.pop() if unread else await asyncio.Event().wait()

    async def send(message):
        sent.append(message)

    asyncio.run(app({**scope, "headers": list(headers), **extra}, receive, send))
    return sent


def inner_validator(app):
    """`wsgiref.validate` between the middleware and the app.

    It takes every key without a dot for a CGI variable, which must be a str. So that one key,
    "cookiesession", goes around it. All else is checked.
    """

    def call(environ, start_response):
        session = environ["cookiesession"]
        rest = {key: value for key, value in environ.items() if key != "cookiesession"}
        checked = validator(lambda env, start: app({**env, "cookiesession": session}, start))
        return checked(rest, start_response)

    return call
