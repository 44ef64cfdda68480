"""Warnings about a set-up in which a browser will lose the cookie, or a server will refuse it."""

from .._wire import request as client
from .._wire.request import Request
from ..config import SameSite, has_prefix
from . import notices
from .cookies import Sent
from .rules import Rules

# uWSGI has 4096 bytes for all of a request's headers. A browser's other headers take over 1000.
ROOM_FOR_COOKIES = 2850
_SMALL_COOKIE = ROOM_FOR_COOKIES // 2  # If ours is no larger, it is not the one to blame.


def check_size(rules: Rules, request: Request, sent: Sent, size: int) -> None:
    """For a response that sets a cookie of `size` bytes. The site's other cookies count too."""
    if size <= _SMALL_COOKIE or rules.once.has_said(notices.NEAR_HEADER_LIMITS):
        return
    ours = 0
    for values in sent.values():
        ours += sum(map(len, values))
    others = len(request.get("HTTP_COOKIE", "")) - ours
    if size + others > ROOM_FOR_COOKIES:
        rules.once.warn(notices.NEAR_HEADER_LIMITS, size)


def check_first_cookie(rules: Rules, request: Request) -> None:
    """For a response that sets a cookie, when the request brought none."""
    if rules.config.secure and client.is_plain_http_on_loopback(request):
        rules.once.warn(notices.SECURE_ON_LOOPBACK, _without_secure(rules))
    else:
        check_missing_cookie(rules, request)
    if client.is_cross_site_navigation(request):
        _check_same_site(rules, request)


def check_missing_cookie(rules: Rules, request: Request) -> None:
    """For a request that brought no cookie, and that used the session or got an error status.

    We cannot warn only on a write. The post of a login form may be the first request that names
    its plain HTTP page, and without the cookie that post fails its CSRF check and writes nothing.
    """
    if rules.config.secure and client.is_plain_http_in_browser(request):
        rules.once.warn(notices.SECURE_OVER_HTTP, _without_secure(rules))


def _without_secure(rules: Rules) -> str:
    """The change that turns Secure off, and with it each setting that browsers tie to Secure."""
    config = rules.config
    fields: dict[str, object] = {"secure": False}
    if config.same_site is SameSite.NONE:
        fields["same_site"] = "lax"
    if config.partitioned:
        fields["partitioned"] = False
    if has_prefix(config.name):
        fields["name"] = "session"
    return rules.spell(**fields)


def _check_same_site(rules: Rules, request: Request) -> None:
    """Advise a SameSite under which the browser would have sent the cookie with this request."""
    config = rules.config
    is_strict = config.same_site is SameSite.STRICT
    is_lax = config.same_site is SameSite.LAX

    # The change of config that lets the cookie go with every request from another site.
    cross_site: dict[str, object] = {"same_site": "none"}
    if not config.secure:
        cross_site["secure"] = True

    if client.is_for_frame(request):
        if not config.partitioned:
            cross_site["partitioned"] = True
        if is_strict or is_lax:
            rules.once.warn(notices.WITHHELD_IN_FRAME, rules.spell(**cross_site))
    elif is_strict and request.get("REQUEST_METHOD", "") == "POST":
        rules.once.warn(notices.WITHHELD_FROM_FORM, rules.spell(**cross_site))
    elif is_strict and config.partitioned:  # Such an app also runs in frames, where Lax fails.
        rules.once.warn(notices.WITHHELD_FROM_LINK, rules.spell(**cross_site))
    elif is_strict:
        rules.once.warn(notices.WITHHELD_FROM_LINK, rules.spell(same_site="lax"))
