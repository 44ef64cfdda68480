"""Whatever fails, Sentry is sent no key and no session value."""

import json

import pytest

from ..support import sentry_sites
from ..support.other_process import other_process
from ..support.sentry_sites import SECRET, SITES, STORED, WRITTEN, report_on

# The parts that break, and the error that Sentry must then be told of.
RAISED = {
    ("view",): "Broken",
    ("missing key",): "KeyError",
    ("first chunk",): "Broken",
    ("later chunk",): "Broken",
    ("validate",): "Broken",
    ("store, on arrival",): "Broken",
    ("encode",): "Broken",
    ("decode", "view"): "Broken",
    ("save()", "encode"): "Broken",
    ("save()", "convert"): "EncodeError",
    ("save()", "too large"): "CookieTooLargeError",
    ("save()", "unstorable"): "EncodeError",
}
# These are only logged, which Sentry ignores unless it is asked. With words from each message.
LOGGED = {
    ("store, on the way out",): "The revocation list failed",
    ("store, at a logout",): "The revocation list failed",
    ("decode",): "OwnCodec.decode raised Broken",
    ("convert",): "The session was not saved",
    ("too large",): "The session was not saved",
    ("unstorable",): "The session was not saved",
}


def cases(failures):
    def needs_our_middleware(parts):
        return any(part.startswith(("store", "convert")) for part in parts)

    return [
        pytest.param(site, parts, id=f"{site}: {' and '.join(parts)}")
        for site in SITES
        for parts in failures
        if not (site == "django, engine alone" and needs_our_middleware(parts))
    ]


@pytest.fixture(scope="module")
def run():
    with other_process(sentry_sites.set_up) as run:
        yield run


def errors_in(sent):
    return [error for item in sent for error in item.get("exception", {}).get("values", [])]


def variables_holding(text, sent):
    return {
        f"{frame['module']}.{frame['function']}: {name}"
        for error in errors_in(sent)
        for frame in error["stacktrace"]["frames"]
        for name, value in frame.get("vars", {}).items()
        if text in json.dumps(value)
    }


def assert_nothing_leaks(sent, cookie):
    for secret in (SECRET, STORED, WRITTEN):
        assert variables_holding(secret, sent) == set()
        assert secret not in json.dumps(sent)
    # The request has the cookie, as it does in the server's frames and the framework's.
    ours = [each for each in variables_holding(cookie[:40], sent) if each.startswith("cookies")]
    assert {each.partition(": ")[2] for each in ours} <= {"environ", "scope", "request"}


@pytest.mark.parametrize(("site", "parts"), cases(RAISED))
def test_an_error_that_is_raised(run, site, parts):
    sent, cookie = run(report_on, site, parts, with_logs=False)
    (error,) = (each for each in errors_in(sent) if each["type"] == RAISED[parts])
    assert any(frame.get("vars") for frame in error["stacktrace"]["frames"])
    assert_nothing_leaks(sent, cookie)


@pytest.mark.parametrize(("site", "parts"), cases(LOGGED))
def test_an_error_that_is_logged(run, site, parts):
    sent, cookie = run(report_on, site, parts, with_logs=True)
    assert LOGGED[parts] in json.dumps([item.get("logentry") for item in sent])
    assert_nothing_leaks(sent, cookie)
