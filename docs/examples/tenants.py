"""One app for many tenants, each on its own host.

export SESSION_KEY=$(cookiesession keygen)
gunicorn --chdir docs/examples tenants:app
"""

from typing import Any

from cookiesession import CookieSessionConfig, CookieSessionMiddleware, Key

TENANTS = {"north.shop.example": "north", "south.shop.example": "south"}


def config_for(host: str) -> CookieSessionConfig | None:
    """A cookie's signature covers its name. So with a name each, no tenant takes another's."""
    tenant = TENANTS.get(host)
    return CookieSessionConfig(name=f"__Host-{tenant}") if tenant else None


def site(environ: dict[str, Any], start_response: Any) -> list[bytes]:
    tenant = TENANTS.get(environ.get("HTTP_HOST", "").lower().partition(":")[0])
    if tenant is None:
        start_response("404 Not Found", [("Content-Type", "text/plain")])
        return [b"No such shop"]
    session = environ["cookiesession"]
    session["visits"] = session.get("visits", 0) + 1
    start_response("200 OK", [("Content-Type", "text/plain")])
    return [f"{tenant}: visit {session['visits']}".encode()]


app = CookieSessionMiddleware(site, Key.from_env("SESSION_KEY"), config_for)
