"""A login in Flask.

export SESSION_KEY=$(cookiesession keygen)
gunicorn --chdir docs/examples flask_app:app
"""

import os

from flask import Flask, Response, request

from cookiesession.flask import CookieSession, session

app = Flask(__name__)
app.config.update(
    SECRET_KEY=os.environ["SESSION_KEY"], SESSION_COOKIE_SECURE=True, SESSION_COOKIE_SAMESITE="Lax"
)
CookieSession(app)


def page() -> Response:
    text = f"{session.get('user', 'nobody')}: {session.get('visits', 0)}"
    return app.response_class(text, mimetype="text/plain")


@app.post("/login")
def login() -> Response:
    session.cycle_id()  # A real app checks a password first.
    session["user"] = request.form["name"]
    return page()


@app.post("/logout")
def logout() -> Response:
    session.flush()
    return page()


@app.get("/")
def home() -> Response:
    if "user" in session:
        session["visits"] = session.get("visits", 0) + 1
    return page()
