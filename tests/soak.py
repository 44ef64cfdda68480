"""Long runs under gunicorn, each with a worker killed midway: `tox -e soak`. Linux only.

The replays have `cycle_grace` on, and take turns among the ways to log out in support/replays.py.
"""

import http.client
import os
import re
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .support.replays import replay
from .support.servers import SITE, Client, serve

CLIENTS, STAGES, VISITS = 200, 10, 50
GROWTH_KB = 2048


def visit(client):
    """One client's share of a stage. Each page must show its own name and its own count."""
    done = 0
    while done < VISITS:
        try:
            reply = client.get("/strict/count")
        except (OSError, http.client.HTTPException):  # The killed worker had this request.
            client.retries += 1
            assert client.retries < 5
            continue
        done += 1
        client.count += 1
        assert reply.body.decode() == f"{client.user} {client.count} 0", "another session's data"
        client.worker = int(reply.all("X-Worker")[0])


def memory_kb(pid):
    return int(re.search(r"VmRSS:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1])


def soak(mode):
    """100,000 requests from 200 clients."""
    options = ("--workers", "3", "--threads", "4")
    with (
        serve("gunicorn", SITE, *options, MODE=mode) as server,
        ThreadPoolExecutor(16) as pool,
    ):
        clients, memory, start = [Client(server) for _ in range(CLIENTS)], {}, time.monotonic()
        for number, client in enumerate(clients):
            client.user, client.count, client.retries = f"user{number}", 0, 0
            client.get(f"/strict/login?user={client.user}")
        for stage in range(STAGES):
            visits = pool.map(visit, clients)
            if stage == STAGES // 2:
                next(visits)  # The rest are in flight.
                os.kill(killed := clients[0].worker, signal.SIGKILL)
            list(visits)
            master = server.process.pid
            for pid in map(int, Path(f"/proc/{master}/task/{master}/children").read_text().split()):
                memory.setdefault(pid, []).append(memory_kb(pid))

    print(
        f"{mode}: {sum(c.count for c in clients)} requests in {time.monotonic() - start:.0f} s,",
        f"{sum(c.retries for c in clients)} retried after the kill, none with another's data",
    )
    assert len(memory) == 4, "gunicorn did not replace the killed worker"
    for pid, sizes in memory.items():
        print(f"  worker{' (killed)' * (pid == killed)}: {sizes[0]} KB, then {sizes[-1]} KB")
        assert sizes[-1] - sizes[0] < GROWTH_KB, "memory grew"


if __name__ == "__main__":
    for part in sys.argv[1:] or ("SignedCodec", "PrivateCodec", "sqlite", "redis"):
        if part.endswith("Codec"):
            soak(part)
        else:
            print(f"{part}: {(accepted := replay(part, 10_000))} of 10,000 replays accepted")
            assert accepted == 0
