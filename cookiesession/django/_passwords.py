"""Noticing that a request has changed its user's password.

Django keeps a hash of the password in the session, and flushes any session whose hash is out of
date. So while one request changes the password, another tab's poll may end the session that both
came with. The core must then still save the first request, or the user is logged out.
"""

from typing import Any

from django.conf import settings
from django.contrib.auth import HASH_SESSION_KEY
from django.contrib.auth import SESSION_KEY as USER_KEY
from django.utils.crypto import constant_time_compare

from ..session import Session, exchange_of


def has_new_hash(session: Session) -> bool:
    """Whether the session has kept its user, but has a new id and a new password hash.

    Only a revocation list can stop such a session's save. Without one the answer does not matter,
    and is always False.
    """
    exchange = exchange_of(session)
    if not (exchange.draft.cycled and exchange.rules.revocation_lists):
        return False
    origin = exchange.origin()
    if origin is None or HASH_SESSION_KEY not in origin.data:
        return False
    is_same_user = dict.get(session, USER_KEY) == origin.data.get(USER_KEY)
    hash_differs = dict.get(session, HASH_SESSION_KEY) != origin.data[HASH_SESSION_KEY]
    return is_same_user and hash_differs


def note_change(request: Any, session: Session) -> None:
    """Tell the core if the password has changed. This may load `request.user`."""
    if has_new_hash(session) and not _may_be_key_rotation(request, session):
        exchange_of(session).draft.note_new_password()


def _may_be_key_rotation(request: Any, session: Session) -> bool:
    """Whether the new hash may be due to a new SECRET_KEY, and not to a new password.

    After a key rotation, Django also gives each session a new id and hash, but a logout must still
    stop that save. We know a rotation by the old hash, which matches the current password under one
    of the old keys. If we cannot check that, we assume a rotation.
    """
    if not settings.SECRET_KEY_FALLBACKS:
        return False
    user = getattr(request, "user", None)
    hashes_under_old_keys = getattr(user, "get_session_auth_fallback_hash", None)
    origin = exchange_of(session).origin()
    if hashes_under_old_keys is None or origin is None:
        return True
    old_hash = origin.data[HASH_SESSION_KEY]
    return any(constant_time_compare(old_hash, each) for each in hashes_under_old_keys())
