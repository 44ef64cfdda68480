"""Real servers on loopback, and an HTTP client that keeps cookies."""

import contextlib
import http.client
import os
import shutil
import signal
import socket
import subprocess
import sys
import sysconfig
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlencode

import pytest

from .calls import Reply, keep_cookies
from .manual import EXAMPLES, ROOT, blocks_under
from .samples import KEY

SITE = "tests.support.served_app:app"


def program(*names):
    """The path of a program that `python -m` cannot run. Without it the test is skipped."""
    folders = [os.path.dirname(sys.executable), os.environ.get("PATH", ""), "/usr/sbin"]
    path = os.pathsep.join(folders)
    for name in names:
        if found := shutil.which(name, path=path):
            return found
    return pytest.skip(f"needs the program {names[0]}, which is not installed")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@dataclass
class Server:
    port: int
    process: subprocess.Popen
    log_path: Path

    @property
    def log(self):
        return self.log_path.read_text()

    def wait_for(self, words):
        deadline = time.monotonic() + 30
        while words not in self.log:
            assert time.monotonic() < deadline, self.log
            time.sleep(0.01)


def environment(**env):
    paths = os.pathsep.join(map(str, [ROOT, EXAMPLES]))
    return {**os.environ, "SESSION_KEY": KEY, "PYTHONPATH": paths, **env}


@contextlib.contextmanager
def running(command, port, cwd=ROOT, **env):
    env = environment(**env)
    with tempfile.NamedTemporaryFile() as log:
        process = subprocess.Popen(command, cwd=cwd, env=env, stdout=log, stderr=log)
        server = Server(port, process, Path(log.name))
        try:
            deadline = time.monotonic() + 30
            while not listening(port):
                assert process.poll() is None, server.log
                assert time.monotonic() < deadline, server.log
                time.sleep(0.03)
            yield server
        finally:
            process.terminate()
            try:
                process.wait(15)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def serve(server, app, *options, **env):
    port = free_port()
    if server == "uwsgi":
        return running([*uwsgi_command(app, port), *options], port, **env)
    if server == "gevent":
        server, options = "gunicorn", ("--worker-class", "gevent", *options)
    if server == "granian-asgi":
        server = "granian"
        options = ("--interface", "asginl", *options)
    address = {
        "gunicorn": ["--bind", f"127.0.0.1:{port}", "--graceful-timeout", "1"],
        "waitress": ["--listen", f"127.0.0.1:{port}"],
        "granian": ["--host", "127.0.0.1", "--port", str(port), "--interface", "wsgi"],
        "hypercorn": ["--bind", f"127.0.0.1:{port}"],
        "uvicorn": ["--host", "127.0.0.1", "--port", str(port)],
    }[server]
    return running([sys.executable, "-m", server, *address, *options, app], port, **env)


def uwsgi_command(app, port):
    """uWSGI embeds Python, so only the one that was built for this environment will do."""
    uwsgi = shutil.which("uwsgi", path=sysconfig.get_path("scripts"))
    if uwsgi is None:
        pytest.skip("needs uWSGI: with a C compiler, run pip install -e '.[test-compiled]'")
    options = ["--master", "--die-on-term", "--need-app", "--virtualenv", sys.prefix]
    return [uwsgi, *options, "--http-socket", f"127.0.0.1:{port}", "--module", app]


@contextlib.contextmanager
def uwsgi_daemon(app, folder, *options, **env):
    """uWSGI loads the app, forks in C, and lets the process that loaded it exit."""
    port, log, pid = free_port(), Path(folder, "uwsgi.log"), Path(folder, "uwsgi.pid")
    command = [*uwsgi_command(app, port), "--daemonize2", log, "--pidfile2", pid, *options]
    log.touch()
    subprocess.run(command, cwd=ROOT, env=environment(**env), check=True, timeout=30)
    server = Server(port, None, log)
    try:
        server.wait_for("spawned uWSGI worker")
        yield server
    finally:
        os.kill(int(pid.read_text()), signal.SIGTERM)
        server.wait_for("goodbye to uWSGI")


@contextlib.contextmanager
def redis_server(folder, port=None, more=""):
    """With the settings that the manual asks for, and `more` lines of redis.conf."""
    (settings,) = blocks_under("docs/stores.md", "Redis", "text")
    port = port or free_port()
    path = Path(folder, "redis.conf")
    path.write_text(f"bind 127.0.0.1\nport {port}\n{settings}{more}")
    with running([program("redis-server"), path], port, cwd=folder) as server:
        server.wait_for("Ready to accept")
        yield server


class Client:
    def __init__(self, server, jar=()):
        self.port, self.jar = server.port, dict(jar)

    def get(self, path="/", form=None, cookie_lines=None):
        if cookie_lines is None:
            cookie_lines = ["; ".join(f"{name}={value}" for name, value in self.jar.items())]
        body = None if form is None else urlencode(form).encode()
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.port, 20)) as link:
            link.putrequest("GET" if form is None else "POST", path)
            for line in filter(None, cookie_lines):
                link.putheader("Cookie", line)
            if body is not None:
                link.putheader("Content-Type", "application/x-www-form-urlencoded")
                link.putheader("Content-Length", len(body))
            link.endheaders(body)
            response = link.getresponse()
            reply = Reply(response.status, response.getheaders(), response.read())
        keep_cookies(self.jar, reply)
        return reply

    def post(self, path, **form):
        return self.get(path, form)

    def text(self, path="/", **kwargs):
        return self.get(path, **kwargs).body.decode()
