"""docs/examples/devices.py as an app's models.py, through all that changes a session's id."""

import asyncio
import importlib
import shutil
import sys
from datetime import datetime, timezone

import pytest
from asgiref.sync import async_to_sync
from channels.auth import AuthMiddlewareStack
from channels.auth import login as channels_login
from django.apps import apps
from django.conf import settings
from django.contrib import auth
from django.db import connection
from django.db.models.signals import pre_save
from django.http import HttpResponse
from django.test import AsyncClient, Client, modify_settings, override_settings
from django.test.utils import CaptureQueriesContext

from cookiesession.revocation import SQLiteRevocations

from ..support.django_site import SECRET
from ..support.everywhere import DISABLE_IN_BULK
from ..support.manual import EXAMPLES
from ..support.samples import DAY, HOUR, KEY
from ..support.stock_cookies import from_django

ROTATED = {"SECRET_KEY": KEY, "SECRET_KEY_FALLBACKS": [SECRET]}
MIDDLEWARE = [
    "yourapp.models.DeviceMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
]


@pytest.fixture(scope="module")
def devices(tmp_path_factory):
    (app := tmp_path_factory.mktemp("site") / "yourapp").mkdir()
    shutil.copy(EXAMPLES / "devices.py", app / "models.py")
    sys.path.append(str(app.parent))
    with modify_settings(INSTALLED_APPS={"append": "yourapp"}):
        models = importlib.import_module("yourapp.models")
        apps.clear_cache()  # Earlier tests have made User note which models refer to it.
        with connection.schema_editor() as editor:
            editor.create_model(models.Device)
        yield models
        with connection.schema_editor() as editor:
            editor.delete_model(models.Device)
    auth.user_logged_in.disconnect(models.add_device)
    pre_save.disconnect(models.end_devices_when_disabled_or_enabled)
    sys.path.remove(str(app.parent))


@pytest.fixture(autouse=True, params=["list", "no list"])
def ended(request, devices, tmp_path, clock, monkeypatch):
    """The site's revocation list. The example works without one too."""
    monkeypatch.setattr(
        "django.utils.timezone.now", lambda: datetime.fromtimestamp(clock.now, timezone.utc)
    )
    store = SQLiteRevocations(tmp_path / "ended.db") if request.param == "list" else None
    with override_settings(
        MIDDLEWARE=MIDDLEWARE,
        COOKIESESSION_VALIDATE="yourapp.models.validate",
        COOKIESESSION_REVOCATIONS=store,
        COOKIESESSION_MAX_LIFETIME=HOUR,
    ):
        yield store


@pytest.fixture
def users(devices):
    made = [auth.get_user_model().objects.create_user(name) for name in ("owner", "stranger")]
    yield made
    for user in made:
        user.delete()


@pytest.fixture
def owner(users):
    return users[0]


class Browser:
    def __init__(self, name="", cookie=None):
        self.client = Client(headers={"User-Agent": name})
        if cookie:
            self.client.cookies[settings.SESSION_COOKIE_NAME] = cookie

    def do(self, action):
        def view(request):
            results.append(action(request))
            return HttpResponse()

        results = []
        assert self.client.get("/run/", **{"test.view": view}).status_code == 200
        return results[0]

    def log_in(self, user):
        self.do(lambda request: auth.login(request, user))
        return self

    @property
    def cookie(self):
        return self.client.cookies[settings.SESSION_COOKIE_NAME].value

    @property
    def user(self):
        return self.do(lambda request: request.user.username)

    @property
    def id(self):
        return self.do(lambda request: request.session.id)

    def on_a_socket(self, action):
        async def consumer(scope, receive, send):
            results.append(await action(scope))

        results, cookie = [], f"{settings.SESSION_COOKIE_NAME}={self.cookie}".encode()
        scope = {"type": "websocket", "headers": [(b"cookie", cookie)]}
        async_to_sync(AuthMiddlewareStack(consumer))(scope, None, None)
        return results[0]


def stock_cookie(data):
    with override_settings(MIDDLEWARE=["django.contrib.sessions.middleware.SessionMiddleware"]):
        return from_django(SECRET, data)


async def socket_user(scope):
    return scope["user"].username


def names(devices, user):
    return sorted(device.name for device in devices.devices_of(user.pk))


def end(devices, user, name):
    devices.end_device(user.pk, devices.Device.objects.get(user=user, name=name).token)


def change_password(request):
    request.user.set_password("a new one")
    request.user.save()
    auth.update_session_auth_hash(request, request.user)


def test_one_device_is_ended_with_its_copies_and_its_sockets(devices, owner):
    laptop, phone = Browser("laptop").log_in(owner), Browser("phone").log_in(owner)
    copy = Browser(cookie=phone.cookie)
    assert (names(devices, owner), copy.on_a_socket(socket_user)) == (["laptop", "phone"], "owner")
    end(devices, owner, "phone")
    assert (copy.on_a_socket(socket_user), copy.user, phone.user) == ("", "", "")
    assert (names(devices, owner), laptop.user) == (["laptop"], "owner")
    assert phone.log_in(owner).user == "owner"


def test_nobody_ends_another_users_device(devices, users):
    laptop = Browser("laptop").log_in(users[0])
    devices.end_device(users[1].pk, devices.devices_of(users[0].pk)[0].token)
    assert (laptop.user, names(devices, users[1])) == ("owner", [])


def test_a_second_login_adds_no_row_and_a_logout_removes_it(devices, owner):
    laptop = Browser("laptop").log_in(owner).log_in(owner)
    copy = Browser(cookie=laptop.cookie)
    assert names(devices, owner) == ["laptop"]
    laptop.do(auth.logout)
    laptop.do(auth.logout)
    assert (names(devices, owner), copy.user) == ([], "")


@pytest.mark.parametrize("event", ["password change", "key rotation"])
def test_a_device_outlasts_its_session_id(devices, owner, ended, clock, event):
    laptop = Browser("laptop").log_in(owner)
    noted = laptop.id
    clock.tick(3000)
    with override_settings(**ROTATED if event == "key rotation" else {}):
        laptop.do(change_password if event == "password change" else lambda r: r.user.pk)
        assert laptop.id != noted
        if ended:
            ended.revoke(noted, datetime.fromtimestamp(clock.now + DAY, timezone.utc))
        clock.tick(3000)
        # Neither revoking the id noted at login nor passing its `max_lifetime` has ended it.
        assert (laptop.user, names(devices, owner)) == ("owner", ["laptop"])
        end(devices, owner, "laptop")
        assert laptop.user == ""


def test_after_a_password_change_only_the_device_that_made_it_is_listed(devices, owner):
    laptop, phone, _ = (Browser(name).log_in(owner) for name in ("laptop", "phone", "tablet"))
    laptop.do(change_password)
    assert names(devices, owner) == ["laptop"]
    assert (laptop.user, phone.user) == ("owner", "")


def test_after_a_password_reset_no_device_is_listed(devices, owner):
    laptop = Browser("laptop").log_in(owner)
    owner.set_password("a new one")
    owner.save()
    assert (names(devices, owner), laptop.user) == ([], "")


@pytest.mark.parametrize("action", [lambda r: r.user.pk, lambda r: r.session.update(n=1)])
def test_a_copy_from_before_a_password_change_cannot_end_the_device(devices, owner, action):
    laptop = Browser("laptop").log_in(owner)
    copy = Browser(cookie=laptop.cookie)
    laptop.do(change_password)
    copy.do(action)
    assert (names(devices, owner), laptop.user, copy.user) == (["laptop"], "owner", "")


def test_a_device_is_listed_while_its_key_is_among_the_fallbacks(devices, owner):
    laptop, phone = Browser("laptop").log_in(owner), Browser("phone").log_in(owner)
    with override_settings(**ROTATED):
        assert (laptop.user, names(devices, owner)) == ("owner", ["laptop", "phone"])
    with override_settings(SECRET_KEY=KEY):
        assert (names(devices, owner), laptop.user, phone.user) == (["laptop"], "owner", "")


@pytest.mark.parametrize("way", ["flush", "clear", "another login", "500"])
def test_every_kind_of_logout_removes_the_device(devices, users, way):
    def view(request):
        if way == "another login":
            auth.login(request, users[1])
        elif way == "clear":
            request.session.clear()
        else:
            request.session.flush()
        return HttpResponse(status=500 if way == "500" else 200)

    laptop = Browser("laptop").log_in(users[0])
    copy = Browser(cookie=laptop.cookie)
    laptop.client.get("/run/", **{"test.view": view})
    assert (names(devices, users[0]), copy.user) == ([], "")


@pytest.mark.parametrize(
    ("limits", "action", "seconds"),
    [
        ({}, lambda r: None, 3600),
        ({}, lambda r: r.session.set_expiry(300), 100 + 300),
        ({"SESSION_COOKIE_AGE": 600}, lambda r: r.user.pk, 600),
        ({"SESSION_COOKIE_AGE": 600}, lambda r: r.session.update(n=1), 100 + 600),
        ({"SESSION_COOKIE_AGE": 600, "COOKIESESSION_REFRESH_AFTER": 60}, lambda r: None, 100 + 600),
    ],
    ids=["max_lifetime", "set_expiry", "a read", "a write", "a refresh"],
)
def test_a_device_is_listed_until_its_session_expires(
    devices, owner, clock, limits, action, seconds
):
    with override_settings(**limits):
        laptop = Browser("laptop").log_in(owner)
        clock.tick(100)
        laptop.do(action)
        clock.tick(seconds - 100 - 1)
        assert names(devices, owner) == ["laptop"]
        assert laptop.do(lambda r: r.session.skip_save() or r.user.username) == "owner"
        clock.tick(1)
        assert (names(devices, owner), laptop.user) == ([], "")
        laptop.log_in(owner)
        assert devices.Device.objects.filter(user=owner).count() == 1


def set_active(user, is_active, way):
    if way == "save":
        user.is_active = is_active
        user.save()
    else:
        type(user).objects.filter(pk=user.pk).update(is_active=is_active)


@pytest.mark.parametrize(
    ("disable", "enable"), [("save", "save"), ("save", "update"), ("update", "save")]
)
def test_a_disabled_account_has_no_devices_even_once_enabled(devices, owner, disable, enable):
    laptop = Browser("laptop").log_in(owner)
    owner.save()
    assert names(devices, owner) == ["laptop"]
    set_active(owner, False, disable)
    assert names(devices, owner) == []
    set_active(owner, True, enable)
    assert (names(devices, owner), laptop.user) == ([], "")


@pytest.mark.parametrize("as_printed", [True, False])
def test_a_bulk_update_must_remove_the_devices_itself(devices, users, as_printed):
    laptop, other = Browser().log_in(users[0]), Browser().log_in(users[1])
    rows = auth.get_user_model().objects.filter(username="owner")
    if as_printed:
        exec(DISABLE_IN_BULK["The list of devices"], {"Device": devices.Device, "users": rows})
    else:
        rows.update(is_active=False)
    rows.update(is_active=True)
    assert (laptop.user, other.user) == ("" if as_printed else "owner", "stranger")


def test_deleting_the_rows_logs_djangos_own_user_out_everywhere(devices, owner):
    laptop, phone = Browser().log_in(owner), Browser().log_in(owner)
    laptop.do(lambda request: devices.Device.objects.filter(user=request.user).delete())
    owner.save()  # As a slow request would.
    assert (laptop.user, phone.user) == ("", "")


def test_a_request_costs_one_query_and_a_cookie_one_more(devices, owner):
    laptop = Browser().log_in(owner)
    with CaptureQueriesContext(connection) as queries:
        response = laptop.client.get("/run/", **{"test.view": lambda request: HttpResponse()})
        assert (len(queries), response.get("Vary")) == (1, None)
    with CaptureQueriesContext(connection) as queries:
        laptop.do(lambda request: request.session.update(n=1))
        assert len(queries) == 2


def test_the_test_clients_force_login_works(devices, owner):
    (laptop := Browser()).client.force_login(owner)
    assert laptop.user == "owner"


def test_under_asgi_a_logout_removes_the_device(devices, owner):
    async def view(request):
        await auth.alogout(request)
        return HttpResponse()

    headers = [(b"cookie", f"sessionid={Browser().log_in(owner).cookie}".encode())]
    client = AsyncClient()
    asyncio.run(
        client.request(method="GET", path="/async/", headers=headers, **{"test.view": view})
    )
    assert names(devices, owner) == []


def test_after_a_key_rotation_channels_ends_a_login_that_no_page_has_renewed(devices, owner, ended):
    laptop, phone = Browser("laptop").log_in(owner), Browser("phone").log_in(owner)
    with override_settings(**ROTATED):
        assert (laptop.user, laptop.on_a_socket(socket_user)) == ("owner", "owner")
        assert phone.on_a_socket(socket_user) == ""
        # A socket cannot remove the cookie, so only a list carries its flush() to the pages.
        assert phone.user == ("" if ended else "owner")
        end(devices, owner, "phone")
        assert (phone.user, laptop.user) == ("", "owner")


def test_a_login_made_by_channels_gets_no_row_and_is_refused(devices, owner):
    async def log_in(scope):
        await channels_login(scope, owner)
        await scope["session"].asave()
        return scope["session"].session_key

    (visitor := Browser()).do(lambda request: request.session.update(cart=1))
    assert (Browser(cookie=visitor.on_a_socket(log_in)).user, names(devices, owner)) == ("", [])


def test_visitors_with_identical_stock_cookies_become_two_devices(devices, owner, ended):
    cookies = [stock_cookie({"theme": "dark"}) for _ in range(2)]
    assert cookies[0] == cookies[1]  # The same data in the same second.
    laptop, phone = Browser("laptop", cookies[0]), Browser("phone", cookies[1])
    assert laptop.id == phone.id
    laptop.log_in(owner)
    assert phone.do(lambda request: request.session.get("theme")) == (None if ended else "dark")
    assert phone.log_in(owner).id != laptop.id
    end(devices, owner, "phone")
    assert (laptop.user, phone.user) == ("owner", "")


@pytest.mark.parametrize("stock", [False, True], ids=["our cookie", "stock cookie"])
def test_a_login_from_before_the_example_must_be_made_again(devices, owner, stock):
    with override_settings(COOKIESESSION_VALIDATE=None):
        auth.user_logged_in.disconnect(devices.add_device)
        earlier = Browser().log_in(owner)
        auth.user_logged_in.connect(devices.add_device)
        data = earlier.do(lambda request: dict(request.session.items()))
        cookie = stock_cookie(data) if stock else earlier.cookie
        assert Browser(cookie=cookie).user == "owner"
    laptop = Browser("laptop", cookie)
    assert (laptop.user, names(devices, owner)) == ("", [])
    assert (laptop.log_in(owner).user, names(devices, owner)) == ("owner", ["laptop"])
    assert Browser(cookie=cookie).user == ""
