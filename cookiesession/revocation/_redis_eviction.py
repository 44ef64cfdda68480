"""The warning that a Redis may drop entries early."""

import contextlib
import threading
from typing import Any

from .._log import warn_at_start_up

_CAN_EVICT = (
    "The revocation list's Redis has maxmemory-policy %s. When it is full it drops entries, and "
    "logged-out cookies work again. Set maxmemory-policy noeviction, on a Redis that is no cache."
)
# Seconds. It is enough for a nearby server's answer, so that a fork or an exit meets no thread.
_WAIT = 0.05


def check_eviction(client: Any) -> None:
    """Ask in a thread, so that the caller neither fails nor waits for a slow answer."""
    asking = threading.Thread(target=_ask, args=[client], name="cookiesession-info", daemon=True)
    with contextlib.suppress(RuntimeError):  # The process can start no more threads.
        asking.start()
        asking.join(_WAIT)


def _ask(client: Any) -> None:
    try:
        memory = client.info("memory")  # Hosted servers allow INFO more often than CONFIG GET.
        policy = memory["maxmemory_policy"]
    except Exception:  # Most likely the ACL forbids it.
        return
    has_no_limit = memory.get("maxmemory") == 0
    if policy != "noeviction" and not has_no_limit:
        warn_at_start_up(_CAN_EVICT, policy)  # An app may use the list while it starts.
