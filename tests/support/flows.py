"""What a user does in Chromium on the sites of flow_sites.py. Each flow says if it went well."""

import json

from .samples import KEY, OLD_KEY
from .servers import serve


def shop(framework, is_ours, folder, settings=None, **env):
    app = f"tests.support.flow_sites:{framework}_site({is_ours})"
    env |= {"FOLDER": str(folder), "SETTINGS": json.dumps(settings or {})}
    return serve("gunicorn", app, "--threads", "8", **env)


class Tab:
    def __init__(self, page, site, gates=None):
        self.page, self.site, self.gates = page, site, gates

    def go(self, path):
        self.page.goto(self.site + path)
        return self.page.inner_text("body")

    def fetch(self, path):
        return self.page.evaluate("path => fetch(path).then(reply => reply.text())", path)

    def miss(self, path):
        """The server answers, but the browser has stopped waiting."""
        start = "path => { stop = new AbortController; sent = fetch(path, {signal: stop.signal}) }"
        self.page.evaluate(start, f"{path}?hold")
        let_through = self.gates.wait_for("saved")
        self.page.evaluate("stop.abort(), sent.catch(() => null)")
        self.fetch("/show")  # Once this is answered, the browser has closed that connection.
        let_through()


# A browser that misses a response.


def double_click_on_log_out(tab):
    tab.go("/set?user=ada")
    tab.miss("/logout")
    return tab.go(f"/login?csrf={tab.go('/logout')}") == "ada -"


def log_out_by_fetch_and_leave_at_once(tab):
    tab.go("/set?user=ada")
    tab.page.evaluate("void fetch('/logout?hold')")
    let_through = tab.gates.wait_for("saved")
    with tab.page.expect_navigation():
        tab.page.evaluate("location = '/form'")
    let_through()
    return tab.go(f"/login?csrf={tab.page.inner_text('body')}") == "ada -"


def log_in_by_fetch_after_an_aborted_logout(tab):
    tab.go("/set?user=ada")
    tab.miss("/logout")
    return tab.fetch(f"/login?csrf={tab.fetch('/form')}") == "ada -"


def log_in_at_a_provider_after_an_aborted_logout(tab):
    tab.go("/set?user=ada")
    tab.miss("/logout")
    return tab.go("/provider") == "ada -"


def fill_the_cart_again(tab):
    tab.go("/add")
    tab.miss("/remove")
    tab.fetch("/add")
    return tab.go("/show") == "- tea"


AFTER_A_MISSED_RESPONSE = [
    double_click_on_log_out,
    log_out_by_fetch_and_leave_at_once,
    log_in_by_fetch_after_an_aborted_logout,
    log_in_at_a_provider_after_an_aborted_logout,
    fill_the_cart_again,
]

# A deploy. Each has the settings from before it, and those of two workers during it.

ROTATED = {"SECRET_KEY": KEY, "SECRET_KEY_FALLBACKS": [OLD_KEY]}
ENCRYPTS = {"COOKIESESSION_ENCRYPT": True}
DEPLOYS = {
    "a rotation": ({"SECRET_KEY": OLD_KEY}, [ROTATED, ROTATED]),
    "encryption on half the workers": ({}, [ENCRYPTS, {}]),
}

_ONE_WRITE_BESIDE_FOUR_READS = """([first, second]) => Promise.all(
    [`${first}/show?slow1`, `${second}/show?slow2`, `${first}/add`,
     `${second}/show?slow3`, `${first}/show?slow4`
    ].map(url => fetch(url, {credentials: 'include'}).then(reply => reply.text())))"""


def write_beside_four_reads(tab, workers):
    """The page is from before the deploy, and its fetches reach the two `workers`."""
    tab.go("/set?user=ada&cart=none")
    tab.page.evaluate(_ONE_WRITE_BESIDE_FOUR_READS, workers)
    return Tab(tab.page, workers[0]).go("/show") == "ada tea"
