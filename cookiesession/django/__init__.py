"""The Django session engine, `SESSION_ENGINE = "cookiesession.django"`, and its middleware."""

from typing import TYPE_CHECKING

from django.apps import apps as _apps

from . import _checks
from . import store as _store
from .middleware import SessionMiddleware

if TYPE_CHECKING:
    from .store import SessionStore

__all__ = ["SessionMiddleware", "SessionStore"]


def __getattr__(name: str) -> object:
    if name != "SessionStore":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    # Django's own middleware asks for `SessionStore` as the server starts. A production server runs
    # no system checks, so we check the settings here.
    if _apps.ready:  # pragma: no branch (false only in a fresh process that is still loading)
        _checks.require_good_settings()
    return _store.SessionStore
