"""uWSGI's limit on all of a request's headers, which a large cookie can pass."""

import contextlib
import http.client

import pytest

from ..support.calls import Reply, keep_cookies
from ..support.servers import SITE, serve

# What Chrome sends when its user follows a link.
CLICK = {
    "Host": "shop.example.com",
    "Connection": "keep-alive",
    "Cache-Control": "max-age=0",
    "sec-ch-ua": '"Chromium";v="156", "Google Chrome";v="156", "Not_A Brand";v="24"',
    "sec-ch-ua-mobile": "?0",
    "sec-ch-ua-platform": '"Windows"',
    "Upgrade-Insecure-Requests": "1",
    "User-Agent": "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 "
    "(KHTML, like Gecko) Chrome/156.0.0.0 Safari/537.36",
    "Accept": "text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,image/webp,"
    "image/apng,*/*;q=0.8,application/signed-exchange;v=b3;q=0.7",
    "Sec-Fetch-Site": "same-origin",
    "Sec-Fetch-Mode": "navigate",
    "Sec-Fetch-User": "?1",
    "Sec-Fetch-Dest": "document",
    "Referer": "https://shop.example.com/account/",
    "Accept-Encoding": "gzip, deflate, br, zstd",
    "Accept-Language": "en-US,en;q=0.9",
}
FORM_THROUGH_A_PROXY = {
    **CLICK,
    "Origin": "https://shop.example.com",
    "Content-Type": "application/x-www-form-urlencoded",
    "Priority": "u=0, i",
    "X-Forwarded-For": "203.0.113.195",
    "X-Forwarded-Proto": "https",
}
OTHER_COOKIES = {
    "csrftoken": "c" * 32,
    "_ga": "GA1.1.1234567890.1700000000",
    "_ga_ABCDEFGHIJ": "GS2.1.s1700000000$o1$g1$t1700000000$j60$l0$h0",
}


def ask(server, path, headers, jar):
    """The page, or None if uWSGI hangs up."""
    cookie = "; ".join(f"{name}={value}" for name, value in jar.items())
    method = "POST" if "Content-Type" in headers else "GET"
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", server.port, 20)) as link:
        try:
            link.request(method, path, headers={**headers, "Cookie": cookie})
            response = link.getresponse()
        except ConnectionError:
            return None
        reply = Reply(response.status, response.getheaders(), response.read())
    assert reply.status == 200
    keep_cookies(jar, reply)
    return reply.body.decode()


def test_a_buffer_of_40960_passes_the_largest_session():
    jar, headers = dict(OTHER_COOKIES), FORM_THROUGH_A_PROXY
    large = serve("uwsgi", SITE, "--buffer-size", "40960")
    with large as server, serve("uwsgi", SITE) as default:
        page = ask(server, "/split/fill", headers, jar)
        assert sum(len(jar[name]) for name in jar.keys() - OTHER_COOKIES) > 32760
        assert ask(default, "/split/", headers, jar) is None
        assert ask(server, "/split/", headers, jar) == page
        assert ask(server, "/split/fill", headers, jar) == page
        ask(server, "/split/logout", headers, jar)
        assert jar == OTHER_COOKIES


@pytest.mark.parametrize(
    ("headers", "others", "query"),
    [
        pytest.param(CLICK, {}, "", id="click"),
        pytest.param(CLICK, {"consent": "c" * 900}, "", id="click with a large cookie"),
        pytest.param(FORM_THROUGH_A_PROXY, OTHER_COOKIES, "", id="form"),
    ],
)
def test_our_warning_comes_before_the_default_buffer_locks_a_user_out(headers, others, query):
    """The session grows until a page is refused. The warning came with a cookie that worked."""
    jar, warned_in_time = dict(others), []
    with serve("uwsgi", SITE) as server:
        for size in range(500, 2900, 15):
            ask(server, f"/strict/pad?size={size}", {}, jar)
            if ask(server, f"/strict/{query}", headers, jar) is None:
                break
            warned_in_time.append("raise uWSGI's buffer-size" in server.log)
        else:
            pytest.fail("uWSGI refused nothing.")
        assert ask(server, f"/strict/logout{query}", headers, jar) is None
    assert not warned_in_time[0]
    assert warned_in_time[-1], f"A cookie of {len(jar['session'])} bytes locks the user out."
