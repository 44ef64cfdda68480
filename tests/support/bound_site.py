"""The site of docs/examples/device_bound.py, with pages that let a browser's test steer it."""

import threading
import time

import device_bound
from werkzeug import Request, Response

from cookiesession import CookieSessionMiddleware

write_may_finish = threading.Event()
registration_may_start = threading.Event()
registration_may_start.set()


@Request.application
def site(request):
    if request.path == "/held-write":
        request.environ["cookiesession"]["written"] = True
        registration_may_start.set()
        assert write_may_finish.wait(60)
    elif request.path == "/elsewhere":  # Under another host name, this page is another site.
        home = f"https://localhost:{request.environ['SERVER_PORT']}"
        form = f'<form method="post" action="{home}/login"><input name="name"><button>Go</button>'
        return Response(f'<a href="{home}/">Go</a>{form}</form>', mimetype="text/html")
    return device_bound.site


codec, config = device_bound.codec, device_bound.config
bound = CookieSessionMiddleware(device_bound.DeviceBound(site, codec, config), codec, config)


@Request.application
def app(request):
    if request.path == "/hold-registration":
        registration_may_start.clear()
        write_may_finish.clear()
    elif request.path == "/finish-write":
        write_may_finish.set()
    elif request.path == "/an-hour-passes":
        earlier = time.time
        time.time = lambda: earlier() + 3600
    elif request.path != "/favicon.ico":
        if request.path == device_bound.REGISTER_PATH:
            assert registration_may_start.wait(60)
        return bound
    return Response()
