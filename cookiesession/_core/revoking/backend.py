"""What keeps a list's entries: the two methods that every backend has, and what ours add."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import cast

from ...errors import ConfigError
from ..checks import is_plain_function


class Revocations(ABC):
    """The ids of ended sessions. Subclass it to keep them in a store of your own.

    Many threads call both methods at once. Both are plain functions, under ASGI too, and raise
    any exception if the store fails. The store must never drop an entry early, as a cache does.

    This one forgets everything when the process ends, so it is only fit for tests:

    >>> class InMemory(Revocations):
    ...     def __init__(self):
    ...         self.ids = set()
    ...
    ...     def revoke(self, id, until):
    ...         self.ids.add(id)
    ...
    ...     def is_revoked(self, id):
    ...         return id in self.ids
    >>> InMemory().is_revoked("an id")
    False
    """

    @abstractmethod
    def revoke(self, id: str, until: datetime) -> None:
        """Put an id on the list, and return only once that is safely stored.

        Args:
            id: A session's id, or another entry of the same shape. It may be listed already. That
                is no failure, and the later `until` holds.
            until: An aware datetime. The id stays listed at least that long.

        Raises:
            Exception: Any exception, if the id may not have been stored.
        """

    @abstractmethod
    def is_revoked(self, id: str) -> bool:
        """Look an id up.

        Args:
            id: A session's id, or another entry of the same shape.

        Returns:
            Whether the id is on the list.

        Raises:
            Exception: Any exception, if the store cannot tell. Never return False in that case,
                because an ended session would be let in.
        """

    def __deepcopy__(self, memo: object) -> Revocations:
        return self  # Litestar copies a middleware's arguments, and there must be one list.


Revocations.__module__ = "cookiesession.revocation"  # So that signatures show the public name.


# Says whether an id is on the list, without blocking, so an event loop may call it. It returns None
# if it cannot tell at once. The caller must then call `is_revoked` in a thread.
AtOnce = Callable[[str], bool | None]
# Takes an id, and entries of which that id is one. It writes them in one step, and returns True. If
# the id is on the list already, it writes nothing and returns False. If it returns None, the caller
# must call `revoke` for each entry.
Together = Callable[[str, dict[str, datetime]], bool | None]


@dataclass(frozen=True, kw_only=True)
class Abilities:
    """What the core may count on, beyond a backend's two methods. The app's own has none."""

    is_ours: bool = False  # Neither method is the app's code, so any thread may call them.
    is_revoked_at_once: AtOnce | None = None
    revoke_together: Together | None = None


class OurBackend(ABC):
    """The private protocol of the backends in this package, which declare it by inheriting."""

    @abstractmethod
    def _abilities(self) -> Abilities: ...


@dataclass(frozen=True, repr=False, kw_only=True)
class RevocationList:
    """A backend, and the settings that it is used with."""

    backend: Revocations
    max_lifetime: int
    grace: float  # The config's `cycle_grace` in seconds, or 0.
    abilities: Abilities


def revocation_list(backend: Revocations, max_lifetime: int, grace: float) -> RevocationList:
    abilities = Abilities()
    # A proxy around one of our backends can pass isinstance(), though it runs the app's own code.
    if issubclass(type(backend), OurBackend):
        abilities = cast("OurBackend", backend)._abilities()  # noqa: SLF001 (hidden from the app)
    return RevocationList(
        backend=backend, max_lifetime=max_lifetime, grace=grace, abilities=abilities
    )


def require_backend(backend: object, field: str = "revocations") -> None:
    """Raise `ConfigError` unless `backend` is None, or an object with a backend's two methods."""
    if backend is None:
        return
    if isinstance(backend, str) and "://" in backend:  # It is not quoted: it may hold a password.
        raise ConfigError(
            f"{field} must be a Revocations, not a URL. For Redis, give "
            "RedisRevocations.from_url(url), from cookiesession.revocation."
        )
    methods = [getattr(backend, name, None) for name in ("revoke", "is_revoked")]
    is_a_class = isinstance(backend, type)  # It has the methods too, but they need an instance.
    if is_a_class or not all(map(is_plain_function, methods)):
        raise ConfigError(
            f"{field} must be a Revocations, such as SQLiteRevocations('ended.db'), whose revoke "
            "and is_revoked are not async."
        )
