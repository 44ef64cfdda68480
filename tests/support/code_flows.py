"""The flows of `code_site`, for Django's test client in the site's process.

A flow is a function that takes a visitor as far as the form for a code or a passkey, and gives that
`Form`. The tests then decide what to send, and with which cookie.
"""

import contextlib
import copy
import json
import logging
import re
from base64 import b32decode
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime, timezone
from unittest import mock

from django.conf import settings
from django.contrib import auth
from django.core.cache import cache
from django.test import Client, override_settings

from cookiesession.revocation import SQLiteRevocations

from . import code_site
from .authenticators import Passkey, totp
from .code_site import PASSWORD, TOTP_SECRET, User
from .fixtures import Clock
from .revocations import InMemory

WRONG = {"code": "000000"}


def set_up(folder):
    code_site.set_up(folder)
    logging.getLogger("django.request").disabled = True


@contextlib.contextmanager
def site(engine, **more):
    """`engine` is one of Django's, or names the list that ours has. Gives the site's clock."""
    if engine in ("db", "signed_cookies"):
        chosen = code_site.stock(engine)
    elif engine == "SQLite":
        chosen = code_site.ours(SQLiteRevocations(f"{settings.FOLDER}/ended.db"))
    else:
        chosen = code_site.ours(InMemory())
    cache.clear()  # It holds allauth's rate limits.
    clock = Clock()

    def date():
        return datetime.fromtimestamp(clock.now, timezone.utc)

    with (
        override_settings(**{**chosen, **more}),
        mock.patch("time.time", lambda: float(clock.now)),
        mock.patch("django.utils.timezone.now", date),
    ):
        yield clock


class Visitor:
    """Someone with a cart. `api` is None for allauth's pages, or its headless client's name."""

    def __init__(self, api=None):
        self.api, self.token, self.user = api, None, User(settings.FOLDER)
        self.client = Client(raise_request_exception=False, headers={"Host": "localhost"})
        self.get("/add/")

    def copy(self):
        """A visitor who keeps the cookies, or the app's token, that this one has now."""
        other = copy.copy(self)
        other.client = copy.copy(self.client)
        other.client.cookies = copy.deepcopy(self.client.cookies)
        return other

    def get(self, path, **headers):
        return self.send("get", path, headers=headers)

    def post(self, path, **data):
        return self.send("post", path, data)

    def send(self, method, path, data=None, headers=None):
        send = getattr(self.client, method)
        if path.startswith("/"):
            return send(path, data, headers=headers)
        options = {} if method == "get" else {"content_type": "application/json"}
        headers = {"X-Session-Token": self.token} if self.token else {}
        response = send(f"/_allauth/{self.api}/v1/{path}", data, headers=headers, **options)
        self.token = response.json().get("meta", {}).get("session_token", self.token)
        return response

    def has_an_account(self, query=""):
        return self.get(f"/make/{self.user.name}/{query}").json()

    def gives_the_password(self):
        if self.api:
            self.post("auth/login", username=self.user.name, password=PASSWORD)
        else:
            self.post("/accounts/login/", login=self.user.name, password=PASSWORD)

    def is_logged_in(self):
        self.has_an_account()
        self.gives_the_password()

    def logs_out(self):
        if self.api:
            self.send("delete", "auth/session", {})
            self.token = None
        else:
            self.post("/accounts/logout/")

    def signs_up(self, **more):
        data = {"username": self.user.name, "email": self.user.email, **more}
        if self.api:
            self.post("auth/signup", password=PASSWORD, **data)
        else:
            self.post("/accounts/signup/", password1=PASSWORD, **data)

    def options_on(self, path):
        """The WebAuthn options that a page or the API gives, with a new challenge."""
        response = self.get(path, **({"Accept": "application/json"} if "login" in path else {}))
        if response["Content-Type"] == "application/json":
            found = response.json().get("data", response.json())
        else:
            found = json.loads(re.search(r'id="js_data"[^>]*>(.*?)</script>', response.text)[1])
        return (found.get("creation_options") or found["request_options"])["publicKey"]

    def has_a_passkey(self):
        """And is logged in."""
        self.is_logged_in()
        form = passkey_form(self, "/accounts/2fa/webauthn/add/", "account/authenticators/webauthn")
        assert form.accepts(self, form.right())


@dataclass
class Form:
    path: str
    event: str  # What the site notes when it accepts an answer.
    right: Callable[[], dict]
    wrong: dict = field(default_factory=lambda: WRONG)
    then: tuple = ()  # One more form to send, before the site notes the event.

    def accepts(self, visitor, answer):
        before = visitor.user.events.count(self.event)
        visitor.post(self.path, **answer)
        if self.then:
            visitor.post(self.then[0], **self.then[1])
        return visitor.user.events.count(self.event) > before


def code_form(visitor, page, endpoint, event, name_in_the_api="code", **more):
    """For a code that has been sent to the user."""
    path, name = (endpoint, name_in_the_api) if visitor.api else (page, "code")
    return Form(
        path, event, lambda: {name: visitor.user.code, **more}, {name: WRONG["code"], **more}
    )


def passkey_form(visitor, page, endpoint, event="webauthn added"):
    path = endpoint if visitor.api else page
    if "passkey" not in vars(visitor):
        visitor.passkey = Passkey()

    def answer(options):
        passkey = visitor.passkey
        credential = passkey.create(options) if "user" in options else passkey.get(options)
        return {"credential": json.loads(credential) if visitor.api else credential}

    options = visitor.options_on(path)
    wrong = answer({**options, "challenge": "A" * 43})
    return Form(path, event, lambda: answer(visitor.options_on(path)), wrong)


# allauth's codes.


def login_by_code(visitor):
    visitor.has_an_account()
    path = "auth/code/request" if visitor.api else "/accounts/login/code/"
    visitor.post(path, email=visitor.user.email)
    return code_form(visitor, "/accounts/login/code/confirm/", "auth/code/confirm", "logged in")


def code_after_the_password(visitor):
    visitor.is_logged_in()
    return code_form(visitor, "/accounts/login/code/confirm/", "auth/code/confirm", "logged in")


def email_at_sign_up(visitor):
    visitor.signs_up()
    return code_form(visitor, "/accounts/confirm-email/", "auth/email/verify", "logged in", "key")


def email_change(visitor):
    visitor.is_logged_in()
    if visitor.api:
        visitor.post("account/email", email=visitor.user.new_email)
    else:
        visitor.post("/accounts/email/", email=visitor.user.new_email, action_add="")
    event = "e-mail verified"
    return code_form(visitor, "/accounts/confirm-email/", "auth/email/verify", event, "key")


def reset_by_code(visitor):
    visitor.has_an_account()
    path = "auth/password/request" if visitor.api else "/accounts/password/reset/"
    visitor.post(path, email=visitor.user.email)
    paths = "/accounts/password/reset/confirm/", "auth/password/reset"
    form = code_form(visitor, *paths, "password reset", "key", password=PASSWORD[::-1])
    if not visitor.api:
        form.then = "/accounts/password/reset/complete/", new_password(PASSWORD[::-1])
    return form


def new_password(password):
    return {"password1": password, "password2": password}


def phone_at_sign_up(visitor):
    visitor.signs_up(phone=visitor.user.phone)
    return code_form(visitor, "/accounts/phone/verify/", "auth/phone/verify", "phone verified")


def phone_change(visitor):
    visitor.is_logged_in()
    path = "account/phone" if visitor.api else "/accounts/phone/change/"
    visitor.post(path, phone=visitor.user.phone)
    return code_form(visitor, "/accounts/phone/verify/", "auth/phone/verify", "phone verified")


def reauthentication_by_code(visitor):
    visitor.is_logged_in()
    if visitor.api:
        visitor.post("auth/reauthenticate/code/request", email=visitor.user.email)
    else:
        visitor.post("/accounts/reauthenticate/code/", recipient=visitor.user.email)
    paths = "/accounts/reauthenticate/code/confirm/", "auth/reauthenticate/code/confirm"
    return code_form(visitor, *paths, "reauthenticated")


# allauth's second factors and passkeys.


def totp_code(visitor):
    visitor.has_an_account("?totp")
    visitor.gives_the_password()
    path = "auth/2fa/authenticate" if visitor.api else "/accounts/2fa/authenticate/"
    return Form(path, "logged in", lambda: {"code": totp(TOTP_SECRET)})


def recovery_code(visitor):
    codes = visitor.has_an_account("?totp")
    visitor.gives_the_password()
    path = "auth/2fa/authenticate" if visitor.api else "/accounts/2fa/authenticate/"
    return Form(path, "logged in", lambda: {"code": codes.pop()})


def new_passkey(visitor):
    visitor.is_logged_in()
    return passkey_form(visitor, "/accounts/2fa/webauthn/add/", "account/authenticators/webauthn")


def passkey_alone(visitor):
    visitor.has_a_passkey()
    visitor.logs_out()
    visitor.get("/add/")
    paths = "/accounts/2fa/webauthn/login/", "auth/webauthn/login"
    return passkey_form(visitor, *paths, "logged in")


def passkey_after_the_password(visitor):
    visitor.has_a_passkey()
    visitor.logs_out()
    visitor.get("/add/")
    visitor.gives_the_password()
    paths = "/accounts/2fa/authenticate/", "auth/webauthn/authenticate"
    return passkey_form(visitor, *paths, "logged in")


def reauthentication_by_passkey(visitor):
    visitor.has_a_passkey()
    paths = "/accounts/2fa/webauthn/reauthenticate/", "auth/webauthn/reauthenticate"
    return passkey_form(visitor, *paths, "reauthenticated")


# allauth's other stages, as pages only.


def passkey_at_sign_up(visitor):
    user = visitor.user
    visitor.post("/accounts/signup/passkey/", username=user.name, email=user.email)
    visitor.post("/accounts/confirm-email/", code=user.code)
    return passkey_form(visitor, "/accounts/2fa/webauthn/signup/", None, "logged in")


def trust_this_browser(visitor):
    """This stage comes after the second factor, and asks for no secret."""
    form = totp_code(visitor)
    visitor.post(form.path, **form.right())
    return Form("/trust/", "logged in", lambda: {"action": "skip"}, wrong=None)


def new_totp(visitor):
    visitor.is_logged_in()
    path = "/accounts/2fa/totp/activate/"

    def right():
        return {"code": totp(re.search(r'value="([A-Z2-7]{32})"', visitor.get(path).text)[1])}

    return Form(path, "totp added", right)


def sign_up_after_a_provider(visitor):
    """The provider has vouched for the visitor's address, and the site asks for a name."""
    user = visitor.user
    at_the_provider = visitor.post("/accounts/dummy/login/")["Location"]
    back = visitor.post(at_the_provider, id=user.name[4:], email=user.email, email_verified="on")
    data = {"username": user.name, "email": user.email}
    return Form(back["Location"], "logged in", lambda: data, wrong=None)


def reset_by_link(visitor):
    from allauth.account.forms import default_token_generator
    from allauth.account.utils import user_pk_to_url_str

    visitor.has_an_account()
    user = auth.get_user_model().objects.get(username=visitor.user.name)
    link = f"/link/{user_pk_to_url_str(user)}/{default_token_generator.make_token(user)}/"
    path = visitor.get(link)["Location"]
    return Form(path, "password reset", lambda: new_password(PASSWORD[::-1]), wrong=None)


# django-two-factor-auth, whose login is a wizard.


def two_factor_login(visitor):
    data = {"auth-username": visitor.user.name, "auth-password": PASSWORD}
    visitor.post("/account/login/", **data, **{"login_view-current_step": "auth"})


def wizard_form(step, right, wrong=WRONG["code"]):
    def data(token):
        return {"login_view-current_step": step, f"{step}-otp_token": token}

    return Form("/account/login/", "logged in", lambda: data(right()), data(wrong))


def two_factor_user(visitor):
    visitor.has_an_account()
    return auth.get_user_model().objects.get(username=visitor.user.name)


def two_factor_totp(visitor):
    user = two_factor_user(visitor)
    user.totpdevice_set.create(name="default", key=b32decode(TOTP_SECRET).hex())
    two_factor_login(visitor)
    return wizard_form("token", lambda: totp(TOTP_SECRET))


def two_factor_backup_token(visitor):
    user = two_factor_user(visitor)
    user.totpdevice_set.create(name="default")
    user.staticdevice_set.create(name="backup").token_set.create(token="abcdefgh")
    two_factor_login(visitor)
    return wizard_form("backup", lambda: "abcdefgh")


def two_factor_passkey(visitor):
    from two_factor.plugins.webauthn.models import WebauthnDevice
    from webauthn.helpers import bytes_to_base64url

    passkey = Passkey()
    WebauthnDevice.objects.create(
        user=two_factor_user(visitor),
        name="default",
        key_handle=bytes_to_base64url(passkey.id),
        public_key=bytes_to_base64url(passkey.public_key),
        sign_count=0,
    )
    two_factor_login(visitor)

    def right():
        visitor.post("/account/login/", wizard_goto_step="token")
        script = visitor.get("/account/two_factor/webauthn/get_credential.js").text
        return passkey.get({"challenge": re.search(r'"challenge": "(.+?)"', script)[1]})

    return wizard_form("token", right, passkey.get({"challenge": "A" * 43}))


SETTINGS = {
    code_after_the_password: {"ACCOUNT_LOGIN_BY_CODE_REQUIRED": True},
    trust_this_browser: {"MFA_TRUST_ENABLED": True},
}


@contextlib.contextmanager
def at_the_form(engine, flow, api=None, **more):
    """Gives a visitor who has reached the flow's form, that form, and the site's clock."""
    with site(engine, **SETTINGS.get(flow, {}), **more) as clock:
        visitor = Visitor(api)
        yield visitor, flow(visitor), clock
