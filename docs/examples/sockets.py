"""Close a websocket once its session has ended. Put this inside the session middleware.

FastAPI:  app.add_middleware(close_after_logout), before you add CookieSessionMiddleware
Channels: AuthMiddlewareStack(close_after_logout(URLRouter(routes)))
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

App = Callable[[Any, Any, Any], Awaitable[None]]


def close_after_logout(app: App, seconds: float = 5) -> App:
    async def guarded(scope: Any, receive: Any, send: Any) -> None:
        closing = asyncio.Event()

        async def check_or_close() -> bool:
            try:
                if await scope["session"].ais_live():
                    return True
            except Exception:
                logging.exception("The session could not be checked.")
            closing.set()
            with suppress(OSError, RuntimeError):  # It may be closed already.
                await send({"type": "websocket.close", "code": 1008})
            return False

        async def checked_receive() -> Any:
            message = await receive()
            if message["type"] == "websocket.receive" and not await check_or_close():
                return {"type": "websocket.disconnect", "code": 1008}
            return message

        async def quiet_send(message: Any) -> None:
            try:
                await send(message)
            except RuntimeError:  # The app may still send, until it hears of our close.
                if not closing.is_set():
                    raise

        async def watch() -> None:  # For an idle socket.
            await asyncio.sleep(seconds)
            while await check_or_close():
                await asyncio.sleep(seconds)

        if scope["type"] != "websocket":
            await app(scope, receive, send)
        elif await check_or_close():
            watcher = asyncio.create_task(watch())
            try:
                await app(scope, checked_receive, quiet_send)
            finally:
                watcher.cancel()
                await asyncio.wait([watcher])

    return guarded
