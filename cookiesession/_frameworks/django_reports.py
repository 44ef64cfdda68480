"""Keeps keys, cookies and sessions out of Django's debug page and error mail.

Django masks a setting, a cookie or an entry of `request.META` by its name, and has no way to add
one but to replace the site's filter. So the methods that every filter inherits are wrapped.
"""

import re
import sys
from functools import cache
from typing import Any

from .._core.cookies import OUR_FORMAT, STOCK_FORMAT

# The setting, which may be a secret as text; the WSGI middleware's keys; a split cookie's part.
_SECRET_NAME = re.compile(r"COOKIESESSION_CODEC|cookiesession(\..+)?|.+~[1-8]")


def mask() -> None:
    """Does nothing in a process that does not serve Django."""
    if debug := sys.modules.get("django.views.debug"):
        _wrap(debug.SafeExceptionReporterFilter)


@cache
def _wrap(report_filter: Any) -> None:
    setting, variable = report_filter.cleanse_setting, report_filter.cleanse_special_types

    def cleanse_setting(self: Any, key: object, value: object) -> object:
        secret = (isinstance(key, str) and _SECRET_NAME.fullmatch(key)) or _is_cookie(value)
        return self.cleansed_substitute if secret else setting(self, key, value)

    def cleanse_special_types(self: Any, request: object, value: object) -> object:
        return self.cleansed_substitute if _is_cookie(value) else variable(self, request, value)

    report_filter.cleanse_setting = cleanse_setting
    report_filter.cleanse_special_types = cleanse_special_types


def _is_cookie(value: object) -> bool:
    return type(value) is str and bool(OUR_FORMAT.match(value) or STOCK_FORMAT.fullmatch(value))
