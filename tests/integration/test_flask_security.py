"""Flask-Security's second factors and passkeys, beside Flask-Session's sessions on the server."""

import flask
import flask_security
import flask_session
import pytest
from cachelib import SimpleCache
from flask_security.models import fsqla_v3
from flask_sqlalchemy import SQLAlchemy

from cookiesession._core.revoking import known_keys
from cookiesession.flask import CookieSession, follow_logins
from cookiesession.revocation import SQLiteRevocations

from ..support.authenticators import Passkey
from ..support.revocations import InMemory
from ..support.samples import HOUR, KEY

PASSWORD, PHONE, OTHER_PHONE = "the first password", "+442079460001", "+442079460002"
THEIRS, OURS = "Flask-Session", ["in memory", "follow_logins", "follow_logins on SQLite"]

db = SQLAlchemy()
fsqla_v3.FsModels.set_db_info(db)


class Role(db.Model, fsqla_v3.FsRoleMixin):
    pass


class User(db.Model, fsqla_v3.FsUserMixin):
    def tf_send_security_token(self, method, totp_secret, **_):
        security = flask.current_app.extensions["security"]
        flask.current_app.codes.append(security.totp_factory.generate_totp_password(totp_secret))


class WebAuthn(db.Model, fsqla_v3.FsWebAuthnMixin):
    pass


def make_site(sessions, folder, **more):
    app = flask.Flask(__name__)
    app.codes = []
    app.config.update(
        SECRET_KEY=KEY,
        TESTING=True,
        SQLALCHEMY_DATABASE_URI="sqlite://",
        WTF_CSRF_ENABLED=False,
        SECURITY_PASSWORD_HASH="plaintext",
        SECURITY_PASSWORD_SALT=KEY,
        SECURITY_EMAIL_VALIDATOR_ARGS={"check_deliverability": False},
        SECURITY_TWO_FACTOR=True,
        SECURITY_TWO_FACTOR_ENABLED_METHODS=["sms"],
        SECURITY_TOTP_SECRETS={"1": KEY},
        SECURITY_TOTP_ISSUER="shop",
        SECURITY_WEBAUTHN=True,
        SECURITY_MULTI_FACTOR_RECOVERY_CODES=True,
        **more,
    )
    if sessions == THEIRS:
        app.config.update(SESSION_TYPE="cachelib", SESSION_CACHELIB=SimpleCache())
        flask_session.Session(app)
    else:
        ended = SQLiteRevocations(folder / "ended.db") if "SQLite" in sessions else InMemory()
        app.config.update(
            COOKIESESSION_ENCRYPT=True,
            COOKIESESSION_REVOCATIONS=ended,
            COOKIESESSION_MAX_LIFETIME=HOUR,
            COOKIESESSION_CYCLE_GRACE=60,
        )
        CookieSession(app)
        if "follow_logins" in sessions:
            follow_logins(app)

    @app.get("/")
    def home():
        user = flask_security.current_user
        return {"phone": user.tf_phone_number} if user.is_authenticated else {}

    @app.get("/add")
    def add():
        flask.session["cart"] = ["tea"]
        return {}

    db.init_app(app)
    users = flask_security.SQLAlchemyUserDatastore(db, User, Role, WebAuthn)
    flask_security.Security(app, users)
    with app.app_context():
        db.create_all()
        users.create_user(email="ada@example.com", password=PASSWORD)
        users.commit()
    return app


class Visitor:
    def __init__(self, app):
        self.app, self.client = app, app.test_client()

    def copy(self):
        other = Visitor(self.app)
        other.client.set_cookie("session", self.client.get_cookie("session").value)
        return other

    def post(self, path, **data):
        """Gives the answer's content, or None if the site refuses."""
        response = self.client.post(path, json=data)
        return response.json.get("response", {}) if response.status_code == 200 else None

    @property
    def is_logged_in(self):
        return "phone" in self.client.get("/").json

    def gives_the_password(self):
        self.client.get("/add")
        self.post("/login", email="ada@example.com", password=PASSWORD, remember=False)

    def logs_out(self):
        self.post("/logout")

    def asks_for_a_set_up_code(self, phone=PHONE):
        assert self.post("/tf-setup", setup="sms", phone=phone)
        return self.app.codes[-1]

    def enters(self, code):
        return self.post("/tf-validate", code=code) is not None

    def has_a_phone(self):
        """And is logged in."""
        self.gives_the_password()
        assert self.enters(self.asks_for_a_set_up_code())

    def has_a_passkey(self, usage):
        start = self.post("/wan-register", name="key", usage=usage)
        self.passkey = Passkey()
        credential = self.passkey.create(start["credential_options"])
        self.post(f"/wan-register/{start['wan_state']}", credential=credential)

    def passkeys_answer(self):
        start = self.post("/wan-signin")
        credential = self.passkey.get(start["credential_options"])
        return f"/wan-signin/{start['wan_state']}", {"credential": credential}


@pytest.fixture
def visit(tmp_path, clock):
    apps = []

    def visit(sessions, **more):
        apps.append(make_site(sessions, tmp_path, **more))
        return Visitor(apps[-1])

    yield visit
    for app in apps:
        with app.app_context():
            db.engine.dispose()


# Each of these takes a visitor as far as a second factor, and gives the path and the right answer.


def texted_code(ada):
    ada.has_a_phone()
    ada.logs_out()
    ada.gives_the_password()
    return "/tf-validate", {"code": ada.app.codes[-1]}


def recovery_code(ada):
    ada.has_a_phone()
    codes = ada.post("/mf-recovery-codes")["recovery_codes"]
    ada.logs_out()
    ada.gives_the_password()
    return "/mf-recovery", {"code": codes[0]}


def passkey_after_the_password(ada):
    ada.gives_the_password()
    ada.has_a_passkey("secondary")
    ada.logs_out()
    ada.gives_the_password()
    return ada.passkeys_answer()


def code_chosen_among_two_factors(ada):
    ada.has_a_phone()
    ada.has_a_passkey("secondary")
    ada.logs_out()
    ada.gives_the_password()
    assert ada.post("/tf-select", which="sms")
    return "/tf-validate", {"code": ada.app.codes[-1]}


def set_up_during_the_login(ada):
    ada.app.config["SECURITY_TWO_FACTOR_REQUIRED"] = True
    ada.gives_the_password()
    return "/tf-validate", {"code": ada.asks_for_a_set_up_code()}


def logs_in(visitor, path, answer):
    visitor.post(path, **answer)
    return visitor.is_logged_in


def use_and_reuse(ada, flow):
    path, answer = flow(ada)
    seen = {"wrong": logs_in(ada, path, dict.fromkeys(answer, "0"))}
    ada.client.get(path)
    earlier = ada.copy()
    seen["right"] = logs_in(ada, path, answer)
    # Flask-Session keeps its id at a login, so there the earlier cookie is logged in until then.
    seen["again"] = earlier.copy().post(path, **answer) is not None
    ada.logs_out()
    seen["again after a logout"] = logs_in(earlier.copy(), path, answer)
    return seen


everywhere = pytest.mark.parametrize("sessions", [THEIRS, *OURS])


@everywhere
@pytest.mark.parametrize(
    "flow",
    [
        texted_code,
        recovery_code,
        passkey_after_the_password,
        code_chosen_among_two_factors,
        set_up_during_the_login,
    ],
)
def test_a_second_factor_works_once(visit, sessions, flow):
    assert use_and_reuse(visit(sessions), flow) == {
        "wrong": False,
        "right": True,
        "again": False,
        "again after a logout": False,
    }


def verify_another_phone(ada):
    """The site stores a number as it sends the code, so the first code must not vouch for it."""
    ada.gives_the_password()
    code, earlier = ada.asks_for_a_set_up_code(), ada.copy()
    ada.asks_for_a_set_up_code(OTHER_PHONE)
    return earlier.enters(code)


def set_up_in_place_of_the_factor(ada):
    """A login could set a factor up. Then the user got one, and that browser gave the password."""
    ada.app.config["SECURITY_TWO_FACTOR_REQUIRED"] = True
    ada.gives_the_password()
    earlier = ada.copy()
    Visitor(ada.app).has_a_phone()
    ada.gives_the_password()
    return earlier.post("/tf-setup", setup="sms", phone=OTHER_PHONE) is not None


def choose_again(ada):
    """With the cookie from before the choice of a factor, once that login has been given up."""
    code_chosen_among_two_factors(ada)
    ada.gives_the_password()
    earlier = ada.copy()
    ada.client.get("/login", json={})
    return earlier.post("/tf-select", which="sms") is not None


NEEDED_FOR = {
    "tf_user_id": choose_again,
    "tf_state": set_up_in_place_of_the_factor,
    "tf_totp_secret": verify_another_phone,
}


@everywhere
@pytest.mark.parametrize("going_back", NEEDED_FOR.values())
def test_an_earlier_step_cannot_be_taken_again(visit, sessions, going_back):
    assert not going_back(visit(sessions))


@pytest.mark.parametrize("key", known_keys.FLASK_SECURITY)
def test_the_table_needs_each_of_its_keys(visit, monkeypatch, key):
    others = tuple(set(known_keys.FLASK_SECURITY) - {key})
    monkeypatch.setattr(known_keys, "FLASK_SECURITY", others)
    assert NEEDED_FOR[key](visit("follow_logins"))


@everywhere
def test_a_user_sets_up_a_phone_after_a_new_code_and_a_wrong_one(visit, sessions):
    ada = visit(sessions)
    ada.gives_the_password()
    ada.asks_for_a_set_up_code()
    code = ada.asks_for_a_set_up_code(OTHER_PHONE)
    assert not ada.enters("0")
    earlier = ada.copy()
    assert ada.enters(code)
    assert ada.client.get("/").json == {"phone": OTHER_PHONE}
    assert not earlier.enters(code)


@everywhere
def test_no_kind_of_session_stops_the_replay_of_a_passkey_that_logs_in_alone(
    visit, sessions, clock
):
    """Its challenge is in a signed address, which works without a cookie until it expires."""
    ada = visit(sessions)
    ada.gives_the_password()
    ada.has_a_passkey("first")
    ada.logs_out()
    path, answer = ada.passkeys_answer()
    assert logs_in(ada, path, answer)
    ada.logs_out()
    assert logs_in(Visitor(ada.app), path, answer)
    clock.tick(61)
    assert not logs_in(Visitor(ada.app), path, answer)
