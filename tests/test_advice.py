"""The warnings about settings with which a browser will not send the cookie back."""

import pytest

pytestmark = pytest.mark.except_for("django")

FRAME = {"HTTP_SEC_FETCH_DEST": "iframe"}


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

    @pytest.mark.parametrize("view", [dict, lambda s: s.update(n=1)], ids=["reads", "writes"])
    @pytest.mark.parametrize(
        "request_",
        [
            {"HTTP_ORIGIN": "http://nas.example:8000"},
            {"HTTP_REFERER": "http://nas.example:8000/login?next=/"},
            {"HTTP_ORIGIN": "null", "HTTP_REFERER": "http://nas.example:8000/"},
            {"HTTP_ORIGIN": "http://nas.example:8080"},
            {"HTTP_ORIGIN": "http://proxy.example", "HTTP_X_FORWARDED_HOST": "proxy.example"},
        ],
    )
    def test_a_browser_on_plain_http_elsewhere(self, visit, logs, view, request_):
        browser = visit()
        for _ in range(2):
            browser.get(view, cookie="", HTTP_HOST="nas.example:8000", **request_)
        (message,) = logs()
        assert "plain HTTP" in message
        assert "secure=False" in message

    @pytest.mark.parametrize(
        "request_",
        [
            {},
            {"HTTP_ORIGIN": "https://shop.example"},
            {"HTTP_ORIGIN": "https://shop.example", "HTTP_REFERER": "http://shop.example/"},
            {"HTTP_REFERER": "https://shop.example/?from=http://shop.example/"},
            {"HTTP_REFERER": "http://blog.example/"},
            {"HTTP_REFERER": "http:///"},
            {"HTTP_REFERER": "http://shop.example.org/"},
            # The site's plain HTTP page links to its HTTPS twin.
            {"HTTP_REFERER": "http://shop.example/", "HTTP_SEC_FETCH_SITE": "same-site"},
            {"HTTP_REFERER": "http://shop.example/", "HTTP_X_FORWARDED_PROTO": "https"},
            {"HTTP_REFERER": "http://shop.example/", "HTTP_FORWARDED": "for=x;proto=https"},
            {"HTTP_REFERER": "http://shop.example/", "wsgi.url_scheme": "https"},
            {"HTTP_REFERER": "http://localhost/", "HTTP_HOST": "localhost"},
        ],
    )
    def test_behind_a_tls_proxy_nothing_is_said(self, visit, logs, request_):
        self.log_in(visit(), **{"HTTP_HOST": "shop.example", **request_})
        assert logs() == []

    @pytest.mark.parametrize(
        ("fields", "request_", "fix"),
        [
            ({"partitioned": True}, FRAME, "(same_site='none')"),
            ({"partitioned": True, "same_site": "lax"}, FRAME, "(same_site='none')"),
            ({"partitioned": True}, {}, "(same_site='none')"),
            ({}, FRAME, "(same_site='none', partitioned=True)"),
            ({"secure": False}, FRAME, "(same_site='none', secure=True, partitioned=True)"),
            ({}, {"REQUEST_METHOD": "POST"}, "(same_site='none')"),
        ],
    )
    def test_where_lax_fails_too_the_advice_is_none(self, visit, logs, fields, request_, fix):
        self.log_in(visit(**fields), **self.link, **request_)
        (message,) = logs()
        assert fix in message

    def test_the_advice_for_plain_http_is_a_valid_config(self, visit, logs):
        self.log_in(visit(name="__Host-a", same_site="none", partitioned=True), **self.local)
        assert "(secure=False, same_site='lax', partitioned=False, name='session')" in logs()[0]

    def test_a_form_that_is_refused_without_a_look_at_the_session(self, visit, logs):
        form = {"HTTP_HOST": "nas.example", "HTTP_ORIGIN": "http://nas.example"}
        visit().get(status=403, **form)
        assert "plain HTTP" in logs()[0]

    def test_a_frame_that_gets_its_cookie_is_fine(self, visit, logs):
        self.log_in(visit(same_site="none", partitioned=True), **self.link, **FRAME)
        assert logs() == []

    def test_otherwise_nothing_is_said(self, visit, user, logs):
        self.log_in(visit(secure=False, same_site="lax"), **self.local, **self.link)
        self.log_in(visit(), **self.local, **{"wsgi.url_scheme": "https"})
        self.log_in(visit(), **self.local, HTTP_X_FORWARDED_FOR="192.0.2.1")
        self.log_in(visit(), HTTP_HOST="localhost.example:80", HTTP_SEC_FETCH_SITE="cross-site")
        user.get(lambda s: s.update(n=1), **self.local)
        visit().get(dict, **self.link)
        assert logs() == []
