"""The page's web server: its routes, who may use them, and its life from the first request to Ctrl-C.

Only `/` and `/metrics` are promised to others. The routes under `/page/` serve the page's own scripts, and may change.
"""

import asyncio
import errno
import logging
import re
import secrets
import signal
import socket
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from http import HTTPStatus
from pathlib import Path
from typing import Any, Generic, TypeVar

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler
from prometheus_client import generate_latest

from controller.config.model import Config
from controller.daemon.server import parse_request
from controller.errors import JobError, UserError, with_path
from controller.loop.requests import Refused
from controller.report.render import plotly_script
from controller.ui.live import StatusMetrics, observe_daemon, send_request
from controller.ui.views import TREND_SPANS, RecordViews, View

T = TypeVar("T")

_STATIC_FOLDER = Path(__file__).parent / "static"
_LARGEST_REQUEST = 2048  # This many bytes are ample for any request to the daemon.
# Making one view again and again may take this fraction of a processor core, so that the daemon keeps the rest.
_CPU_SHARE = 1 / 20

# A foreign site can make its own name resolve to 127.0.0.1, so only these names are served. Any port is allowed,
# because an SSH tunnel may use one of its own.
_LOOPBACK_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d{1,5})?", re.IGNORECASE)
_SECURITY_HEADERS = {
    # Plotly styles its elements inline. No other page may frame this one, since it could borrow the operator's clicks.
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; "
    "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


def serve(config: Config, port: int) -> None:
    """Serve the page on 127.0.0.1 and print its address. Return when SIGINT or SIGTERM arrives."""
    try:
        listener = socket.create_server(("127.0.0.1", port))
    except OSError as error:
        cause = "is in use" if error.errno == errno.EADDRINUSE else f"cannot be opened: {error.strerror}"
        raise JobError(
            f"port {port} of 127.0.0.1 {cause}. Choose another with --port N, or a free one with --port 0."
        ) from None
    logging.getLogger("aiohttp.server").addFilter(_is_worth_logging)
    with listener:
        asyncio.run(_serve_until_signalled(config, listener))


async def _serve_until_signalled(config: Config, listener: socket.socket) -> None:
    signalled = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, signalled.set)
    # Every local user can reach the port, so steering needs a token. It is printed once, and is stored nowhere.
    token = secrets.token_urlsafe(24)
    runner = web.AppRunner(_application(config, token), access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        await web.SockSite(runner, listener).start()
        print(f"http://127.0.0.1:{listener.getsockname()[1]}/#token={token}", flush=True)
        if sys.stderr.isatty():
            print("Whoever has this address may steer the rig. Ctrl-C ends the page, not the daemon.", file=sys.stderr)
        await signalled.wait()
    finally:
        await runner.cleanup()


def _application(config: Config, token: str) -> web.Application:
    handlers = _Handlers(config, token)
    app = web.Application(middlewares=[_refuse_other_sites], client_max_size=_LARGEST_REQUEST)
    app.on_response_prepare.append(_add_security_headers)
    scripts_and_styles = [path for path in _STATIC_FOLDER.iterdir() if path.suffix != ".html"]
    app.add_routes(
        [
            web.get("/", _file_handler(_STATIC_FOLDER / "index.html")),
            web.get("/metrics", handlers.metrics),
            web.get("/page/now", handlers.now),
            web.get("/page/rig", handlers.rig),
            web.get(f"/page/trend/{{span:[0-{len(TREND_SPANS) - 1}]}}", handlers.trend),
            web.get("/page/weights", handlers.weights),
            web.post("/page/steer", handlers.steer),
            web.get("/page/plotly.js", _file_handler(plotly_script())),
            *(web.get(f"/page/{path.name}", _file_handler(path)) for path in scripts_and_styles),
        ]
    )
    return app


class _SharedResult(Generic[T]):
    """Computes one result for all clients, so that many browsers cost the daemon and the computer no more than one.

    `compute` runs in a thread of its own, so that a slow disk holds up no other route. Its result is reused for
    `lifetime` seconds, or for longer if computing it so often would take more than `cpu_share` of a core.
    """

    def __init__(self, compute: Callable[[], T], lifetime: float, cpu_share: float = _CPU_SHARE) -> None:
        self._compute, self._lifetime, self._cpu_share = compute, lifetime, cpu_share
        self._thread = ThreadPoolExecutor(1)
        self._result: asyncio.Future[T] | None = None
        self._expires_at = 0.0
        self._last_cpu_seconds = 0.0

    async def get(self) -> T:
        if self._result is None or (self._result.done() and time.monotonic() >= self._expires_at):
            self._result = asyncio.get_running_loop().run_in_executor(self._thread, self._compute_and_set_expiry)
        # A client that leaves must not cancel the result for the others.
        return await asyncio.shield(self._result)

    def _compute_and_set_expiry(self) -> T:
        began = time.thread_time()
        try:
            return self._compute()
        finally:
            cpu_seconds = time.thread_time() - began
            # The quicker of the last two counts, so that one slow result, such as the first, does not freeze the page.
            usual_cpu_seconds = min(cpu_seconds, self._last_cpu_seconds)
            self._last_cpu_seconds = cpu_seconds
            self._expires_at = time.monotonic() + max(self._lifetime, usual_cpu_seconds / self._cpu_share)


class _Handlers:
    """Answers the routes whose content changes."""

    def __init__(self, config: Config, token: str) -> None:
        self._config, self._token = config, token
        views = RecordViews(config)

        def shared_trend(span: int) -> _SharedResult[View]:
            return _SharedResult(lambda: views.trend(span, observe_daemon(config).status), lifetime=0.5)

        # Each lifetime is shorter than the page's pause between two requests, so a lone browser always gets news.
        self._now = _SharedResult(lambda: observe_daemon(config), lifetime=0.2, cpu_share=1)
        self._rig = _SharedResult(views.rig, lifetime=0.4)
        self._trends = [shared_trend(span) for span in TREND_SPANS]
        self._weights = _SharedResult(lambda: views.weights(observe_daemon(config).status), lifetime=1.5)

    async def now(self, request: web.Request) -> web.Response:
        observation = await self._now.get()
        return self._json(vars(observation) | {"may_steer": self._has_token(request), "stop_command": "`wdpc safe`"})

    async def rig(self, _: web.Request) -> web.Response:
        return self._json(await self._rig.get())

    async def trend(self, request: web.Request) -> web.Response:
        return self._json(await self._trends[int(request.match_info["span"])].get())

    async def weights(self, _: web.Request) -> web.Response:
        return self._json(await self._weights.get())

    async def metrics(self, _: web.Request) -> web.Response:
        observation = await self._now.get()
        text = generate_latest(StatusMetrics(observation.status))
        return web.Response(body=text, headers={"Content-Type": "text/plain; version=0.0.4; charset=utf-8"})

    async def steer(self, request: web.Request) -> web.Response:
        """Pass an operator's request on to the daemon, and answer with what became of it."""
        if not self._has_token(request):
            advice = "a change needs the token: open the whole address that was printed when the page was started"
            return self._json({"error": advice}, HTTPStatus.FORBIDDEN)
        try:
            change = parse_request(await request.read())
            if change is None:
                raise Refused("this route takes only changes: set, schedule, mode or reset")
            answer = await asyncio.to_thread(send_request, self._config, change)
        except (Refused, UserError) as error:
            return self._json({"error": str(error)}, HTTPStatus.BAD_REQUEST)
        except JobError as error:
            return self._json({"error": str(error)}, HTTPStatus.CONFLICT)
        return self._json(answer._asdict())

    def _has_token(self, request: web.Request) -> bool:
        """Check the token. It comes in a header, since a cookie would also go to other users' servers on this host."""
        offered = request.headers.get("Authorization", "").encode(errors="replace")
        return secrets.compare_digest(offered, f"Bearer {self._token}".encode())

    def _json(self, content: View, status: HTTPStatus = HTTPStatus.OK) -> web.Response:
        return web.json_response(self._with_config_path(content), status=status)

    def _with_config_path(self, content: Any) -> Any:
        """Put the configuration's path into each command that a text names, so that the operator can paste it."""
        if isinstance(content, str):
            return with_path(content, self._config.path.absolute())
        if isinstance(content, list):
            return [self._with_config_path(item) for item in content]
        if isinstance(content, dict):
            # A figure is large, and names no command.
            return {key: value if key == "figure" else self._with_config_path(value) for key, value in content.items()}
        return content


def _file_handler(path: Path) -> Handler:
    async def send_file(_: web.Request) -> web.FileResponse:
        return web.FileResponse(path)

    return send_file


@web.middleware
async def _refuse_other_sites(request: web.Request, handler: Handler) -> web.StreamResponse:
    host = request.headers.get("Host", "")
    if not _LOOPBACK_HOST.fullmatch(host):
        raise web.HTTPForbidden(text="This page answers to 127.0.0.1 and localhost only.\n")
    if any(origin != f"http://{host}" for origin in request.headers.getall("Origin", ())):
        raise web.HTTPForbidden(text="Requests from other sites are refused.\n")
    return await handler(request)


async def _add_security_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_SECURITY_HEADERS)


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """Keep the tracebacks of clients that speak bad HTTP, or that hang up, off the operator's terminal."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError | ConnectionError))
