"""The codes and passkeys of allauth and django-two-factor-auth, beside Django's database sessions.

The functions that are not tests run in the site's process, and tell the tests what they saw.
"""

import subprocess
import sys
from unittest import mock

import pytest
from django.contrib import auth

from cookiesession._core.revoking import known_keys

from ..support import code_flows as flows
from ..support.code_flows import Visitor, at_the_form, site
from ..support.code_site import GRACE, PASSWORD
from ..support.other_process import other_process
from ..support.servers import environment

SENT_CODES = [
    flows.login_by_code,
    flows.code_after_the_password,
    flows.email_at_sign_up,
    flows.email_change,
    flows.reset_by_code,
    flows.phone_at_sign_up,
    flows.phone_change,
    flows.reauthentication_by_code,
]
SECOND_FACTORS = [flows.totp_code, flows.recovery_code]
PASSKEYS = [
    flows.new_passkey,
    flows.passkey_alone,
    flows.passkey_after_the_password,
    flows.reauthentication_by_passkey,
]
TWO_FACTOR_CODES = [flows.two_factor_totp, flows.two_factor_backup_token]
ONLY_AS_PAGES = [
    flows.passkey_at_sign_up,
    flows.new_totp,
    flows.trust_this_browser,
    flows.sign_up_after_a_provider,
    flows.reset_by_link,
    flows.two_factor_passkey,
    *TWO_FACTOR_CODES,
]


def in_each_client(chosen):
    """As pages on both kinds of list, and in headless mode's two clients."""
    for flow in chosen:
        yield flow, None, "in memory"
        yield flow, None, "SQLite"
        if flow not in ONLY_AS_PAGES:
            yield flow, "browser", "in memory"
            yield flow, "app", "in memory"


def each_of(*chosen):
    return pytest.mark.parametrize(("flow", "api", "ours"), list(in_each_client(chosen)))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    with other_process(flows.set_up, str(tmp_path_factory.mktemp("site"))) as run:
        yield run


def use_and_reuse(engine, flow, api=None):
    """One wrong answer and the right one, which is then sent again with the cookie that it had."""
    with at_the_form(engine, flow, api) as (visitor, form, clock):
        seen = {"wrong": bool(form.wrong) and form.accepts(visitor, form.wrong)}
        clock.tick(2)  # django-two-factor-auth checks nothing for a second after a wrong answer.
        answer, earlier = form.right(), visitor.copy()
        seen["right"] = form.accepts(visitor, answer)
        seen["cart"] = visitor.get("/").json()["cart"]
        seen["again"] = form.accepts(earlier.copy(), answer)
        visitor.logs_out()
        seen["again after a logout"] = form.accepts(earlier.copy(), answer)
    return seen


ONCE = {
    "wrong": False,
    "right": True,
    "cart": ["tea"],
    "again": False,
    "again after a logout": False,
}


@each_of(*SENT_CODES, *SECOND_FACTORS, *PASSKEYS, *ONLY_AS_PAGES)
def test_the_right_answer_works_once(run, flow, api, ours):
    assert run(use_and_reuse, ours, flow, api) == run(use_and_reuse, "db", flow, api) == ONCE


def guess(engine, flow, api, guesses, *, keeps_the_first_cookie):
    """Whether the right answer is accepted after that many wrong ones."""
    with at_the_form(engine, flow, api) as (visitor, form, _):
        for _ in range(guesses):
            visitor_or_copy = visitor.copy() if keeps_the_first_cookie else visitor
            assert not form.accepts(visitor_or_copy, form.wrong)
        return form.accepts(visitor, form.right())


def tries(engine, flow, api=None):
    return {
        "third": guess(engine, flow, api, 2, keeps_the_first_cookie=False),
        "fourth": guess(engine, flow, api, 3, keeps_the_first_cookie=False),
        "fourth with the first cookie": guess(engine, flow, api, 3, keeps_the_first_cookie=True),
    }


THREE_TRIES = {"third": True, "fourth": False, "fourth with the first cookie": False}


@each_of(*SENT_CODES)
def test_a_code_that_was_sent_allows_three_tries(run, flow, api, ours):
    assert run(tries, ours, flow, api) == run(tries, "db", flow, api) == THREE_TRIES


@pytest.mark.parametrize("flow", SECOND_FACTORS + TWO_FACTOR_CODES)
@pytest.mark.parametrize("engine", ["db", "in memory"])
def test_a_second_factor_has_its_limit_on_the_server(run, engine, flow):
    assert not run(guess, engine, flow, None, 5, keeps_the_first_cookie=True)


def a_hundred_guesses(engine):
    """How many were checked, and whether the right code then works."""
    with at_the_form(engine, flows.login_by_code) as (visitor, form, _):
        from allauth.account.signals import login_code_rejected

        checked = []
        login_code_rejected.connect(count := lambda **_: checked.append(1))
        for number in range(100):
            visitor.copy().post(form.path, code=f"{number:06}")
        login_code_rejected.disconnect(count)
        return len(checked), form.accepts(visitor, form.right())


@pytest.mark.parametrize(("engine", "checked"), [("db", 3), ("in memory", 1), ("SQLite", 1)])
def test_a_hundred_guesses_with_one_cookie_are_stopped(run, engine, checked):
    assert run(a_hundred_guesses, engine) == (checked, False)


def reset_twice(engine):
    """Gives the passwords that work afterwards, and the cart that the earlier cookie shows."""
    with at_the_form(engine, flows.reset_by_code) as (visitor, form, _):
        visitor.post(form.path, **form.right())
        earlier, passwords = visitor.copy(), [PASSWORD, "the second", "the third"]
        visitor.post(form.then[0], **flows.new_password("the second"))
        earlier.post(form.then[0], **flows.new_password("the third"))
        user = auth.get_user_model().objects.get(username=visitor.user.name)
        return list(filter(user.check_password, passwords)), earlier.get("/").json()["cart"]


@pytest.mark.parametrize("engine", ["db", "in memory", "SQLite"])
def test_the_form_of_a_finished_reset_is_refused(run, engine):
    assert run(reset_twice, engine) == (["the second"], ["tea"])


def cookie_and_code(flow, encrypt):
    with at_the_form("in memory", flow, COOKIESESSION_ENCRYPT=encrypt) as (visitor, _, _):
        return visitor.client.cookies["sessionid"].value, visitor.user.code


@pytest.mark.parametrize("encrypt", [True, False])
@pytest.mark.parametrize("flow", [flows.login_by_code, flows.email_at_sign_up, flows.reset_by_code])
def test_without_the_key_inspect_shows_a_code_only_in_a_signed_cookie(run, flow, encrypt):
    cookie, code = run(cookie_and_code, flow, encrypt)
    env = {name: value for name, value in environment().items() if name != "SESSION_KEY"}
    command = [sys.executable, "-m", "cookiesession", "inspect", f"sessionid={cookie}"]
    shown = subprocess.run(command, env=env, capture_output=True, text=True, timeout=60).stdout
    assert ("private" if encrypt else "signed") in shown
    assert (code in shown) is not encrypt


def resend(engine):
    """Whether the first code still works with its own cookie, and whether the second works."""
    with at_the_form(engine, flows.login_by_code) as (visitor, form, _):
        first, earlier = form.right(), visitor.copy()
        visitor.post(form.path, action="resend")
        return form.accepts(earlier, first), form.accepts(visitor, form.right())


@pytest.mark.parametrize("engine", ["db", "in memory"])
def test_a_new_code_ends_the_one_before(run, engine):
    assert run(resend, engine) == (False, True)


def miss_a_response(engine):
    with at_the_form(engine, flows.login_by_code) as (visitor, form, _):
        visitor.copy().post(form.path, **form.wrong)
        visitor.post("/accounts/login/code/", email=visitor.user.email)
        return form.accepts(visitor, form.right()), visitor.get("/").json()["cart"]


@pytest.mark.parametrize("engine", ["db", "in memory"])
def test_a_browser_that_missed_a_response_can_ask_for_a_new_code(run, engine):
    assert run(miss_a_response, engine) == (True, ["tea"])


def second_sign_up(engine):
    """Whether a provider's word for one visitor makes a second user."""
    with at_the_form(engine, flows.sign_up_after_a_provider) as (visitor, form, _):
        earlier, other = visitor.copy(), Visitor().user
        assert form.accepts(visitor, form.right())
        auth.get_user_model().objects.get(username=visitor.user.name).delete()
        earlier.post(form.path, username=other.name, email=other.email)
        return auth.get_user_model().objects.filter(username=other.name).exists()


@pytest.mark.parametrize("engine", ["db", "in memory"])
def test_a_providers_word_serves_for_one_sign_up(run, engine):
    assert not run(second_sign_up, engine)


def without(key, function, *args):
    with mock.patch.object(known_keys, "DJANGO", tuple(set(known_keys.DJANGO) - {key})):
        return function("in memory", *args)


NEEDED_FOR = {
    "account_login": (use_and_reuse, flows.trust_this_browser),
    "account_email_verification_code": (tries, flows.email_change),
    "account_email_reauthentication_code": (tries, flows.reauthentication_by_code),
    "account_password_reset_verification": (reset_twice,),
    "account_phone_verification": (tries, flows.phone_change),
    "socialaccount_sociallogin": (second_sign_up,),
    "mfa.webauthn.state": (use_and_reuse, flows.passkey_alone),
    "webauthn_request_challenge": (use_and_reuse, flows.two_factor_passkey),
}


@pytest.mark.parametrize("key", known_keys.DJANGO)
def test_the_table_needs_each_of_its_keys(run, key):
    function, *args = NEEDED_FOR[key]
    assert run(without, key, function, *args) != run(function, "db", *args)


# What the table leaves to a site's own setting.


def second_invitee(engine, **more):
    """Whether a second sign-up still finds the invitation, as django-invitations would look."""
    with site(engine, **more):
        visitor = Visitor()
        visitor.get(f"/invite/{visitor.user.email}/")
        earlier = visitor.copy()
        visitor.signs_up()
        assert visitor.user.events.count("logged in") == 1
        return earlier.client.session.get("account_verified_email") is not None


def test_an_invitation_is_single_use_if_the_site_says_so(run):
    assert not run(second_invitee, "db")
    assert run(second_invitee, "in memory")
    assert not run(second_invitee, "in memory", COOKIESESSION_SINGLE_USE=["account_verified_email"])


def skip_the_password(engine, seconds, **more):
    """Whether the cookie from between password and code takes a new code after the login."""
    with at_the_form(engine, flows.two_factor_totp, **more) as (visitor, form, clock):
        earlier = visitor.copy()
        assert form.accepts(visitor, form.right())
        clock.tick(seconds)
        return form.accepts(earlier, form.right())


def test_two_factors_wizard_outlives_a_login_by_the_grace_unless_the_site_names_it(run):
    assert not run(skip_the_password, "db", 30)
    assert run(skip_the_password, "in memory", 30)
    assert not run(skip_the_password, "in memory", 2 * GRACE)
    named = {"COOKIESESSION_SINGLE_USE": ["wizard_login_view"]}
    assert not run(skip_the_password, "in memory", 30, **named)
