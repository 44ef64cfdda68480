"""Reading the cookies that the app's earlier session interface signed."""

from typing import Any

from flask.json.tag import TaggedJSONSerializer
from flask.sessions import SecureCookieSessionInterface

from .._core.notices import Once
from ..legacy import FlaskCookies

_SIGNER_ATTRIBUTES = ("salt", "digest_method", "key_derivation", "serializer")


class _OwnSignerCookies(FlaskCookies):
    """Flask's format, under the salt and digest that the app has chosen."""

    def __init__(self, secret: Any, max_age: int, interface: Any) -> None:
        super().__init__(secret, max_age=max_age)
        self._read_cookies_of(interface)


def reader(earlier: object, max_age: int, secret: Any) -> FlaskCookies:
    """A codec that reads what the interface `earlier` signed with `secret`, as far as we can."""
    if _has_own_signer(earlier) and not _why_unreadable(earlier):
        return _OwnSignerCookies(secret, max_age, earlier)
    return FlaskCookies(secret, max_age=max_age)


def report_if_lost(earlier: object, once: Once, *, has_own_codec: bool) -> None:
    """Log it if the interface `earlier` signed its cookies in a way that we will not read."""
    if not _has_own_signer(earlier):
        return
    reason = _why_unreadable(earlier)
    if has_own_codec and not reason:
        reason = "it has its own salt or digest, which we follow only if you give no codec"
    if reason:
        once.warn_at_start_up(
            f"The cookies that the app's {type(earlier).__name__} signed are not carried over, "
            f"because {reason}. Whoever still has one is logged out. If that is acceptable, "
            "remove that interface's changes."
        )


def _has_own_signer(earlier: object) -> bool:
    if not isinstance(earlier, SecureCookieSessionInterface):
        return False
    if _overrides_signing(earlier):
        return True
    return any(
        getattr(earlier, name) != getattr(SecureCookieSessionInterface, name)
        for name in _SIGNER_ATTRIBUTES
    )


def _why_unreadable(earlier: Any) -> str | None:
    if _overrides_signing(earlier):
        return "it has its own get_signing_serializer"
    if not isinstance(earlier.serializer, TaggedJSONSerializer):  # It may be pickle.
        return "it has its own serializer"
    return None


def _overrides_signing(earlier: Any) -> bool:
    method = earlier.get_signing_serializer
    function = getattr(method, "__func__", method)  # A bound method's plain function.
    return function is not SecureCookieSessionInterface.get_signing_serializer
