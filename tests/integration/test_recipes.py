"""The manual's recipes, run against the real packages, with and without them."""

import asyncio
import subprocess
import sys

import flask
import flask_login
import httpx
import pytest
from litestar.testing import TestClient

from cookiesession import ConfigError, PrivateCodec
from cookiesession.flask import CookieSession, follow_logins
from cookiesession.testing import make_cookie, read_cookie

from ..support.flask_client import moved, stock, visit
from ..support.manual import blocks
from ..support.revocations import CONFIG, InMemory
from ..support.samples import KEY
from ..support.sites import Browser


@pytest.fixture
def names_in(monkeypatch):
    monkeypatch.setenv("SESSION_KEY", KEY)

    def run(page):
        names = {"__name__": __name__}
        for block in blocks(f"docs/{page}.md"):
            exec(block, names)
        return names

    return run


def cycle(sender, **extra):
    flask.session.cycle_id()


def flush(sender, **extra):
    remember = flask.session.get("_remember")
    flask.session.flush()
    if remember:
        flask.session["_remember"] = remember


@pytest.mark.parametrize("has_own_receivers", [False, True])
@pytest.mark.parametrize("remember", [False, True])
def test_flask_login_cycles_and_flushes(remember, has_own_receivers, logs):
    class User(flask_login.UserMixin):
        id = "7"

    def who():
        return flask_login.current_user.get_id() or "nobody"

    CookieSession(app := stock(), config=CONFIG, revocations=(store := InMemory()))
    follow_logins(app)
    if has_own_receivers:
        flask_login.user_logged_in.connect(cycle, app)
        flask_login.user_logged_out.connect(flush, app)
        with app.app_context():
            follow_logins(flask.current_app)
    flask_login.LoginManager(app).user_loader(lambda id_: User())
    (client := app.test_client()).set_cookie("session", before := make_cookie({"cart": 1}, KEY))
    visit(client, lambda: str(flask_login.login_user(User(), remember=remember)))
    thief = moved(client, app)
    assert (read_cookie(before, KEY).id in store.until, visit(thief, who).text) == (True, "7")
    visit(client, lambda: str(flask_login.logout_user()))
    assert visit(client, who).text == visit(thief, who).text == "nobody"
    assert logs() == []


def test_follow_logins_imports_flask_login_only_when_it_is_called(monkeypatch):
    code = "import sys, cookiesession.flask; print('flask_login' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"
    monkeypatch.setitem(sys.modules, "flask_login", None)
    with pytest.raises(ConfigError, match="needs Flask-Login"):
        follow_logins(stock())


@pytest.mark.filterwarnings("ignore")  # Authlib's own deprecations.
@pytest.mark.parametrize("pruned", [False, True])
def test_abandoned_oauth_states(names_in, pruned):
    import authlib
    from authlib.integrations.flask_client import OAuth

    def log_in():
        if pruned:
            prune(flask.session)
        return provider.authorize_redirect("https://shop.example/auth/callback")

    prune = names_in("troubleshooting")["prune_oauth_states"]
    CookieSession(app := stock(), PrivateCodec(KEY))
    provider = OAuth(app).register(
        "provider",
        client_id="1234567890-abcdefghijklmnopqrstuvwxyz.apps.example",
        authorize_url="https://accounts.example/o/oauth2/v2/auth",
        client_kwargs={"scope": "openid email profile"},
    )
    client = app.test_client()
    statuses = [visit(client, log_in).status_code for _ in range(20)]
    prunes_by_itself = tuple(map(int, authlib.__version__.split(".")[:2])) >= (1, 10)
    if pruned or prunes_by_itself:
        assert statuses == [302] * 20
    else:
        assert set(statuses[12:]) == {500}


@pytest.mark.parametrize(("domain", "shows"), [("testserver.local", True), ("", False)])
def test_a_logout_shows_in_httpx_only_if_the_seed_has_its_domain(names_in, domain, shows):
    async def log_out():
        transport = httpx.ASGITransport(names["api"])
        async with httpx.AsyncClient(transport=transport, base_url="https://testserver") as client:
            client.cookies.set("session", make_cookie({"n": 1}, names["key"]), domain=domain)
            await client.post("/logout")
            return "session" not in client.cookies

    names = names_in("api")
    assert asyncio.run(log_out()) is shows


def test_the_litestar_app_logs_in_and_out(names_in):
    client = TestClient(names_in("asgi")["site"], "https://shop.test")
    client.post("/login", json={"name": "ada"})
    assert read_cookie(client.cookies["session"], PrivateCodec(KEY)).data == {"user": "ada"}
    client.post("/logout")
    assert "session" not in client.cookies


def test_a_view_can_trim_the_session_until_it_fits(names_in):
    note_visit, browser = names_in("troubleshooting")["note_visit"], Browser("wsgi", KEY)
    for number in range(5):
        browser.get(lambda session, n=number: note_visit(session, str(n) * 1000))
    assert [path[0] for path in browser.data()["recent"]] == ["3", "4"]
