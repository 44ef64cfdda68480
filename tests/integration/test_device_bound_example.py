"""docs/examples/device_bound.py: its refusals in this process, and then in real browsers."""

import base64
import hmac
import json
import runpy
import subprocess
from dataclasses import replace
from datetime import timedelta
from types import SimpleNamespace

import pytest
from werkzeug import Client, Request

from cookiesession import CookieSessionMiddleware, PrivateCodec
from cookiesession.revocation import SQLiteRevocations
from cookiesession.testing import read_cookie

from ..support.bound_clients import (
    FEATURES,
    PROOF,
    Chromium,
    Device,
    b64,
    certify_localhost,
    user_on,
)
from ..support.calls import call_wsgi
from ..support.manual import EXAMPLES
from ..support.samples import KEY, OLD_KEY
from ..support.servers import program, serve

PROOF_SECONDS = 600
CHALLENGE_SECONDS = 60


@pytest.fixture(scope="module")
def example():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SESSION_KEY", KEY)
        return SimpleNamespace(**runpy.run_path(str(EXAMPLES / "device_bound.py")))


def more_views(site):
    """What other apps do to a session."""

    def later(session, user):
        session.clear()
        session["user"] = user
        yield b"Done"

    def app(environ, start_response):
        session, path = environ["cookiesession"], environ["PATH_INFO"]
        user = session.get("user", "nobody")
        if path == "/clear-in-the-body":
            start_response("200 OK", [])
            return later(session, user)
        if path in ("/clear", "/flush", "/cycle_id"):
            getattr(session, path[1:])()
            session["user"] = user
        elif path == "/only-clear":
            session.clear()
        elif path == "/write":
            session["visits"] = session.get("visits", 0) + 1
        elif path == "/force":
            session.modified = True
        elif path == "/flush-if-refused" and session.load_error:
            session.flush()
        return site(environ, start_response)

    return app


KEEP_THE_USER = ["/write", "/force", "/cycle_id", "/clear", "/flush", "/clear-in-the-body"]


@pytest.fixture
def build(example, clock):
    def build(codec=example.codec, revocations=None, site=example.site, **fields):
        config = replace(example.config, **fields)
        layer = example.DeviceBound(more_views(site), codec, config)
        return CookieSessionMiddleware(layer, codec, config, revocations=revocations)

    return build


@pytest.fixture
def listed(tmp_path):
    return {"revocations": SQLiteRevocations(tmp_path / "ended"), "max_lifetime": timedelta(days=1)}


@pytest.fixture(params=["plain", "always_save", "list"])
def app(request, build):
    if request.param == "list":
        times = {"cycle_grace": timedelta(seconds=10), "refresh_after": timedelta(seconds=1)}
        return build(**request.getfixturevalue("listed"), **times)
    return build(always_save=request.param == "always_save")


def bound(app, name="ada"):
    device = Device(app)
    device.log_in(name)
    assert device.register().status == 200
    return device


def copy_of(device, *names):
    """Another client, with a key of its own and this device's session cookie."""
    thief = Device(device.client.application, {n: device.jar[n] for n in ("session", *names)})
    thief.offer, thief.refresh_url = device.offer, device.refresh_url
    return thief


def record_of(device):
    return read_cookie(device.jar["session"], PrivateCodec(KEY))


@pytest.fixture
def owner(app):
    return bound(app)


@pytest.fixture
def thief(owner, clock):
    clock.tick(2)  # A refresh of the cookie is now due.
    return copy_of(owner)


# A thief


def test_the_example_as_printed_binds_an_encrypted_lax_cookie(example):
    owner = Device(example.app)
    assert owner.log_in("<ada>").attributes["samesite"] == "Lax"
    assert copy_of(owner).user() == "&lt;ada&gt;"  # The moment before the registration.
    owner.register()
    assert record_of(owner).data["user"] == "<ada>"
    assert (owner.user(), copy_of(owner).user()) == ("&lt;ada&gt;", "nobody")


def test_a_stolen_cookie_opens_nothing_and_gets_no_upkeep(owner, thief, logs):
    skipped = {"Secure-Session-Skipped": 'quota_exceeded;session_identifier="localhost"'}
    for headers in ({}, skipped):
        reply = thief.send("GET", "/", headers)
        assert user_on(reply.body.decode()) == "nobody"
        assert (reply.cookies, reply.all("Vary")) == ([], ["Cookie"])
    assert owner.user() == "ada"
    assert logs() == []


def test_a_stolen_proof_works_until_it_runs_out(owner, clock):
    thief = copy_of(owner, PROOF)
    clock.tick(PROOF_SECONDS - 1)
    assert thief.user() == "ada"
    clock.tick(1)
    assert thief.user() == "nobody"


@pytest.mark.parametrize("path", KEEP_THE_USER)
def test_a_stolen_proof_cannot_be_traded_for_an_unbound_cookie(owner, clock, path):
    thief = copy_of(owner, PROOF)
    assert thief.send("POST", path).all("Secure-Session-Registration") == []
    assert thief.user() == "ada"
    clock.tick(PROOF_SECONDS)
    assert thief.user() == "nobody"


@pytest.mark.parametrize(
    "path", [*KEEP_THE_USER, "/login", "/logout", "/only-clear", "/flush-if-refused"]
)
def test_no_view_gives_a_thief_the_session_or_ends_it(owner, clock, logs, path):
    owner.send("POST", "/write")
    owner.send("POST", "/write")
    thief = copy_of(owner)
    clock.tick(2)
    reply = thief.send("POST", path, data={"name": "eve"})
    assert b"<p>ada" not in reply.body
    if reply.cookies and not reply.removes:
        assert record_of(thief).id != record_of(owner).id
        assert record_of(thief).data in ({"user": "eve"}, {"user": "nobody"}, {"visits": 1})
    clock.tick(30)  # Any grace is over.
    assert owner.user() == "ada"
    assert [line for line in logs() if "sets its own cookie" not in line] == []


@pytest.mark.parametrize("path", ["/logout", "/cycle_id", "/clear", "/device/register"])
@pytest.mark.parametrize(
    "header",
    [
        "session={own}; session={stolen}",
        "session={stolen}; session={own}",
        'session={own};\tsession="{stolen}"',
        "current={own}; session={stolen}",
        "current={own},session={stolen}",
    ],
)
def test_a_thiefs_own_cookie_beside_the_stolen_one_does_not_help(
    example, build, listed, header, path
):
    owner = bound(build(**listed))
    name = "current" if "current" in header else "session"
    previous = [example.config] if name == "current" else []
    thief = Device(build(name=name, previous=previous, **listed))
    thief.log_in("eve")
    cookies = header.format(own=thief.jar[name], stolen=owner.jar["session"])
    jwt = thief.jwt(thief.offer[1], jwk=thief.jwk)
    reply = thief.send("POST", path, {"Cookie": cookies, "Secure-Session-Response": jwt})
    assert b"<p>ada" not in reply.body
    assert thief.user() != "ada"
    assert owner.user() == "ada"


def test_only_a_proof_of_the_sessions_key_counts(app, owner, thief):
    proof = owner.jar[PROOF]
    others = [bound(app, "eve").jar[PROOF], owner.jar["session"], owner.offer[1], thief.challenge()]
    for value in [*others, "", "p1.", "p1.\xff", '"', proof[:-4], proof + "AAAA"]:
        thief.jar[PROOF] = value
        assert thief.user() == "nobody"


@pytest.mark.parametrize("stolen", [(), (PROOF,)])
def test_a_thief_cannot_register_a_key(app, owner, clock, stolen):
    thief = copy_of(owner, *stolen)
    clock.tick(2)
    for offer in (owner.offer, bound(app, "eve").offer):
        thief.offer = offer
        reply = thief.register()
        assert (reply.status, reply.cookies) == (400, [])


def test_a_key_registered_without_the_cookie_does_not_open_it(owner, thief):
    stolen = thief.jar.pop("session")
    assert thief.register().status == 200
    assert list(thief.jar) == [PROOF]
    thief.jar["session"] = stolen
    assert thief.user() == "nobody"


def test_a_thief_cannot_refresh(owner, thief):
    for header in ({}, {"jwk": thief.jwk}):
        reply = thief.refresh(thief.jwt(thief.challenge(), **header))
        assert (reply.status, reply.cookies) == (403, [])
    assert owner.refresh().status == 200


def test_a_thiefs_own_refresh_gets_no_upkeep_for_the_stolen_cookie(app, owner, thief):
    eve = bound(app, "eve")
    eve.jar["session"] = stolen = thief.jar["session"]
    assert eve.refresh().status == 200
    assert (eve.jar["session"], eve.user()) == (stolen, "nobody")


def test_a_new_server_key_moves_the_owners_cookie_and_not_a_thiefs(build):
    owner = bound(build(PrivateCodec(OLD_KEY)))
    owner.client.application = build(PrivateCodec(KEY, fallbacks=[OLD_KEY]))
    assert copy_of(owner).send("GET", "/").cookies == []
    assert owner.user() == "ada"
    owner.client.application = build(PrivateCodec(KEY))
    assert owner.refresh().status == 200
    assert (owner.user(), copy_of(owner).user()) == ("ada", "nobody")


# Challenges and JWTs


def test_a_challenge_is_good_for_one_session_and_one_purpose(app, owner):
    other = Device(app)
    other.log_in("bob")
    for challenge in (owner.offer[1], owner.challenge(), owner.jar[PROOF], other.jar["session"]):
        assert other.register(other.jwt(challenge, jwk=other.jwk)).status == 400
    assert other.register().status == 200
    for challenge in (other.challenge(), owner.offer[1], owner.jar[PROOF]):
        assert owner.refresh(owner.jwt(challenge)).status == 403


@pytest.mark.parametrize("age", [CHALLENGE_SECONDS - 1, CHALLENGE_SECONDS])
def test_a_challenge_runs_out(app, owner, clock, age):
    late = Device(app)
    late.log_in("bob")
    jwt = owner.jwt(owner.challenge())
    clock.tick(age)
    statuses = late.register().status, owner.refresh(jwt).status
    assert statuses == ((200, 200) if age < CHALLENGE_SECONDS else (400, 403))


def bad_jwts(device, challenge):
    """Each has one fault. Where it can be, it is well signed and holds the right challenge."""
    header = {"alg": "ES256", "typ": "dbsc+jwt", "jwk": device.jwk}
    claims = {"jti": challenge}
    good = device.sign(header, claims)
    text, _, signature = good.rpartition(".")
    yield from ("", ".", "..", "...", '"', "\xff.\xff.\xff", "a.b.c", "A" * 100_000)
    yield from (text, f"{text}.", f"{good}.", f"{good}AA", good[:-2], f"{good}, {good}")
    yield f"{text}.{signature[:40]}!{signature[40:]}"
    raw = base64.urlsafe_b64decode(signature + "==")
    yield f"{text}.{b64(raw[:32] + bytes(1) + raw[32:])}"  # The same numbers, at another length.
    yield f"{text}.{b64(bytes(64))}"
    yield f"{text}.{b64(bytes([255]) * 64)}"
    yield f"{b64(header)}.{b64({**claims, 'more': 1})}.{signature}"
    yield Device(None).sign(header, claims)
    yield f"{b64({**header, 'alg': 'none'})}.{b64(claims)}."
    as_hmac = f"{b64({**header, 'alg': 'HS256'})}.{b64(claims)}"
    tag = hmac.digest(json.dumps(device.jwk).encode(), as_hmac.encode(), "sha256")
    yield f"{as_hmac}.{b64(tag)}"
    for value in ("none", "HS256", "RS256", "ES384", "JWT", "", None, 1, ["ES256"], {}):
        yield device.sign({**header, "alg": value}, claims)
        yield device.sign({**header, "typ": value}, claims)
        yield device.sign(header, {"jti": value})
    for value in (None, 1, "text", [], {}, b"", b"\xff", b"{", b"[" * 100_000, b"9" * 5000):
        yield device.sign(value, claims)
        yield device.sign(header, value)
    for value in ("\ud800", "p1.\ud800", "p1.", "\x00", [challenge]):
        yield device.sign(header, {"jti": value})


def bad_jwks(jwk):
    yield from (None, 1, "text", [], [jwk], {}, {"kty": "oct", "k": jwk["x"]})
    yield {**jwk, "x": jwk["y"], "y": jwk["x"]}  # Not on the curve.
    yield {**jwk, "x": b64(bytes(32)), "y": b64(bytes(32))}
    for name in jwk:
        yield {key: value for key, value in jwk.items() if key != name}
        for value in (None, 1, [], {}, "", "A", "!", "\ud800", "RSA", "P-384", "A" * 10_000):
            yield {**jwk, name: value}


def test_a_bad_registration_is_refused(build):
    device = Device(build())
    device.log_in("ada")
    challenge = device.offer[1]
    with_bad_keys = [device.jwt(challenge, jwk=jwk) for jwk in bad_jwks(device.jwk)]
    for jar in ({}, device.jar):
        device.jar = jar
        for jwt in [*bad_jwts(device, challenge), *with_bad_keys, device.jwt(challenge)]:
            reply = device.register(jwt)
            assert (reply.status, reply.cookies) == (400, []), jwt
    quoted = f'"{device.jwt(challenge, jwk=device.jwk)}"'  # As the draft spells the header.
    assert device.register(quoted).status == 200


def test_a_bad_refresh_is_refused(build):
    owner = bound(build())
    challenge = owner.challenge()
    for jwt in bad_jwts(owner, challenge):
        reply = owner.refresh(jwt)
        assert (reply.status, reply.cookies) == (403, []), jwt
    assert owner.refresh(owner.jwt(challenge)).status == 200


@pytest.mark.parametrize("key", ["", "0", "00", "04", "zz", "%ff", "%0d%0a%22", "04" + "00" * 64])
def test_a_refresh_for_a_malformed_key_is_refused(build, key):
    device = Device(build())
    device.refresh_url = f"/device/refresh/{key}"
    assert device.refresh().status == 403


@pytest.mark.parametrize("name", ["HTTP_HOST", "HTTP_COOKIE", "HTTP_SEC_SECURE_SESSION_ID"])
@pytest.mark.parametrize("text", ["", '"', "\xff", "a\r\nb", f'{PROOF}="\\777', "=;;="])
def test_other_malformed_headers_raise_nothing(build, name, text):
    for path, status in [("/", 200), ("/device/register", 400), ("/device/refresh/04", 403)]:
        reply = call_wsgi(build(), REQUEST_METHOD="POST", PATH_INFO=path, **{name: text})
        assert reply.status == status


# The owner


def test_an_owner_with_no_proof_is_asked_to_log_in_until_it_is_back(owner, clock):
    clock.tick(PROOF_SECONDS)
    assert b"Please log in again" in owner.send("GET", "/").body
    assert 500 < int(owner.refresh().attributes["max-age"]) < PROOF_SECONDS
    assert owner.user() == "ada"


def test_an_owner_who_has_lost_the_key_logs_in_and_registers_another(owner):
    again = copy_of(owner)
    again.log_in("ada")
    assert again.user() == "ada"
    assert again.register().status == 200
    assert (again.user(), copy_of(again).user()) == ("ada", "nobody")


def test_a_binding_that_a_write_has_overwritten_is_mended(app):
    owner = Device(app)
    owner.log_in("ada")
    slow = copy_of(owner)
    owner.register()
    assert slow.send("POST", "/write").all("Secure-Session-Registration") == []
    owner.jar["session"] = slow.jar["session"]
    assert copy_of(owner).user() == "ada"
    assert (owner.user(), copy_of(owner).user()) == ("ada", "nobody")
    assert record_of(owner).data["visits"] == 1


@pytest.mark.parametrize("first", ["/", "/logout", "/only-clear"])
def test_a_second_login_is_bound_from_the_start(owner, first):
    owner.send("POST", first)
    assert ("session" in owner.jar) == (first == "/")
    assert owner.log_in("bob").all("Secure-Session-Registration") == []
    assert (owner.user(), copy_of(owner).user()) == ("bob", "nobody")


def test_a_key_is_offered_at_each_kind_of_login_and_not_otherwise(app):
    device = Device(app)

    def offers(path):
        return len(device.send("POST", path).all("Secure-Session-Registration"))

    # The first /clear sets a user, and without a list it keeps the id.
    paths = ["/", "/write", "/clear", "/", "/write", "/cycle_id", "/logout"]
    assert [offers(path) for path in paths] == [0, 0, 1, 0, 0, 1, 0]


def test_the_owners_logout_still_ends_every_copy(build, listed):
    owner = bound(build(**listed))
    thief = copy_of(owner, PROOF)
    assert owner.send("POST", "/logout").removes
    assert thief.user() == "nobody"


def test_a_page_that_only_reads_sets_no_cookie(build):
    assert bound(build()).send("GET", "/").cookies == []


def test_the_endpoints_follow_a_mount_point(build):
    app = build()

    @Request.application
    def mounted(request):
        path = request.path
        assert path.startswith("/shop/") or path == "/login"
        request.environ.update(SCRIPT_NAME="/shop", PATH_INFO=path.removeprefix("/shop"))
        return app

    assert bound(mounted).refresh().status == 200


def test_a_body_streams_and_is_closed(build):
    steps = []

    class Body:
        def __iter__(self):
            for step in (b"one", b"two"):
                steps.append(step)
                yield step

        def close(self):
            steps.append("closed")

    def site(environ, start_response):
        start_response("200 OK", [])
        return Body()

    with Client(build(site=site)).get("/") as response:
        assert steps == [b"one"]
        assert response.data == b"onetwo"
    assert steps == [b"one", b"two", "closed"]


# Real clients, over HTTPS


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    pem = tmp_path_factory.mktemp("tls") / "localhost.pem"
    key_hash = certify_localhost(pem)
    options = ["--threads", "8", "--certfile", pem]
    with serve("gunicorn", "tests.support.bound_site:app", *options) as gunicorn:
        url = f"https://localhost:{gunicorn.port}"

        def curl(path, *options):
            command = [program("curl"), "-fsS", "--noproxy", "*", "--cacert", pem, *options]
            return subprocess.check_output([*command, url + path], text=True, timeout=60)

        elsewhere = f"https://127.0.0.1:{gunicorn.port}/elsewhere"
        yield SimpleNamespace(url=url, elsewhere=elsewhere, key_hash=key_hash, curl=curl)
        assert "Error handling request" not in gunicorn.log


@pytest.fixture
def browser(server, tmp_path):
    """A new profile each time, because Chromium rations its signatures."""
    from playwright.sync_api import sync_playwright  # Not installed in tox's environments.

    path = program("chromium", "chromium-browser", "google-chrome")
    trust = f"--ignore-certificate-errors-spki-list={server.key_hash}"
    args = ["--disable-gpu", f"--enable-features={FEATURES}", trust]
    with sync_playwright() as playwright:
        launch = playwright.chromium.launch_persistent_context
        with launch(tmp_path, executable_path=path, args=args) as context:
            yield Chromium(context)


def user_of_copy(server, cookies, *names):
    header = "; ".join(f"{name}={cookies[name]}" for name in ("session", *names))
    return user_on(server.curl("/", "--cookie", header))


def let_the_proof_run_out(server, browser):
    server.curl("/an-hour-passes")
    browser.context.clear_cookies(name=PROOF)


def test_chromium_stays_logged_in_where_a_copy_does_not(server, browser):
    assert browser.log_in(server.url, "ada") == "ada"
    browser.wait_for_registration()
    stolen = browser.cookies()
    assert user_of_copy(server, stolen) == "nobody"
    assert user_of_copy(server, stolen, PROOF) == "ada"

    let_the_proof_run_out(server, browser)
    assert user_of_copy(server, stolen, PROOF) == "nobody"
    assert browser.user(server.url) == "ada"

    browser.page.goto(server.elsewhere)
    let_the_proof_run_out(server, browser)
    assert browser.click("a") == "ada"

    assert browser.click("button") == "nobody"
    assert browser.log_in(server.url, "bob") == "bob"
    assert user_of_copy(server, browser.cookies()) == "nobody"
    assert browser.registrations() == [True]


def test_chromium_mends_a_binding_after_a_write_beside_the_registration(server, browser):
    server.curl("/hold-registration")
    assert browser.log_in(server.url, "ada") == "ada"
    browser.page.evaluate("() => { window.write = fetch('/held-write') }")
    browser.wait_for_registration()
    server.curl("/finish-write")
    assert browser.page.evaluate("async () => (await window.write).status") == 200
    assert user_of_copy(server, browser.cookies()) == "ada"  # The write has won.

    assert browser.user(server.url) == "ada"
    assert user_of_copy(server, browser.cookies()) == "nobody"


def test_chromium_binds_logins_that_another_site_posts(server, browser):
    for name in ("ada", "bob"):
        assert browser.log_in(server.elsewhere, name) == name
        browser.wait_for_registration()
        assert browser.user(server.url) == name
        assert user_of_copy(server, browser.cookies()) == "nobody"
    let_the_proof_run_out(server, browser)
    assert browser.user(server.url) == "bob"
    assert browser.registrations() == [True]


def test_chromium_with_no_proof_logs_in_again_and_replaces_its_key(server, browser):
    browser.log_in(server.url, "ada")
    browser.wait_for_registration()
    browser.events.clear()
    server.curl("/an-hour-passes")  # Chromium keeps its proof, so it asks for no other.
    assert browser.user(server.url) == "nobody"
    assert "Please log in again" in browser.page.content()

    assert browser.log_in(server.url, "ada") == "ada"
    browser.wait_for_registration()
    assert user_of_copy(server, browser.cookies()) == "nobody"
    let_the_proof_run_out(server, browser)
    assert browser.user(server.url) == "ada"


def test_firefox_logs_in_and_out_as_before(server, gecko):
    user = gecko.call("browser.createUserContext", acceptInsecureCerts=True)["userContext"]
    gecko.tab = gecko.call("browsingContext.create", type="tab", userContext=user)["context"]

    def post(path):
        script = f"fetch('{path}', {{method: 'POST', body: new URLSearchParams('name=ada')}})"
        target = {"context": gecko.tab}
        gecko.call("script.evaluate", target=target, expression=script, awaitPromise=True)

    assert gecko.text(server.url).split()[0] == "nobody"
    post("/login")
    server.curl("/an-hour-passes")
    assert gecko.text(server.url).split()[0] == "ada"
    post("/logout")
    assert gecko.text(server.url).split()[0] == "nobody"


def test_curl_logs_in_and_out_as_before(server, tmp_path):
    jar = ["--cookie", tmp_path / "jar", "--cookie-jar", tmp_path / "jar"]
    server.curl("/login", *jar, "--data", "name=ada")
    server.curl("/an-hour-passes")
    assert user_on(server.curl("/", *jar)) == "ada"
    server.curl("/logout", *jar, "--data", "")
    assert user_on(server.curl("/", *jar)) == "nobody"
