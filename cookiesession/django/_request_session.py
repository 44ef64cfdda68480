"""What our middleware keeps in `request.cookiesession`, from the request to the response."""

from typing import Any, NamedTuple

from django.contrib.sessions.backends.base import SessionBase

from ..session import Session


class RequestSession(NamedTuple):
    session: Session  # The response saves this one, whatever `request.session` is by then.
    store: SessionBase  # The store that stands for it, and was put in `request.session`.
    meta: dict[str, Any]  # `request.META` as the core reads it.
