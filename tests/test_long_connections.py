"""`is_live()`, `ais_live()` and `expires_at`, for a stream or a socket that outlasts its cookie."""

import asyncio
from datetime import timedelta

import pytest

from cookiesession import CookieSessionConfig, CookieSessionMiddleware, Expiry, asgi
from cookiesession.testing import make_cookie

from .support.calls import call_asgi, call_wsgi
from .support.revocations import meanwhile
from .support.samples import HOUR, KEY
from .support.sites import cycle, flush


def ask_async(session):
    return meanwhile(asyncio.run, session.ais_live())


@pytest.fixture(params=[lambda s: meanwhile(s.is_live), ask_async], ids=["sync", "async"])
def is_live(request):
    return request.param


@pytest.mark.parametrize("event", ["nothing", "expiry", "validate", "logout", "login"])
def test_it_asks_everything_again_and_changes_nothing(clock, adapter, visit, store, is_live, event):
    def view(session):
        before = is_live(session)
        happen[event]()
        return before, is_live(session), dict(session.items()), session.load_error

    banned = []
    options = {"idle": 60, "validate": lambda record: not banned}
    if adapter != "django":
        options |= {"revocations": store, "max_lifetime": HOUR}
    (browser := visit(**options)).put(user="ada")
    happen = {
        "nothing": lambda: clock.tick(59),
        "expiry": lambda: clock.tick(60),
        "validate": lambda: banned.append(1),
        "logout": lambda: meanwhile(visit(jar=browser.jar, **options).get, flush),
        "login": lambda: meanwhile(visit(jar=browser.jar, **options).get, cycle),
    }
    if adapter == "django" and event in ("logout", "login"):  # The engine alone has no list.
        happen[event] = happen["validate"]
    reply = browser.get(view)
    assert (reply.result, reply.cookies) == ((True, event == "nothing", {"user": "ada"}, None), [])


def test_without_an_accepted_cookie_it_is_false(visit, is_live):
    assert visit().ask(lambda s: (s.update(n=1), is_live(s))[1]) is False
    assert visit().ask(is_live, cookie="session=forged") is False


def test_a_page_that_asks_varies_by_cookie(user, is_live):
    assert user.get(is_live).all("Vary") == ["Cookie"]


def test_a_socket_may_await_validate_and_is_not_warned(logs):
    async def validate(record):
        return answers.pop()

    async def socket(scope, receive, send):
        await send({"type": "websocket.accept"})
        seen.extend([await scope["session"].ais_live() for _ in range(2)])

    answers, seen = [False, True, True], []
    cookie = (b"cookie", f"session={make_cookie({'n': 1}, KEY)}".encode())
    app = asgi.CookieSessionMiddleware(socket, KEY, validate=validate)
    call_asgi(app, [cookie], type="websocket")
    assert (seen, logs()) == ([True, False], [])


@pytest.mark.parametrize(
    ("age", "early", "left"),
    [(0, dict, 3600), (30, dict, 3570), (90, dict, 3600), (30, lambda s: s.update(n=2), 3600)],
    ids=["fresh", "not due", "refreshed", "written"],
)
@pytest.mark.parametrize("has_cookie", [True, False])
def test_once_the_headers_have_gone_expires_at_stands_still(clock, age, early, left, has_cookie):
    def stream(environ, start_response):
        early(session := environ["cookiesession"])
        start_response("200 OK", [])
        for _ in range(2):
            yield b"."
            clock.tick(5 * 3600)
            session["late"] = 1
            seen.append(session.expires_at.timestamp() - start)

    config = CookieSessionConfig(
        expiry=Expiry.on_inactivity(HOUR), refresh_after=timedelta(seconds=60)
    )
    cookie = f"session={make_cookie({'n': 1}, KEY, config)}" * has_cookie
    clock.tick(age)
    seen, start = [], clock.now
    call_wsgi(CookieSessionMiddleware(stream, KEY, config), cookie)
    assert seen == [left if has_cookie else 3600] * 2
