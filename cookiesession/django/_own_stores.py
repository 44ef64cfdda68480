"""Stores that the app makes itself, and puts in `request.session`.

A subclass of our middleware may do so in its own `process_request`. That store is adopted: its
session becomes the one that the response saves.

A view may do so later, when the request already has its session. The response still saves that
session, because only it knows which cookies the browser holds. So what the view did to its own
store is handed over to that session.
"""

from collections.abc import Callable
from typing import Any

from msgspec.structs import replace

from .._core.decision import is_modified
from .._core.exchange import Exchange
from ..session import Session, attach, exchange_of
from ._arriving import ARRIVING
from ._request_session import RequestSession
from .store import SessionStore

_OTHER_ENGINE = "request.session was replaced with another engine's store, which is not saved."


def adopt_after(process_request: Callable[[Any], Any], request: Any, meta: dict[str, Any]) -> Any:
    """Run a subclass's `process_request`, adopt any store that it makes, and return its result."""
    token = ARRIVING.set(meta)
    try:
        response = process_request(request)
        store = getattr(request, "session", None)
        if isinstance(store, SessionStore) and not _our_session_stays(request, store):
            session = store.ensure_open()
            # `opened_from` is None if the store was opened before this `process_request`. Such a
            # store is not adopted. It goes through `hand_over` when the response is saved.
            if store.opened_from is not None:
                store.serve(session, store.opened_from)
                request.cookiesession = RequestSession(session, store, meta)
        return response
    finally:
        ARRIVING.reset(token)


def _our_session_stays(request: Any, store: SessionStore) -> bool:
    """Whether the response must save the session that our own `process_request` has opened.

    That is so if the subclass called it, and then either kept its store or changed its session.
    """
    opened: RequestSession | None = getattr(request, "cookiesession", None)
    if opened is None:
        return False
    return store is opened.store or opened.session.modified


def hand_over(store: object, session: Session, meta: dict[str, Any]) -> None:
    """Carry what the app did to `store` over to `session`, which the response saves."""
    session.mark_accessed()
    ours = exchange_of(session)
    if not isinstance(store, SessionStore):
        ours.rules.once.warn(_OTHER_ENGINE)
        return
    assigned = store.ensure_open()
    theirs = exchange_of(assigned)
    # This must be asked first, because the steps below clear the request's session.
    is_fresh_start = _is_fresh_start(ours, theirs)

    # These calls on the store carry over even if its data is unchanged.
    if store.was_saved:
        assigned.modified = True
    if store.is_empty():
        session.clear()
    if theirs.draft.skipped:
        session.skip_save()
    ours.ledger.take_over(theirs.ledger)
    if theirs.draft.flushed:
        session.flush()

    if not is_modified(theirs, assigned):
        theirs.cutoff.reach(vary=True)  # From here on, a write to it is logged as too late.
        return

    # The request's session takes the store's data, id and expiry.
    session.clear()
    session.update(dict.items(assigned))
    draft = replace(
        theirs.draft,
        forced=True,
        skipped=ours.draft.skipped,
        flushed=ours.draft.flushed,
        cycled=ours.draft.cycled or theirs.draft.cycled,
        cleared=is_fresh_start,
    )
    incoming = replace(ours.incoming, assigned=theirs.incoming.loaded)
    attach(session, replace(ours, incoming=incoming, draft=draft))
    store.serve(session, meta)


def _is_fresh_start(ours: Exchange, theirs: Exchange) -> bool:
    """Whether saving the app's store counts as a write after `clear()`.

    `ours` is the exchange of the request's session, and `theirs` is that of the store.
    """
    loaded = theirs.incoming.loaded
    if loaded is None or theirs.draft.cleared or ours.draft.flushed:
        return True
    # The app may have cleared the request's session, and then made the store from its key.
    return ours.draft.cleared and loaded.envelope.id == ours.draft.id
