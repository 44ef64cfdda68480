"""The manual's revocation list in a Django site's own database, on a real PostgreSQL."""

import subprocess
import sys

import pytest

from ..support.manual import blocks_under
from ..support.postgres import postgres_server
from ..support.servers import Client, environment, serve

HEADING = "The database of a Django site"
(RECIPE,) = blocks_under("docs/stores.md", HEADING)
CREATE_TABLE, REMOVE_OLD_ROWS = blocks_under("docs/stores.md", HEADING, "sql")

SETTINGS = """
import os

SECRET_KEY = os.environ["SESSION_KEY"]
ALLOWED_HOSTS = ["*"]
ROOT_URLCONF = "shop"
SESSION_ENGINE = "cookiesession.django"
MIDDLEWARE = ["shop.undo_everything", "cookiesession.django.SessionMiddleware"]
"""

SHOP = """
from django.core.asgi import get_asgi_application
from django.core.wsgi import get_wsgi_application
from django.db import connection, transaction
from django.http import HttpResponse
from django.urls import path


def undo_everything(get_response):
    def middleware(request):
        if request.path != "/outer-rollback":
            return get_response(request)
        with transaction.atomic():
            response = get_response(request)
            transaction.set_rollback(True)
        return response

    return middleware


def view(request, action=""):
    if action == "login":
        request.session["user"] = "ada"
    elif action == "end-another":  # This writes to the list before the view returns.
        request.session.delete(request.GET["key"])
        raise RuntimeError
    elif action:
        with transaction.atomic():
            connection.cursor().execute("CREATE TABLE orders ()")
            request.session.flush()
            transaction.set_rollback(action == "roll-back")
        if action == "raise":
            raise RuntimeError
    return HttpResponse(request.session.get("user", "nobody"))


urlpatterns = [path("", view), path("<action>", view)]
wsgi = get_wsgi_application()
asgi = get_asgi_application()
"""


@pytest.fixture(scope="module")
def database():
    with postgres_server() as server:
        server.run(CREATE_TABLE)
        yield server


@pytest.fixture
def project(database, tmp_path):
    """The environment of a site whose settings hold the recipe."""
    database.run("TRUNCATE cookiesession_ended")
    ours = (
        f'"NAME": "postgres", "USER": "tests", "HOST": "127.0.0.1", "PORT": {database.port}, '
        '"ATOMIC_REQUESTS": True, "CONN_MAX_AGE": 600, "CONN_HEALTH_CHECKS": True'
    )
    (tmp_path / "shop_settings.py").write_text(SETTINGS + RECIPE.replace('"NAME": "mysite"', ours))
    (tmp_path / "shop.py").write_text(SHOP)
    paths = f"{environment()['PYTHONPATH']}:{tmp_path}"
    return {"DJANGO_SETTINGS_MODULE": "shop_settings", "PYTHONPATH": paths}


@pytest.mark.parametrize(("server", "app"), [("gunicorn", "shop:wsgi"), ("uvicorn", "shop:asgi")])
def test_no_rollback_undoes_a_logout(server, app, database, project):
    with serve(server, app, **project) as site:
        statuses = {"roll-back": 200, "raise": 500, "outer-rollback": 200, "end-another": 500}
        for action, status in statuses.items():
            user = Client(site)
            user.get("/login")
            thief = Client(site, user.jar)
            assert thief.text() == "ada", site.log
            if action == "end-another":
                reply = Client(site).get(f"/end-another?key={user.jar['sessionid']}")
            else:
                reply = user.get(f"/{action}")
            assert reply.status == status
            assert database.run("SELECT to_regclass('orders')") == [(None,)]
            assert thief.text() == "nobody", action


def test_a_thread_that_serves_no_request_replaces_a_lost_connection(project):
    code = """if True:
        from django.conf import settings
        from django.db import connection
        settings.COOKIESESSION_REVOCATIONS.is_revoked("a")
        connection.cursor().execute(
            "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity "
            "WHERE pid != pg_backend_pid() AND backend_type = 'client backend'"
        )
        print(settings.COOKIESESSION_REVOCATIONS.is_revoked("a"))"""
    output = subprocess.check_output([sys.executable, "-c", code], env=environment(**project))
    assert output == b"False\n"


def test_an_id_keeps_its_latest_time_and_only_old_rows_are_removed(database, project):
    code = """if True:
        from datetime import datetime, timedelta, timezone
        from django.conf import settings
        for id, hours in [("old", -2), ("slow clock", -0.5), ("a", -3), ("a", 1), ("a", -4)]:
            until = datetime.now(timezone.utc) + timedelta(hours=hours)
            settings.COOKIESESSION_REVOCATIONS.revoke(id, until)"""
    subprocess.run([sys.executable, "-c", code], env=environment(**project), check=True)
    database.run(REMOVE_OLD_ROWS)
    assert set(database.run("SELECT id FROM cookiesession_ended")) == {("slow clock",), ("a",)}
