"""The rules of a session's life, apart from every framework and server."""
