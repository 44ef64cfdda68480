"""What every store of ended sessions must do. Users import it from `cookiesession.revocation`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from datetime import datetime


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
            id: A session's id, or one that is derived from it. It may be listed already. That is
                no failure, and the later `until` holds.
            until: An aware datetime. The id stays listed at least that long.

        Raises:
            Exception: Any exception, if the id may not have been stored.
        """

    @abstractmethod
    def is_revoked(self, id: str) -> bool:
        """Look an id up.

        Args:
            id: A session's id, or one that is derived from it.

        Returns:
            Whether the id is on the list.

        Raises:
            Exception: Any exception, if the store cannot tell. Never return False in that case,
                because an ended session would be let in.
        """

    def __deepcopy__(self, memo: object) -> Revocations:
        return self  # Litestar copies a middleware's arguments, and there must be one list.


Revocations.__module__ = "cookiesession.revocation"  # So that signatures show the public name.
