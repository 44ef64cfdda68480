"""Missed responses and deploys in Chromium, on our session and on the frameworks' own."""

import contextlib

import pytest

from ..support import flows
from ..support.flows import Tab, shop
from ..support.gates import Gates


def url(server):
    return f"http://127.0.0.1:{server.port}"


@pytest.mark.parametrize("is_ours", [True, False], ids=["ours", "theirs"])
@pytest.mark.parametrize("framework", ["flask", "django"])
def test_a_browser_that_misses_a_response_goes_on_at_once(page, tmp_path, framework, is_ours):
    with Gates() as gates, shop(framework, is_ours, tmp_path, GATE_PORT=gates.port) as server:
        for flow in flows.AFTER_A_MISSED_RESPONSE:
            page.context.clear_cookies()
            assert flow(Tab(page, url(server), gates)), flow.__name__


@pytest.mark.parametrize("deploy", [*flows.DEPLOYS, "the switch"])
def test_no_read_undoes_a_write_during_a_deploy(page, tmp_path, deploy):
    before, during = flows.DEPLOYS.get(deploy, ({}, [{}, {}]))
    with contextlib.ExitStack() as stack:
        old = stack.enter_context(shop("flask", deploy != "the switch", tmp_path, before))
        workers = [stack.enter_context(shop("flask", True, tmp_path, each)) for each in during]
        for _ in range(3):
            page.context.clear_cookies()
            assert flows.write_beside_four_reads(Tab(page, url(old)), list(map(url, workers)))
