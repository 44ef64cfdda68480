import re
import tempfile
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path

import httpx
import pytest

from cookiesession.testing import make_cookie

from ..support.manual import GUNICORN_LIMIT, NGINX_SETTINGS, ROOT
from ..support.samples import KEY
from ..support.servers import SITE, Client, free_port, program, running, serve


def test_the_example_login_holds_across_workers_and_a_restart():
    options = ["--workers", "2", "--threads", "4", "--access-logfile", "-"]
    options += ["--access-logformat", "served by %(p)s"]
    with serve("gunicorn", "wsgi_app:app", *options) as server, ThreadPoolExecutor(8) as pool:
        client = Client(server)
        client.post("/login", name="ada")
        for _ in range(200):
            pages = set(pool.map(lambda _: Client(server, client.jar).text(), range(16)))
            assert pages == {"ada: 1"}
            if len(workers := set(re.findall(r"served by <(\d+)>", server.log))) == 2:
                break
        assert len(workers) == 2
        assert [client.text(), client.text()] == ["ada: 1", "ada: 2"]
    with serve("gunicorn", "wsgi_app:app", *options) as server:
        assert Client(server, client.jar).text() == "ada: 3"


@pytest.mark.parametrize(
    ("server", "app"),
    [
        *product(
            ["gunicorn", "uwsgi", "gevent"], ["wsgi_app:app", "flask_app:app", "django_app:app"]
        ),
        ("waitress", "wsgi_app:app"),
        ("granian", "wsgi_app:app"),
        ("uvicorn", "fastapi_app:app"),
    ],
)
def test_each_example(server, app):
    with serve(server, app) as started:
        client = Client(started)
        assert (client.text(), client.jar) == ("nobody: 0", {})
        client.post("/login", name="zoë")
        assert [client.text(), client.text()] == ["zoë: 1", "zoë: 2"]
        (pair,) = (f"{name}={value}" for name, value in client.jar.items())
        assert client.text(cookie_lines=["a=1", pair, "b=2"]) == "zoë: 3"
        assert client.post("/logout").removes
        assert client.text() == "nobody: 0"


@pytest.mark.parametrize("app", ["wsgi_app:app", "flask_app:app", "django_app:app"])
def test_a_short_key_stops_the_server(app):
    with pytest.raises(AssertionError, match="too short"):  # noqa: SIM117
        with serve("gunicorn", app, "--preload", SESSION_KEY="short"):
            pass


def test_the_revocation_example(tmp_path):
    with serve("gunicorn", "revocation:app", DATABASE=str(tmp_path / "db.sqlite3")) as server:
        laptop, phone, tablet, other = (Client(server) for _ in range(4))
        for client in (laptop, phone, tablet):
            client.post("/login", name="ada")
        other.post("/login", name="bob")
        stolen = Client(server, laptop.jar)
        assert stolen.text() == "ada"
        laptop.post("/logout")
        assert (stolen.text(), stolen.jar, phone.text()) == ("nobody", {}, "ada")
        phone.post("/logout-everywhere")
        assert (tablet.text(), other.text()) == ("nobody", "bob")
        tablet.post("/login", name="ada")
        assert tablet.text() == "ada"


def test_the_revocation_example_asks_earlier_logins_to_log_in_again(tmp_path):
    with serve("gunicorn", "revocation:app", DATABASE=str(tmp_path / "db.sqlite3")) as server:
        Client(server).post("/login", name="ada")
        for user in ("ada", "bob"):  # Only one of them has a version in the database.
            jar = {"session": make_cookie({"user": user}, KEY)}
            assert Client(server, jar).post("/logout").status == 200
            client = Client(server, jar)
            assert client.text() == "nobody"
            client.post("/login", name=user)
            assert client.text() == user


@pytest.mark.parametrize(
    ("server", "options"),
    [
        ("uvicorn", ["--root-path", "/api"]),
        ("hypercorn", ["--root-path", "/api"]),
        ("granian-asgi", ["--url-path-prefix", "/api"]),
        ("granian-asgi", ["--url-path-prefix", "/api/"]),
    ],
)
def test_exclude_includes_the_servers_mount_point(server, options):
    with serve(server, "tests.support.mounted_app:app", *options) as started:
        client = Client(started, {"session": make_cookie({"user": "ada"}, KEY)})
        # A proxy has taken the mount point off these paths.
        assert client.text("/static/logo.png") == "nobody"
        assert client.text("/apiary/logo.png") == "nobody"
        assert client.text("/page") == "ada"
        if server != "uvicorn":  # The others also serve behind a proxy that leaves it on.
            assert client.text("/api/static/logo.png") == "nobody"
            assert client.text("/api/page") == "ada"


@pytest.mark.parametrize("server", ["gunicorn", "waitress"])
def test_lengths_files_and_oversize(server, mode):
    options = GUNICORN_LIMIT if server == "gunicorn" else []
    with serve(server, SITE, *options, MODE=mode.__name__) as started:
        client = Client(started)
        reply = client.get("/strict/file")
        assert reply.body == (ROOT / "tests/support/served_app.py").read_bytes()
        assert client.text("/strict/") == "nobody -1 0"
        if server == "waitress":  # It measures a file or a list, if it is given one as it is.
            assert reply.all("Content-Length") == [str(len(reply.body))]
            assert client.get("/strict/").all("Content-Length") == ["11"]
        assert client.get("/strict/pad?size=5000").status == 500
        assert "'pad' (5008 bytes)" in started.log
        assert client.text("/strict/") == "nobody -1 0"
        assert client.text("/split/fill") == client.text("/split/")
        assert len(client.jar) == 9


def test_default_gunicorn_answers_431_exactly_where_we_warn():
    with serve("gunicorn", SITE) as server:
        lines = ("a=" + "x" * (size - len("Cookie: a=\r\n")) for size in (8190, 8191))
        replies = [Client(server).get("/strict/", cookie_lines=[line]) for line in lines]
        assert [reply.status for reply in replies] == [200, 431]


@pytest.fixture
def nginx(tmp_path, mode):
    binary = program("nginx")

    def start(settings):
        port = free_port()
        kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        (tmp_path / "nginx.conf").write_text(f"""
            daemon off; master_process off; pid nginx.pid; events {{}}
            http {{
                access_log off;
                {"".join(f"{kind}_temp_path {kind};" for kind in kinds)}
                proxy_cache_path cache keys_zone=pages:1m;
                server {{
                    listen 127.0.0.1:{port};
                    add_header X-Cache $upstream_cache_status;
                    {settings}
                    location / {{ proxy_pass http://127.0.0.1:{upstream.port}; }}
                }}
            }}""")
        return running([binary, "-e", "stderr", "-p", tmp_path, "-c", "nginx.conf"], port)

    with serve("gunicorn", SITE, *GUNICORN_LIMIT, MODE=mode.__name__) as upstream:
        yield start


@pytest.mark.both_modes
def test_default_nginx_limits(nginx):
    with nginx("") as proxy:
        assert Client(proxy).get("/strict/pad?size=2450").status == 200
        assert Client(proxy).get("/strict/fill").status == 502
        lines = ("a=" + "x" * (size - len("Cookie: a=\r\n")) for size in (8192, 8193))
        replies = [Client(proxy).get("/strict/", cookie_lines=[line]) for line in lines]
        assert [reply.status for reply in replies] == [200, 400]


@pytest.mark.both_modes
def test_the_documented_settings_pass_the_largest_session(nginx):
    with nginx(NGINX_SETTINGS) as proxy:
        client = Client(proxy)
        page = client.text("/split/fill")
        assert sum(map(len, client.jar.values())) > 32760
        assert client.text("/split/") == page
        client.get("/split/logout")
        assert client.jar == {}


def test_a_cache_never_mixes_users_up(nginx):
    with nginx(NGINX_SETTINGS + "proxy_cache pages; proxy_cache_valid 200 10m;") as proxy:
        ada, bob, nobody = Client(proxy), Client(proxy), Client(proxy)
        ada.get("/strict/login?user=ada")
        bob.get("/strict/login?user=bob")
        for path in ("/strict/page", "/strict/page?cache=1"):
            for state in ("MISS", "HIT"):
                replies = [client.get(path) for client in (ada, bob, nobody)]
                assert [reply.body.split()[0] for reply in replies] == [b"ada", b"bob", b"nobody"]
                assert [reply.all("X-Cache") for reply in replies] == [[state]] * 3
        for path in ("/strict/count", "/strict/count?cache=1"):
            assert Client(proxy).get(path).value != Client(proxy).get(path).value
        shared = [client.get("/strict/elsewhere").all("X-Cache") for client in (ada, bob)]
        assert shared == [["MISS"], ["HIT"]]  # A page that leaves the session alone is shared.


def test_granian_gets_flasks_status_and_cookie():
    with serve("granian", "tests.support.served_app:flask_site") as server:
        client = Client(server)
        assert client.get("/").status == 403
        reply = client.get("/login")
        assert (reply.status, reply.all("Location"), client.text()) == (302, ["/"], "ada")
        assert (client.text("/stream"), client.text()) == ("streamed", "bob")


def test_apache_stores_a_response_with_a_cookie_but_never_with_ours(tmp_path):
    names = ["mpm_event", "authz_core", "proxy", "proxy_http", "cache", "cache_disk"]
    binary, port = program("apache2"), free_port()
    with serve("gunicorn", SITE) as upstream, tempfile.TemporaryDirectory() as cache:
        Path(cache).chmod(0o777)  # Started by root, Apache changes to another user.
        (tmp_path / "httpd.conf").write_text(
            "".join(f"LoadModule {n}_module /usr/lib/apache2/modules/mod_{n}.so\n" for n in names)
            + f"""ServerName 127.0.0.1\nListen 127.0.0.1:{port}\nPidFile pid\nErrorLog log
            User #65534\nGroup #65534\nDefaultRuntimeDir .\nMutex pthread
            ProxyPass / http://127.0.0.1:{upstream.port}/
            CacheEnable disk /\nCacheRoot {cache}\nCacheHeader on\n"""
        )
        with running([binary, "-X", "-d", tmp_path, "-f", "httpd.conf"], port) as proxy:
            theirs, ours = (
                [Client(proxy).get(path) for _ in range(2)]
                for path in ("/strict/raw?cache=1&sizes=9", "/strict/count?cache=1")
            )
    assert (theirs[1].all("X-Cache")[0][:3], theirs[1].cookies) == ("HIT", theirs[0].cookies)
    assert ours[0].value != ours[1].value


def test_the_log_says_why_httpx_stays_at_the_first_visit():
    with serve("gunicorn", SITE) as server, httpx.Client(trust_env=False) as client:
        url = f"http://127.0.0.1:{server.port}/strict/count"
        assert client.get(url).text == client.get(url).text == "nobody 1 0"
        assert server.log.count("secure=False") == 1


def test_the_tenants_example():
    def get(host, cookie="", method="GET", path="/"):
        url, headers = f"http://127.0.0.1:{server.port}{path}", {"Host": host, "Cookie": cookie}
        return httpx.request(method, url, headers=headers, trust_env=False)

    with serve("gunicorn", "tenants:app") as server:
        pair = get("north.shop.example").headers["Set-Cookie"].partition(";")[0]
        assert get("north.shop.example", pair).text == "north: visit 2"
        for cookie in (pair, pair.replace("north", "south")):
            assert get("south.shop.example", cookie).text == "south: visit 1"
        assert get("west.shop.example").status_code == 404
