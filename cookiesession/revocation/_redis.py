"""The list in Redis: one key for each id, which Redis drops when its time is up.

We need only EXISTS, SET and TTL, each with one key. So the list works on a cluster, on Valkey and
under the narrowest ACL. Nearly every id is new when it is revoked, and costs one `SET NX`.
"""

from __future__ import annotations

import itertools
import math
import secrets
import time
import weakref
from datetime import datetime
from typing import Any

from .._core.revoking.backend import Abilities, OurBackend, Revocations
from .._wire.times import to_timestamp
from ..errors import ConfigError, scrubs_traceback
from ._redis_calls import Sender, is_refusal
from ._redis_client import make_client
from ._redis_eviction import check_eviction

_PREFIX = "cookiesession:revoked:"
_NEVER_EXPIRES = -1  # What TTL answers for such a key.

# These are in seconds.
_SKEW = 60  # Added to each entry, because a machine whose clock is behind accepts cookies longer.
_ROUNDING = 2  # Two calls with the same `until` may work out lifetimes that are this far apart.
_LOCK_LIFETIME = 10  # Frees the lock of a worker that died while it was extending an entry.


class RedisRevocations(Revocations, OurBackend):
    """A revocation list in Redis or Valkey, for many machines.

    `from_url` makes one with a client that is set up for the job. It connects at its first use:

    >>> ended = RedisRevocations.from_url("redis://127.0.0.1:6379/0")

    With its default settings Redis can forget a logout. See docs/stores.md for the ones to change.

    Args:
        client: A client of your own, such as a `redis.RedisCluster` or one from Sentinel. Give it
            timeouts, and let it read from the primary. It must not be from `redis.asyncio`.

    Raises:
        ConfigError: `client` is not such a client.
    """

    def __init__(self, client: Any) -> None:
        has_commands = all(hasattr(client, name) for name in ("exists", "set", "ttl"))
        is_async = hasattr(client, "__aenter__")
        if not has_commands or is_async or isinstance(client, type):
            del client  # It may be a URL with a password, and debug pages show our variables.
            raise ConfigError(
                "client must be a redis.Redis, and not redis.asyncio's: under ASGI it is called in "
                "a thread. If you have a URL, call RedisRevocations.from_url(url)."
            )
        self._client = client
        self._sender = Sender(client)
        self._answers = itertools.count()  # No two threads get the same number from it.

    @classmethod
    @scrubs_traceback
    def from_url(cls, url: str, **options: Any) -> RedisRevocations:
        """Return a list on the Redis at `url`. It needs `pip install 'cookiesession[redis]'`.

        Each process keeps up to 50 connections, and further calls queue for one while Redis
        answers. If it hangs, a call fails within two seconds. A broken connection is replaced.

        Args:
            url: Such as `redis://user:password@host:6379/0`, or `rediss://...` for TLS, or
                `unix:///path`. Percent-encode any punctuation in the password.
            **options: They go to the client, as in `redis.Redis.from_url`, and override our
                defaults. Examples are `password`, `ssl_ca_certs`, `socket_timeout`,
                `max_connections`, and `timeout` for the wait in the queue.

        Raises:
            ConfigError: redis-py is not installed, or it refuses the URL or an option.
        """
        client = make_client(url, options)
        store = cls(client)
        weakref.finalize(store, client.connection_pool.disconnect)
        return store

    def revoke(self, id: str, until: datetime) -> None:
        """List `id` until a minute after the aware datetime `until`, or keep a longer entry.

        Raises:
            ConfigError: `until` has no time zone.
            redis.RedisError: Redis cannot be reached, or refuses the write.
        """
        seconds_left = _seconds_left(until)
        if not seconds_left:
            return
        key = _PREFIX + id
        lifetime = seconds_left + _SKEW
        is_new = self._send("set", key, 1, ex=lifetime, nx=True)
        if not is_new and not self._lasts_at_least(key, lifetime):
            self._extend(key, lifetime)

    def is_revoked(self, id: str) -> bool:
        """Return whether `id` is listed.

        Raises:
            redis.RedisError: Redis cannot be reached.
        """
        return bool(self._send("exists", _PREFIX + id))

    # Our own two methods. Comparing with these shows if a subclass or the instance overrides one.
    _own_revoke = revoke
    _own_is_revoked = is_revoked

    def _abilities(self) -> Abilities:
        is_ours = self.revoke == self._own_revoke and self.is_revoked == self._own_is_revoked
        return Abilities(is_ours=is_ours, revoke_together=self._revoke_together)

    def _revoke_together(self, id: str, entries: dict[str, datetime]) -> bool | None:
        """List `id` unless it is listed, and return whether this call was the first.

        It gives None for several entries, which a cluster keeps on different servers, and if the
        app has overridden `revoke`, because the app's own code must see each entry.
        """
        if len(entries) != 1 or self.revoke != self._own_revoke:
            return None
        return self._set_if_first(_PREFIX + id, _seconds_left(entries[id]) + _SKEW)

    def _lasts_at_least(self, key: str, lifetime: int) -> bool:
        remaining: int = self._send("ttl", key)
        return remaining == _NEVER_EXPIRES or remaining >= lifetime - _ROUNDING

    def _extend(self, key: str, lifetime: int) -> None:
        """Lengthen an entry. Calls take turns, or a shorter lifetime could overwrite a longer."""
        lock = f"{key}:extending"
        while not self._set_if_first(lock, _LOCK_LIFETIME):
            time.sleep(0.01)
        if not self._lasts_at_least(key, lifetime):
            self._send("set", key, 1, ex=lifetime)
        # Free the lock by letting it expire in a millisecond, which needs no permission for DEL.
        self._send("set", lock, 1, px=1)

    def _set_if_first(self, key: str, lifetime: int) -> bool:
        """Set the key unless it exists, and return whether it was this call that set it.

        If a reply is lost the client sends the command again, and finds the key there. So the value
        is random, and we ask for the old one. Before Redis 7 we cannot, and that case gives False.
        """
        ours = secrets.token_hex(8)
        try:
            found = self._send("set", key, ours, ex=lifetime, nx=True, get=True)
        except Exception as error:
            if not is_refusal(error):
                raise
            return bool(self._send("set", key, ours, ex=lifetime, nx=True))
        if isinstance(found, bytes):  # It is text if the client has `decode_responses`.
            found = found.decode("latin-1")
        return found in (None, ours)

    def _send(self, command: str, *arguments: object, **options: object) -> Any:
        reply = self._sender.send(command, *arguments, **options)
        if next(self._answers) == 0:
            check_eviction(self._client)
        return reply


def _seconds_left(until: datetime) -> int:
    return max(0, math.ceil(to_timestamp(until, "until") - time.time()))
