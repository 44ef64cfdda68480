import functools
import io
import logging
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from wsgiref.util import FileWrapper
from wsgiref.validate import validator

import pytest

from cookiesession import (
    ConfigError,
    CookieSessionConfig,
    CookieSessionMiddleware,
    PrivateCodec,
)
from cookiesession.testing import make_cookie, read_cookie

from .support.calls import call_wsgi, environ_for, inner_validator
from .support.samples import KEY, noise

TEXT = [("Content-Type", "text/plain")]


class Body:
    """An app's iterable that counts what happens to it."""

    def __init__(self, chunks=(b"a", b"b")):
        self.chunks, self.closed, self.taken = chunks, 0, 0

    def __iter__(self):
        for chunk in self.chunks:
            self.taken += 1
            yield chunk() if callable(chunk) else chunk

    def close(self):
        self.closed += 1


@pytest.fixture
def serve(codec):
    def call(app, data=None, **extra):
        cookie = data and f"session={make_cookie(data, codec)}"
        return call_wsgi(
            validator(CookieSessionMiddleware(inner_validator(app), codec)), cookie, **extra
        )

    return call


def after_start(environ, start_response, value):
    start_response("200 OK", TEXT)
    environ["cookiesession"]["n"] = value
    return [b"body"]


def generator(environ, start_response, value):
    start_response("200 OK", TEXT)
    environ["cookiesession"]["n"] = value
    yield b"bo"
    yield b"dy"


def returns_generator(environ, start_response, value):
    def chunks():
        environ["cookiesession"]["n"] = value
        yield b"body"

    start_response("200 OK", TEXT)
    return chunks()


def writer(environ, start_response, value):
    write = start_response("200 OK", TEXT)
    environ["cookiesession"]["n"] = value
    write(b"b")
    write(b"o")
    return [b"dy"]


def empty_generator(environ, start_response, value):
    start_response("200 OK", TEXT)
    environ["cookiesession"]["n"] = value
    yield from ()


SHAPES = [after_start, generator, returns_generator, writer, empty_generator]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("validated", [True, False])
def test_a_write_before_the_first_byte_is_saved(serve, codec, shape, validated, logs):
    app = functools.partial(shape, value=1)
    reply = serve(app) if validated else call_wsgi(CookieSessionMiddleware(app, codec))
    assert reply.body == (b"" if shape is empty_generator else b"body")
    assert read_cookie(reply.value, codec).data == {"n": 1}
    assert logs() == []


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("validated", [True, False])
@pytest.mark.both_modes
def test_oversize_replaces_the_response(serve, codec, shape, validated):
    app = functools.partial(shape, value=noise(5000))
    reply = serve(app) if validated else call_wsgi(CookieSessionMiddleware(app, codec))
    assert (reply.status, reply.body, reply.cookies) == (500, b"Internal Server Error", [])
    assert reply.all("Content-Length") == ["21"]


def test_the_500_has_no_body_for_head(serve):
    reply = serve(functools.partial(generator, value=object()), REQUEST_METHOD="HEAD")
    assert (reply.status, reply.body) == (500, b"")


class TestClose:
    def app(self, body, value=1):
        def app(environ, start_response):
            environ["cookiesession"]["n"] = value
            start_response("200 OK", TEXT)
            return body

        return app

    def test_on_success(self, serve):
        serve(self.app(body := Body()))
        assert body.closed == 1

    def test_on_oversize(self, serve):
        serve(self.app(body := Body(), noise(5000)))
        assert (body.closed, body.taken) == (1, 1)

    @pytest.mark.parametrize("chunks", [[lambda: 1 / 0], [b"a", lambda: 1 / 0]])
    def test_when_the_body_raises(self, serve, chunks):
        with pytest.raises(ZeroDivisionError):
            serve(self.app(body := Body(chunks)))
        assert body.closed == 1

    def test_when_the_server_never_iterates_and_closes_twice(self, codec):
        app = CookieSessionMiddleware(self.app(body := Body()), codec)
        result = app(environ_for(), lambda status, headers: None)
        result.close()
        result.close()
        assert (body.closed, body.taken) == (1, 1)  # Only the first chunk is fetched ahead.

    def test_a_file_is_closed_when_it_is_not_sent(self, codec):
        extra = {"wsgi.file_wrapper": FileWrapper}
        app = CookieSessionMiddleware(self.app(FileWrapper(file := Body()), noise(5000)), codec)
        assert call_wsgi(app, **extra).status == 500
        assert file.closed == 1
        app = CookieSessionMiddleware(self.app(FileWrapper(file := Body())), codec)
        with pytest.raises(ZeroDivisionError):
            app(environ_for(**extra), lambda *args: 1 / 0)
        assert file.closed == 1

    def test_a_stream_is_not_buffered(self, codec):
        app = CookieSessionMiddleware(self.app(body := Body([b"", b"a", b"b"])), codec)
        result = app(environ_for(), lambda *args: None)
        assert [(chunk, body.taken) for chunk in result] == [(b"", 1), (b"a", 2), (b"b", 3)]

    @pytest.mark.parametrize("body", [[b"a"], (b"a",), [], FileWrapper(io.BytesIO(b"a"))])
    def test_lists_and_files_go_unwrapped(self, codec, body):
        started = []
        environ = environ_for(**{"wsgi.file_wrapper": FileWrapper})
        app = CookieSessionMiddleware(self.app(body), codec)
        assert app(environ, lambda status, headers: started.extend(headers)) is body
        assert "Set-Cookie" in dict(started)


def test_a_file_wrapper_that_is_a_function(codec):
    file = io.BytesIO(b"a")

    def app(environ, start_response):
        start_response("200 OK", TEXT)
        return environ["wsgi.file_wrapper"](file, 8192)

    environ = environ_for(**{"wsgi.file_wrapper": lambda file, size: file})
    assert CookieSessionMiddleware(app, codec)(environ, lambda *args: None) is file


def test_the_apps_header_list_is_not_changed(serve):
    shared = [*TEXT, ("Vary", "Origin")]

    def app(environ, start_response):
        environ["cookiesession"]["n"] = 1
        start_response("200 OK", shared)
        return []

    assert len(serve(app).cookies) == len(serve(app).cookies) == 1
    assert shared == [*TEXT, ("Vary", "Origin")]


@pytest.mark.parametrize(
    ("lines", "merged"),
    [
        (["Origin", "Accept,Range"], "Origin, Accept, Range, Cookie"),
        (["origin, COOKIE"], "origin, COOKIE"),
        (["*"], "*"),
        (["X-Cookie"], "X-Cookie, Cookie"),
        ([""], "Cookie"),
    ],
)
def test_vary(serve, lines, merged):
    def app(environ, start_response):
        environ["cookiesession"].get("n")
        start_response("200 OK", [*TEXT, *(("vary", line) for line in lines)])
        return []

    assert serve(app).all("Vary") == [merged]


class TestSecondStartResponse:
    def app(self, first_chunks, value=1):
        def app(environ, start_response):
            environ["cookiesession"]["n"] = value
            start_response("200 OK", TEXT)
            yield from first_chunks
            try:
                raise KeyError("from the app")
            except KeyError:
                start_response("500 Oops", TEXT, sys.exc_info())
            yield b"sorry"

        return app

    @pytest.mark.parametrize("first_chunks", [[], [b""]])
    def test_exc_info_replaces_the_headers_and_nothing_is_saved(self, serve, first_chunks):
        reply = serve(self.app(first_chunks))
        assert (reply.status, reply.body, reply.cookies) == (500, b"sorry", [])

    def test_exc_info_after_the_first_byte_raises(self, serve):
        with pytest.raises(KeyError, match="from the app"):
            serve(self.app([b"a"]))

    def test_exc_info_after_our_500_changes_nothing(self, serve):
        def app(environ, start_response):
            environ["cookiesession"]["n"] = object()
            start_response("200 OK", TEXT)(b"a")
            start_response("503 Oops", TEXT, (KeyError, KeyError(), None))
            return [b"sorry"]

        reply = serve(app)
        assert (reply.status, reply.body) == (500, b"Internal Server Error")

    def test_without_exc_info_it_is_an_error(self, serve):
        def app(environ, start_response):
            start_response("200 OK", TEXT)
            start_response("200 OK", TEXT)

        with pytest.raises(AssertionError, match="second time"):
            serve(app)


def test_an_app_that_never_starts_its_response_is_left_to_the_server(codec):
    app = CookieSessionMiddleware(lambda environ, start_response: [b"a"], codec)
    assert list(app(environ_for(), lambda *_: pytest.fail("started"))) == [b"a"]


def test_a_change_after_the_write_callable_is_logged_though_the_body_is_a_list(logs):
    def app(environ, start_response):
        cart = environ["cookiesession"].setdefault("cart", [])
        start_response("200 OK", [])(b"a")
        cart.append(1)
        return [b"b"]

    assert call_wsgi(CookieSessionMiddleware(app, KEY)).body == b"ab"
    assert "changed after the response's headers" in logs()[0]


class TestTooLate:
    def stream(self, late, early=dict):
        def app(environ, start_response):
            session = environ["cookiesession"]
            held = early(session)
            start_response("200 OK", TEXT)
            yield b"a"
            late(session, held)
            yield b"b"

        return app

    @pytest.mark.parametrize(
        "late",
        [
            lambda s, held: s.update(n=1, m=2),
            lambda s, held: s.flush(),
            lambda s, held: s.cycle_id(),
            lambda s, held: held["cart"].append(2),
            lambda s, held: s["cart"].append(object()),
            lambda s, held: (s["cart"].append(2), s.update(n=1)),
        ],
    )
    def test_a_late_write_warns_once_and_the_stream_goes_on(self, serve, logs, late):
        reply = serve(self.stream(late), {"cart": [1]})
        assert (reply.body, reply.cookies) == (b"ab", [])
        (message,) = logs()
        assert "changed after the response's headers" in message

    def test_a_late_change_to_a_value_that_was_not_read_before_warns(self, serve, logs):
        serve(self.stream(lambda s, held: s["cart"].append(2), early=len), {"cart": [1]})
        assert "changed after the response's headers" in logs()[0]

    def test_a_late_first_read_warns(self, serve, logs):
        serve(self.stream(lambda s, held: s["cart"], early=id), {"cart": [1]})
        (message,) = logs()
        assert "lacks 'Vary: Cookie'" in message

    def test_a_late_second_read_is_fine(self, serve, logs):
        assert serve(self.stream(lambda s, held: s["cart"]), {"cart": [1]}).body == b"ab"
        assert logs() == []

    @pytest.mark.parametrize(
        ("change", "level", "words"),
        [
            (lambda s: s.flush(), logging.WARNING, "the cookie remains"),
            (lambda s: s.update(n=2), logging.INFO, "no change to the session is saved"),
        ],
    )
    def test_what_an_exception_loses_is_logged(self, serve, logs, change, level, words):
        with pytest.raises(ZeroDivisionError):
            serve(lambda environ, start: (change(environ["cookiesession"]), 1 / 0), {"n": 1})
        assert words in logs(level)[0]


def test_two_middlewares_nest(codec):
    def app(environ, start_response):
        environ["cookiesession"]["who"] = "inner"
        environ["cookiesession.outer"]["who"] = "outer"
        start_response("200 OK", TEXT)
        return []

    inner = CookieSessionMiddleware(app, codec, CookieSessionConfig(name="inner"))

    def between(environ, start_response):
        body = inner(environ, start_response)
        environ["cookiesession"]["between"] = True
        return body

    reply = call_wsgi(CookieSessionMiddleware(between, codec, CookieSessionConfig(name="outer")))
    pairs = [line.split(";")[0].split("=") for line in reply.cookies]
    assert {n: read_cookie(v, codec, CookieSessionConfig(name=n)).data for n, v in pairs} == {
        "inner": {"who": "inner"},
        "outer": {"who": "outer", "between": True},
    }
    assert (reply.all("Vary"), reply.all("Cache-Control")) == (["Cookie"], ["private"])


async def coroutine(record):
    return False


class AsyncCallable:
    async def __call__(self, record):
        return False


def yields(record):
    yield False


async def async_yields(record):
    yield False


@pytest.mark.parametrize(
    "validate", [coroutine, AsyncCallable(), functools.partial(coroutine), yields, async_yields, 1]
)
def test_validate_that_could_never_say_no_fails_at_start_up(validate):
    with pytest.raises(ConfigError, match=r"^validate must be"):
        CookieSessionMiddleware(id, KEY, validate=validate)


class Awaitable:
    def __await__(self):
        yield


@pytest.mark.parametrize("hidden", [coroutine, yields, lambda record: Awaitable()])
def test_validate_that_hides_a_coroutine_never_passes(hidden):
    app = CookieSessionMiddleware(id, KEY, validate=lambda record: hidden(record))
    with pytest.raises(ConfigError, match=r"^validate must be"):
        call_wsgi(app, f"session={make_cookie({'n': 1}, KEY)}")


def test_threads_keep_their_own_sessions(codec):
    def app(environ, start_response):
        environ["cookiesession"]["seen"].append(environ["cookiesession"]["who"])
        start_response("200 OK", TEXT)
        return []

    wrapped = CookieSessionMiddleware(app, codec)

    def client(who):
        value = make_cookie({"who": who, "seen": []}, codec)
        for _ in range(100):
            value = call_wsgi(wrapped, f"session={value}").value
        return read_cookie(value, codec).data["seen"]

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(8) as pool:
            assert list(pool.map(client, range(8))) == [[who] * 100 for who in range(8)]
    finally:
        sys.setswitchinterval(interval)


@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
def test_a_fork_shares_no_ids_or_salts():
    codec = PrivateCodec(KEY)
    app = CookieSessionMiddleware(functools.partial(after_start, value=1), codec)
    call_wsgi(app)
    reader, writer = os.pipe()
    if (pid := os.fork()) == 0:
        try:
            os.write(writer, call_wsgi(app).value.encode())
        finally:
            os._exit(0)
    os.close(writer)
    with open(reader) as pipe:
        ours, theirs = call_wsgi(app).value, pipe.read()
    os.waitpid(pid, 0)
    assert ours[:24] != theirs[:24]
    assert read_cookie(ours, codec).id != read_cookie(theirs, codec).id


@pytest.mark.parametrize("shape", [after_start, returns_generator, writer])
def test_if_the_app_has_started_its_response_when_it_returns_so_have_we(codec, shape):
    def app(environ, start_response):
        return iter(shape(environ, start_response, 1))

    started = []
    wrapped = CookieSessionMiddleware(app, codec)
    wrapped(environ_for(), lambda status, headers: started.extend(headers) or len)
    assert "Set-Cookie" in dict(started)


@pytest.mark.parametrize("change", [lambda s: s.flush(), lambda s: (s.flush(), s.update(n=2))])
def test_an_outer_middlewares_500_keeps_an_inner_logout(change):
    def app(environ, start_response):
        change(environ["cookiesession"])
        environ["cookiesession.outer"]["bad"] = object()
        start_response("200 OK", [("Set-Cookie", "theirs=1")])
        return []

    outer = CookieSessionConfig(name="outer")
    wrapped = CookieSessionMiddleware(CookieSessionMiddleware(app, KEY), KEY, outer)
    reply = call_wsgi(wrapped, f"session={make_cookie({'n': 1}, KEY)}")
    assert (reply.status, reply.all("Cache-Control")) == (500, ["private"])
    assert [line[:8] for line in reply.cookies] == ["session="]
