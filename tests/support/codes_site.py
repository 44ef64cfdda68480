"""A Django site with django-allauth, whose flows send codes. Call it in a process of its own."""

import contextlib
import importlib
import re

import django
from django.conf import settings
from django.contrib import auth
from django.core import checks, mail
from django.core.cache import cache
from django.core.management import call_command
from django.db import transaction
from django.test import Client, override_settings
from django.urls import clear_url_caches, include, path

from cookiesession import decode_record

from .django_site import SECRET
from .packages_site import MIDDLEWARE, STOCK

PASSWORD, EMAIL, PHONE = "a long enough password", "ada@example.com", "+31612345678"
ENGINE_ALONE = STOCK["MIDDLEWARE"][:-1]
SETTINGS = {
    "SECRET_KEY": SECRET,
    "ALLOWED_HOSTS": ["testserver"],
    "SESSION_ENGINE": "cookiesession.django",
    "MIDDLEWARE": MIDDLEWARE[:-1],
    "DATABASES": {"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}},
    "INSTALLED_APPS": [
        "django.contrib.auth",
        "django.contrib.contenttypes",
        "django.contrib.messages",
        "allauth",
        "allauth.account",
    ],
    "TEMPLATES": [{"BACKEND": "django.template.backends.django.DjangoTemplates", "APP_DIRS": True}],
    "PASSWORD_HASHERS": ["django.contrib.auth.hashers.MD5PasswordHasher"],
    "EMAIL_BACKEND": "django.core.mail.backends.locmem.EmailBackend",
}
urlpatterns = []


def set_up():
    settings.configure(ROOT_URLCONF=__name__, **SETTINGS)
    django.setup()
    call_command("migrate", verbosity=0)
    ada = auth.get_user_model().objects.create_user("ada", EMAIL, PASSWORD)
    ada.emailaddress_set.create(email=EMAIL, verified=True, primary=True)


def adapter(request=None):
    """allauth's adapter, which here sends its text messages to Django's outbox."""
    from allauth.account.adapter import DefaultAccountAdapter

    class Adapter(DefaultAccountAdapter):
        def get_phone(self, user):
            return PHONE, False

        def get_user_by_phone(self, phone):
            return None

        def send_verification_code_sms(self, user, phone, code, **kwargs):
            mail.send_mail("", f"\n{code}\n", None, [phone])

    return Adapter(request)


@contextlib.contextmanager
def site(overrides):
    """The site under these settings, with its database put back afterwards."""
    with override_settings(**overrides), transaction.atomic():
        # allauth picks its URLs as they are imported.
        urls = importlib.reload(importlib.import_module("allauth.account.urls"))
        urlpatterns[:] = [path("", include(urls))]
        clear_url_caches()
        cache.clear()  # It holds allauth's rate limits.
        mail.outbox = []
        yield
        transaction.set_rollback(True)


def code_and_cookie(overrides, url, form, *, logged_in):
    """Post the form. Gives the code that was sent, and what anyone can read in the cookie."""
    with site({"ACCOUNT_ADAPTER": f"{__name__}.adapter", **overrides}):
        client = Client()
        if logged_in:
            client.force_login(auth.get_user_model().objects.get())
        client.post(url, form)
        (message,) = mail.outbox
        code = re.search(r"^[A-Z0-9-]{6,}$", message.body, re.MULTILINE)[0]
        value = client.cookies["sessionid"].value
        if value.startswith("s1."):
            return code, repr(decode_record(value.split(".")[1]).data)
        return code, value[:3]


def log_in_after_wrong_codes(overrides, wrong):
    """Each guess comes with the first cookie. Gives whether the right code then works, twice."""
    with site(overrides):
        (client := Client()).post("/login/code/", {"email": EMAIL})
        cookie = client.cookies["sessionid"].value
        code = re.search(r"^[A-Z0-9-]{6,}$", mail.outbox[0].body, re.MULTILINE)[0]
        logged_in = []
        for guess in ["wrong"] * wrong + [code, code]:
            (client := Client()).cookies["sessionid"] = cookie
            client.post("/login/code/confirm/", {"code": guess})
            logged_in.append(auth.SESSION_KEY in client.session)
        return logged_in[-2:]


def mode_and_warnings(overrides):
    """The start of a new session's cookie, and our system checks' warnings by their ids."""
    with site(overrides):
        (client := Client()).force_login(auth.get_user_model().objects.get())
        found = {each.id: f"{each.msg} {each.hint}" for each in checks.run_checks()}
        ours = {id: text for id, text in found.items() if id.startswith("cookiesession")}
        return client.cookies["sessionid"].value[:3], ours


def user_after_change(before, after):
    with site(before):
        (client := Client()).force_login(auth.get_user_model().objects.get())
    with site(after):
        return client.session.get(auth.SESSION_KEY)
