"""The manual's table of races: each act of a user, against each request in the background.

Every row is run in every order, on our session and on the frameworks' own.
"""

import re

import pytest
from django.contrib import auth

from ..support.manual import PAGES
from ..support.races import Act, DjangoSite, FlaskSite, undoing_orders

ACTS = {
    "Logs in": Act("log_in_ada", None, "ada"),
    "Logs in, with a double click": Act("log_in_ada", None, "ada", double_clicked=True),
    "Logs in by `clear()`": Act("clear_and_log_in_ada", None, "ada"),
    "Logs in by `clear()`, with a double click": Act(
        "clear_and_log_in_ada", None, "ada", double_clicked=True
    ),
    "Switches to another user": Act("log_in_ada", "bob", "ada"),
    "Logs out": Act("log_out", "ada", None),
    "Logs out, and gets a message": Act("log_out_with_a_message", "ada", None),
    'Logs out, after "remember me"': Act("log_out", "ada", None, remembered=True),
    "Changes their password": Act("change_password", "ada", "ada"),
    "Comes back after a key rotation": Act("reads", "ada", "ada", rotates_key=True),
}
WORSE_THAN_THE_FRAMEWORKS = "Logs in by `clear()`, with a double click"
SESSIONS = {FlaskSite: ["ours", "cookie"], DjangoSite: ["ours", "cookie", "database"]}
CASES = [
    pytest.param(label, site, id=f"{label}-{site.__name__}")
    for label, act in ACTS.items()
    for site in SESSIONS
    if hasattr(site, act.view) and not (act.remembered and site is DjangoSite)
]


def manuals_table():
    """For each act, the cells that count orders: for a request that reads / one that writes."""
    section = PAGES["docs/races.md"].partition("## What goes wrong")[2].partition("\n#")[0]
    lines = re.findall(r"^\|( .*)", section, re.M)
    rows = [[cell.strip() for cell in line.split("|")] for line in lines]
    return {row[0]: dict(zip(SESSIONS[DjangoSite], row[1:4], strict=True)) for row in rows[1:]}


@pytest.fixture(scope="module", autouse=True)
def users():
    users = [auth.get_user_model().objects.create_user(name) for name in ("ada", "bob")]
    yield
    for user in users:
        user.delete()


def test_the_table_has_a_row_for_each_act():
    assert manuals_table().keys() == ACTS.keys()


@pytest.mark.parametrize("background", ["reads", "writes", "is due for a refresh"])
@pytest.mark.parametrize(("label", "site"), CASES)
def test_what_the_user_sees(label, site, background, clock):
    refreshes = background == "is due for a refresh"
    view = "writes" if background == "writes" else "reads"
    undone = {
        session: undoing_orders(site(session, refreshes), ACTS[label], view, clock)
        for session in SESSIONS[site]
    }

    for session, orders in undone.items():
        cells = manuals_table()[label][session].split(" / ")
        if_it_reads, if_it_writes = ([int(n) for n in cell.split(" or ")] for cell in cells)
        if refreshes:
            assert len(orders) <= max(if_it_writes), session
        else:
            assert len(orders) in (if_it_reads if view == "reads" else if_it_writes), session
    only_ours = undone.pop("ours").difference(*undone.values())
    assert bool(only_ours) is (label == WORSE_THAN_THE_FRAMEWORKS)


@pytest.mark.parametrize("background", ["reads", "writes"])
@pytest.mark.parametrize(("label", "site"), CASES)
def test_a_user_whose_response_never_lands_can_log_in_at_once(label, site, background, clock):
    ours = site("ours", refreshes=False)
    assert undoing_orders(ours, ACTS[label], background, clock, "never_lands") == set()
