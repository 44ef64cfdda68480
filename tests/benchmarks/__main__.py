"""The benchmark: `tox -e bench`. docs/performance.md explains the method."""

import base64
import gc
import logging
import platform
import statistics
import sys
import time
import tracemalloc
import warnings
from functools import partial
from importlib.metadata import version

import msgspec
import pybase64
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.hmac import HMAC

from cookiesession import CookieSessionConfig, SignedCodec
from cookiesession.testing import make_cookie

from ..support import django_site
from ..support.samples import KEY
from . import event_loop, layers, revocation, throughput
from .verdict import Verdict
from .workload import CASES, NEIGHBOURS, READ, SESSIONS, WRITE, fill, view, with_cart

ROUNDS, TIMES = 61, 100
PEERS = ["Flask", "Django", "Starlette", "Beaker", "Beaker, encrypted"]
verdict = Verdict()


def timer(layer, action, cookie):
    """A function that gives the layer's cost for one request, in microseconds."""

    def once():
        with layer.settings:
            layer.run(action, cookie, 2)
            cost = clock(partial(layer.run, action, cookie))
            return cost - clock(partial(layer.bare, action, cookie)) if layer.bare else cost

    return once


def clock(run):
    start = time.perf_counter()
    run(TIMES)
    return (time.perf_counter() - start) / TIMES * 1e6


def race(timers):
    """Each one's costs. They take turns, so that a noisy moment hits all alike."""
    rounds = [{name: once() for name, once in timers.items()} for _ in range(ROUNDS)]
    return {name: [costs[name] for costs in rounds] for name in timers}


def medians(rounds):
    return {name: statistics.median(costs) for name, costs in rounds.items()}


def ratio(rounds, one, other):
    """Compared within each round, because a shared machine's speed drifts between rounds."""
    return statistics.median(a / b for a, b in zip(rounds[one], rounds[other], strict=True))


def header_for(layer, data, case="read"):
    """A Cookie header for the case, checked to have the effect that the case is about."""
    seen = []
    with layer.settings:
        pair = layer.run(fill(data), NEIGHBOURS, 1).split(";")[0].strip()
        if case == "forged":
            pair = pair[:20] + "AB"[pair[20] == "A"] + pair[21:]
        header = NEIGHBOURS if case == "no cookie" else f"{NEIGHBOURS}; {pair}"
        layer.run(view(lambda session: seen.append(session.get("visits"))), header, 1)
        assert seen == [None if case in ("forged", "no cookie") else data["visits"]]
        assert case != "write" or layer.run(WRITE, header, 1)
    return header


def table(title, rows):
    columns = list(next(iter(rows.values())))
    print(f"\n| {title} | {' | '.join(columns)} |\n|---|{'--:|' * len(columns)}")
    for name, row in rows.items():
        cells = (f"{cell:.1f}" if isinstance(cell, float) else str(cell) for cell in row.values())
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def floor(data, writes):
    """base64, MAC and JSON alone."""
    keyed, text = HMAC(bytes(32), SHA256()), pybase64.b64encode(msgspec.json.encode(data))

    def sign(text):
        mac = keyed.copy()
        mac.update(text)
        return pybase64.b64encode(mac.finalize())

    def run(times):
        for _ in range(times):
            sign(text)
            loaded = msgspec.json.decode(pybase64.b64decode(text, None, True))
            if writes:
                sign(pybase64.b64encode(msgspec.json.encode(loaded)))

    return partial(clock, run)


def layer_costs():
    libraries, costs = layers.session_layers(), {}
    for size, data in SESSIONS.items():
        for case, action in CASES.items():
            if (size, case) != ("large", "no cookie"):
                timers = {
                    name: timer(layer, action, header_for(layer, data, case))
                    for name, layer in libraries.items()
                }
                if case in ("read", "write"):
                    timers["floor"] = floor(data, case == "write")
                costs[f"{size}, {case}"] = race(timers)
    blank = dict.fromkeys([*libraries, "floor"], "")
    table("µs a request", {name: blank | medians(rounds) for name, rounds in costs.items()})

    ratios = {}
    for name, rounds in costs.items():
        peer = min(PEERS, key=medians(rounds).get)
        times = {mode: ratio(rounds, peer, mode) for mode in ("signed", "private", "ASGI, signed")}
        ratios[name] = {"fastest peer": peer, **{mode: f"{x:.2f}" for mode, x in times.items()}}
        if name.endswith(("read", "read nested", "write")):
            for mode, times_as_fast in times.items():
                verdict.check_lead(f"{name}, {mode}", times_as_fast)
    table("Times as fast", ratios)

    sizes = {}
    for size, data in SESSIONS.items():
        json = msgspec.json.encode(data)
        row = sizes[size] = {"JSON": len(json), "its base64": len(base64.b64encode(json))}
        compressing = layers.ours(KEY, CookieSessionConfig(compress=True))
        for name, layer in {"signed, compressed": compressing, **libraries}.items():
            row[name] = len(header_for(layer, data).rpartition("; session=")[2])
        del row["ASGI, signed"]
    table("Cookie bytes", sizes)


def adapter_costs():
    rows = {}
    for name, pair in layers.adapters().items():
        row = rows[name] = {}
        for size, data in SESSIONS.items():
            for case in ("read", "read nested", "write"):
                rounds = race(
                    {
                        side: timer(layer, CASES[case], header_for(layer, data, case))
                        for side, layer in zip(("ours", "stock"), pair, strict=True)
                    }
                )
                times = ratio(rounds, "stock", "ours")
                row[f"{size}, {case}"] = f"{times:.2f}"
                verdict.check_lead(f"{name}, {size}, {case}", times)
    table("Times as fast as its own", rows)


def whole_requests():
    apps = layers.whole_requests()
    rows = {}
    ratios = {}
    for size, data in SESSIONS.items():
        timers = {
            name: timer(app, WRITE, header_for(app, data, "write")) for name, app in apps.items()
        }
        rounds = race(timers)
        row = f"{size}, write"
        rows[row] = medians(rounds)
        ratios[row] = {}
        for name in ("Flask", "Django"):
            times = ratio(rounds, f"{name}, stock", f"{name}, ours")
            ratios[row][name] = f"{times:.2f}"
            verdict.check_lead(f"{name}, a whole request, {row}", times)
    table("µs a whole request", rows)
    table("A whole request, times as fast as stock", ratios)


def revocation_costs():
    rows = {}
    with revocation.layers_by_store() as by_name:
        data = SESSIONS["small"]
        for case in ("read", "write"):
            timers = {
                name: timer(layer, CASES[case], header_for(layer, data, case))
                for name, layer in by_name.items()
            }
            rounds = race(timers)
            costs = medians(rounds)
            rows[f"small, {case}"] = {
                name: cost - costs["no list"] * (name != "no list") for name, cost in costs.items()
            }
            times = {name: ratio(rounds, name, "no list") for name in by_name}
            rows[f"small, {case}, in times"] = {name: f"{x:.2f}" for name, x in times.items()}
    table("µs added, by ids listed", rows)


def event_loop_costs():
    """In a running loop, where a hop to a thread would be most of the cost."""
    costs, ratios, data = {}, {}, SESSIONS["small"]
    faster = ratios["Our Django middleware, times as fast as stock"] = {}
    dearer = ratios["ASGI with SQLite, times its cost without a list"] = {}
    with event_loop.layers_in_a_loop() as by_name:
        for case in ("read", "write"):
            rounds = race(
                {
                    name: timer(layer, CASES[case], header_for(layer, data, case))
                    for name, layer in by_name.items()
                }
            )
            costs[row := f"small, {case}"] = medians(rounds)
            faster[row] = ratio(rounds, "Django, stock", "Django, ours")
            dearer[row] = ratio(rounds, "ASGI, SQLite", "ASGI, no list")
            verdict.check_lead(f"Django in a loop, {row}", faster[row])
    table("µs a request, in an event loop", costs)
    table("In an event loop", ratios)


def extras():
    """What `exclude` saves, and what a `validate` that looks only at the id costs."""
    plain, data = layers.ours(KEY), SESSIONS["small"]
    header = header_for(plain, data)
    rounds = race(
        {
            "no cookie": timer(plain, READ, NEIGHBOURS),
            "excluded": timer(
                layers.ours(KEY, CookieSessionConfig(exclude=["/run"])), READ, header
            ),
            "read": timer(plain, READ, header),
            "read, validated": timer(layers.ours(KEY, validate=lambda r: r.id != ""), READ, header),
        }
    )
    table("µs a request", {"small": medians(rounds)})


def scaling():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "max_cookie_bytes=")
        config = CookieSessionConfig(max_cookie_bytes=32768)
        layer = layers.ours(SignedCodec(KEY), config)

    def session(items):
        return f"session={make_cookie(with_cart(items), KEY, config)}"

    loads = {
        "session of 2 and 20 KB, read": (READ, session(50), session(500)),
        "session of 2 and 20 KB, write": (WRITE, session(50), session(500)),
        **{
            f"header of 6 and 60 KB of `{unit}`": (
                READ,
                *(unit * (n // len(unit)) for n in (6000, 60000)),
            )
            for unit in ("a=b; ", ";", "a=b,", "session=x; ", "session=x,")
        },
    }
    rows = {}
    for name, (action, *headers) in loads.items():
        costs = race({size: timer(layer, action, header) for size, header in enumerate(headers)})
        peaks = []
        for header in headers:
            gc.collect()  # This empties Python's free lists, which would hide a small session.
            tracemalloc.start()
            layer.run(action, header, 1)
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
        row = rows[name] = {"time": ratio(costs, 1, 0), "memory": peaks[1] / peaks[0]}
        for measure, times in row.items():
            verdict.check_growth(f"{name}, {measure}", input_growth=10, cost_growth=times)
    table("Ten times the input costs, in times", rows)


def main(names):
    django_site.configure(":memory:")
    warnings.filterwarnings("ignore", "Invalidating corrupt session")  # Beaker, on each forgery.
    logging.getLogger("cookiesession").setLevel(logging.ERROR)
    parts = {
        "adapters": adapter_costs,
        "layers": layer_costs,
        "whole": whole_requests,
        "revocation": revocation_costs,
        "loop": event_loop_costs,
        "extras": extras,
        "scaling": scaling,
        "wrk": lambda: table("gunicorn, requests a second", throughput.measure()),
    }
    packages = ("cryptography", "msgspec", "pybase64", "flask", "django", "starlette", "beaker")
    print(f"Python {platform.python_version()},", ", ".join(f"{p} {version(p)}" for p in packages))
    for name in names or parts:
        parts[name]()
    for failure in verdict.failures:
        print(f"\nFAILED: {failure}")
    return bool(verdict.failures)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
