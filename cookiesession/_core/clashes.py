"""An app that sets or removes a cookie of the session's name itself."""

from .._wire import headers as http
from .._wire.headers import Headers
from .._wire.request import Request
from . import notices
from .rules import Rules


def check(rules: Rules, request: Request, headers: Headers, *, has_plain_write: bool) -> bool:
    """Whether the app's own headers hold a cookie of our name. A real clash is logged.

    Many logouts remove the cookie by hand as well, which does no harm. So a removal is logged only
    if it makes us drop a write. `has_plain_write` says that the view has written to the session,
    and has called neither `clear()` nor `flush()`.
    """
    has_our_name = False
    for line in http.values_of(headers, "set-cookie"):
        name = http.cookie_name(line)
        if name not in rules.by_name:
            continue
        sets_a_value = not http.is_removal(line)
        if sets_a_value:
            rules.apps_cookies.note(name)
        if name == rules.cookie.name:
            has_our_name = True
            if sets_a_value or has_plain_write:
                _warn(rules, request)
    return has_our_name


def _warn(rules: Rules, request: Request) -> None:
    hint = ""
    # Werkzeug adds this key to the environ, and Flask sets it to None when its request ends.
    may_be_flask = request.get("werkzeug.request", "absent") != "absent"
    if may_be_flask and not rules.serves_a_framework:
        hint = notices.CLASH_WITH_FLASK
    rules.once.warn(notices.CLASH, rules.cookie.name, rules.spell(name=...), hint)
