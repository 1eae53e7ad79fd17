"""The web server: for this machine only, and for whoever has the printed address."""

import base64
import hashlib
import json
import math
import mimetypes
import re
import secrets
import socket
import time
from itertools import starmap
from pathlib import Path
from threading import Thread
from typing import Any

import numpy as np
import uvicorn
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.responses import PlainTextResponse, RedirectResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from wingtrace.api.commands import spell_for
from wingtrace.core.errors import InputError
from wingtrace.viewer.routes import FrameReply, Handler, Routes
from wingtrace.viewer.store import ConflictError

_HOST, _PAGE = "127.0.0.1", Path(__file__).with_name("page")
_LARGEST_REQUEST_BYTES = 8_000_000  # ample for an edit, and a bound on memory


def _to_json(value: Any) -> Any:
    """Make a value fit for JSON, which has no NaN. Arrays go as the bytes of float32."""
    if isinstance(value, dict):
        return {key: _to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_to_json, value))
    if isinstance(value, np.ndarray):
        data = base64.b64encode(value.astype("<f4").tobytes()).decode()
        return {"shape": value.shape, "float32": data}
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _json_response(value: Any, status: int = 200) -> Response:
    return Response(json.dumps(_to_json(value)), status, media_type="application/json")


def _reply(handler: Handler, query: Any) -> Response:
    try:
        found = handler(query)
    except InputError as error:
        return _json_response({"error": spell_for("view", str(error))}, 400)
    except ConflictError:
        return _json_response(
            {"error": "these labels were changed in another tab or program."}, 409
        )
    if isinstance(found, FrameReply):  # a line of JSON, and then the pictures
        facts = json.dumps(_to_json(found.facts | {"sizes": list(map(len, found.pictures))}))
        content = b"".join([facts.encode(), b"\n", *found.pictures])
        return Response(content, media_type="application/octet-stream")
    return _json_response(found)


def _get_route(name: str, handler: Handler) -> Route:
    return Route(f"/api/{name}", lambda request: _reply(handler, request.query_params))


def _post_route(name: str, handler: Handler) -> Route:
    async def respond(request: Request) -> Response:
        body = bytearray()
        async for part in request.stream():
            if len(body := body + part) > _LARGEST_REQUEST_BYTES:
                return _json_response({"error": "the request is too large."}, 413)
        try:
            query = json.loads(body)
        except (ValueError, RecursionError):
            query = None
        if not isinstance(query, dict):
            return _json_response({"error": "the request is no JSON object."}, 400)
        return await run_in_threadpool(_reply, handler, query)

    return Route(f"/api/{name}", respond, methods=["POST"])


def _security_headers() -> dict[str, str]:
    page = (_PAGE / "index.html").read_text("utf-8")
    (imports,) = re.findall(r'"importmap">(.*?)</script>', page)
    digest = base64.b64encode(hashlib.sha256(imports.encode()).digest()).decode()
    return {
        "Content-Security-Policy": f"default-src 'self'; script-src 'self' 'sha256-{digest}'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
        "Cross-Origin-Resource-Policy": "same-origin",
        "Referrer-Policy": "same-origin",
        "X-Content-Type-Options": "nosniff",
        "Cache-Control": "no-store",
    }


class Guard:
    """The token goes in every path, since a cookie would also reach this machine's other ports."""

    def __init__(self, app: ASGIApp, token: str, port: int) -> None:
        self._app, self._token, self._headers = app, token, _security_headers()
        self._hosts = (f"{_HOST}:{port}", f"localhost:{port}")

    def _is_token(self, text: str) -> bool:
        return secrets.compare_digest(text.encode(errors="replace"), self._token.encode())

    def _handler(self, request: Request) -> ASGIApp:
        host, first = request.headers.get("host"), request.scope["path"].lstrip("/").split("/")[0]
        if host not in self._hosts or request.headers.get("origin") not in (None, f"http://{host}"):
            return PlainTextResponse("This page answers only to itself, on this machine.", 403)
        if self._is_token(first):
            return self._app
        if not first and self._is_token(request.query_params.get("token", "")):
            return RedirectResponse(f"/{self._token}/", 303)
        return PlainTextResponse("Open the whole address that `wingtrace view` printed.", 403)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def secured(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(self._headers)
            await send(message)

        await self._handler(Request(scope))(scope, receive, secured)


class Server:
    """Serves the page from a thread, from the moment it is made until it is closed."""

    def __init__(self, routes: Routes, port: int = 0) -> None:
        try:
            self._socket = socket.create_server((_HOST, port))
        except OSError as error:
            cause = f"port {port} cannot be used ({error.strerror})."
            raise InputError(cause, "Leave out `port`, and a free one is taken.") from error
        # Without this a reply's body waits 40 ms for its head to be acknowledged.
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        port, token = self._socket.getsockname()[1], secrets.token_hex(16)
        self.address = f"http://{_HOST}:{port}/?token={token}"
        mimetypes.add_type("text/javascript", ".js")  # Windows may call it plain text
        pages = [
            *starmap(_get_route, routes.get_routes.items()),
            *starmap(_post_route, routes.post_routes.items()),
            Mount("/", StaticFiles(directory=_PAGE, html=True)),
        ]
        config = uvicorn.Config(
            Guard(Starlette(routes=[Mount(f"/{token}", routes=pages)]), token, port),
            ws="none",
            lifespan="off",
            log_level="warning",
            proxy_headers=False,
            timeout_graceful_shutdown=5,
        )
        self._server = uvicorn.Server(config)
        self._thread = Thread(target=self._server.run, args=[[self._socket]], daemon=True)
        self._thread.start()

    def wait(self) -> None:
        while self._thread.is_alive():
            time.sleep(0.1)  # Ctrl-C does not interrupt a join everywhere

    def close(self) -> None:
        self._server.should_exit = True
        self._thread.join()
        self._socket.close()
