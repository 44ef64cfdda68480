"""Keeps keys, cookies and sessions out of Django's debug page and error mail.

Django masks a setting, a cookie or an entry of `request.META` by its name, and has no way to add
one but to replace the site's filter. So the method that every filter inherits is wrapped.
"""

from __future__ import annotations

import re
import sys
from functools import cache
from typing import Any

# The setting, which may be a secret as text; the WSGI middleware's keys; a split cookie's part.
_SECRET_NAME = re.compile(r"COOKIESESSION_CODEC|cookiesession(\..+)?|.+~[1-8]")
_OUR_COOKIE = re.compile(r"(~[2-9])?[sp]1\.")


def mask() -> None:
    """Does nothing in a process that does not serve Django."""
    if debug := sys.modules.get("django.views.debug"):
        _wrap(debug.SafeExceptionReporterFilter)


@cache
def _wrap(report_filter: Any) -> None:
    stock = report_filter.cleanse_setting

    def cleanse_setting(self: Any, key: object, value: object) -> object:
        return self.cleansed_substitute if _is_secret(key, value) else stock(self, key, value)

    report_filter.cleanse_setting = cleanse_setting


def _is_secret(key: object, value: object) -> bool:
    by_name = isinstance(key, str) and _SECRET_NAME.fullmatch(key)
    return bool(by_name or (isinstance(value, str) and _OUR_COOKIE.match(value)))
