"""Flask-Login's "remember me" cookie, in a request that brings a cookie which has just ended."""

from datetime import timedelta

import flask
import flask_login
import pytest

from cookiesession import CookieSessionConfig, CookieSessionMiddleware
from cookiesession.flask import CookieSession, follow_logins

from ..support.calls import call_wsgi, keep_cookies
from ..support.races import GRACE, FlaskSite
from ..support.revocations import meanwhile
from ..support.samples import HOUR, KEY
from ..support.sites import flask_app

User = FlaskSite.User


@pytest.fixture(params=["follow_logins", "Flask-Login alone", "under the middleware"])
def send(request, clock, store):
    """A function that runs a view with a jar's cookies. It gives the result, and the jar after."""
    app = flask_app()
    app.secret_key = KEY
    flask_login.LoginManager(app).user_loader(User)
    config = CookieSessionConfig(max_lifetime=HOUR, cycle_grace=timedelta(seconds=GRACE))
    if request.param == "under the middleware":
        app.wsgi_app = CookieSessionMiddleware(app.wsgi_app, KEY, config, revocations=store)
        CookieSession(app)
    else:
        CookieSession(app, config=config, revocations=store)
    if request.param == "follow_logins":
        follow_logins(app)

    def send(view, jar):
        results, jar = [], dict(jar)
        run = {"test.run": lambda session: (results.append(view()), (200, []))[1]}
        cookie = "; ".join(f"{name}={value}" for name, value in jar.items())
        keep_cookies(jar, call_wsgi(app, cookie, **run))
        return (results or [None])[0], jar

    return send


@pytest.fixture
def old(send):
    """The cookies of a user who is remembered."""
    _, jar = send(lambda: flask_login.login_user(User("ada"), remember=True), {})
    assert jar.keys() == {"session", "remember_token"}
    return jar


def who():
    return flask_login.current_user.get_id()


def session_alone(jar):
    return {"session": jar["session"]}


def test_a_poll_is_a_guests_and_sets_no_cookie(send, old, logs):
    assert send(flask_login.logout_user, old)[1] == {}
    assert send(who, old) == (None, old)
    assert '"remember me" cookie does not log it in' in logs()[0]


def test_its_writes_are_saved_and_hold_nothing_of_the_user(send, old):
    send(flask_login.logout_user, old)
    _, jar = send(lambda: flask.session.update(csrf=1, role=who()), old)
    assert jar.keys() == {"session"}
    assert send(lambda: (who(), flask.session["csrf"], flask.session["role"]), jar)[0] == (
        None,
        1,
        None,
    )


@pytest.mark.parametrize("second_click", [flask_login.logout_user, lambda: flask.abort(401)])
def test_a_second_click_on_log_out_removes_the_cookie(send, old, second_click):
    send(flask_login.logout_user, old)
    assert "remember_token" not in send(second_click, old)[1]


def test_a_new_login_may_be_remembered(send, old):
    send(flask_login.logout_user, old)
    _, jar = send(lambda: flask_login.login_user(User("bob"), remember=True), old)
    assert send(who, {"remember_token": jar["remember_token"]})[0] == "bob"


def test_a_request_without_that_cookie_is_not_logged(send, old, logs):
    send(flask_login.logout_user, old)
    assert (send(who, session_alone(old)), logs()) == ((None, session_alone(old)), [])


@pytest.mark.parametrize("fresh", [True, False])
def test_a_real_login_is_saved(send, old, fresh):
    send(flask_login.logout_user, old)
    _, jar = send(lambda: (who(), flask_login.login_user(User("bob"), fresh=fresh)), old)
    assert (send(who, jar)[0], jar.keys()) == ("bob", {"session"})


@pytest.mark.parametrize("start", [0, 1, 9])
def test_it_holds_for_at_least_the_grace_and_at_most_twice_that(send, old, clock, start):
    clock.tick(GRACE - clock.now % GRACE + start)
    send(flask_login.logout_user, old)
    clock.tick(GRACE)
    assert send(who, old)[1] == old
    send(lambda: flask.session.flush(), old)  # A second logout does not renew it.
    clock.tick(GRACE)
    assert send(who, session_alone(send(who, old)[1]))[0] == "ada"


def test_also_after_a_logout_in_a_logins_grace(send, old, clock):
    send(lambda: flask.session.cycle_id(), old)
    clock.tick(GRACE)
    send(flask_login.logout_user, old)
    clock.tick(GRACE)
    assert send(who, old)[1] == old


@pytest.mark.parametrize("calls_before", range(1, 5))
def test_a_poll_at_any_moment_of_the_logout(send, old, store, calls_before):
    def use(job):
        if next(calls) == calls_before:
            polls.append(meanwhile(send, who, old))

    calls, polls, store.use = iter(range(99)), [], use
    send(flask_login.logout_user, old)
    assert [jar for _, jar in polls] == [old]
