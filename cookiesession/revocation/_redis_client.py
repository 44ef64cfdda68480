"""The client behind `RedisRevocations.from_url`. Only this module imports redis-py."""

from typing import Any
from urllib.parse import urlsplit

from ..errors import ConfigError

_NOT_INSTALLED = "RedisRevocations.from_url needs redis-py: pip install 'cookiesession[redis]'."
_BAD_URL = (
    "url must be like redis://user:password@host:6379/0, or start with rediss:// or unix://. "
    "Percent-encode any punctuation in the password, or give it as the option password=."
)
_BAD_OPTION = "options, and those in the url, must be ones that redis-py takes"
_REASON_WITHHELD = (
    ". Its reason is not shown, because it may quote a part of the password. In the url, write "
    "each & of a password as %26."
)


def make_client(url: str, options: dict[str, Any]) -> Any:
    """Make the client, or raise a `ConfigError` that does not hold the password.

    redis-py's own errors may hold it, so ours is raised outside the `except`, with no chain.
    """
    try:
        import redis
        from redis.backoff import NoBackoff
        from redis.retry import Retry
    except ImportError:
        raise ConfigError(_NOT_INSTALLED) from None
    if not _is_valid(url):
        raise ConfigError(_BAD_URL)

    defaults: dict[str, Any] = {
        "max_connections": 50,
        "timeout": 1,  # For the wait in the pool's queue.
        "socket_connect_timeout": 1,
        "socket_timeout": 1,
        # Try again after a broken connection, but not after a timeout, which would double the wait.
        "retry": Retry(NoBackoff(), retries=1, supported_errors=(redis.ConnectionError,)),
        "retry_on_error": [redis.ConnectionError],  # Before redis-py 6, `retry` needs this too.
        # Protocol 3 sends the password in HELLO. A server without HELLO would quote it in an error.
        "protocol": 2,
    }
    try:
        # When all of its connections are in use this pool waits, where the usual one raises.
        pool = redis.BlockingConnectionPool.from_url(url, **(defaults | options))
        # A pool takes any option. Only a connection checks them, and making one opens no socket.
        connection = pool.connection_class(**pool.connection_kwargs)
        # Before redis-py 6, TLS takes a certificate for any name unless it is told not to.
        checks_certificates = getattr(connection, "cert_reqs", None)  # `ssl.CERT_NONE` is 0.
        if checks_certificates:
            pool.connection_kwargs.setdefault("ssl_check_hostname", True)
        return redis.Redis(connection_pool=pool)
    except Exception as error:
        reason = str(error)
    # A bare "&" ends the password in "?password=", and the rest of it is taken for an option.
    if "password" in urlsplit(url).query.lower():
        raise ConfigError(_BAD_OPTION + _REASON_WITHHELD)
    raise ConfigError(f"{_BAD_OPTION}: {reason}")


def _is_valid(url: object) -> bool:
    if not isinstance(url, str) or not url.startswith(("redis://", "rediss://", "unix://")):
        return False
    try:
        parts = urlsplit(url)
        _ = parts.port  # It raises unless the port is a number.
    except ValueError:
        return False
    # A bare "/", "?" or "#" in a password ends the address early. The password's first part would
    # then be taken for the port, and be shown in each error.
    return "@" not in parts.path + parts.query + parts.fragment
