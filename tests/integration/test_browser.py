import sys
import time

import pytest

from ..support.manual import GUNICORN_LIMIT
from ..support.servers import SITE, free_port, running, serve


@pytest.fixture(scope="module")
def servers():
    """One for each mode."""
    command = ("gunicorn", SITE, "--threads", "8", *GUNICORN_LIMIT)
    with (
        serve(*command, MODE="SignedCodec") as signed,
        serve(*command, MODE="PrivateCodec") as private,
    ):
        yield {"SignedCodec": signed, "PrivateCodec": private}


@pytest.fixture
def server(servers, mode):
    return servers[mode.__name__]


@pytest.fixture
def go(page, server):
    def go(path):
        page.goto(f"http://127.0.0.1:{server.port}{path}")
        return page.inner_text("body")

    return go


def elsewhere(page, server, path):
    """Open another site's page, which links to and embeds ours."""
    url = f"http://127.0.0.1:{server.port}{path}"
    page.goto(f"http://localhost:{server.port}/strict/elsewhere?url={url}")
    return page.frame_locator("iframe").locator("body").inner_text()


def names(page):
    return sorted(cookie["name"] for cookie in page.context.cookies())


@pytest.mark.parametrize(("setup", "name"), [("strict", "session"), ("host", "__Host-session")])
@pytest.mark.both_modes
def test_login_and_logout(page, go, setup, name):
    go(f"/{setup}/login?user=ada")
    assert (go(f"/{setup}/count"), names(page)) == ("ada 1 0", [name])
    go(f"/{setup}/logout")
    assert (names(page), go(f"/{setup}/")) == ([], "nobody 0 0")


@pytest.mark.parametrize(("setup", "visible"), [("strict", False), ("scriptable", True)])
def test_http_only_hides_it_from_scripts(page, go, setup, visible):
    go(f"/{setup}/login?user=ada")
    assert ("session=" in page.evaluate("document.cookie")) is visible


@pytest.mark.parametrize(("setup", "user"), [("strict", "nobody"), ("lax", "ada")])
def test_return_from_another_site(page, go, server, setup, user):
    go(f"/{setup}/login?user=ada")
    assert elsewhere(page, server, f"/{setup}/") == "nobody 0 0"
    with page.expect_navigation():
        page.click("a")
    assert page.inner_text("body") == f"{user} 0 0"
    assert go(f"/{setup}/") == "ada 0 0"


def test_partitioned_is_set_and_removed_in_a_frame(page, go, server):
    elsewhere(page, server, "/partitioned/login?user=ada")
    assert elsewhere(page, server, "/partitioned/") == "ada 0 0"
    assert go("/partitioned/") == "nobody 0 0"  # At the top level it is another partition.
    assert names(page) == ["__Host-embed"]
    elsewhere(page, server, "/partitioned/logout")
    assert names(page) == []


def test_max_age_is_cut_to_400_days(page, go):
    go("/decade/login?user=ada")
    assert round((page.context.cookies()[0]["expires"] - time.time()) / 86400) == 400


@pytest.mark.both_modes
def test_the_largest_cookie_is_kept(page, go):
    sizes = set()
    for setup in ("strict", "host"):  # Base64 skips every fourth length, so try two names.
        assert go(f"/{setup}/fill") == go(f"/{setup}/") != "nobody 0 0"
        sizes |= {len(cookie["name"] + cookie["value"]) for cookie in page.context.cookies()}
    assert max(sizes) == 4096


@pytest.mark.both_modes
def test_a_split_session_grows_and_shrinks(page, go):
    for action, count in (
        ("pad?size=5000", 2),
        ("fill", 9),
        ("pad?size=7000", 3),
        ("pad?size=1", 1),
    ):
        assert go(f"/split/{action}") == go("/split/") != "nobody 0 0"
        assert len(names(page)) == count
    go("/split/fill")
    go("/split/logout")
    assert names(page) == []


@pytest.mark.parametrize("options", [[], ["--private"]])
def test_the_demo(page, options):
    port = free_port()
    with running([sys.executable, "-m", "cookiesession", "demo", f"--port={port}", *options], port):
        page.goto(f"http://127.0.0.1:{port}/")
        page.fill("input", "<i>ada</i>")
        page.click("text=Log in >> nth=0")
        page.click("text=Visit again")
        page.wait_for_selector("text=Hello, <i>ada</i>. Visits: 2.")
        assert page.inner_text("#cookie").startswith("p1." if options else "s1.")
        assert ("<i>ada</i>" in page.inner_text("#readable")) is not bool(options)
        page.click("text=Log out")
        page.wait_for_selector("input")
        assert names(page) == []
