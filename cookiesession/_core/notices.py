"""What the library tells the operator. No message holds a key, a cookie or a session's values."""

import logging
from typing import NamedTuple, Protocol

from .._log import logger, warn_at_start_up


class NotSaved(NamedTuple):
    """Why a change is not saved, and the level at which that is logged.

    The level is INFO if the app itself asked for this or failed, and WARNING otherwise.
    """

    level: int
    cause: str

    def report(self) -> None:
        logger().log(self.level, "%s, so no change to the session is saved.", self.cause)


def server_error(status: int) -> NotSaved:
    return NotSaved(logging.INFO, f"The response is a {status}")


NO_RESPONSE = NotSaved(logging.INFO, "The app sent no response")
SKIPPED = NotSaved(logging.INFO, "The app called skip_save()")
APP_COOKIE = NotSaved(logging.INFO, "The app sets its own cookie of the session's name")
REFUSED_INSIDE = NotSaved(logging.WARNING, "An inner layer refused a session that had been changed")
EXPIRED = NotSaved(logging.WARNING, "The session is past its expiry or max_lifetime")
REVOKED_MEANWHILE = NotSaved(
    logging.WARNING, "The session ran out or was revoked while this request ran"
)
SPENT_MEANWHILE = NotSaved(
    logging.WARNING, "Another request changed the session's single-use keys while this one ran"
)
IN_GRACE = NotSaved(logging.WARNING, "The request's cookie has been replaced: see cycle_grace")
UNCHECKED = NotSaved(logging.WARNING, "The request's cookie could not be checked")
EXCLUDED = NotSaved(logging.WARNING, "This path or host has no session: see exclude and config")

LIST_FAILED = "The revocation list failed, so a copy of the session's cookie may still work."
UNREADABLE_KEY = (
    "A store was told to end a session whose key it cannot read, so nothing is revoked. If that "
    "cookie's name is not SESSION_COOKIE_NAME, call the list's revoke() with the session's id."
)
SINGLE_USE_NEEDS_A_LIST = (
    "single_use needs a revocation list, which remembers the values that have been used. Pass "
    "revocations=SQLiteRevocations(path), or in Flask and Django set COOKIESESSION_REVOCATIONS."
)
FLUSH_NOT_SENT = "The app sent no response after flush(), so the cookie remains."
LATE_WRITE = (
    "The session changed after the response's headers had gone, so the change is not saved. "
    "Write to the session before the first byte of the body."
)
LATE_READ = (
    "The session was first read after the response's headers had gone, so the response lacks "
    "'Vary: Cookie' and a shared cache may give it to another user. Read the session before "
    "the first byte of the body."
)
CLASH = (
    "The app sets its own cookie named %r, which clashes with the session cookie. The app's "
    "cookie is left alone, and the session is not saved on such responses. Rename one of them, "
    "with %s.%s"
)
CLASH_WITH_FLASK = (
    " If that is Flask's own session, cookiesession.flask.CookieSession(app) makes the two one."
)
FRAMEWORK_COOKIE = (
    "Clearing a cookie named %r that looks like a Flask, Django or Starlette session. If the "
    "framework still sets it, the two clash: rename one, with %s. To carry such sessions over, add "
    "a reader from cookiesession.legacy to fallbacks."
)
NEAR_HEADER_LIMITS = (
    "The session cookie takes %d bytes. By default uWSGI refuses a request whose headers pass 4096 "
    "bytes in all, which locks that user out, and nginx answers 502 once a response's do. Store "
    "less, or raise uWSGI's buffer-size and nginx's proxy_buffer_size or uwsgi_buffer_size."
)
PAST_SERVER_LIMIT = (
    "max_cookie_bytes=%d allows a Cookie line of %d bytes. By default gunicorn answers 431 past "
    "8190, which locks that user out until the cookie goes. Raise gunicorn's "
    "--limit-request-field_size and nginx's large_client_header_buffers."
)
DUPLICATE = (
    "A client sent two authentic cookies named %r, so writes and logouts may reach only one. If "
    "the cookie's domain, path or partitioned has changed, list what it was in %s."
)
SECURE_ON_LOOPBACK = (
    "A Secure session cookie was set over plain HTTP. Safari, requests and httpx will not send it "
    "back, so each request starts a new session. On your own machine use HTTPS, or %s. "
    "Behind a proxy, have it send X-Forwarded-Proto."
)
SECURE_OVER_HTTP = (
    "A browser is using this app over plain HTTP, where it does not keep the Secure session "
    "cookie, so it cannot log in. Serve the app over HTTPS. On a network that you trust, you can "
    "use %s instead."
)
WITHHELD_FROM_LINK = (
    "A link or redirect from another site started a new session. Under SameSite=Strict the "
    "browser withholds its cookie there, so the new one replaces any login. Use %s, or "
    "do not write to the session on such pages."
)
WITHHELD_FROM_FORM = (
    "A form on another site started a new session. The browser sends its cookie with such a form "
    "only under SameSite=None, so the new one replaces any login. Do not write to the session on "
    "such pages. If they need the session, check CSRF tokens on all others and use %s."
)
WITHHELD_IN_FRAME = (
    "A page in another site's frame started a new session. There the browser keeps a cookie only "
    "under SameSite=None, so the session is lost. If the app is meant to run in such frames, "
    "use %s."
)
CODEC_RAISED = "%s.decode raised %s in place of a DecodeError. The cookie is refused."
BAD_HOST_CONFIG = "config raised a ConfigError for a request's host, which has no session: %s"


class Spell(Protocol):
    """Words a change of config fields in the way that the app gives its settings.

    For example, `spell(secure=False)` may give "SESSION_COOKIE_SECURE = False". Pass `...` for a
    value that the reader must choose.
    """

    def __call__(self, **fields: object) -> str: ...


def spell_as_config(**fields: object) -> str:
    arguments = [f"{field}={spell_value(value)}" for field, value in fields.items()]
    return f"CookieSessionConfig({', '.join(arguments)})"


def spell_value(value: object) -> str:
    """The value as it is typed in Python. The repr of `...` is "Ellipsis", in a list too."""
    return repr(value).replace("Ellipsis", "...")


class Once:
    """Logs each message once, whatever its arguments. It is for faults in the app's set-up."""

    def __init__(self) -> None:
        self._said: set[str] = set()

    def has_said(self, message: str) -> bool:
        return message in self._said

    def warn(self, message: str, *args: object) -> None:
        if message not in self._said:
            self._said.add(message)
            logger().warning(message, *args)

    def warn_at_start_up(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            warn_at_start_up("%s", message)
