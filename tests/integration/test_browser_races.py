"""Slow requests, moved cookies and partition quotas, in real browsers."""

import contextlib
from urllib.parse import quote

import pytest

from cookiesession.testing import make_cookie

from ..support.manual import GUNICORN_LIMIT
from ..support.samples import KEY
from ..support.servers import SITE, Client, serve


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    path = str(tmp_path_factory.mktemp("list") / "ended.db")
    with serve("gunicorn", SITE, "--threads", "8", *GUNICORN_LIMIT, REVOCATIONS=path) as server:
        yield server


@pytest.fixture(params=["Chromium", "Firefox"])
def go(request, server):
    """Opens a path, and gives the text of the page or else of its frame."""
    if request.param == "Firefox":
        (browser := request.getfixturevalue("gecko")).new_tab()
        text = browser.text
    else:
        tab = request.getfixturevalue("page")

        def text(url):
            tab.goto(url)
            return tab.frames[-1].inner_text("body")

    def go(path, host="127.0.0.1", framed=False):
        url = f"http://{host}:{server.port}{path}"
        return text(
            f"http://localhost:{server.port}/strict/elsewhere?url={quote(url)}" if framed else url
        )

    go.browser = request.param
    return go


in_chromium = pytest.mark.parametrize("go", ["Chromium"], indirect=True)


@pytest.fixture
def plant(page):
    cookie = {"name": "session", "url": "http://127.0.0.1"}
    return lambda value: page.context.add_cookies([{**cookie, "value": value}])


@pytest.fixture
def slow(page, server, request):
    """A request that another tab starts on entering the block, and that ends on leaving it."""

    @contextlib.contextmanager
    def slow(kind, path):
        gate, tab = quote(f"{request.node.name}{path}", safe=""), page.context.new_page()
        tab.goto(f"http://127.0.0.1:{server.port}/nothing", wait_until="commit")
        start = {
            "image": "new Promise(end => Object.assign(new Image, {onerror: end, src: url}))",
            "fetch": "fetch(url)",
            "prefetch": """new Promise(end => document.documentElement.append(Object.assign(
                document.createElement('link'), {rel: 'prefetch', onload: end, href: url})))""",
        }[kind]
        tab.evaluate(f"url => {{ window.done = {start} }}", f"{path}?hold={gate}")
        Client(server).get(f"/strict/await?gate={gate}")
        yield
        Client(server).get(f"/strict/release?gate={gate}")
        tab.evaluate("window.done.then(() => null)")

    return slow


@in_chromium
@pytest.mark.parametrize("kind", ["image", "prefetch", "fetch"])
def test_a_slow_read_does_not_undo_a_logout_after_a_rotation(go, slow, plant, kind):
    plant(make_cookie({"user": "ada"}, KEY[::-1]))  # Under the site's old key, so it is re-issued.
    with slow(kind, "/strict/"):
        go("/strict/logout")
    assert go("/strict/") == "nobody 0 0"


@in_chromium
@pytest.mark.parametrize(("kind", "user"), [("image", "ada"), ("fetch", "nobody")])
def test_a_slow_image_does_not_undo_a_login_though_a_fetch_can(go, slow, plant, kind, user):
    plant("s1.refused.cookie")
    with slow(kind, "/strict/"):
        go("/strict/login?user=ada")
    assert go("/strict/") == f"{user} 0 0"


@in_chromium
@pytest.mark.parametrize(("setup", "text"), [("listed", "nobody 0 0"), ("strict", "ada 1 0")])
def test_with_a_list_a_slow_write_does_not_undo_a_logout(go, slow, setup, text):
    go(f"/{setup}/login?user=ada")
    with slow("fetch", f"/{setup}/count"):
        go(f"/{setup}/logout")
    assert go(f"/{setup}/") == text


@in_chromium
def test_with_a_list_a_slow_write_does_not_undo_a_login(go, slow):
    go("/listed/count")
    with slow("fetch", "/listed/count"):
        go("/listed/relogin?user=ada")
    assert go("/listed/") == "ada 1 0"


def test_a_login_survives_a_new_domain_and_a_new_name(go):
    www = "www.shop.localhost"
    go("/strict/login?user=ada", www)
    assert [go("/shared/count", www), go("/shared/count", www)] == ["ada 1 0", "ada 2 0"]
    assert go("/shared/", "api.shop.localhost") == "ada 2 0"
    assert go("/renamed/", www) == go("/host/", www) == "ada 2 0"
    assert go("/shared/", www) == "nobody 0 0"
    go("/renamed/logout", www)
    assert go("/strict/cookies", www) == "0"


def test_the_partition_quota(go):
    quota = {"Chromium": 10240, "Firefox": 12288}[go.browser]
    for extra, all_kept in ((0, True), (2, False)):
        sizes = [3000, 3000, 3000, quota - 9000 + extra]
        go(f"/strict/raw?sizes={','.join(map(str, sizes))}", framed=True)
        assert (int(go("/strict/cookies", framed=True)) == sum(sizes)) is all_kept


def test_the_largest_partitioned_session_is_kept_and_a_larger_one_fails(go):
    largest = go("/quota/fill", framed=True)
    assert int(go("/strict/cookies", framed=True)) in (10239, 10240)
    assert go("/quota/pad?size=10000", framed=True) == "Internal Server Error"
    assert go("/quota/", framed=True) == largest
    go("/quota/logout", framed=True)
    assert go("/strict/cookies", framed=True) == "0"
