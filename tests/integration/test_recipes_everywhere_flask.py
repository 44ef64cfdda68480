"""The manual's way to log a Flask-Login user out everywhere."""

import sys
import types

import flask
import flask_login
import pytest
from flask_login import current_user
from sqlalchemy import event
from sqlalchemy.orm.attributes import flag_modified

from cookiesession.flask import CookieSession, follow_logins
from cookiesession.revocation import SQLiteRevocations

from ..support.everywhere import DISABLE_IN_BULK, FLASK_RECIPE
from ..support.flask_client import stock, visit
from ..support.revocations import meanwhile
from ..support.samples import HOUR


@pytest.fixture
def recipe(monkeypatch):
    monkeypatch.setitem(sys.modules, "accounts", module := types.ModuleType("accounts"))
    exec(FLASK_RECIPE, vars(module))
    return module


@pytest.fixture(params=["plain", "follow_logins", "list", "list and follow_logins"])
def app(request, recipe, tmp_path):
    app = stock(SQLALCHEMY_DATABASE_URI=f"sqlite:///{tmp_path}/db")
    if "list" in request.param:
        app.config["COOKIESESSION_REVOCATIONS"] = SQLiteRevocations(tmp_path / "ended")
        app.config["COOKIESESSION_MAX_LIFETIME"] = HOUR
        app.config["COOKIESESSION_CYCLE_GRACE"] = 10
    CookieSession(app)
    if "follow_logins" in request.param:
        follow_logins(app)
    flask_login.LoginManager(app).user_loader(recipe.load_user)
    app.post("/everywhere")(flask_login.login_required(recipe.log_out_everywhere))
    app.recipe = recipe
    recipe.db.init_app(app)
    with app.app_context():
        recipe.db.create_all()
        recipe.db.session.add_all([recipe.User(), recipe.User(id=2, is_active=True)])
        recipe.db.session.commit()
        app.engine = recipe.db.engine
    yield app
    app.engine.dispose()


class Device:
    def __init__(self, app, **cookies):
        self.app, self.client = app, app.test_client()
        for name, value in cookies.items():
            self.client.set_cookie(name, value)

    def do(self, action):
        return visit(self.client, lambda: str(action())).text

    def log_in(self, user=None, id=1, remember=True):
        db, model = self.app.recipe.db, self.app.recipe.User
        self.do(lambda: flask_login.login_user(user or db.session.get(model, id), remember))
        return self

    def copy(self, name):
        return Device(self.app, **{name: self.client.get_cookie(name).value})

    def with_copies(self):
        return [self.copy("session"), self.copy("remember_token"), self]

    @property
    def user(self):
        return self.do(lambda: getattr(current_user, "id", "nobody"))


def users_of(devices):
    """Each is asked twice, because a "remember me" cookie writes to the session."""
    return {device.user for device in devices for _ in range(2)}


def set_active(app, is_active, way):
    db, model = app.recipe.db, app.recipe.User
    with app.app_context():
        users = db.session.query(model).filter_by(id=1)
        if way == "form":
            users.one().is_active = is_active
        elif way == "as printed":
            exec(DISABLE_IN_BULK["Flask"], {"users": users, "User": model})
        else:
            users.update({"is_active": is_active})
        db.session.commit()


def test_every_device_and_every_copy_ends(app):
    laptop, phone, other = Device(app), Device(app), Device(app).log_in(id=2)
    for _ in range(2):  # From the number 0, and from a later one.
        devices = [*laptop.log_in().with_copies(), *phone.log_in().with_copies()]
        devices.append(Device(app).log_in(remember=False))
        assert users_of(devices) == {"1"}
        assert laptop.client.post("/everywhere").status_code == 200
        assert laptop.client.get_cookie("remember_token") is None
        assert users_of(devices) == {"nobody"}
    assert other.user == "2"


def test_earlier_logins_outlast_the_deploy_and_can_be_ended(app):
    class EarlierUser(flask_login.UserMixin):
        id = 1

    devices = Device(app).log_in(EarlierUser()).with_copies()
    assert users_of(devices) == {"1"}
    Device(app).log_in().client.post("/everywhere")
    assert users_of(devices) == {"nobody"}


def test_the_device_that_asked_can_stay(app, recipe):
    def end_the_others():
        user = current_user._get_current_object()
        user.log_out_everywhere()
        recipe.db.session.commit()
        flask_login.login_user(user, remember=True)

    *copies, laptop = Device(app).log_in().with_copies()
    phone = Device(app).log_in()
    laptop.do(end_the_others)
    assert (users_of([*copies, phone]), users_of(laptop.with_copies())) == ({"nobody"}, {"1"})


def test_an_ended_device_keeps_its_data_and_can_log_in_again(app):
    phone = Device(app).log_in()
    phone.do(lambda: flask.session.update(cart=1))
    Device(app).log_in().client.post("/everywhere")
    phone.do(lambda: (current_user.is_anonymous, flask.session.update(csrf=2)))
    assert phone.user == "nobody"
    assert phone.do(lambda: (flask.session["cart"], flask.session["csrf"])) == "(1, 2)"
    assert phone.log_in(remember=False).user == "1"


def test_a_slow_save_does_not_write_the_old_number_back(app, recipe):
    def slow_save():
        user = current_user._get_current_object()
        meanwhile(laptop.client.post, "/everywhere")
        flag_modified(user, "is_active")  # It stands for any other column.
        recipe.db.session.commit()

    laptop, phone = Device(app).log_in(), Device(app).log_in()
    phone.do(slow_save)
    assert users_of(phone.with_copies()) == {"nobody"}


def test_a_request_costs_only_the_query_for_its_user(app):
    laptop, queries = Device(app).log_in(), []
    event.listen(app.engine, "before_cursor_execute", lambda *details: queries.append(details))
    assert (laptop.user, len(queries)) == ("1", 1)


@pytest.mark.parametrize(
    ("disable", "enable", "then"),
    [
        ("form", "form", "nobody"),
        ("form", "update", "nobody"),
        ("update", "form", "nobody"),
        ("as printed", "update", "nobody"),
        ("update", "update", "1"),  # The manual warns of this.
    ],
)
def test_an_account_that_is_enabled_again(app, disable, enable, then):
    devices = Device(app).log_in().with_copies()
    set_active(app, True, "form")
    assert users_of(devices) == {"1"}
    set_active(app, False, disable)
    assert users_of(devices) == {"nobody"}
    set_active(app, True, enable)
    assert (users_of(devices), Device(app).log_in().user) == ({then}, "1")
