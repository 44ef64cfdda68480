"""Fuzzing with atheris: `tox -e fuzz`, or `python -m tests.fuzz header|envelope [flags]`."""

import base64
import json
import logging
import sys
import tempfile
import time
import warnings
import zlib
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["cookiesession"]):
    from cookiesession import (
        CookieSessionConfig,
        CookieSessionMiddleware,
        DangerousPlaintextCodec,
        PrivateCodec,
        SignedCodec,
    )

VECTORS = json.loads((Path(__file__).parent / "vectors/v1-valid.json").read_text("utf-8"))
SECRET = VECTORS["secret"]
ISSUED = {json.loads(vector["envelope"])[1] for vector in VECTORS["cookies"]}
TAGS = "dict list tuple set json bytes str markup int float decimal uuid date datetime timedelta"
WORDS = [f'["{tag}",' for tag in TAGS.split()] + ["[]", "{}", "sNaN", "1e999", "; session=~2"]


def site(codec, **fields):
    """A function that makes a request which reads and re-saves the session."""

    def app(environ, start_response):
        session = environ["cookiesession"]
        session.modified = True
        start_response("200 OK", [])
        return [session.new, session.id, session.expires_at, session.copy()]

    config = CookieSessionConfig(max_cookie_bytes=32768, **fields)
    wrapped = CookieSessionMiddleware(app, codec, config)

    def request(header):
        started = []
        new, id_, _, data = wrapped({"HTTP_COOKIE": header}, lambda *args: started.extend(args))
        assert started[0] == "200 OK"
        cookies = [value.split(";")[0] for name, value in started[1] if name == "Set-Cookie"]
        return new, id_, data, "; ".join(cookies)

    return request


def header_target():
    """No header raises, and none gives a session that was not issued."""
    request = site(SignedCodec(SECRET, fallbacks=[PrivateCodec(SECRET)]))

    def run(raw):
        new, id_, data, _ = request(raw.decode("latin-1"))
        assert data == {} if new else id_ in ISSUED

    return run, [f"a=1,b; {vector['header']}".encode() for vector in VECTORS["cookies"]]


def envelope_target():
    """No payload raises, and whatever opens is saved and opens again."""
    request = site(DangerousPlaintextCodec(), compress=True)

    def run(raw):
        value = base64.urlsafe_b64encode(raw).rstrip(b"=").decode()
        _, id_, data, cookie = request(f"session={value}")
        if data:
            _, id_again, data_again, _ = request(cookie)
            assert (id_again, len(data_again)) == (id_, len(data))

    seeds = [vector["envelope"].encode() for vector in VECTORS["cookies"]]
    return run, seeds + [b"z" + zlib.compress(seed)[2:-4] for seed in seeds]


def main(target, *flags):
    warnings.filterwarnings("ignore", "max_cookie_bytes=|DangerousPlaintextCodec")
    logging.disable()
    time.time = lambda: VECTORS["now"]
    run, seeds = {"header": header_target, "envelope": envelope_target}[target]()
    with tempfile.TemporaryDirectory() as corpus:
        for number, seed in enumerate(seeds):
            Path(corpus, str(number)).write_bytes(seed)
        # The JSON parser gives the fuzzer no feedback, so it is told the words that matter.
        (words := Path(corpus, "words")).write_text("\n".join(map(json.dumps, WORDS)))
        options = ["-max_len=6000", "-timeout=5", f"-dict={words}"]
        atheris.Setup([sys.argv[0], corpus, *options, *flags], run)
        atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
