"""What a site with django-allauth needs from its session.

allauth sends a code by mail or text message, and keeps that code in the session, beside a count of
the wrong guesses. That is safe only if the visitor can neither read the session nor go back to an
older one. Encryption sees to the first, and a revocation list to the second.

We read allauth's settings from Django's, and import nothing of it, because we may be asked before
the apps are loaded.
"""

import importlib.metadata
import re

from django.conf import settings
from django.core import checks

from .._core.notices import Once
from .._frameworks.settings import CODEC, ENCRYPT, REVOCATIONS
from ..codec import Codec, SignedCodec

# The settings that turn a flow on if they are true, and what whoever knows its code can do.
_SWITCHES = {
    "ACCOUNT_LOGIN_BY_CODE_ENABLED": "log in as another user",
    "ACCOUNT_PASSWORD_RESET_BY_CODE_ENABLED": "reset another user's password",
    "ACCOUNT_LOGIN_BY_CODE_REQUIRED": "get past the code that a login requires",
    "ACCOUNT_EMAIL_VERIFICATION_BY_CODE_ENABLED": "verify an address that is not theirs",
    # It is a function that answers in place of Django's settings, so we cannot see what is on.
    "ALLAUTH_SETTING_GETTER": "get through any flow by code that the site's getter turns on",
}
_FIRST_TO_REAUTHENTICATE_BY_CODE = (65, 22)

_once = Once()  # For the whole process, however often a test changes the settings.


def code_flows() -> list[str]:
    """For each flow that is on, what whoever knows its code can do, and the flow's setting."""
    if not _is_installed("allauth"):
        return []
    flows = [
        f"{harm} ({name})" for name, harm in _SWITCHES.items() if getattr(settings, name, None)
    ]
    # A change of number takes a code even if ACCOUNT_PHONE_VERIFICATION_ENABLED is False.
    signup_fields = getattr(settings, "ACCOUNT_SIGNUP_FIELDS", None) or ()
    if "phone" in signup_fields or "phone*" in signup_fields:
        flows.append("verify a phone number that is not theirs ('phone' in ACCOUNT_SIGNUP_FIELDS)")
    if _reauthenticates_by_code():
        flows.append(
            "reauthenticate in a session that they have stolen "
            "('code' in ACCOUNT_REAUTHENTICATION_METHODS, where it is by default)"
        )
    return flows


def problems(codec: Codec) -> list[checks.CheckMessage]:
    """What a visitor can do with the site's codes, if that codec writes its cookies."""
    flows = "; ".join(code_flows())
    found: list[checks.CheckMessage] = []
    if flows and isinstance(codec, SignedCodec):
        if getattr(settings, CODEC, None) is None:
            fix = f"Set {ENCRYPT} = True."
        else:
            fix = f"Make {CODEC} a PrivateCodec, with the present codec in its fallbacks."
        problem = (
            "allauth keeps its codes in the session, and the cookie is only signed. A visitor can "
            f"read the code in their own cookie, and so can: {flows}."
        )
        found.append(checks.Warning(problem, hint=fix, id="cookiesession.W002"))
    if flows and getattr(settings, REVOCATIONS, None) is None:
        problem = (
            "allauth keeps its codes in the session, and there is no revocation list. By sending "
            "an older cookie, a visitor can use a code again, and can try codes without limit "
            f"until the code runs out. With the right one they can: {flows}."
        )
        fix = f"Set {REVOCATIONS}, as docs/django.md shows."
        found.append(checks.Warning(problem, hint=fix, id="cookiesession.W003"))
    return found


def log_problems(codec: Codec) -> None:
    """A production server runs no system checks, so we say the same as it starts."""
    for problem in problems(codec):
        if not problem.is_silenced():
            _once.warn_at_start_up(f"{problem.msg} {problem.hint} ({problem.id})")


def _is_installed(package: str) -> bool:
    return any(f"{app}.".startswith(f"{package}.") for app in settings.INSTALLED_APPS)


def _reauthenticates_by_code() -> bool:
    if getattr(settings, "SOCIALACCOUNT_ONLY", False):
        return False
    methods = getattr(settings, "ACCOUNT_REAUTHENTICATION_METHODS", None)
    if methods is not None:
        return "code" in methods
    # By default there is such a code, but it opens nothing unless some page asks for it.
    is_required = getattr(settings, "ACCOUNT_REAUTHENTICATION_REQUIRED", False)
    if not (is_required or _is_installed("allauth.mfa")):
        return False
    try:
        version = importlib.metadata.version("django-allauth")
    except importlib.metadata.PackageNotFoundError:
        return False  # The versions that have this flow do not start without their metadata.
    numbers = tuple(map(int, re.findall("[0-9]+", version)))
    return numbers >= _FIRST_TO_REAUTHENTICATE_BY_CODE
