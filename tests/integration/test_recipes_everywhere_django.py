"""The manual's way to log a Django user out everywhere, deployed to a site that has users."""

import itertools
import os
import subprocess
import sys

import pytest

from ..support.everywhere import DJANGO_RECIPE
from ..support.manual import ROOT
from ..support.samples import KEY, OLD_KEY
from ..support.servers import Client, environment, serve

SITE = "tests.support.everywhere_django"
BEFORE = "from django.contrib.auth.models import AbstractUser\nclass User(AbstractUser): pass\n"
AFTER = f"{DJANGO_RECIPE}\nclass User(VersionedUser): pass\n"
NUMBERS = itertools.count()


class Site:
    def __init__(self, folder):
        (folder / "accounts").mkdir()
        self.models = folder / "accounts" / "models.py"
        self.env = {"SITE": str(folder), "PYTHONPATH": f"{ROOT}{os.pathsep}{folder}"}

    def deploy(self, models):
        self.models.write_text(models)
        command = [sys.executable, "-m", SITE]
        subprocess.run(command, env=environment(**self.env), check=True, timeout=60)

    def serve(self, **env):
        return serve("gunicorn", f"{SITE}:app", "--workers", "2", "--preload", **self.env, **env)


class Account:
    def __init__(self, server, **options):
        self.server, self.name = server, f"user{next(NUMBERS)}"
        self.pk = int(Client(server).post("/sign_up", name=self.name, **options).body)

    def device(self):
        client = Client(self.server)
        assert client.post("/log_in", name=self.name).body.decode() == self.name
        return client

    def set_active(self, is_active, way):
        if way == "update":
            assert Client(self.server).post("/update", name=self.name, to=is_active).status == 200
            return
        staff, token = Account(self.server).device(), "t" * 32
        staff.jar["csrftoken"] = token
        form = {"username": self.name, "date_joined_0": "2020-01-01", "date_joined_1": "00:00"}
        if is_active:
            form["is_active"] = "on"
        page = f"/admin/accounts/user/{self.pk}/change/"
        assert staff.post(page, csrfmiddlewaretoken=token, **form).status == 302


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("site"))
    site.deploy(BEFORE)
    with site.serve() as server:
        site.veteran = Account(server)
        site.earlier_jars = [site.veteran.device().jar for _ in range(2)]
    site.deploy(AFTER)
    return site


@pytest.fixture(scope="module", params=["", "yes"], ids=["no list", "list"])
def server(request, site):
    with site.serve(LIST=request.param) as server:
        yield server


@pytest.fixture
def account(server):
    return Account(server)


def test_earlier_logins_outlast_the_deploy_and_can_be_ended(site):
    with site.serve() as server:
        laptop, phone = (Client(server, jar) for jar in site.earlier_jars)
        assert (laptop.text(), phone.text()) == (site.veteran.name,) * 2
        laptop.post("/everywhere")
        assert phone.text() == "nobody"


def test_every_device_and_every_copy_ends(server, account):
    other = Account(server)
    others_device = other.device()
    for _ in range(2):  # From the number 0, and from a later one.
        laptop, phone = account.device(), account.device()
        copy = Client(server, laptop.jar)
        assert (phone.text(), phone.get().all("Queries")) == (account.name, ["1"])
        assert laptop.post("/everywhere").removes
        assert [each.text() for each in (laptop, phone, copy)] == ["nobody"] * 3
        assert phone.jar == {}
    assert others_device.text() == other.name


@pytest.mark.parametrize("page", ["/others", "/change_password"])
def test_the_device_that_asked_can_stay(server, account, page):
    laptop = account.device()
    for _ in range(2):
        phone, copy = account.device(), Client(server, laptop.jar)
        laptop.post(page)
        assert [each.text() for each in (copy, phone, laptop)] == ["nobody", "nobody", account.name]
        laptop.post("/others")


def test_a_thief_who_asks_to_stay_does_not_outlast_the_owners_request(account):
    thief = account.device()
    assert thief.post("/others", meanwhile=1).status == 200
    assert thief.text() == "nobody"


def test_a_slow_save_does_not_write_the_old_number_back(account):
    laptop, phone = account.device(), account.device()
    assert laptop.post("/slow_save").body == b"changed"
    assert (laptop.text(), phone.text()) == ("nobody", "nobody")


def test_a_key_rotation_keeps_the_live_logins_and_revives_none(site, server, account):
    ended = account.device()
    account.device().post("/everywhere")
    live = account.device()
    with site.serve(SESSION_KEY=OLD_KEY, FALLBACKS=KEY) as rotated:
        ended, live, idle = (Client(rotated, each.jar) for each in (ended, live, live))
        assert (ended.text(), live.text(), live.text()) == ("nobody", account.name, account.name)
        live.post("/everywhere")
        assert idle.text() == "nobody"


@pytest.mark.parametrize(
    ("disable", "enable"), [("form", "form"), ("form", "update"), ("update", "form")]
)
def test_enabling_an_account_revives_no_cookie(server, account, disable, enable):
    laptop = account.device()
    account.set_active(True, "form")
    assert laptop.text() == account.name
    account.set_active(False, disable)
    assert Client(server, laptop.jar).text() == "nobody"
    account.set_active(True, enable)
    assert (laptop.text(), account.device().text()) == ("nobody", account.name)


@pytest.mark.parametrize("to", ["as printed", False])
def test_a_bulk_update_must_raise_the_number_itself(server, account, to):
    laptop = account.device()
    account.set_active(to, "update")
    assert Client(server, laptop.jar).text() == "nobody"
    account.set_active(True, "update")
    assert laptop.text() == ("nobody" if to else account.name)


def test_a_view_can_enable_an_account_and_log_it_in(server):
    account, laptop = Account(server, inactive=1), Client(server)
    laptop.post("/activate", name=account.name)
    assert laptop.text() == account.name
