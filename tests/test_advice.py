"""The warnings about settings with which a browser will not send the cookie back."""

import pytest

pytestmark = pytest.mark.except_for("django")


class TestAdvice:
    local = {"HTTP_HOST": "127.0.0.1:8000"}  # noqa: RUF012
    link = {"HTTP_SEC_FETCH_SITE": "cross-site", "HTTP_SEC_FETCH_MODE": "navigate"}  # noqa: RUF012

    def log_in(self, browser, **request):
        browser.get(lambda s: s.update(n=1), **{"cookie": "", **request})

    @pytest.mark.parametrize("host", ["127.0.0.1:8000", "localhost:80", "[::1]:1", "a.localhost:1"])
    def test_a_secure_cookie_over_plain_http_on_loopback(self, visit, logs, host):
        browser = visit()
        for _ in range(2):
            self.log_in(browser, HTTP_HOST=host)
        (message,) = logs()
        assert "secure=False" in message

    def test_a_new_session_on_a_link_from_another_site(self, visit, logs):
        browser = visit()
        for _ in range(2):
            self.log_in(browser, **self.link)
        (message,) = logs()
        assert "same_site='lax'" in message

    def test_otherwise_nothing_is_said(self, visit, user, logs):
        self.log_in(visit(secure=False, same_site="lax"), **self.local, **self.link)
        self.log_in(visit(), **self.local, **{"wsgi.url_scheme": "https"})
        self.log_in(visit(), **self.local, HTTP_X_FORWARDED_FOR="192.0.2.1")
        self.log_in(visit(), HTTP_HOST="localhost.example:80", HTTP_SEC_FETCH_SITE="cross-site")
        user.get(lambda s: s.update(n=1), **self.local)
        visit().get(dict, **self.link)
        assert logs() == []
