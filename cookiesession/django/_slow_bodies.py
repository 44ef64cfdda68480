"""Single-use keys in a request whose body comes late.

We check a cookie when its request's headers arrive, but a WSGI server may give us those long before
the body. A client could then start many guesses with one cookie, and send their bodies one by one.
Django's own sessions are not open to that, because they load at their first use, which comes after
the CSRF check has read the body. So we ask about the keys again at that first use.
"""

from typing import Any

from msgspec.structs import replace

from .._core.revoking import single_use
from ..session import Session, attach, exchange_of


def has_body(meta: dict[str, Any]) -> bool:
    return meta.get("CONTENT_LENGTH", "") not in ("", "0") or "HTTP_TRANSFER_ENCODING" in meta


def hide_keys_spent_meanwhile(session: Session) -> None:
    """Call it before the app has used the session."""
    exchange = exchange_of(session)
    arrived = exchange.incoming
    cookie = arrived.loaded and single_use.hide_if_spent(exchange.rules, arrived.loaded)
    if cookie and cookie.keys_hidden:
        dict.clear(session)
        dict.update(session, cookie.data)
        attach(session, replace(exchange, incoming=replace(arrived, loaded=cookie)))
