"""A Django site with all of allauth's codes and passkeys on, and django-two-factor-auth beside it.

It needs apps of its own, so call `set_up` in a process of its own, or serve `application()`. Each
user has a file in the site's folder, which gets the codes that are sent to them and what they have
achieved. So a test can follow a user from outside the server.
"""

import os
import re
import secrets
from pathlib import Path

import django
from django.conf import settings
from django.contrib import auth
from django.core.management import call_command
from django.http import HttpResponse, JsonResponse
from django.urls import include, path

from cookiesession.revocation import SQLiteRevocations

from .gates import stop_at
from .samples import HOUR, KEY

PASSWORD, TOTP_SECRET, GRACE = "the first password", "JBSWY3DPEHPK3PXP" * 2, 60
RESET_BY_LINK = "account_reset_password_from_key"
OTHER_MIDDLEWARE = [
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django_otp.middleware.OTPMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
    "allauth.account.middleware.AccountMiddleware",
]
urlpatterns = []


def stock(engine):
    return {
        "SESSION_ENGINE": f"django.contrib.sessions.backends.{engine}",
        "MIDDLEWARE": ["django.contrib.sessions.middleware.SessionMiddleware", *OTHER_MIDDLEWARE],
    }


def ours(revocations):
    """Every step of the guide, and no setting that names a single-use key."""
    return {
        "SESSION_ENGINE": "cookiesession.django",
        "MIDDLEWARE": ["cookiesession.django.SessionMiddleware", *OTHER_MIDDLEWARE],
        "COOKIESESSION_ENCRYPT": True,
        "COOKIESESSION_REVOCATIONS": revocations,
        "COOKIESESSION_MAX_LIFETIME": HOUR,
        "COOKIESESSION_CYCLE_GRACE": GRACE,
    }


class User:
    """A name that nobody has used yet, and what the site notes for it."""

    def __init__(self, folder, name=None):
        self.name = name or f"user{secrets.randbelow(10**9):09}"
        self.email, self.new_email = f"{self.name}@example.com", f"{self.name}@example.org"
        self.phone = f"+31{self.name[4:]}"
        self.file = Path(folder, self.name)
        self.file.touch()

    def note(self, line):
        with self.file.open("a") as file:
            print(line, file=file)

    @property
    def events(self):
        return re.findall(r"^(?!code ).+", self.file.read_text(), re.MULTILINE)

    @property
    def code(self):
        """The last one that was mailed or texted."""
        return re.findall(r"^code (.+)", self.file.read_text(), re.MULTILINE)[-1]


def note(name, line):
    User(settings.FOLDER, name).note(line)


def adapter(request):
    from allauth.account.adapter import DefaultAccountAdapter

    class Adapter(DefaultAccountAdapter):
        """A user's first name is their phone, and their last name says whether it is verified."""

        def send_mail(self, template_prefix, email, context):
            if "code" in context:
                note(email.partition("@")[0], f"code {context['code']}")

        def send_verification_code_sms(self, user, phone, code, **kwargs):
            note(user.username, f"code {code}")

        def get_phone(self, user):
            return (user.first_name, bool(user.last_name)) if user.first_name else None

        def set_phone(self, user, phone, verified):
            user.first_name, user.last_name = phone, "verified" if verified else ""
            user.save()

        def set_phone_verified(self, user, phone):
            self.set_phone(user, phone, True)
            note(user.username, "phone verified")

        def get_user_by_phone(self, phone):
            return auth.get_user_model().objects.filter(first_name=phone).first()

    return Adapter(request)


def token_strategy():
    from allauth.headless.tokens.strategies.sessions import SessionTokenStrategy

    class SavesFirst(SessionTokenStrategy):
        """allauth's own hands out the session's key as it was before this request's changes."""

        def create_session_token(self, request):
            request.session.save()
            return request.session.session_key

    return SavesFirst()


def set_up(folder, **more):
    database = {
        "ENGINE": "django.db.backends.sqlite3",
        "NAME": f"{folder}/site.db",
        "OPTIONS": {
            "init_command": "PRAGMA journal_mode=WAL; PRAGMA synchronous=OFF",
            "transaction_mode": "IMMEDIATE",
            "timeout": 30,
        },
    }
    settings.configure(
        FOLDER=folder,
        SECRET_KEY=KEY,
        ALLOWED_HOSTS=["localhost"],
        ROOT_URLCONF=__name__,
        DATABASES={"default": database},
        PASSWORD_HASHERS=["django.contrib.auth.hashers.MD5PasswordHasher"],
        INSTALLED_APPS=[
            "django.contrib.auth",
            "django.contrib.contenttypes",
            "django.contrib.humanize",
            "django.contrib.messages",
            "django.contrib.sessions",
            "django.contrib.staticfiles",
            "allauth",
            "allauth.account",
            "allauth.headless",
            "allauth.mfa",
            "allauth.socialaccount",
            "allauth.socialaccount.providers.dummy",
            "django_otp",
            "django_otp.plugins.otp_static",
            "django_otp.plugins.otp_totp",
            "two_factor",
            "two_factor.plugins.webauthn",
        ],
        TEMPLATES=[
            {
                "BACKEND": "django.template.backends.django.DjangoTemplates",
                "APP_DIRS": True,
                "OPTIONS": {"context_processors": ["django.template.context_processors.request"]},
            }
        ],
        AUTHENTICATION_BACKENDS=["allauth.account.auth_backends.AuthenticationBackend"],
        STATIC_URL="/static/",
        LOGIN_REDIRECT_URL="/",
        ACCOUNT_ADAPTER=f"{__name__}.adapter",
        ACCOUNT_SIGNUP_FIELDS=["username*", "email*", "password1*", "phone"],
        ACCOUNT_LOGIN_BY_CODE_ENABLED=True,
        ACCOUNT_LOGIN_BY_CODE_SUPPORTS_RESEND=True,
        ACCOUNT_EMAIL_VERIFICATION="mandatory",
        ACCOUNT_EMAIL_VERIFICATION_BY_CODE_ENABLED=True,
        ACCOUNT_PASSWORD_RESET_BY_CODE_ENABLED=True,
        ACCOUNT_CHANGE_EMAIL=True,
        MFA_SUPPORTED_TYPES=["totp", "recovery_codes", "webauthn"],
        MFA_PASSKEY_LOGIN_ENABLED=True,
        MFA_PASSKEY_SIGNUP_ENABLED=True,
        MFA_WEBAUTHN_ALLOW_INSECURE_ORIGIN=True,
        MFA_REAUTHENTICATION_REQUIRED=False,
        MFA_TOTP_TOLERANCE=1,
        HEADLESS_TOKEN_STRATEGY=f"{__name__}.token_strategy",
        SOCIALACCOUNT_AUTO_SIGNUP=False,
        TWO_FACTOR_WEBAUTHN_RP_NAME="shop",
        **{**stock("db"), **more},
    )
    django.setup()
    call_command("migrate", verbosity=0)
    add_urls()
    note_events()


def application():
    """For gunicorn with --preload. ENGINE is "ours", or the name of one of Django's."""
    from django.contrib.staticfiles.handlers import StaticFilesHandler
    from django.core.wsgi import get_wsgi_application
    from django.db import connections

    folder, engine = os.environ["FOLDER"], os.environ["ENGINE"]
    set_up(
        folder,
        **ours(SQLiteRevocations(f"{folder}/ended.db")) if engine == "ours" else stock(engine),
        SESSION_SAVE_EVERY_REQUEST=bool(os.environ.get("SAVE_EVERY_REQUEST")),
        ACCOUNT_RATE_LIMITS=False,  # All the users have one address.
    )
    connections.close_all()
    return StaticFilesHandler(get_wsgi_application())


def add_urls():
    from allauth.account.views import password_reset_from_key, password_reset_from_key_done
    from allauth.mfa.base.views import trust
    from two_factor.urls import urlpatterns as two_factor_urls

    urlpatterns[:] = [
        path("", home),
        path("add/", add_to_cart),
        path("invite/<email>/", invite),
        path("make/<name>/", make_user),
        path("accounts/", include("allauth.urls")),
        path("_allauth/", include("allauth.headless.urls")),
        path("", include(two_factor_urls)),
        # allauth has these three only under settings that would change the other flows.
        path("trust/", trust, name="mfa_trust"),
        path("link/<uidb36>/<key>/", password_reset_from_key, name=RESET_BY_LINK),
        path("link/done/", password_reset_from_key_done, name=f"{RESET_BY_LINK}_done"),
    ]


def note_events():
    from allauth.account import signals
    from allauth.mfa.signals import authenticator_added

    def logged_in(user, **_):
        note(user.username, "logged in")

    def step_completed(user, reauthenticated=False, **_):
        if reauthenticated:
            note(user.username, "reauthenticated")

    def email_confirmed(email_address, **_):
        note(email_address.user.username, "e-mail verified")

    def password_reset(user, **_):
        note(user.username, "password reset")

    def added(user, authenticator, **_):
        note(user.username, f"{authenticator.type} added")

    auth.user_logged_in.connect(logged_in, weak=False)
    signals.authentication_step_completed.connect(step_completed, weak=False)
    signals.email_confirmed.connect(email_confirmed, weak=False)
    signals.password_reset.connect(password_reset, weak=False)
    authenticator_added.connect(added, weak=False)


def home(request):
    seen = {"user": request.user.username or None, "cart": request.session.get("cart")}
    if "held" in request.GET:
        stop_at("read")
    return JsonResponse(seen)


def add_to_cart(request):
    request.session["cart"] = ["tea"]
    return HttpResponse()


def invite(request, email):
    """As a site does when a visitor follows the link in an invitation."""
    adapter(request).stash_verified_email(request, email)
    return HttpResponse()


def make_user(request, name):
    """With a verified address. `?totp` adds a second factor, and gives its recovery codes."""
    from allauth.account.models import EmailAddress
    from allauth.mfa.recovery_codes.internal.auth import RecoveryCodes
    from allauth.mfa.totp.internal.auth import TOTP

    user = auth.get_user_model().objects.create_user(name, f"{name}@example.com", PASSWORD)
    EmailAddress.objects.create(user=user, email=user.email, verified=True, primary=True)
    codes = []
    if "totp" in request.GET:
        TOTP.activate(user, TOTP_SECRET)
        codes = RecoveryCodes.activate(user).get_unused_codes()
    return JsonResponse(codes, safe=False)
