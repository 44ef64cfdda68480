import dataclasses
from datetime import timedelta

import pytest

from cookiesession import (
    ConfigError,
    CookieSessionConfig,
    CookieSessionMiddleware,
    Expiry,
    SameSite,
    asgi,
)

from .support.samples import KEY
from .support.sites import Browser

FLAGS = ["http_only", "secure", "always_save", "clear_on_decode_error", "partitioned", "compress"]
BAD_TEXT = ["a;b", "a\rb", "a\nb", "a\n", "a b", "a\0", "", 5]
BAD = [
    *(("name", {"name": name}) for name in [*BAD_TEXT, "a=b", "a,b", "é", "x" * 257, "s~1", None]),
    *(("path", {"path": f"/{path}"}) for path in ["a;b", "a\rb", "a\nb", "a\n", "é", "x" * 1024]),
    *(("path", {"path": path}) for path in ["", "relative", None]),
    *(("domain", {"domain": d}) for d in [*BAD_TEXT, "a..b", "http://a.b", "a.b:80", "a\u037eb"]),
    *((flag, {flag: value}) for flag in FLAGS for value in ["false", 0, None]),
    *(("same_site", {"same_site": value}) for value in ["sometimes", "", True]),
    *(("max_cookie_bytes", {"max_cookie_bytes": n}) for n in [0, -1, True, "4096", 1.5, 32769]),
    *(("expiry", {"expiry": value}) for value in [60, timedelta(hours=1)]),
    *(
        (field, {field: value})
        for field in ["max_lifetime", "refresh_after"]
        for value in [timedelta(), timedelta(seconds=-1), 60, "1h"]
    ),
    ("refresh_after", {"refresh_after": timedelta(hours=1), "expiry": Expiry.on_inactivity(3600)}),
    ("same_site", {"same_site": "none", "secure": False}),
    ("partitioned", {"partitioned": True, "secure": False}),
    ("secure", {"name": "__Secure-s", "secure": False}),
    ("secure", {"name": "__host-s", "secure": False}),
    ("path", {"name": "__Host-s", "path": "/app"}),
    ("domain", {"name": "__Host-s", "domain": "example.com"}),
    ("http_only", {"name": "__Http-s", "http_only": False}),
]


@pytest.mark.parametrize(("field", "fields"), BAD)
def test_bad_field_is_named(field, fields):
    with pytest.raises(ConfigError, match=f"^{field} "):
        CookieSessionConfig(**fields)


def test_defaults():
    assert dataclasses.asdict(CookieSessionConfig()) == {
        "name": "session",
        "http_only": True,
        "same_site": SameSite.STRICT,
        "secure": True,
        "path": "/",
        "domain": None,
        "expiry": None,
        "always_save": False,
        "max_cookie_bytes": 4096,
        "clear_on_decode_error": True,
        "partitioned": False,
        "compress": False,
        "max_lifetime": None,
        "refresh_after": None,
        "exclude": (),
        "previous": (),
        "convert": None,
        "cycle_grace": None,
        "single_use": (),
    }


def test_frozen_and_keyword_only():
    with pytest.raises(dataclasses.FrozenInstanceError):
        CookieSessionConfig().secure = False
    with pytest.raises(TypeError):
        CookieSessionConfig("name")


@pytest.mark.parametrize(
    ("fields", "attributes"),
    [
        ({"same_site": "lAx"}, "Path=/; Secure; HttpOnly; SameSite=Lax"),
        ({"same_site": SameSite.NONE}, "Path=/; Secure; HttpOnly; SameSite=None"),
        ({"same_site": None, "secure": False, "http_only": False}, "Path=/"),
        (
            {"domain": ".bücher.example", "path": "/a%20b", "same_site": None},
            "Domain=xn--bcher-kva.example; Path=/a%20b; Secure; HttpOnly",
        ),
    ],
)
def test_attributes(fields, attributes):
    (line,) = Browser("wsgi", KEY, **fields).put(n=1).cookies
    assert line.partition("; ")[2] == attributes


def test_config_of_the_wrong_type():
    with pytest.raises(ConfigError, match="config must be a CookieSessionConfig"):
        CookieSessionMiddleware(id, KEY, {"name": "s"})


@pytest.mark.parametrize("middleware", [CookieSessionMiddleware, asgi.CookieSessionMiddleware])
def test_warns_when_gunicorn_could_lock_a_user_out(middleware):
    # "Cookie: session=~2...; session~1=...\r\n" adds 32 bytes to the value.
    middleware(id, KEY, CookieSessionConfig(max_cookie_bytes=8158))
    with pytest.warns(UserWarning, match="8191 bytes.*--limit-request-field_size") as caught:
        middleware(id, KEY, CookieSessionConfig(max_cookie_bytes=8159))
    assert caught[0].filename == __file__


def test_a_config_keeps_its_newer_settings_when_compared_shown_and_copied():
    older = CookieSessionConfig(name="older")
    old = CookieSessionConfig(name="old", previous=[older])
    config = CookieSessionConfig(exclude=["/a"], previous=[old], convert=str)
    assert (config.exclude, config.previous) == (("/a",), (old, older))
    assert config != CookieSessionConfig()
    assert {config} == {dataclasses.replace(config)}
    assert "exclude=('/a',)" in repr(config)


@pytest.mark.parametrize(
    ("field", "value"),
    [
        *(("exclude", value) for value in ["/static/", ["static/"], [""], [None], None]),
        *(("previous", value) for value in [CookieSessionConfig(), ["session"], None]),
        ("convert", "str"),
        *(
            ("domain", value)
            for value in ["straße.de", "STRAẞE.de", "ςa.gr", "a\u200db.de", "é..de"]
        ),
    ],
)
def test_a_bad_newer_setting_is_named(field, value):
    with pytest.raises(ConfigError, match=f"^{field} "):
        CookieSessionConfig(**{field: value})


@pytest.mark.parametrize(
    ("domain", "spelled"),
    [
        ("BÜCHER.example", "xn--bcher-kva.example"),
        ("bu\u0308cher.example", "xn--bcher-kva.example"),
        ("例え。jp", "xn--r8jz45g.jp"),
        ("xn--strae-oqa.de", "xn--strae-oqa.de"),
    ],
)
def test_a_domain_is_spelled_as_browsers_do(domain, spelled):
    assert Browser("wsgi", KEY, domain=domain).put(n=1).attributes["domain"] == spelled


@pytest.mark.parametrize("decorate", [lambda cls: cls, dataclasses.dataclass(frozen=True)])
def test_a_config_can_be_subclassed(decorate):
    @decorate
    class Own(CookieSessionConfig):
        def __post_init__(self):
            super().__post_init__()
            seen.append(self.exclude)

    class Plain(Own):
        pass

    seen = []
    assert dataclasses.replace(Plain(exclude=["/a"]), name="s").name == "s"
    assert seen == [("/a",), ("/a",)]


@pytest.mark.parametrize(
    ("field", "value"),
    [
        *(("domain", text) for text in ["None", "null", "False"]),
        ("name", "None"),
        *(
            ("exclude", [text])
            for text in ["/static/*", "/a/,/b", "/a/ /b", "/a/:/b", "/a;/b", "/a/<id>", "/a/\n"]
        ),
    ],
)
def test_what_an_environment_variable_made_of_a_setting_gets_a_warning(field, value):
    with pytest.warns(UserWarning, match=f"^{field} "):
        CookieSessionConfig(**{field: value})


def test_an_unusual_but_plausible_setting_gets_none(recwarn):
    CookieSessionConfig(domain="none.example", exclude=["/my files/", "/v1:batch", "/é/", "/@me"])
    assert not recwarn
