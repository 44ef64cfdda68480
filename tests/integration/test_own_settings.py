"""The COOKIESESSION_ settings, which Flask and Django read alike."""

import dataclasses
import itertools
import json
from datetime import timedelta

import pytest
from django.core.handlers.wsgi import WSGIHandler
from django.test import Client, override_settings

from cookiesession import (
    Codec,
    ConfigError,
    CookieSessionConfig,
    CookieSessionMiddleware,
    Expiry,
    PrivateCodec,
    SignedCodec,
)
from cookiesession.flask import CookieSession

from ..support import django_client, flask_client, restarts
from ..support.restarts import put
from ..support.revocations import InMemory
from ..support.samples import DAY, HOUR, KEY, OLD_KEY, noise
from ..support.sites import cycle, flush

framework, get = restarts.framework, restarts.get

STORE, CODEC = InMemory(), PrivateCodec(OLD_KEY)
CONFIG = CookieSessionConfig(name="own", max_lifetime=HOUR)


def refuse(record):
    return False


class TestEncrypt:
    def test_it_changes_the_mode_and_nothing_else(self, get, clock):
        theirs = {"SESSION_COOKIE_NAME": "shop", "SESSION_COOKIE_SAMESITE": "Lax"}
        signed = get(put(n=1, _permanent=True), **theirs)
        private = get(put(n=2), COOKIESESSION_ENCRYPT=True, **theirs)
        assert (signed.value[:3], private.value[:3]) == ("s1.", "p1.")
        assert (list(get.jar), private.attributes) == (["shop"], signed.attributes)

    @pytest.mark.parametrize("rotated", [False, True])
    @pytest.mark.parametrize(
        ("before", "after"), list(itertools.product(["stock", False, True], [False, True]))
    )
    def test_switching_logs_nobody_out(self, get, before, after, rotated):
        get(put(user="ada"), before == "stock", COOKIESESSION_ENCRYPT=before is True)
        keys = {"SECRET_KEY": OLD_KEY, "SECRET_KEY_FALLBACKS": [KEY]} if rotated else {}
        assert get(COOKIESESSION_ENCRYPT=after, **keys).result == {"user": "ada"}
        (value,) = get.jar.values()
        assert value.startswith("p1." if after else "s1.")

    def test_in_a_rolling_deploy_either_worker_serves_the_user(self, get):
        for count, encrypts in enumerate([False, True, False, True]):
            reply = get(lambda s: s.update(n=s.get("n", -1) + 1), COOKIESESSION_ENCRYPT=encrypts)
            assert reply.result == {"n": count}

    @pytest.mark.parametrize("encrypts", [True, False])
    def test_beside_a_codec_it_is_refused(self, get, encrypts):
        with pytest.raises(ConfigError, match=r"^COOKIESESSION_ENCRYPT cannot stand beside"):
            get(COOKIESESSION_ENCRYPT=encrypts, COOKIESESSION_CODEC=CODEC)

    def test_the_advice_for_that_keeps_the_codecs_users(self, get):
        get(put(user="ada"), COOKIESESSION_CODEC=CODEC)
        with pytest.raises(ConfigError, match="add that key to SECRET_KEY_FALLBACKS"):
            get(COOKIESESSION_ENCRYPT=True, COOKIESESSION_CODEC=CODEC)
        assert get(COOKIESESSION_ENCRYPT=True, SECRET_KEY_FALLBACKS=[OLD_KEY]).result["user"]

    def test_large_sessions_still_fit_unless_compression_is_off(self, get, logs):
        write = put(flashes=[["message", "Please log in to access this page."]] * 1000)
        assert len(get(write, COOKIESESSION_ENCRYPT=True).value) < 1000
        write = put(flashes=[["message", "Please log in to access this page."]] * 100)
        assert get(write, COOKIESESSION_ENCRYPT=True, COOKIESESSION_COMPRESS=False).status == 500
        assert "It would fit with COOKIESESSION_COMPRESS = 'separately'." in logs()[0]

    def test_the_advice_for_a_larger_one_works(self, get, logs):
        assert get(put(text=noise(5000)), COOKIESESSION_ENCRYPT=True).status == 500
        assert "COOKIESESSION_MAX_COOKIE_BYTES = 5000" in logs()[0]
        get(put(text=noise(5000)), COOKIESESSION_ENCRYPT=True, COOKIESESSION_MAX_COOKIE_BYTES=5000)
        assert len(get.jar) == 2

    def test_a_codec_of_unknown_kind_is_not_compressed(self, get):
        class Own(Codec):
            encode, decode = CODEC.encode, CODEC.decode

        assert len(get(put(text="a" * 2000), COOKIESESSION_CODEC=Own()).value) > 2000


class TestFields:
    def test_each_field_has_exactly_one_setting(self, get, framework, recwarn):
        theirs = {"name", "domain", "path", "secure", "http_only", "same_site"}
        theirs |= {"flask": {"partitioned"}, "django": {"expiry", "always_save"}}[framework]
        for field in dataclasses.fields(CookieSessionConfig):
            setting = f"COOKIESESSION_{field.name.upper()}"
            if field.name in theirs:
                get(**{setting: "wrong"})
                assert "Use SESSION_" in str(recwarn.pop().message)
            else:
                with pytest.raises(ConfigError, match=f"^{setting}"):
                    get(**{setting: "wrong"})

    @pytest.mark.parametrize(
        ("setting", "value"),
        [
            *(("ENCRYPT", value) for value in ["False", "True", "", "0", 2, []]),
            *(("COMPRESS", value) for value in ["False", "true", 2]),
            ("CLEAR_ON_DECODE_ERROR", "False"),
            *(("MAX_LIFETIME", value) for value in ["3600", "30d", 0, -1, True, float("nan")]),
            ("CYCLE_GRACE", 301),
            ("MAX_COOKIE_BYTES", "5000"),
            ("EXCLUDE", "/static/"),
            *((name, "no.such.module") for name in ["CODEC", "CONFIG", "VALIDATE", "REVOCATIONS"]),
            ("REVOCATIONS", f"{__name__}.no_such_name"),
            ("REVOCATIONS", "/var/lib/ended"),
            ("REVOCATIONS", STORE),  # Without a max_lifetime.
        ],
    )
    @pytest.mark.parametrize("config", [None, lambda host: CONFIG], ids=["no config", "function"])
    def test_a_bad_value_is_named_at_start_up(self, get, setting, value, config):
        settings = {"COOKIESESSION_CONFIG": config, f"COOKIESESSION_{setting}": value}
        if config and value is STORE:
            assert get(**settings).status == 200
            return
        with pytest.raises(ConfigError, match=f"^COOKIESESSION_{setting}"):
            get(**settings)

    @pytest.mark.parametrize("hour", [3600, 3600.0, HOUR])
    def test_a_duration_may_be_seconds(self, get, clock, hour):
        get(put(n=1), COOKIESESSION_MAX_LIFETIME=hour)
        clock.tick(3599)
        assert get(COOKIESESSION_MAX_LIFETIME=hour).result == {"n": 1}
        clock.tick(1)
        assert get(COOKIESESSION_MAX_LIFETIME=hour).result == {}

    def test_none_is_as_good_as_unset_and_a_flag_may_be_a_number(self, get):
        unset = {f"COOKIESESSION_{name}": None for name in ["ENCRYPT", "COMPRESS", "EXCLUDE"]}
        assert len(get(put(a="a" * 1000), **unset).value) < 300
        reply = get(put(a="b" * 1000), COOKIESESSION_ENCRYPT=1, COOKIESESSION_COMPRESS=0)
        assert (reply.value[:3], len(reply.value) > 1000) == ("p1.", True)

    def test_a_list_makes_a_logout_hold(self, get, clock):
        settings = {
            "COOKIESESSION_REVOCATIONS": InMemory(),
            "COOKIESESSION_MAX_LIFETIME": 30 * DAY,
            "COOKIESESSION_CYCLE_GRACE": timedelta(seconds=10),
        }
        get(put(n=1), **settings)
        before_login = dict(get.jar)
        get(cycle, **settings)
        assert get(jar=before_login, **settings).result == {"n": 1}
        copy = dict(get.jar)
        get(flush, **settings)
        assert get(jar=copy, **settings).result == {}

    def test_a_module_that_fails_to_import_shows_why(self, get, tmp_path, monkeypatch):
        (tmp_path / "broken_lists.py").write_text("import a_missing_package")
        monkeypatch.syspath_prepend(tmp_path)
        with pytest.raises(ConfigError, match=r"^COOKIESESSION_REVOCATIONS .* fails to") as caught:
            get(COOKIESESSION_REVOCATIONS="broken_lists.ended")
        assert caught.value.__cause__.name == "a_missing_package"

    def test_the_advice_for_two_cookies_names_our_setting(self, get, logs):
        get(put(n=1))
        ((name, value),) = get.jar.items()
        get(jar={name: f"{value}; {name}={get(put(n=2)).value}"})
        assert "COOKIESESSION_PREVIOUS = [...]." in logs()[0]

    def test_objects_may_be_import_strings(self, get):
        settings = {
            f"COOKIESESSION_{setting}": f"{__name__}.{name}"
            for setting, name in {
                "CODEC": "CODEC",
                "CONFIG": "CONFIG",
                "REVOCATIONS": "STORE",
            }.items()
        }
        get(put(n=object), COOKIESESSION_CONVERT="reprlib.repr", **settings)
        assert get(**settings).result == {"n": "<class 'object'>"}
        assert get.jar["own"].startswith("p1.")
        assert get(COOKIESESSION_VALIDATE=f"{__name__}.refuse", **settings).result == {}


class TestBesideAConfig:
    @pytest.fixture(params=["config", "function"])
    def with_config(self, request):
        def settings(**fields):
            config = CookieSessionConfig(**fields)
            given = config if request.param == "config" else lambda host: config
            return {"COOKIESESSION_CONFIG": given}

        return settings

    def test_our_settings_fill_it_in(self, get, with_config):
        settings = with_config(name="own") | {"COOKIESESSION_COMPRESS": True}
        get(put(a="a" * 1000), COOKIESESSION_ENCRYPT=True, **settings)
        assert (get.jar["own"][:3], len(get.jar["own"]) < 300) == ("p1.", True)

    def test_one_that_contradicts_it_is_refused(self, get):
        with pytest.raises(ConfigError, match=r"^COOKIESESSION_MAX_LIFETIME differs"):
            get(COOKIESESSION_CONFIG=CONFIG, COOKIESESSION_MAX_LIFETIME=60)
        assert get(COOKIESESSION_CONFIG=CONFIG, COOKIESESSION_MAX_LIFETIME=3600).status == 200

    @pytest.mark.parametrize(
        ("framework", "setting", "value", "fix"),
        [
            *(
                (framework, *case)
                for framework in ("flask", "django")
                for case in [
                    ("SESSION_COOKIE_NAME", "shop", "name='shop'"),
                    ("SESSION_COOKIE_DOMAIN", ".Shop.example", "domain='.Shop.example'"),
                    ("SESSION_COOKIE_PATH", "/shop", "path='/shop'"),
                    ("SESSION_COOKIE_HTTPONLY", 0, "http_only=False"),
                    ("SESSION_COOKIE_SAMESITE", "lax", "same_site='lax'"),
                    ("SESSION_COOKIE_SAMESITE", False, "same_site=None"),
                ]
            ),
            ("flask", "APPLICATION_ROOT", "/shop", "path='/shop'"),
            ("flask", "SESSION_COOKIE_PARTITIONED", True, "partitioned=True"),
            ("flask", "PERMANENT_SESSION_LIFETIME", HOUR, "expiry=Expiry.on_inactivity(3600)"),
            ("django", "SESSION_COOKIE_AGE", 3600, "expiry=Expiry.on_inactivity(3600)"),
            ("django", "SESSION_SAVE_EVERY_REQUEST", True, "always_save=True"),
            (
                "django",
                "SESSION_EXPIRE_AT_BROWSER_CLOSE",
                True,
                "expiry=Expiry.on_session_end(idle=1209600)",
            ),
        ],
    )
    def test_an_overridden_setting_is_logged_with_a_fix_that_works(
        self, get, with_config, logs, setting, value, fix
    ):
        fields = {"expiry": Expiry.on_inactivity(60)}
        get(**with_config(**fields), **{setting: value})
        (message,) = logs()
        assert f"overrides {setting}," in message
        assert f"give the config {fix}," in message
        get(**with_config(**fields | eval(f"dict({fix})")), **{setting: value})
        assert logs() == [message]

    def test_it_is_logged_once_for_all_hosts(self, logs):
        app = flask_client.stock(SESSION_COOKIE_NAME="shop")
        CookieSession(app, config=lambda host: CookieSessionConfig(name=host))
        for host in ("a.example", "b.example"):
            flask_client.visit(app.test_client(), base_url=f"https://{host}")
        assert len(logs()) == 1

    def test_a_function_may_still_give_no_session(self, get):
        assert get(put(n=1), COOKIESESSION_CONFIG=lambda host: None).cookies == []


class TestFlask:
    def test_from_prefixed_env(self, monkeypatch, clock):
        variables = {"SECRET_KEY": KEY, "COOKIESESSION_REVOCATIONS": f"{__name__}.STORE"}
        as_json = {"ENCRYPT": True, "MAX_LIFETIME": 60, "EXCLUDE": ["/static/"], "EXPIRY": 90}
        variables |= {f"COOKIESESSION_{name}": json.dumps(value) for name, value in as_json.items()}
        variables["COOKIESESSION_COMPRESS"] = "separately"
        for name, value in variables.items():
            monkeypatch.setenv(f"FLASK_{name}", value)
        (app := flask_client.stock(None)).config.from_prefixed_env()
        CookieSession(app)
        response = flask_client.log_in(app.test_client())
        assert response.headers["Set-Cookie"].startswith("session=p1.")
        assert flask_client.attributes(response)["max-age"] == "60"

        monkeypatch.setenv("FLASK_COOKIESESSION_ENCRYPT", "False")
        app.config.from_prefixed_env()
        with pytest.raises(ConfigError, match=r"^COOKIESESSION_ENCRYPT .* true or false in lower"):
            CookieSession(app)

    def test_an_argument_wins_over_a_setting(self, logs, clock):
        broken = {f"COOKIESESSION_{name}": "no.such.name" for name in ["CODEC", "CONFIG"]}
        broken |= {"COOKIESESSION_VALIDATE": refuse, "COOKIESESSION_REVOCATIONS": "no.such.name"}
        app = flask_client.stock(COOKIESESSION_MAX_LIFETIME=60, **broken)
        CookieSession(app, CODEC, CONFIG, validate=lambda record: True, revocations=InMemory())
        flask_client.log_in(client := app.test_client())
        clock.tick(61)
        assert flask_client.data(client) == {"user": "ada"}
        overridden = [message.partition("overrides COOKIESESSION_")[2] for message in logs()]
        names = ["CODEC", "CONFIG", "VALIDATE", "REVOCATIONS", "MAX_LIFETIME"]
        assert overridden == [f"{name}. Keep one." for name in names]

    def test_a_factorys_list_may_get_its_lifetime_from_the_settings(self):
        extension = CookieSession(revocations=InMemory())
        extension.init_app(flask_client.stock(COOKIESESSION_MAX_LIFETIME=60))
        with pytest.raises(ConfigError, match="Set COOKIESESSION_MAX_LIFETIME"):
            extension.init_app(flask_client.stock())

    def test_encrypt_beside_a_codec_argument_is_refused(self):
        with pytest.raises(ConfigError, match=r"^COOKIESESSION_ENCRYPT"):
            CookieSession(flask_client.stock(COOKIESESSION_ENCRYPT=True), KEY)

    def test_encrypt_under_a_middleware_that_only_signs_is_refused(self):
        app = flask_client.ours(COOKIESESSION_ENCRYPT=True)
        CookieSessionMiddleware(app, CODEC)
        with pytest.raises(ConfigError, match="Give the middleware a PrivateCodec"):
            CookieSessionMiddleware(app, SignedCodec(KEY))

    def test_a_setting_that_changes_late_counts(self):
        client = (app := flask_client.ours(COOKIESESSION_EXCLUDE=[])).test_client()
        app.config["COOKIESESSION_ENCRYPT"] = True
        assert flask_client.log_in(client).headers["Set-Cookie"].startswith("session=p1.")
        app.config["COOKIESESSION_EXCLUDE"].append("/")
        assert flask_client.data(client) == {}

    def test_a_permanent_session_slides_with_a_list(self, clock, logs):
        settings = {"COOKIESESSION_REVOCATIONS": InMemory(), "COOKIESESSION_MAX_LIFETIME": DAY}
        client = flask_client.ours(PERMANENT_SESSION_LIFETIME=100, **settings).test_client()
        flask_client.log_in(client, _permanent=True)
        for _ in range(3):
            clock.tick(60)
            assert flask_client.data(client)["user"] == "ada"
        assert logs() == []

    @pytest.mark.parametrize(
        ("permanent", "fields", "settings", "named"),
        [
            (True, {}, {}, "SESSION_REFRESH_EACH_REQUEST"),
            (True, {"refresh_after": HOUR}, {}, None),
            (True, {"always_save": True}, {}, None),
            (True, {}, {"SESSION_REFRESH_EACH_REQUEST": False}, None),
            (False, {}, {}, None),
            (False, {}, {"PERMANENT_SESSION_LIFETIME": 60}, "PERMANENT_SESSION_LIFETIME"),
            (
                False,
                {"expiry": Expiry.on_session_end(idle=60)},
                {"PERMANENT_SESSION_LIFETIME": 60},
                None,
            ),
        ],
    )
    def test_a_config_that_changes_a_sessions_lifetime_is_logged_once(
        self, logs, permanent, fields, settings, named
    ):
        CookieSession(app := flask_client.stock(**settings), config=CookieSessionConfig(**fields))
        for _ in range(2):
            flask_client.log_in(app.test_client(), _permanent=permanent)
        assert [message.split()[3].rstrip(",") for message in logs()] == [named] * bool(named)


class TestUnderDjangosOwnMiddleware:
    @pytest.mark.parametrize(
        ("setting", "value"),
        [
            ("EXCLUDE", ["/static/"]),
            ("PREVIOUS", [CookieSessionConfig(name="old")]),
            ("PARTITIONED", True),
            ("MAX_COOKIE_BYTES", 5000),
            ("CLEAR_ON_DECODE_ERROR", False),
        ],
    )
    def test_a_setting_that_needs_ours_is_refused(self, setting, value):
        with (
            override_settings(SESSION_COOKIE_SECURE=True, **{f"COOKIESESSION_{setting}": value}),
            pytest.raises(ConfigError, match=f"^COOKIESESSION_{setting} needs 'cookiesession"),
        ):
            WSGIHandler()

    def test_the_others_work(self, clock):
        fields = {"ENCRYPT": True, "MAX_COOKIE_BYTES": 3000, "MAX_LIFETIME": 60, "EXCLUDE": []}
        with override_settings(**{f"COOKIESESSION_{name}": it for name, it in fields.items()}):
            cookie = django_client.log_in(Client()).cookies["sessionid"]
        assert (cookie.value[:3], cookie["max-age"]) == ("p1.", 60)
