"""A function in place of a config, which gives each host its own."""

import sys

import pytest

from cookiesession import ConfigError, CookieSessionMiddleware, asgi
from cookiesession import CookieSessionConfig as Config

from .support.calls import call_asgi
from .support.samples import KEY

pytestmark = pytest.mark.except_for("django")


def by_tenant(host):
    tenant, _, site = host.partition(".")
    return Config(name=f"__Host-{tenant}") if site == "shop.test" else None


class TestManyHosts:
    @pytest.mark.both_modes
    def test_one_tenants_cookie_is_refused_by_another(self, visit):
        browser = visit(config=by_tenant)
        value = browser.get(lambda s: s.update(n=1), HTTP_HOST="North.Shop.Test:8443").value
        assert browser.data(HTTP_HOST="north.shop.test") == {"n": 1}
        assert browser.data(HTTP_HOST="south.shop.test", cookie=f"__Host-south={value}") == {}

    @pytest.mark.parametrize("host", ["other.test", "", "a;b.shop.test", "\xe9.shop.test", "a b"])
    def test_none_or_a_bad_host_means_no_session(self, visit, logs, host):
        reply = visit(config=by_tenant).get(lambda s: s.update(n=1), HTTP_HOST=host)
        assert (reply.status, reply.cookies, reply.all("Vary")) == (200, [], [])
        assert "no session" in logs()[0]

    @pytest.mark.except_for("stacked-flask")  # Each layer calls it.
    def test_it_is_called_on_each_request_with_the_bare_host(self, visit):
        browser, hosts = visit(config=lambda host: hosts.append(host)), []
        for host in ("A.test:80", "a.test", "[::1]:8000"):
            browser.get(HTTP_HOST=host)
        assert hosts == ["a.test", "a.test", "[::1]"]

    def test_a_host_that_makes_no_config_has_no_session(self, visit, logs):
        browser = visit(config=lambda host: Config(domain=host))
        assert browser.get(HTTP_HOST="[::1]").status == 200
        assert "domain must be" in logs()[0]

    def test_a_wrong_result_is_an_error(self, visit):
        with pytest.raises(ConfigError, match="config must return"):
            visit(config=lambda host: {}).get()

    def test_a_size_past_gunicorns_limit_is_logged(self, visit, logs):
        visit(config=lambda host: Config(max_cookie_bytes=9000)).get()
        assert "--limit-request-field_size" in logs()[0]


async def async_config(host):
    return None


@pytest.mark.parametrize("config", [async_config, Config])
def test_what_cannot_give_a_config_fails_at_start_up(config):
    with pytest.raises(ConfigError, match=r"^config must be"):
        CookieSessionMiddleware(id, KEY, config)


def test_without_a_host_header_the_servers_name_counts():
    async def app(scope, receive, send):
        assert scope["session"] == {}

    hosts = []
    call_asgi(asgi.CookieSessionMiddleware(app, KEY, hosts.append), server=("Shop.test", 80))
    assert hosts == ["shop.test"]


@pytest.mark.no_cover
@pytest.mark.one_python
def test_memory_stays_flat_over_100_000_hosts():
    def app(environ, start_response):
        start_response("200 OK", [])
        return []

    def visit(numbers):
        for number in numbers:
            wrapped({"HTTP_HOST": f"t{number}.shop.test"}, lambda *args: None)

    wrapped = CookieSessionMiddleware(app, KEY, lambda host: Config(domain=host))
    visit(range(1000))
    before = sys.getallocatedblocks()
    visit(range(1000, 100_000))
    assert sys.getallocatedblocks() - before < 5000
