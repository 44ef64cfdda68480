"""A user in Chromium, who goes through the pages of `code_site` under gunicorn.

Each flow gives the events that the site should have noted by its end.
"""

import contextlib
import json

from .authenticators import totp
from .code_site import PASSWORD, TOTP_SECRET, User
from .servers import serve

POLL = """
window.polls = 0;
(async () => {
    for (;;) {
        await fetch("/").then(() => window.polls++, () => {});
        await new Promise(wake => setTimeout(wake, 100 + 200 * Math.random()));
    }
})();
"""
AUTHENTICATOR = {
    "protocol": "ctap2",
    "transport": "internal",
    "hasResidentKey": True,
    "hasUserVerification": True,
    "isUserVerified": True,
}


def gunicorn(folder, engine="ours", **env):
    options = "--preload", "--workers", "3", "--threads", "2", "--keep-alive", "0"
    site = "tests.support.code_site:application()"
    return serve("gunicorn", site, *options, FOLDER=str(folder), ENGINE=engine, **env)


class Person:
    """They have a cart. At a form for a code they get it wrong once, and reload in both ways."""

    def __init__(self, page, server, folder):
        self.page, self.user = page, User(folder)
        self.site = f"http://localhost:{server.port}"
        self.fetch("/add/")

    def fetch(self, path):
        return self.page.context.request.get(self.site + path).text()

    def opens(self, path):
        self.page.goto(self.site + path)

    def waits(self):
        """On a page that polls, until it has had an answer."""
        self.page.wait_for_function("window.polls !== 0")

    def clicks(self, button):
        self.waits()
        with self.page.expect_navigation():
            button.click()

    def submits(self, **fields):
        for name, value in fields.items():
            field = self.page.locator(f"input[name={name}]:visible")
            field.fill(value)
        button = field.evaluate_handle(
            "field => [...field.form.elements].find(each => each.type == 'submit')"
        )
        self.clicks(button.as_element())

    def reloads(self):
        self.waits()
        self.page.goto(self.page.url)

    def enters(self, code):
        self.submits(code="000000")
        self.waits()
        assert self.page.reload().request.method == "POST"
        self.reloads()
        self.submits(code=code())

    def enters_the_code_sent(self):
        self.enters(lambda: self.user.code)

    def gives_the_password(self):
        self.opens("/accounts/login/")
        self.submits(login=self.user.name, password=PASSWORD)

    def has_an_account(self, query=""):
        return json.loads(self.fetch(f"/make/{self.user.name}/{query}"))

    def is_logged_in(self):
        self.has_an_account()
        self.gives_the_password()

    def logs_out(self):
        self.page.context.clear_cookies()
        self.fetch("/add/")

    def signs_up(self, **more):
        self.opens("/accounts/signup/")
        self.submits(username=self.user.name, email=self.user.email, password1=PASSWORD, **more)

    def uses_the_passkey(self, button):
        self.reloads()
        self.clicks(self.page.locator(button))

    @contextlib.contextmanager
    def has_an_authenticator(self):
        tools = self.page.context.new_cdp_session(self.page)
        tools.send("WebAuthn.enable")
        tools.send("WebAuthn.addVirtualAuthenticator", {"options": AUTHENTICATOR})
        yield
        tools.send("WebAuthn.disable")


def login_by_code(person):
    person.has_an_account()
    person.opens("/accounts/login/code/")
    person.submits(email=person.user.email)
    person.enters_the_code_sent()
    return ["logged in"]


def sign_up(person):
    person.signs_up(phone=person.user.phone)
    person.enters_the_code_sent()
    person.enters_the_code_sent()
    return ["phone verified", "e-mail verified", "logged in"]


def email_change(person):
    person.is_logged_in()
    person.opens("/accounts/email/")
    person.submits(email=person.user.new_email)
    person.enters_the_code_sent()
    return ["logged in", "e-mail verified"]


def phone_change(person):
    person.is_logged_in()
    person.opens("/accounts/phone/change/")
    person.submits(phone=person.user.phone)
    person.enters_the_code_sent()
    return ["logged in", "phone verified"]


def reset_by_code(person):
    person.has_an_account()
    person.opens("/accounts/password/reset/")
    person.submits(email=person.user.email)
    person.enters_the_code_sent()
    person.reloads()
    person.submits(password1=PASSWORD[::-1], password2=PASSWORD[::-1])
    return ["password reset"]


def reauthentication_by_code(person):
    person.is_logged_in()
    person.opens("/accounts/reauthenticate/code/")
    person.clicks(person.page.locator("form [type=submit]").first)
    person.enters_the_code_sent()
    return ["logged in", "reauthenticated"]


def totp_code(person):
    person.has_an_account("?totp")
    person.gives_the_password()
    person.enters(lambda: totp(TOTP_SECRET))
    return ["logged in"]


def recovery_code(person):
    codes = person.has_an_account("?totp")
    person.gives_the_password()
    person.enters(codes.pop)
    return ["logged in"]


def passkeys(person):
    """One is made at sign-up. It then reauthenticates, and logs in alone."""
    with person.has_an_authenticator():
        person.opens("/accounts/signup/passkey/")
        person.submits(username=person.user.name, email=person.user.email)
        person.enters_the_code_sent()
        person.uses_the_passkey("#mfa_webauthn_signup")
        person.opens("/accounts/2fa/webauthn/reauthenticate/")
        person.uses_the_passkey("#mfa_webauthn_reauthenticate")
        person.logs_out()
        person.opens("/accounts/login/")
        person.uses_the_passkey("#passkey_login")
    return ["e-mail verified", "webauthn added", "logged in", "reauthenticated", "logged in"]


def passkey_after_the_password(person):
    with person.has_an_authenticator():
        person.is_logged_in()
        person.opens("/accounts/2fa/webauthn/add/")
        person.uses_the_passkey("#mfa_webauthn_add")
        person.logs_out()
        person.gives_the_password()
        person.uses_the_passkey("#mfa_webauthn_authenticate")
    return ["logged in", "webauthn added", "recovery_codes added", "logged in"]


FLOWS = [
    login_by_code,
    sign_up,
    email_change,
    phone_change,
    reset_by_code,
    reauthentication_by_code,
    totp_code,
    recovery_code,
    passkeys,
    passkey_after_the_password,
]
