"""A real PostgreSQL server on loopback, with its data in a temporary folder."""

import contextlib
import glob
import os
import signal
import subprocess
import tempfile
import time
from pathlib import Path

import psycopg

from .servers import free_port, program

NOBODY = 65534


class Postgres:
    def __init__(self, folder):
        # Debian keeps the server's programs off the PATH.
        initdb = program("initdb", *glob.glob("/usr/lib/postgresql/*/bin/initdb"))
        self.binary, self.folder = Path(initdb).with_name("postgres"), folder
        self.port, self.process = free_port(), None
        self.url = f"postgresql://tests@127.0.0.1:{self.port}/postgres"
        self.options = {"cwd": folder}
        if os.geteuid() == 0:  # PostgreSQL refuses to run as root.
            os.chown(folder, NOBODY, NOBODY)
            self.options.update(user=NOBODY, group=NOBODY, extra_groups=[])
        command = [initdb, "--no-sync", "--no-locale", "-EUTF8", "-Atrust", "-Utests", "data"]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL, **self.options)

    def start(self):
        command = [self.binary, "-Ddata", "-h127.0.0.1", f"-p{self.port}", "-k", "", "-F"]
        log_path = Path(self.folder, "log")
        with log_path.open("w") as log:
            self.process = subprocess.Popen(command, stdout=log, stderr=log, **self.options)
        deadline = time.monotonic() + 30
        while "ready to accept connections" not in (text := log_path.read_text()):
            assert self.process.poll() is None, text
            assert time.monotonic() < deadline, text
            time.sleep(0.02)

    def stop(self):
        if self.process is not None:
            self.process.send_signal(signal.SIGINT)  # SIGTERM would wait for every client to go.
            self.process.wait(30)

    def run(self, query):
        """The query's rows, if it has any."""
        with psycopg.connect(self.url) as connection:
            cursor = connection.execute(query)
            return cursor.fetchall() if cursor.description else None


@contextlib.contextmanager
def postgres_server():
    # Not under pytest's own folder, which only its owner may enter.
    with tempfile.TemporaryDirectory() as folder:
        server = Postgres(folder)
        try:
            server.start()
            yield server
        finally:
            server.stop()
