"""The `convert` setting."""

import dataclasses
from decimal import Decimal

import pytest

from cookiesession import (
    CookieSessionConfig,
    EncodeError,
)
from cookiesession.testing import make_cookie

from .support.samples import KEY, same

not_django = pytest.mark.except_for("django")


@dataclasses.dataclass
class Point:
    x: object


@not_django
class TestConvert:
    def test_it_is_asked_about_what_cannot_be_stored(self, visit):
        browser = visit(convert=vars)
        browser.put(path=[Point(Point(Decimal(1)))], pair=(1, 2))
        assert same(browser.data(), {"path": [{"x": {"x": Decimal(1)}}], "pair": (1, 2)})
        assert browser.put(path=[Point(Point(Decimal(1)))]).cookies == []

    @pytest.mark.parametrize("convert", [lambda v: v, lambda v: [v], lambda v: {}[v.x]])
    def test_one_that_fails_is_as_loud_as_none(self, visit, logs, convert):
        assert visit(convert=convert).put(bad=Point("the value")).status == 500
        assert "'bad' holds" in logs()[0]
        assert "the value" not in logs()[0]


@pytest.mark.parametrize("value", [{frozenset(): 1}, {frozenset()}])
def test_keys_and_a_sets_items_are_never_converted(value):
    with pytest.raises(EncodeError, match="frozenset"):
        make_cookie({"a": value}, KEY, CookieSessionConfig(convert=list))
