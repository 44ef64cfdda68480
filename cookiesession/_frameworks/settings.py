"""Reading a Flask or Django app's settings, which both frameworks do with this one reader.

Each field of the config has one setting. It is the framework's own if there is one, such as
SESSION_COOKIE_SECURE. Otherwise it is COOKIESESSION_ and the field's name.
"""

import dataclasses
import difflib
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from datetime import timedelta
from importlib import import_module
from typing import Any

from .._core.checks import require_validate
from .._core.manager import require_config
from .._core.notices import Once, spell_value
from .._core.revoking.backend import require_backend
from .._wire.times import LAST_SECOND, to_seconds
from ..codec import Codec, PrivateCodec, SignedCodec, as_codec
from ..config import DURATIONS, FLAGS, Compress, CookieSessionConfig, field_at_fault
from ..errors import ConfigError
from ..expiry import Expiry
from ..keys._mistaken_text import reads_as_import_path

CODEC = "COOKIESESSION_CODEC"
COMPRESS = "COOKIESESSION_COMPRESS"
CONFIG = "COOKIESESSION_CONFIG"
ENCRYPT = "COOKIESESSION_ENCRYPT"
REVOCATIONS = "COOKIESESSION_REVOCATIONS"
VALIDATE = "COOKIESESSION_VALIDATE"

# The config's fields for which both frameworks have a setting.
COOKIE_SETTINGS = {
    "name": "SESSION_COOKIE_NAME",
    "domain": "SESSION_COOKIE_DOMAIN",
    "path": "SESSION_COOKIE_PATH",
    "secure": "SESSION_COOKIE_SECURE",
    "http_only": "SESSION_COOKIE_HTTPONLY",
    "same_site": "SESSION_COOKIE_SAMESITE",
}

# In bytes. To compress a smaller session takes a quarter of the request's time, and saves some 50.
WORTH_COMPRESSING = 256

_PREFIX = "COOKIESESSION"
# A setting was meant for us if its start is at least this similar to the prefix, from 0 to 1.
_LIKE_THE_PREFIX = 0.85
_SWITCHES = (*FLAGS, "compress")  # The config's fields that take True or False.
_TEXTS_FOR_TRUE = ("true", "1", "yes", "on")
_COMPRESSION_LEAKS = (
    "The cookie is encrypted, but %s compresses the session as a whole. Whoever can put text into "
    "a user's session and see the cookie's length can then work out its secrets. Use 'separately' "
    "in place of True."
)


class Names:
    """The name of the setting for each field of the config, in one framework.

    Here and in `Reader`, "theirs" are the framework's settings and "ours" start COOKIESESSION_.
    """

    def __init__(self, theirs: Mapping[str, str]) -> None:
        """`theirs` gives the framework's own setting for each field that has one."""
        self.theirs = theirs
        # Our setting for each of the other fields.
        self.ours = {
            field.name: _our_name(field.name)
            for field in dataclasses.fields(CookieSessionConfig)
            if field.name not in theirs
        }
        self.of_field = {**theirs, **self.ours}
        self.all_ours = (ENCRYPT, REVOCATIONS, VALIDATE, CODEC, CONFIG, *self.ours.values())

    def spell(self, **fields: object) -> str:
        """Spell these fields as settings for a warning, such as "SESSION_COOKIE_SECURE = True"."""
        changes = []
        for field, value in fields.items():
            if field == "same_site":
                value = str(value).title()
            changes.append(f"{self.of_field[field]} = {spell_value(value)}")
        return " and ".join(changes)

    def warn_of_unread(self, settings: Iterable[object]) -> None:
        for message in self.unread(settings):
            warnings.warn(message, stacklevel=1)

    def unread(self, settings: Iterable[object]) -> Iterator[str]:
        """A warning for each of these names that looks like a setting of ours, but is none.

        A misspelt setting would leave its feature off, and nothing else would show that.
        """
        in_place_of = {_our_name(field): theirs for field, theirs in self.theirs.items()}
        for name in map(str, settings):
            if name in self.all_ours or not _starts_like_ours(name):
                continue
            if name in in_place_of:
                fix = f"Use {in_place_of[name]}."
            else:
                fix = f"Those are: {', '.join(self.all_ours)}."
            yield f"{name} is not a setting that cookiesession reads. {fix}"


class Reader:
    """One app's settings, checked as they are read. Each error names the setting."""

    def __init__(self, names: Names, read: Callable[[str], Any]) -> None:
        """`read` gives the value of a setting, or None if it is not set."""
        self.names = names
        self.read = read

    def codec(self, argument: Codec | None = None) -> Codec | None:
        """The app's own codec, if it has one. In Flask it may come as an `argument`."""
        codec: Any = argument
        if codec is None:
            codec = self._imported(CODEC)
        if codec is None:
            return None
        if self.read(ENCRYPT) is not None:
            raise ConfigError(
                f"{ENCRYPT} cannot stand beside a codec of your own, which decides that itself. "
                "Remove the setting: a PrivateCodec encrypts without it. Or remove the codec, and "
                "if its key is not SECRET_KEY, add that key to SECRET_KEY_FALLBACKS, or everyone "
                "is logged out."
            )
        return as_codec(codec, CODEC)

    def encrypts(self, *, default: bool = False) -> bool:
        value = self.read(ENCRYPT)
        if value is None:
            return default
        # `in` alone would also let in whatever claims to equal a number, such as a mock.
        if not isinstance(value, int) or value not in (0, 1):
            raise ConfigError(f"{ENCRYPT} must be True or False.{_hint_for_text(value)}")
        return bool(value)

    def validate(self) -> Any:
        validate = self._imported(VALIDATE)
        require_validate(validate, VALIDATE)
        return validate

    def backend(self) -> Any:
        backend = self._imported(REVOCATIONS)
        require_backend(backend, REVOCATIONS)
        return backend

    def require_list_for_single_use(self, backend: object) -> None:
        """The core checks this too, but for a config that is a function only in a request."""
        setting = self.names.ours["single_use"]
        if backend is None and self.read(setting):
            raise ConfigError(
                f"{setting} needs a revocation list, which remembers the values that have been "
                f"used. Set {REVOCATIONS}."
            )

    def config(self) -> Any:
        """The app's own config, a function from a host to one, or None."""
        config = self._imported(CONFIG)
        require_config(config, backend=None, field=CONFIG)
        return config

    def fields(self) -> dict[str, Any]:
        """The config's fields that COOKIESESSION_ settings give."""
        found = {}
        for field, setting in self.names.ours.items():
            if self.read(setting) is not None:
                found[field] = self._field(field, setting)
        return found

    def config_from_settings(self, theirs: Mapping[str, Any], codec: Codec) -> CookieSessionConfig:
        """The config of an app that gives none. `theirs` has the framework's settings, by field."""
        fields = {"compress": _default_compression(codec), **theirs, **self.fields()}
        # The frameworks take None, 0 and 1 for a switch. Text stays as it is, and is refused.
        for field in _SWITCHES:
            if field in fields and fields[field] in (None, 0, 1):
                fields[field] = bool(fields[field])
        # They leave these attributes out for any false value, where the config takes only None.
        for field in ("domain", "same_site"):
            if field in fields and not fields[field]:
                fields[field] = None
        return self.with_fields(CookieSessionConfig(), fields)

    def with_fields(
        self, config: CookieSessionConfig, fields: dict[str, Any]
    ) -> CookieSessionConfig:
        """A copy of the config with these fields. An error names the setting of the bad field."""
        try:
            return dataclasses.replace(config, **fields)
        except ConfigError as error:
            field = field_at_fault(error)
            hint = ""
            if field in _SWITCHES:
                hint = _hint_for_text(fields.get(field))
            raise ConfigError(f"{self.names.of_field[field]}: {error}{hint}") from None

    def report_unsafe_compression(self, codec: Codec, compress: object, once: Once) -> None:
        """Log it if the config's `compress` undoes some of what encryption hides."""
        if compress is not True or not isinstance(codec, PrivateCodec):
            return
        if self.fields().get("compress") is True:
            once.warn_at_start_up(_COMPRESSION_LEAKS % f"{COMPRESS} = True")
        else:
            once.warn_at_start_up(_COMPRESSION_LEAKS % "the config's compress=True")

    def flag_of_theirs(self, setting: str) -> bool:
        """Read one of the framework's own switches.

        The frameworks take any text for True, even "False". So do we, but with a warning.
        """
        value = self.read(setting)
        is_text = isinstance(value, str) and value != ""
        if is_text and value.strip().lower() not in _TEXTS_FOR_TRUE:
            warnings.warn(
                f"{setting} is the text {value!r}, which counts as True. Convert what an "
                "environment variable gives to True or False.",
                stacklevel=1,
            )
        return bool(value)

    def _field(self, field: str, setting: str) -> Any:
        """The value of one of our settings, as the type that its field takes."""
        value = self.read(setting)
        if field == "convert":
            return self._imported(setting)
        if field == "expiry" and not isinstance(value, Expiry):
            return Expiry.on_inactivity(to_seconds(value, setting))
        if field in DURATIONS and not isinstance(value, timedelta):
            to_seconds(value, setting)  # Only a check: it raises unless this is a positive number.
            return timedelta(seconds=min(value, LAST_SECOND))
        if field in _SWITCHES and value in (0, 1):
            return bool(value)
        return value

    def _imported(self, setting: str) -> Any:
        """The object that a setting holds, or that it names with a dotted path.

        A path is allowed because Django's settings cannot import code that uses models.
        """
        value = self.read(setting)
        if not isinstance(value, str) or not reads_as_import_path(value):
            return value
        if setting == REVOCATIONS and "://" in value:
            return value  # `require_backend` says what to do with a URL.
        found = _import(value, setting)
        if found is None:  # That would count as not set, and turn the feature off.
            raise ConfigError(
                f"{setting} names something that is None. Give it its value when its module is "
                "imported, not later in an app factory or in ready(). Or remove the setting."
            )
        return found


def _import(path: str, setting: str) -> Any:
    module, _, name = path.rpartition(".")
    try:
        return getattr(import_module(module), name)
    except ImportError as error:
        # The module that is missing may be the one in the path, or one that it imports.
        is_missing = isinstance(error, ModuleNotFoundError)
        path_is_wrong = is_missing and path.startswith(f"{error.name}.")
        if not path_is_wrong:
            raise ConfigError(f"{setting} names a module that fails to import.") from error
    except (AttributeError, TypeError, ValueError):  # The last two are for a stray dot.
        pass
    # The message leaves the path out, because it may be a secret that looks like one.
    raise ConfigError(
        f"{setting} reads as a dotted path, but cannot be imported. Spell it "
        "'package.module.name', with no call or brackets."
    )


def require_max_lifetime(backend: object, config: object, *, is_argument: bool = False) -> None:
    """Refuse a revocation list if the config, with the settings filled in, has no `max_lifetime`.

    `is_argument` says that the list is an argument of Flask's `CookieSession`, and not a setting.
    """
    if not isinstance(config, CookieSessionConfig):
        return  # It is a function of the host. The manager checks each config that it returns.
    if backend is None or config.max_lifetime:
        return
    if is_argument:
        raise ConfigError(
            "revocations needs max_lifetime, which says how long an id stays listed. Set "
            "COOKIESESSION_MAX_LIFETIME, or give the config one."
        )
    raise ConfigError(
        f"{REVOCATIONS} needs COOKIESESSION_MAX_LIFETIME, or the config's max_lifetime, which says "
        "how long an id stays listed."
    )


def _default_compression(codec: Codec) -> Compress:
    """Both frameworks compress. So do we, as far as the cookie's length gives no secret away."""
    if isinstance(codec, SignedCodec):
        return True
    if isinstance(codec, PrivateCodec):
        return "separately"
    return False


def _our_name(field: str) -> str:
    return f"{_PREFIX}_{field.upper()}"


def _starts_like_ours(name: str) -> bool:
    start = name.replace("_", "")[: len(_PREFIX)]
    return bool(difflib.get_close_matches(start, [_PREFIX], cutoff=_LIKE_THE_PREFIX))


def _hint_for_text(value: object) -> str:
    if not isinstance(value, str):
        return ""
    return (
        " It is text. Convert what an environment variable gives, or for Flask's "
        "from_prefixed_env() write true or false in lower case."
    )
