"""Stores that the app makes itself, and puts in `request.session`.

A middleware's subclass may do so in its own `process_request`, and that store is adopted as the
request's. A view may do so later, and what it did to that store is handed over to the request's.
"""

from collections.abc import Callable, Mapping
from typing import Any

from msgspec.structs import replace

from .._core.decision import is_modified
from ..session import Session, attach, exchange_of
from ._arriving import ARRIVING
from .store import SessionStore

_OTHER_ENGINE = "request.session was replaced with another engine's store, which is not saved."


def adopt_after(
    process_request: Callable[[Any], Any], request: Any, meta: Mapping[str, Any]
) -> Any:
    """Run a subclass's `process_request`, which may make a store from a key that it finds."""
    token = ARRIVING.set(meta)
    try:
        response = process_request(request)
        ours, store = getattr(request, "cookiesession", None), getattr(request, "session", None)
        # If it called our own `process_request` too, and used that session, that one stays.
        ours_stays = ours and (store is ours[1] or ours[0].modified)
        if isinstance(store, SessionStore) and not ours_stays:
            session = store.open_for(None)
            if store.opened_from is not None:
                store.serve(session, store.opened_from)
                request.cookiesession = session, store, meta
        return response
    finally:
        ARRIVING.reset(token)


def hand_over(store: object, session: Session, meta: Mapping[str, Any]) -> None:
    """Carry what the app did to `store` over to `session`, which the response saves."""
    session.mark_accessed()
    if not isinstance(store, SessionStore):
        exchange_of(session).rules.once.warn(_OTHER_ENGINE)
        return
    assigned = store.open_for(None)
    ours, theirs = exchange_of(session), exchange_of(assigned)
    # A store may have been made from the key of the request's own, after that was cleared.
    loaded = theirs.incoming.loaded
    was_cleared = loaded is None or (ours.draft.cleared and loaded.envelope.id == ours.draft.id)
    starts_from_nothing = was_cleared or theirs.draft.cleared or ours.draft.flushed
    if store.was_saved:
        assigned.modified = True
    if store.is_empty():
        session.clear()
    if theirs.draft.skipped:
        session.skip_save()
    ours.revoked.note(theirs.revoked.states)
    if theirs.draft.flushed:
        session.flush()
    if not is_modified(theirs, assigned):
        theirs.cutoff.mark(True)  # From here on, a write to it is logged as too late.
        return

    session.clear()
    session.update(dict.items(assigned))
    draft = replace(
        theirs.draft,
        forced=True,
        skipped=ours.draft.skipped,
        flushed=ours.draft.flushed,
        cycled=ours.draft.cycled or theirs.draft.cycled,
        cleared=starts_from_nothing,
    )
    incoming = replace(ours.incoming, assigned=theirs.incoming.loaded)
    attach(session, replace(ours, incoming=incoming, draft=draft))
    store.serve(session, meta)
