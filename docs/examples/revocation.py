"""Log out this device with a revocation list, and log out everywhere with `validate`.

export SESSION_KEY=$(cookiesession keygen)
gunicorn --chdir docs/examples revocation:app
"""

import os
import sqlite3
from contextlib import closing
from datetime import timedelta
from typing import Any
from urllib.parse import parse_qs

from cookiesession import CookieSessionConfig, CookieSessionMiddleware, Key, Record
from cookiesession.revocation import SQLiteRevocations

DATABASE = os.environ.get("DATABASE", "revocation.sqlite3")


def query(sql: str, *args: object) -> Any:
    with closing(sqlite3.connect(DATABASE)) as connection, connection:
        return connection.execute(sql, args).fetchone()


query("CREATE TABLE IF NOT EXISTS users (name TEXT PRIMARY KEY, version INTEGER NOT NULL)")


def version_of(user: str) -> int | None:
    row = query("SELECT version FROM users WHERE name = ?", user)
    return row[0] if row else None


def validate(record: Record) -> bool:
    """The list knows sessions, not users. A version for each user ends all of theirs at once."""
    if "user" not in record.data:
        return True
    if "version" not in record.data:  # A login from before this code: its user must log in again.
        return False
    return bool(record.data["version"] == version_of(record.data["user"]))


def site(environ: dict[str, Any], start_response: Any) -> list[bytes]:
    session = environ["cookiesession"]
    path = environ["PATH_INFO"] if environ["REQUEST_METHOD"] == "POST" else None
    if path == "/login":
        form = parse_qs(environ["wsgi.input"].read(int(environ["CONTENT_LENGTH"])).decode())
        user = form["name"][0]  # A real app checks a password.
        query("INSERT OR IGNORE INTO users VALUES (?, 1)", user)
        session.cycle_id()  # This revokes the id from before the login.
        session.update(user=user, version=version_of(user))
    elif path == "/logout":
        session.flush()  # This revokes every copy of the cookie.
    elif path == "/logout-everywhere":
        query("UPDATE users SET version = version + 1 WHERE name = ?", session.get("user"))
        session.flush()
    elif session.load_error:
        # A listed cookie is left in the browser, in case a login has just replaced it. The page
        # that says "logged out" may drop it. Do not do this on requests that run in the background.
        session.flush()
    start_response("200 OK", [("Content-Type", "text/plain; charset=utf-8")])
    return [session.get("user", "nobody").encode()]


app = CookieSessionMiddleware(
    site,
    Key.from_env("SESSION_KEY"),
    CookieSessionConfig(max_lifetime=timedelta(days=30), cycle_grace=timedelta(seconds=10)),
    validate=validate,
    revocations=SQLiteRevocations(f"{DATABASE}.ended"),
)
