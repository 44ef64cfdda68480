"""Threads that start during a request, and outlive it.

These tests matter where a new thread inherits its starter's context: on free-threaded Python, and
with `-X thread_inherit_context=1`. tox sets that on 3.14.
"""

import asyncio
import contextvars
import gc
import logging
import os
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
from django.http import HttpResponse
from django.test import RequestFactory

from cookiesession import CookieSessionConfig
from cookiesession.asgi import CookieSessionMiddleware
from cookiesession.django import SessionMiddleware
from cookiesession.django.store import SessionStore
from cookiesession.testing import make_cookie

from ..support.calls import call_asgi
from ..support.django_client import answer, with_ours
from ..support.django_site import SECRET
from ..support.samples import KEY

NORTH = CookieSessionConfig(name="north")
NORTHS_KEY = make_cookie({"user": "ada"}, SECRET, NORTH)
SITES_KEY = make_cookie({"user": "bob"}, SECRET, CookieSessionConfig(name="sessionid"))


@pytest.fixture
def pool():
    """An app's pool, whose one thread starts with the first job."""
    with ThreadPoolExecutor(1) as pool:
        yield pool


def users():
    return [SessionStore(key).get("user") for key in (NORTHS_KEY, SITES_KEY)]


def test_a_thread_that_a_view_started_does_not_keep_its_hosts_config(pool):
    def view(request):
        assert users() == ["ada", None]
        pool.submit(int).result()
        return HttpResponse()

    with with_ours(COOKIESESSION_CONFIG=lambda host: NORTH):
        answer(view)
        assert pool.submit(users).result() == [None, "bob"]


def test_nor_does_one_that_a_middlewares_subclass_started(pool):
    class Own(SessionMiddleware):
        def process_request(self, request):
            assert users() == ["ada", None]
            pool.submit(int).result()

    with with_ours(COOKIESESSION_CONFIG=lambda host: NORTH):
        answer(lambda request: HttpResponse(), middleware=Own)
        assert pool.submit(users).result() == [None, "bob"]


def test_a_thread_that_validate_started_loses_no_log_record(pool, logs):
    async def view(request):
        return HttpResponse(request.session["user"])

    async def log():
        logging.getLogger("cookiesession").warning("Later.")

    request = RequestFactory(headers={"cookie": f"sessionid={SITES_KEY}"}).get("/")
    with with_ours(COOKIESESSION_VALIDATE=lambda record: pool.submit(bool, record).result()):
        assert asyncio.run(SessionMiddleware(view)(request)).content == b"bob"
    pool.submit(asyncio.run, log()).result()
    assert logs() == ["Later."]


def test_our_threads_keep_nothing_of_the_request_that_started_them(monkeypatch):
    class Request:
        """What a framework keeps in a context variable."""

    async def page(scope, receive, send):
        await send({"type": "http.response.start", "status": 200, "headers": []})

    async def framework(scope, receive, send):
        current.set(Request())
        await app(scope, receive, send)

    def validate(record):
        seen.append(weakref.ref(current.get()))
        return True

    current = contextvars.ContextVar("current")
    seen = []
    app = CookieSessionMiddleware(page, KEY, validate=validate)
    monkeypatch.setattr(os, "getpid", lambda: -1)  # As in a new worker, no thread has started yet.
    call_asgi(framework, [(b"cookie", f"session={make_cookie({'n': 1}, KEY)}".encode())])
    (request,) = seen
    deadline = time.monotonic() + 5
    while request() is not None:  # The thread lets go of a job just after it has answered.
        assert time.monotonic() < deadline
        gc.collect()
