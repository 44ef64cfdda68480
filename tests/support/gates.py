"""A server's request stops at a gate, and goes on when the test lets it through."""

import contextlib
import os
import socket


def stop_at(name):
    """In the server. It returns when the test closes the connection."""
    with socket.create_connection(("127.0.0.1", int(os.environ["GATE_PORT"])), 30) as link:
        link.sendall(f"{name}\n".encode())
        link.recv(1)


class Gates(contextlib.ExitStack):
    """In the test. Give the server `port` as GATE_PORT."""

    def __init__(self):
        super().__init__()
        self.listener = self.enter_context(socket.create_server(("127.0.0.1", 0)))
        self.listener.settimeout(20)
        self.port = str(self.listener.getsockname()[1])

    def wait_for(self, name):
        """Wait until a request stops at that gate. Gives a function that lets it through."""
        link = self.enter_context(self.listener.accept()[0])
        with link.makefile() as lines:
            assert lines.readline() == f"{name}\n"
        return link.close
