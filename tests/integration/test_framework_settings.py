"""Flask's and Django's settings as people type them, and our advice in their terms."""

import pytest
from django.core.handlers.wsgi import WSGIHandler
from django.test import Client, override_settings

import cookiesession.flask
from cookiesession import Session

from ..support import django_client, flask_client
from ..support.samples import KEY


def start_django(**settings):
    with override_settings(**settings):
        WSGIHandler()


STARTS = {"flask": flask_client.ours, "django": start_django}


@pytest.mark.parametrize(
    ("framework", "name", "value"),
    [
        *((each, "SESSION_COOKIE_DOMAIN", "None") for each in STARTS),
        *((each, "SECRET_KEY_FALLBACKS", ["None"]) for each in STARTS),
        *(("flask", "SESSION_REFRESH_EACH_REQUEST", text) for text in ["False", "0", "off"]),
        *(("django", "SESSION_EXPIRE_AT_BROWSER_CLOSE", text) for text in ["False", "None"]),
        ("django", "COOKIESESSION_REVOCATION", "myapp.ended"),
        ("django", "COOKIE_SESSION_REVOCATIONS", "myapp.ended"),
        ("django", "COOKIESESION_VALIDATE", "myapp.check"),
        ("flask", "COOKIESESSION_REVOCATION", "myapp.ended"),
        *((each, "COOKIESESSION_SECURE", True) for each in STARTS),
    ],
)
def test_a_doubtful_setting_is_named_at_start_up(framework, name, value):
    with pytest.warns(UserWarning, match=name):
        STARTS[framework](**{name: value})


@pytest.mark.parametrize("framework", STARTS)
def test_text_that_is_read_rightly_gets_no_warning(framework, recwarn):
    flags = {"SESSION_REFRESH_EACH_REQUEST": "True", "SESSION_EXPIRE_AT_BROWSER_CLOSE": "1"}
    STARTS[framework](SESSION_COOKIE_DOMAIN="", COOKIE_CONSENT_NAME="a", **flags)
    assert not recwarn


LINK = {"Host": "127.0.0.1:8000", "Sec-Fetch-Site": "cross-site", "Sec-Fetch-Mode": "navigate"}
STRICT = {"SESSION_COOKIE_SECURE": True, "SESSION_COOKIE_SAMESITE": "Strict"}


@pytest.mark.parametrize("framework", STARTS)
def test_advice_names_the_setting_that_the_app_used(framework, logs):
    if framework == "flask":
        client = flask_client.ours(**STRICT).test_client()
        flask_client.visit(client, lambda: cookiesession.flask.session.update(n=1), headers=LINK)
    else:
        with django_client.with_ours(**STRICT):
            django_client.visit(Client(), lambda request: request.session.update(n=1), headers=LINK)
    secure, same_site = logs()
    assert "SESSION_COOKIE_SECURE = False" in secure
    assert "SESSION_COOKIE_SAMESITE = 'Lax'" in same_site
    assert "CookieSessionConfig" not in secure + same_site


def test_the_typed_session_is_flasks_own_proxy():
    with flask_client.ours(KEY).test_request_context():
        assert cookiesession.flask.session is flask_client.session
        assert isinstance(cookiesession.flask.session, Session)
