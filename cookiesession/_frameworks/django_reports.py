"""Keeps keys, cookies and sessions out of Django's debug page and error mail.

Django masks a setting, a cookie or an entry of `request.META` by its name. The only way that it
offers to add a name is to replace the site's filter. So we wrap the methods that filters inherit.
"""

import re
import sys
from functools import cache
from typing import Any

from .._core.cookies import OUR_FORMAT, STOCK_FORMAT

_SECRET_NAME = re.compile(
    r"""
    COOKIESESSION_CODEC          # This setting may be a secret as text.
    | COOKIESESSION_REVOCATIONS  # By mistake, this one may be a URL with a password.
    | cookiesession(\..+)?       # What the WSGI middleware puts in the environ.
    | .+~[1-8]                   # A part of a split cookie.
    """,
    re.VERBOSE,
)


def mask() -> None:
    """Wrap Django's filter, once. This does nothing in a process that does not serve Django."""
    debug = sys.modules.get("django.views.debug")
    if debug is not None:
        _wrap(debug.SafeExceptionReporterFilter)


@cache
def _wrap(report_filter: Any) -> None:
    stock_cleanse_setting = report_filter.cleanse_setting
    stock_cleanse_special_types = report_filter.cleanse_special_types

    def cleanse_setting(self: Any, key: object, value: object) -> object:
        """Django calls this for each setting, cookie and entry of `request.META`."""
        has_secret_name = isinstance(key, str) and _SECRET_NAME.fullmatch(key)
        if has_secret_name or _is_cookie(value):
            return self.cleansed_substitute
        return stock_cleanse_setting(self, key, value)

    def cleanse_special_types(self: Any, request: object, value: object) -> object:
        """Django calls this for each local variable in a traceback."""
        if _is_cookie(value):
            return self.cleansed_substitute
        return stock_cleanse_special_types(self, request, value)

    report_filter.cleanse_setting = cleanse_setting
    report_filter.cleanse_special_types = cleanse_special_types


def _is_cookie(value: object) -> bool:
    """Whether the value looks like a session cookie of ours, or of a framework's own."""
    if type(value) is not str:
        return False
    return bool(OUR_FORMAT.match(value) or STOCK_FORMAT.fullmatch(value))
