"""Rows of the behaviour table that concern what a save holds, and `skip_save()`."""

import logging
from datetime import date

import pytest

from .support.samples import noise, same
from .support.sites import cycle, remember

not_django = pytest.mark.except_for("django")


@pytest.mark.parametrize("also", [lambda s: setattr(s, "modified", True), remember(60)])
def test_a_save_writes_what_the_session_holds(user, also):
    user.put(prefs={"a": 2, "b": 1})
    user.get(lambda s: (s.update(prefs={"b": 1, "a": 2}), also(s)))
    assert list(user.data()["prefs"]) == ["b", "a"]


@pytest.mark.parametrize(
    ("before", "after"),
    [([1], (1,)), ("a", b"a"), (None, float("nan")), ({"1": 1}, {1: 1}), (1, True), (0.0, -0.0)],
)
@pytest.mark.parametrize("beside", [0, date.min])
def test_a_change_in_place_that_json_would_hide_is_saved(user, before, after, beside):
    user.put(box=[before, beside])
    user.get(lambda s: s["box"].__setitem__(0, after))
    assert same(user.data()["box"], [after, beside])


def test_whoever_fills_a_cleared_session_inherits_no_expiry(user):
    user.get(remember(5000))
    assert "max-age" not in user.get(lambda s: (s.clear(), s.update(user="bob"))).attributes
    reply = user.get(lambda s: (s.clear(), remember(60)(s), s.update(user="eve")))
    assert reply.attributes["max-age"] == "60"


@pytest.mark.parametrize("also", [id, remember(None)])
def test_logging_in_again_with_the_same_data_drops_remember_me(user, also):
    user.get(remember(5000))
    reply = user.get(lambda s: (s.clear(), s.update(user="ada", cart=[1]), also(s)))
    assert "max-age" not in reply.attributes


@not_django
class TestSkipSave:
    def test_nothing_unasked_goes_out(self, due):
        assert due.get(lambda s: s.skip_save()).cookies == []

    def test_polling_does_not_keep_a_session_alive(self, clock, visit):
        browser = visit(idle=100, always_save=True)
        browser.put(n=1)
        clock.tick(99)
        reply = browser.get(lambda s: (s.skip_save(), s["n"]))
        assert (reply.cookies, reply.all("Vary")) == ([], ["Cookie"])
        clock.tick(1)
        assert browser.data() == {}

    @pytest.mark.parametrize(
        "change", [cycle, lambda s: s.clear(), lambda s: s.update(n=noise(9000))]
    )
    def test_no_change_is_saved(self, user, logs, change):
        reply = user.get(lambda s: (s.skip_save(), change(s)))
        assert (reply.status, reply.cookies) == (200, [])
        assert "skip_save()" in logs(logging.INFO)[0]

    def test_it_never_stops_a_flush(self, user):
        assert user.get(lambda s: (s.skip_save(), s.flush(), s.update(n=1))).removes
