"""allauth keeps its codes in the session, so we encrypt it, or say what a visitor can do."""

import importlib.metadata
import os
import subprocess
import sys

import pytest
from django.conf import settings
from django.core import checks
from django.core.handlers.wsgi import WSGIHandler
from django.test import Client

from cookiesession import PrivateCodec, SignedCodec
from cookiesession._core.notices import Once

from ..support import codes_site, django_client
from ..support.codes_site import EMAIL, ENGINE_ALONE, PASSWORD, PHONE
from ..support.other_process import other_process
from ..support.revocations import InMemory
from ..support.samples import HOUR, KEY

SIGNS, NO_LIST = "cookiesession.W002", "cookiesession.W003"
BY_CODE = {"ACCOUNT_LOGIN_BY_CODE_ENABLED": True}
LOGIN = {"login": "ada", "password": PASSWORD}
SIGNUP = {"username": "bob", "email": "bob@example.com", "password1": PASSWORD}
FIELDS = ["username*", "email*", "password1*"]
# By the setting that a warning must name: the settings, the form's URL, and the form.
FLOWS = {
    "ACCOUNT_LOGIN_BY_CODE_ENABLED": (BY_CODE, "/login/code/", {"email": EMAIL}),
    "ACCOUNT_LOGIN_BY_CODE_REQUIRED": (
        {"ACCOUNT_LOGIN_BY_CODE_REQUIRED": {"password"}},
        "/login/",
        LOGIN,
    ),
    "ACCOUNT_PASSWORD_RESET_BY_CODE_ENABLED": (
        {"ACCOUNT_PASSWORD_RESET_BY_CODE_ENABLED": True},
        "/password/reset/",
        {"email": EMAIL},
    ),
    "ACCOUNT_EMAIL_VERIFICATION_BY_CODE_ENABLED": (
        {
            "ACCOUNT_EMAIL_VERIFICATION_BY_CODE_ENABLED": True,
            "ACCOUNT_EMAIL_VERIFICATION": "mandatory",
            "ACCOUNT_SIGNUP_FIELDS": FIELDS,
        },
        "/signup/",
        SIGNUP,
    ),
    "ACCOUNT_SIGNUP_FIELDS": ({"ACCOUNT_SIGNUP_FIELDS": [*FIELDS, "phone*"]}, "/login/", LOGIN),
    "'phone' in": (
        {"ACCOUNT_SIGNUP_FIELDS": [*FIELDS, "phone"], "ACCOUNT_PHONE_VERIFICATION_ENABLED": False},
        "/phone/change/",
        {"phone": PHONE[:-1] + "9"},
    ),
    "ACCOUNT_REAUTHENTICATION_METHODS": (
        {"ACCOUNT_REAUTHENTICATION_REQUIRED": True},
        "/reauthenticate/code/",
        {"recipient": EMAIL},
    ),
}


@pytest.fixture(scope="module")
def run():
    with other_process(codes_site.set_up) as run:
        yield run


class TestWithAllauth:
    @pytest.mark.parametrize("layers", [{}, {"MIDDLEWARE": ENGINE_ALONE}], ids=["ours", "engine"])
    @pytest.mark.parametrize("named", FLOWS)
    def test_a_code_can_be_read_only_if_the_site_chooses_to_sign(self, run, named, layers):
        flow, url, form = FLOWS[named]
        logged_in = url in ("/phone/change/", "/reauthenticate/code/")
        _, seen = run(codes_site.code_and_cookie, flow | layers, url, form, logged_in=logged_in)
        assert seen == "p1."

        signing = flow | layers | {"COOKIESESSION_ENCRYPT": False}
        code, seen = run(codes_site.code_and_cookie, signing, url, form, logged_in=logged_in)
        assert code in seen
        _, warnings = run(codes_site.mode_and_warnings, signing)
        assert {id: named in text for id, text in warnings.items()} == {SIGNS: True, NO_LIST: True}

    def test_the_warning_of_no_list_is_true(self, run):
        assert run(codes_site.log_in_after_wrong_codes, BY_CODE, 20) == [True, True]

    def test_a_site_that_sends_no_code_still_signs(self, run):
        assert run(codes_site.mode_and_warnings, {}) == ("s1.", {})

    @pytest.mark.parametrize("change", [({}, BY_CODE), (BY_CODE, {})], ids=["on", "off"])
    def test_switching_a_flow_logs_nobody_out(self, run, change):
        assert run(codes_site.user_after_change, *change) == "1"


class TestTheSettings:
    """We import nothing of allauth, so here its name in the settings is enough."""

    @pytest.fixture(autouse=True)
    def nothing_logged_yet(self, monkeypatch):
        monkeypatch.setattr("cookiesession.django._allauth._once", Once())

    @staticmethod
    def start(app="allauth.account", **overrides):
        """Gives the start of a cookie, and the warnings of the system checks."""
        with django_client.with_ours(**overrides):
            settings.INSTALLED_APPS = [*settings.INSTALLED_APPS, app]  # This loads no app.
            WSGIHandler()
            value = django_client.log_in(Client()).cookies["sessionid"].value
            return value[:3], {each.id: each for each in checks.run_checks()}

    @pytest.fixture
    def listed(self):
        return {"COOKIESESSION_REVOCATIONS": InMemory(), "COOKIESESSION_MAX_LIFETIME": HOUR}

    @pytest.mark.parametrize("own", [{}, {"COOKIESESSION_CODEC": PrivateCodec(KEY)}])
    def test_with_a_list_there_is_nothing_to_say(self, logs, listed, own):
        assert (self.start(**BY_CODE, **listed, **own), logs()) == (("p1.", {}), [])

    @pytest.mark.parametrize(
        ("choice", "fix"),
        [
            ({"COOKIESESSION_ENCRYPT": False}, "Set COOKIESESSION_ENCRYPT = True."),
            ({"COOKIESESSION_CODEC": KEY}, "Make COOKIESESSION_CODEC a PrivateCodec"),
            ({"COOKIESESSION_CODEC": SignedCodec(KEY)}, "Make COOKIESESSION_CODEC a PrivateCodec"),
        ],
    )
    def test_signing_on_purpose_is_said_once(self, logs, listed, choice, fix):
        for _ in range(2):
            prefix, found = self.start(**BY_CODE, **listed, **choice)
        (message,) = logs()
        assert (prefix, list(found), found[SIGNS].level) == ("s1.", [SIGNS], checks.WARNING)
        assert message == f"{found[SIGNS].msg} {found[SIGNS].hint} ({SIGNS})"
        assert "log in as another user (ACCOUNT_LOGIN_BY_CODE_ENABLED)" in message
        assert fix in message

    def test_so_is_the_lack_of_a_list(self, logs):
        prefix, found = self.start(**BY_CODE)
        (message,) = logs()
        assert (prefix, list(found)) == ("p1.", [NO_LIST])
        assert "Set COOKIESESSION_REVOCATIONS" in message

    def test_a_silenced_check_is_not_logged_either(self, logs):
        self.start(SILENCED_SYSTEM_CHECKS=[NO_LIST], **BY_CODE)
        assert logs() == []

    @pytest.mark.parametrize(
        ("overrides", "prefix"),
        [
            ({}, "s1."),
            ({"app": "allauth.mfa"}, "p1."),
            ({"app": "allauth.account.apps.AccountConfig", **BY_CODE}, "p1."),
            ({"app": "allauth_like", **BY_CODE}, "s1."),
            ({"app": "allauth.mfa", "SOCIALACCOUNT_ONLY": True}, "s1."),
            ({"ACCOUNT_REAUTHENTICATION_METHODS": {"code"}}, "p1."),
            ({"app": "allauth.mfa", "ACCOUNT_REAUTHENTICATION_METHODS": []}, "s1."),
            ({"SOCIALACCOUNT_ONLY": True, "ALLAUTH_SETTING_GETTER": "site.get"}, "p1."),
            ({"SOCIALACCOUNT_ONLY": True, "ACCOUNT_SIGNUP_FIELDS": ["phone*"]}, "p1."),
        ],
    )
    def test_what_counts_as_a_flow(self, overrides, prefix):
        assert self.start(**overrides)[0] == prefix

    @pytest.mark.parametrize(
        ("version", "prefix"), [("65.21.1", "s1."), ("65.22.1", "p1."), ("66.0rc1", "p1.")]
    )
    def test_only_newer_versions_reauthenticate_by_code(
        self, tmp_path, monkeypatch, version, prefix
    ):
        (folder := tmp_path / f"django_allauth-{version}.dist-info").mkdir()
        (folder / "METADATA").write_text(f"Name: django-allauth\nVersion: {version}\n")
        monkeypatch.syspath_prepend(tmp_path)
        assert self.start("allauth.mfa")[0] == prefix

    def test_a_copy_without_metadata_is_an_older_version(self, monkeypatch):
        monkeypatch.setattr(importlib.metadata.Distribution, "discover", lambda **_: iter(()))
        assert self.start("allauth.mfa") == ("s1.", {})


@pytest.mark.one_python
@pytest.mark.parametrize("is_installed", [True, False])
def test_a_real_site_says_so_as_it_starts_and_in_its_checks(tmp_path, is_installed):
    values = codes_site.SETTINGS | BY_CODE | {"MIDDLEWARE": ENGINE_ALONE}
    lines = [f"{name} = {value!r}" for name, value in values.items()]
    if is_installed:
        lines.append("INSTALLED_APPS += ['early', SESSION_ENGINE]")
    (tmp_path / "shop.py").write_text("\n".join(lines))
    # This app makes a session before any model can be imported.
    (tmp_path / "early.py").write_text(
        "from cookiesession.django import SessionStore\nSessionStore().save()"
    )

    def stderr_of(*command):
        environ = os.environ | {"DJANGO_SETTINGS_MODULE": "shop"}
        options = {"cwd": tmp_path, "env": environ, "capture_output": True, "text": True}
        return subprocess.run([sys.executable, *command], check=True, **options).stderr

    serve = "from django.core.wsgi import get_wsgi_application as make; make(); make()"
    assert stderr_of("-c", serve).count(NO_LIST) == 1
    assert (f"?: ({NO_LIST})" in stderr_of("-m", "django", "check")) == is_installed
