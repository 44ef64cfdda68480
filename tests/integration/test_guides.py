"""The Flask and Django guides, walked under gunicorn by one browser that is logged in.

Each walk starts on the framework's own cookies, and restarts the server after each step.
"""

import re
import subprocess
import sys
import time

import pytest
from werkzeug.http import parse_date

from ..support.calls import parse
from ..support.manual import blocks, blocks_under
from ..support.samples import KEY
from ..support.servers import Client, environment, free_port, running

# The server's clock is the test's, which is a minute later after each step.
CLOCK = "import os, time\ntime.time = lambda: float(os.environ['NOW'])\n"
LIFETIME = 100  # Seconds, so a session that did not slide would end on the way.


class Walk:
    def __init__(self, folder, app, page):
        self.folder, self.app, self.page = folder, app, page
        self.now, self.jar = int(time.time()), {}

    def serve(self):
        port = free_port()
        command = [sys.executable, "-B", "-m", "gunicorn", f"--bind=127.0.0.1:{port}", self.app]
        self.now += 60
        return running(command, port, cwd=self.folder, NOW=str(self.now))

    def visit(self, server):
        """Check the login, and give the cookie's mode and attributes."""
        browser = Client(server, self.jar)
        reply = browser.get(self.page)
        self.jar = browser.jar
        assert b"ada" in reply.body
        ((value, attributes),) = [
            each[1:] for each in map(parse, reply.cookies) if each[0] == "shop"
        ]
        ends = parse_date(attributes.pop("expires")).timestamp()
        max_age = attributes.pop("max-age", None)
        if value[:3] in ("s1.", "p1."):  # Flask's own has no Max-Age, and ignores the test's clock.
            assert ends - self.now == int(max_age) == LIFETIME
        assert not re.search("cookiesession|Warning|overrides", server.log), server.log
        return value[:3], attributes

    def check_steps(self, steps, write, log_in, log_out):
        """Gives the mode of the cookie after each step."""
        write(0)
        with self.serve() as server:
            log_in(browser := Client(server))
            self.jar = browser.jar
            _, at_first = self.visit(server)
        assert {"secure", "httponly", "samesite"} <= at_first.keys()

        modes = []
        for step in range(1, steps + 1):
            write(step)
            with self.serve() as server:
                mode, attributes = self.visit(server)
                assert attributes == at_first
                modes.append(mode)
                if step == steps:
                    log_out(Client(server, self.jar))
                    assert b"ada" not in Client(server, self.jar).get(self.page).body
        return modes


def test_the_flask_guide(tmp_path):
    start, with_a_list, flask_login, _ = blocks_under("docs/flask.md", "Step by step")
    own_settings = f"""
app.config.update(SESSION_COOKIE_NAME="shop", PERMANENT_SESSION_LIFETIME={LIFETIME})
app.before_request(lambda: setattr(session, "permanent", True) if request.form else None)
"""

    def write(step):
        added = [own_settings, with_a_list * (step > 1), "CookieSession(app)\n" * (step > 0)]
        code = start.replace("CookieSession(app)\n", "".join(added))
        if step == 0:
            code = code.replace("session.cycle_id()", "")
        (tmp_path / "myapp.py").write_text(CLOCK + code + flask_login * (step == 3))

    modes = Walk(tmp_path, "myapp:app", "/").check_steps(
        3,
        write,
        log_in=lambda browser: browser.post("/login", name="ada"),
        log_out=lambda browser: browser.post("/logout"),
    )
    assert modes == ["p1.", "p1.", "p1."]


@pytest.mark.parametrize("permanent", [False, True])
def test_the_flask_guides_idle_timeout(clock, monkeypatch, tmp_path, permanent):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SESSION_KEY", KEY)
    start, with_a_list, _, idle = blocks_under("docs/flask.md", "Step by step")
    code = start.replace("CookieSession(app)\n", f"{with_a_list}{idle}CookieSession(app)\n")
    exec(code, names := {"__name__": __name__})
    client = names["app"].test_client()
    client.post("/login", data={"name": "ada"})
    with client.session_transaction() as session:
        session.permanent = permanent

    def after(minutes):
        clock.tick(60 * minutes)
        reply = client.get("/")
        return reply.json["user"], "Set-Cookie" in reply.headers

    assert [after(4), after(115), after(119)] == [("ada", False), ("ada", True), ("ada", True)]
    assert after(120)[0] == "nobody"


def test_the_django_guide(tmp_path):
    def run(*command):
        variables = environment(DJANGO_SUPERUSER_PASSWORD=KEY)
        subprocess.run([sys.executable, "-B", *command], cwd=tmp_path, env=variables, check=True)

    run("-m", "django", "startproject", "mysite", ".")
    path = tmp_path / "mysite" / "settings.py"
    start = f"""{path.read_text()}
SESSION_ENGINE = "django.contrib.sessions.backends.signed_cookies"
SESSION_COOKIE_NAME = "shop"
SESSION_COOKIE_SECURE = True
SESSION_COOKIE_AGE = {LIFETIME}
SESSION_SAVE_EVERY_REQUEST = True
PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]
"""
    path.write_text(start)
    run("manage.py", "migrate", "--verbosity=0")
    run("manage.py", "createsuperuser", "--no-input", "--username=ada", "--email=a@shop.example")
    theirs, ours = re.findall("'(.*)'", blocks("docs/django.md", "diff")[0])
    additions = blocks_under("docs/django.md", "Step by step")

    def write(step):
        settings = start.replace(theirs, ours) if step else start
        path.write_text(CLOCK + settings + "".join(additions[:step]))

    def post(browser, page, **form):
        browser.get("/admin/login/")
        browser.post(page, csrfmiddlewaretoken=browser.jar["csrftoken"], **form)

    modes = Walk(tmp_path, "mysite.wsgi", "/admin/").check_steps(
        2,
        write,
        log_in=lambda browser: post(browser, "/admin/login/", username="ada", password=KEY),
        log_out=lambda browser: post(browser, "/admin/logout/"),
    )
    assert modes == ["p1.", "p1."]
