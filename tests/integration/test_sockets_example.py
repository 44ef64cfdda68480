"""docs/examples/sockets.py, around FastAPI and Channels, under Uvicorn."""

import json
import time

import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect

from ..support.servers import Client, serve


@pytest.fixture(scope="module", params=["fastapi_site", "channels_site"])
def server(request, tmp_path_factory):
    app, folder = f"tests.support.socket_sites:{request.param}", tmp_path_factory.mktemp("site")
    with serve("uvicorn", app, "--factory", "--lifespan", "off", FOLDER=str(folder)) as server:
        yield server
        assert "Exception in ASGI application" not in server.log
        assert "Task " not in server.log  # As in "Task exception was never retrieved".


def logged_in(server):
    client = Client(server)
    assert client.get("/login").status == 200
    return client


@pytest.fixture
def user(server):
    Client(server).get("/reset")
    return logged_in(server)


def socket_of(client, path):
    cookie = {"Cookie": "; ".join(map("=".join, client.jar.items()))}
    return connect(f"ws://127.0.0.1:{client.port}{path}", additional_headers=cookie, proxy=None)


def echo(socket, text):
    socket.send(text)
    return socket.recv(10)


def close_code(socket):
    with pytest.raises(ConnectionClosed) as closed:
        socket.recv(10)
    return closed.value.rcvd.code


def state(server):
    return json.loads(Client(server).text("/state"))


def events_once_all_is_over(server):
    """What the app saw. It fails if a task of the example's is left running."""
    deadline = time.monotonic() + 10
    while (now := state(server))["calls"]:
        assert time.monotonic() < deadline, now
        time.sleep(0.01)
    assert now["tasks"] == 0
    return now["events"]


def test_a_logout_closes_an_idle_socket_and_no_other(server, user):
    with socket_of(user, "/often") as socket, socket_of(logged_in(server), "/often") as other:
        assert echo(socket, "hello") == "ada: hello"
        user.get("/logout")
        assert close_code(socket) == 1008
        assert echo(other, "still here") == "ada: still here"
    assert events_once_all_is_over(server).count("disconnected") == 2


def test_a_message_after_a_logout_never_reaches_the_app(server, user):
    with socket_of(user, "/seldom") as socket:
        assert echo(socket, "before") == "ada: before"
        user.get("/logout")
        socket.send("after")
        assert close_code(socket) == 1008
    assert events_once_all_is_over(server) == ["before", "disconnected"]


def test_an_app_that_only_sends_ends_without_an_error(server, user):
    with socket_of(user, "/ticker") as socket:
        assert socket.recv(10) == "tick"
        user.get("/logout")
        with pytest.raises(ConnectionClosed, match="1008"):
            for _ in range(10_000):
                socket.recv(10)
    events_once_all_is_over(server)
    assert "Exception in ASGI application" not in server.log


def test_a_client_that_leaves_leaves_no_task(server, user):
    with socket_of(user, "/seldom") as socket:
        echo(socket, "hello")
        assert state(server)["tasks"] > 0
    assert events_once_all_is_over(server) == ["hello", "disconnected"]


def test_a_socket_that_cannot_be_checked_is_closed(server, user):
    with socket_of(user, "/often") as socket:
        Client(server).get("/outage")
        assert close_code(socket) == 1008
    assert events_once_all_is_over(server) == ["disconnected"]
    assert "The session could not be checked." in server.log


def test_without_a_live_session_the_handshake_is_refused(server, user):
    copy = Client(server, user.jar)
    user.get("/logout")
    for client in (copy, Client(server)):
        with pytest.raises(InvalidStatus, match="403"), socket_of(client, "/often"):
            pass
    assert events_once_all_is_over(server) == []
