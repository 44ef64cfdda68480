"""The `cookiesession` logger.

`logging.config.dictConfig` disables every logger that already exists, and apps often call it after
they have imported us or made a key. So the logger must not exist before the app is running.
"""

import logging

_NAME = "cookiesession"


def logger() -> logging.Logger:
    """Return the logger, and make it if it does not exist. Call this only during a request."""
    return logging.getLogger(_NAME)


def warn_at_start_up(message: str, *args: object) -> None:
    """Log a warning, without making the logger."""
    logger_exists = isinstance(logging.root.manager.loggerDict.get(_NAME), logging.Logger)
    if logger_exists:
        log = logger()
    else:
        log = logging.Logger(_NAME)  # Made like this, it is unknown to `dictConfig`.
        log.parent = logging.root
    log.warning(message, *args)
