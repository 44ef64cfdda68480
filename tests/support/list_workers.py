"""Other processes on a SQLite revocation list, as a server's workers or a script would be."""

import contextlib
import sqlite3
import subprocess
import sys
from datetime import datetime, timezone

from cookiesession.revocation import SQLiteRevocations

from .manual import ROOT

WSGI_APP, ASGI_APP = "tests.support.listed_app:wsgi_app", "tests.support.listed_app:asgi_app"
FAR_OFF = datetime(2200, 1, 1, tzinfo=timezone.utc)


class Worker(subprocess.Popen):
    """`revoke` gives "done", `ask` gives "revoked" or "accepted", and either can give "error"."""

    def __init__(self, path):
        command, pipe = [sys.executable, "-m", __name__, path], subprocess.PIPE
        super().__init__(command, cwd=ROOT, stdin=pipe, stdout=pipe, text=True)

    def revoke(self, id):
        return self.call("revoke", id)

    def ask(self, id):
        return self.call("ask", id)

    def call(self, *words):
        print(*words, file=self.stdin, flush=True)
        return self.stdout.readline().strip()


@contextlib.contextmanager
def holding(path, begin="BEGIN IMMEDIATE"):
    """Another program's open transaction. By default it has the write lock."""
    with contextlib.closing(sqlite3.connect(path, check_same_thread=False)) as connection:
        connection.execute(begin)
        connection.execute("SELECT * FROM cookiesession_revoked").fetchall()
        yield connection


if __name__ == "__main__":
    store = SQLiteRevocations(sys.argv[1])
    for verb, id in map(str.split, sys.stdin):
        try:
            if verb == "revoke":
                store.revoke(id, FAR_OFF)
                print("done", flush=True)
            else:
                print("revoked" if store.is_revoked(id) else "accepted", flush=True)
        except sqlite3.Error:
            print("error", flush=True)
