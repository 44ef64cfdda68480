import _thread
import contextlib
import io
import os
import re
import runpy
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from cookiesession import CookieSessionConfig, Expiry, Key, PrivateCodec
from cookiesession.testing import make_cookie

from .support.envelopes import envelope
from .support.samples import KEY, OLD_KEY, noise
from .support.servers import Client, environment, free_port, listening
from .support.sites import Browser

DATA = {"user": "ada", "cart": [1, 2]}


@pytest.fixture
def command(monkeypatch, capsys):
    monkeypatch.setenv("SESSION_KEY", KEY)

    def run(*arguments, stdin=b""):
        monkeypatch.setattr(sys, "argv", ["cookiesession", *arguments])
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin)))
        with pytest.raises(SystemExit) as caught:
            runpy.run_module("cookiesession", run_name="__main__")
        return caught.value.code, "".join(capsys.readouterr())

    return run


def test_keygen(command):
    (status, one), (_, other) = command("keygen"), command("keygen")
    assert (status, len(one.strip())) == (0, 43)
    assert Key.derive_from(one) != Key.derive_from(other)


def test_version(command):
    project = (Path(__file__).parent.parent / "pyproject.toml").read_text("utf-8")
    (version,) = re.findall(r'^version = "(.*)"', project, re.M)
    assert command("--version") == (0, f"cookiesession {version}\n")


def test_inspect_shows_everything(command, clock, codec, mode):
    clock.now = 1800000000
    browser = Browser("wsgi", codec)
    id_ = browser.ask(lambda s: (s.update(DATA), s.set_expiry(Expiry.on_inactivity(60)), s.id)[2])
    value = browser.jar["session"]
    assert command("inspect", value) == (
        0,
        f"""VERIFIED with the key in SESSION_KEY.
name     session
mode     {"private" if mode is PrivateCodec else "signed"}
size     {len(value)} bytes
id       {id_}
created  2027-01-15T08:00:00+00:00
saved    2027-01-15T08:00:00+00:00
expires  2027-01-15T08:01:00+00:00
expiry   <Expiry on 60 s without a save>
data     27 bytes of JSON
     12 bytes  'user': 'ada'
     12 bytes  'cart': [1, 2]
""",
    )


@pytest.mark.parametrize(
    "pasted",
    [
        "sid=$",
        ' sid="$"\r\n',
        "sid = $",
        'sid:"$"',
        "sid\t$\texample.com\t/\tSession\t180",
        "Cookie: a=1; sid=$; b={}",
        "cookie:a=1,sid=$",
        "Set-Cookie: sid=$; Max-Age=60; Expires=Thu, 01 Jan 2037 00:00:00 GMT; Path=/; HttpOnly",
        "curl 'https://example.com/' -H 'Cookie: session=theirs; sid=$' --compressed",
        "\u201csid=$\u201d",
        "sid=s1.old.one; sid=$",
    ],
)
@pytest.mark.parametrize("encoding", [None, "utf-8", "utf-8-sig", "utf-16"])
def test_inspect_takes_it_as_pasted(command, codec, pasted, encoding):
    text = pasted.replace("$", make_cookie(DATA, codec, CookieSessionConfig(name="sid")))
    status, output = (
        command("inspect", stdin=text.encode(encoding)) if encoding else command("inspect", text)
    )
    assert (status, output[:8]) == (0, "VERIFIED")


def test_inspect_with_a_name_and_another_variable(command, monkeypatch):
    monkeypatch.setenv("OLD", OLD_KEY)
    value = make_cookie(DATA, OLD_KEY, CookieSessionConfig(name="sid"))
    assert command("inspect", value, "--key-env=OLD")[0] == 1
    assert command("inspect", value, "--key-env=OLD", "--name=sid")[0] == 0


@pytest.mark.parametrize("joint", ["; ", "; Path=/\nSet-Cookie: "])
def test_inspect_joins_a_split_cookie(command, codec, joint):
    (browser := Browser("wsgi", codec, max_cookie_bytes=8000)).put(text=noise(5000))
    pairs = [f"{name}={value}" for name, value in browser.jar.items()]
    assert noise(5000) in command("inspect", joint.join(pairs))[1]
    assert "part of the split cookie is missing" in command("inspect", pairs[0])[1]


def test_inspect_without_a_key(command, monkeypatch):
    monkeypatch.delenv("SESSION_KEY")
    for value, shown in (
        (make_cookie(DATA, KEY), "'ada'"),
        (make_cookie(DATA, PrivateCodec(KEY)), "encrypted"),
        (envelope(b'{"user":"ada"}'), "plaintext"),
        (make_cookie({"n": 1 << 15000}, KEY, CookieSessionConfig(compress=True)), "too long"),
    ):
        status, output = command("inspect", value)
        assert (status, output[:12], shown in output) == (0, "NOT VERIFIED", True)
    assert command("inspect", make_cookie(DATA, KEY)[:-44])[0] == 1


def test_inspect_says_why_a_cookie_is_refused(command, clock, codec, mode):
    value = make_cookie(DATA, codec)
    clock.tick(15 * 86400)
    for text, reason in (
        (value, "expired"),
        (make_cookie(DATA, mode(OLD_KEY)), "another key"),
        (value.replace("1", "2", 1), "unknown version"),
        (envelope(b"{}"), "plaintext"),
        (envelope(b'{"a":' + b"[" * 99 + b"]" * 99 + b"}"), "not a valid session"),
        (f"other={make_cookie(DATA, codec)}", "cookie name"),
        ("a=1; b=2", "no cookiesession cookie"),
        ("session=junk", "no cookiesession cookie"),
    ):
        status, output = command("inspect", text)
        assert (status, output[:7]) == (1, "REFUSED")
        assert reason in output.splitlines()[0]


def test_inspect_prints_no_control_characters(command):
    output = command("inspect", make_cookie({"\x1b[2J": "\nVERIFIED\u202e"}, KEY))[1]
    assert r"'\x1b[2J': '\nVERIFIED\u202e'" in output


@pytest.mark.parametrize(
    "arguments",
    [
        ["inspect"],
        ["inspect", "x", "--key-env", "UNSET"],
        ["inspect", "x", "--key-env", OLD_KEY],
        ["inspect", "x", "--key", OLD_KEY],
        ["demo", "--port", "70000"],
        [],
    ],
)
def test_usage_errors_echo_no_key(command, arguments):
    status, output = command(*arguments)
    assert (status, OLD_KEY in output) == (2, False)


@pytest.mark.parametrize("options", [[], ["--private"]])
def test_demo(command, options, request):
    # A shell's background job ignores Ctrl-C, and the demo would then never stop.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    client, pages = Client(SimpleNamespace(port=free_port())), []

    def visit():
        try:
            while not listening(client.port):
                pass
            pages.append(client.text())
            client.post("/login", name="<ada>")
            pages.extend([client.text(), client.text(), client.text("/favicon.ico")])
            pages.append(client.text(cookie_lines=["cookiesession-demo=<junk>"]))
            pages.append(client.post("/login").value and client.post("/logout").removes)
        finally:
            _thread.interrupt_main()

    threading.Thread(target=visit, daemon=True).start()
    status, output = command("demo", f"--port={client.port}", *options)
    assert (status, f"http://127.0.0.1:{client.port}/" in output) == (0, True)
    assert "Log in" in pages[0]
    assert "<b>&lt;ada&gt;</b>. Visits: <b>2</b>" in pages[2]
    assert ("&quot;visits&quot;:1" in pages[2]) is not bool(options)
    assert pages[3] == "Not found"
    assert "&lt;junk&gt;" in pages[4]
    assert "refused" in pages[4]
    assert pages[5] is True


def test_demo_on_a_taken_port(command):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        status, output = command("demo", f"--port={taken.getsockname()[1]}")
    assert (status, "--port" in output) == (2, True)


def test_inspect_takes_a_wrapped_line_that_looks_like_emphasis(command):
    values = (make_cookie(DATA, PrivateCodec(KEY)) for _ in range(1000))
    value = next(each for each in values if each[60:].count("_") > 1)
    start, end = value.index("_", 60), value.rindex("_") + 1
    text = f"session={value[:start]}\n{value[start:end]}\n{value[end:]}"
    assert command("inspect", stdin=text.encode())[1].startswith("VERIFIED")


def wrapped(text, joint):
    return joint.join(text[start : start + 50] for start in range(0, len(text), 50))


@pytest.mark.parametrize(
    "paste",
    [
        lambda value: wrapped(f"Cookie: sid={value}; a=1", "\n"),
        lambda value: wrapped(f"sid={value}", "\r\n    ") + "\r\nThanks for looking",
        lambda value: "Here is my cookie\n" + wrapped(f"sid={value}.", "\n") + "\nThanks",
        lambda value: wrapped(f"> sid={value}", "\n> "),
        lambda value: wrapped(f"sid={value}", " \\\n"),
        lambda value: wrapped(f"sid={value}", " "),
        lambda value: f'curl ^"https://a.test/^" ^\n  -b ^"a=^%^7B; sid={value}^" ^\n  --insecure',
        lambda value: f'curl "https://a.test/" ^\r\n -H ^"Cookie: sid^={value}^"',
    ],
)
def test_inspect_takes_it_wrapped_or_escaped(command, codec, paste):
    value = make_cookie(DATA, codec, CookieSessionConfig(name="sid"))
    assert command("inspect", stdin=paste(value).encode())[1].startswith("VERIFIED")


def test_inspect_finds_or_asks_for_a_bare_values_name(command, codec):
    django, other = (
        make_cookie(DATA, codec, CookieSessionConfig(name=n)) for n in ("sessionid", "x")
    )
    assert command("inspect", django)[0] == 0
    assert "try --name" in command("inspect", other)[1].splitlines()[0]


@pytest.mark.parametrize("keep", [-1, -2, -3, -4, -43, -60, 5])
@pytest.mark.parametrize("dots", ["", "...", "\u2026"])
def test_inspect_says_that_a_value_is_cut_short(command, codec, keep, dots):
    text = f"session={make_cookie(DATA, codec)[:keep]}{dots}"
    assert "cut short" in command("inspect", text)[1].splitlines()[0]


@pytest.mark.parametrize(
    "text",
    [
        "It is $.",
        "[$]",
        "(session=$).",
        "**$**",
        "|$|",
        "\u00ab$\u00bb",
        '{"cookies": [{"name": "session", "value": "$"}]}',
        r'"Host: a\r\nCookie: session\u003d$\r\n"',
        "https://s1.example.com/p1.png?c=$&next=/",
        "\x1b[32m$\x1b[0m",
        "level=info host=s3.example.com cookie=$ status=500",
        "I got $ and I would like to know what is wrong with it",
    ],
)
def test_inspect_judges_a_cookie_alike_in_any_text(command, codec, text):
    value = make_cookie(DATA, codec)
    for pasted, status, verdict in (
        (value, 0, "VERIFIED"),
        (value[:30] + ("B" if value[30] == "A" else "A") + value[31:], 1, "was changed"),
        (value[:-1], 1, "cut short"),
        (value[:-9], 1, "cut short"),
        (value + "A", 1, "REFUSED"),
        (value + ".A", 1, "REFUSED"),
    ):
        result, output = command("inspect", text.replace("$", pasted))
        assert (result, verdict in output.splitlines()[0]) == (status, True)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("sid", "The sid cookie is $."),
        ("sid", "__sid=$__"),
        ("sid", "/?a=1&sid=$"),
        ("my!sid", "Cookie: my!sid=$"),
    ],
)
def test_inspect_finds_the_name_nearby(command, codec, name, text):
    value = make_cookie(DATA, codec, CookieSessionConfig(name=name))
    status, output = command("inspect", text.replace("$", value))
    assert (status, output.splitlines()[1]) == (0, f"name     {name}")


def test_inspect_says_that_a_foreign_character_or_a_longer_signature_is_a_change(command):
    value = make_cookie(DATA, KEY)
    for changed in (f"{value[:30]}+{value[31:]}", f"{value}A"):
        assert command("inspect", changed)[1].startswith("REFUSED: The cookie was changed")


def test_inspect_takes_no_host_or_file_for_a_cookie(command, monkeypatch):
    monkeypatch.delenv("SESSION_KEY")
    status, output = command("inspect", "In step1. get https://s1.example.com/p1.png")
    assert (status, "no cookiesession cookie" in output) == (1, True)


def test_inspect_keeps_the_dot_that_ends_a_part(command):
    browser = Browser("wsgi", KEY, max_cookie_bytes=8000, compress=False)
    browser.put(text=noise(2984))
    assert browser.jar["session"].endswith(".")
    pairs = "; ".join(map("=".join, browser.jar.items()))
    assert command("inspect", f"It sent {pairs}.")[0] == 0


def test_inspect_reads_curls_jar_without_a_warning(command):
    line = f"#HttpOnly_localhost\tFALSE\t/\tTRUE\t0\tsession\t{make_cookie({'n': 1}, KEY)}"
    assert command("inspect", line)[1].startswith("VERIFIED")


@contextlib.contextmanager
def pipe_without_a_reader():
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w") as pipe:
        yield pipe


@pytest.mark.one_python
@pytest.mark.parametrize("unbuffered", ["", "1"])
@pytest.mark.parametrize(
    ("arguments", "status"),
    [(["inspect"], 0), (["inspect", "no cookie"], 1), (["keygen"], 0), (["--help"], 0)],
)
def test_a_reader_that_has_gone_changes_no_exit_status(arguments, status, unbuffered):
    with pipe_without_a_reader() as pipe:
        result = subprocess.run(
            [sys.executable, "-m", "cookiesession", *arguments],
            input=make_cookie(DATA, KEY).encode(),
            stdout=pipe,
            stderr=subprocess.PIPE,
            env=environment(PYTHONUNBUFFERED=unbuffered),
        )
    assert (result.returncode, result.stderr) == (status, b"")


@pytest.mark.parametrize("arguments", [["inspect", " "], ["no-such-command"]])
def test_a_usage_error_that_nobody_reads_keeps_its_status(command, arguments):
    with pipe_without_a_reader() as pipe, contextlib.redirect_stderr(pipe):
        pipe.reconfigure(line_buffering=True)  # As standard error is.
        assert command(*arguments) == (2, "")


@pytest.mark.one_python
def test_the_demo_serves_and_stops_well_when_nobody_reads_its_output():
    server = SimpleNamespace(port=free_port())
    command = [sys.executable, "-m", "cookiesession", "demo", "--port", str(server.port)]
    with pipe_without_a_reader() as pipe:
        demo = subprocess.Popen(
            command,
            stdout=pipe,
            stderr=pipe,
            env=environment(PYTHONUNBUFFERED=""),
            # A shell starts a background job, such as this test run, with Ctrl-C ignored.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
    try:
        while not listening(server.port):
            assert demo.poll() is None
            time.sleep(0.03)
        assert [Client(server).get().status for _ in range(3)] == [200] * 3
        demo.send_signal(signal.SIGINT)
        assert demo.wait(20) == 0
    finally:
        demo.kill()
        demo.wait()
