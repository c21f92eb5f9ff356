"""The page's routes. Only `/` and `/metrics` are offered to others; those under `/page/` may change."""

import asyncio
from functools import partial
from pathlib import Path
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler

from controller.config.model import Config
from controller.daemon.client import ask_rig
from controller.daemon.request_queue import OFF
from controller.daemon.server import parse_request
from controller.errors import JobError, UserError, with_path
from controller.loop.cycle import Request
from controller.loop.requests import Refused
from controller.report.chart import plotly_script
from controller.ui import access, metrics
from controller.ui.shared import Shared
from controller.ui.stop import stop
from controller.ui.views import SPANS, View, Views
from controller.ui.watch import look

_STATIC = Path(__file__).parent / "static"
_NO_TOKEN = "a change needs the token: open the whole address that was printed when the page was started"
_REST = 20  # a chart may take a twentieth of a core
_NOW_FOR, _RIG_FOR, _TREND_FOR, _WEIGHTS_FOR = 0.2, 0.4, 0.5, 1.5  # seconds: less than the page's pause for each
_STOP = "`wdpc safe`"
_MOST_BYTES = 2048  # in a request


class _Routes:
    def __init__(self, config: Config, token: str) -> None:
        self._config, self._token, self._views = config, token, Views(config)
        self._sighting = Shared(partial(look, config), _NOW_FOR)
        self._rig = Shared(self._views.rig, _RIG_FOR, _REST)
        self._weights = Shared(lambda: self._views.weights(look(config).status), _WEIGHTS_FOR, _REST)
        self._trends = [Shared(partial(self._trend, span), _TREND_FOR, _REST) for span in SPANS]

    async def now(self, request: web.Request) -> web.Response:
        sighting = await self._sighting.get()
        return self._answer(vars(sighting) | {"steer": access.may_steer(request, self._token), "stop": _STOP})

    async def rig(self, _: web.Request) -> web.Response:
        return self._answer(await self._rig.get())

    async def trend(self, request: web.Request) -> web.Response:
        return self._answer(await self._trends[int(request.match_info["span"])].get())

    async def weights(self, _: web.Request) -> web.Response:
        return self._answer(await self._weights.get())

    async def metrics(self, _: web.Request) -> web.Response:
        body = metrics.exposition((await self._sighting.get()).status)
        return web.Response(body=body, headers={"Content-Type": metrics.CONTENT_TYPE})

    async def steer(self, request: web.Request) -> web.Response:
        if not access.may_steer(request, self._token):
            return self._answer({"error": _NO_TOKEN}, 403)
        try:
            wish = parse_request(await request.read())
            if wish is None:
                raise Refused("not a change; ask for set, schedule, mode or reset")
            answer, doubtful = await asyncio.to_thread(self._pass_on, wish)
        except (Refused, UserError) as error:
            return self._answer({"error": str(error)}, 400)
        except JobError as error:
            return self._answer({"error": str(error)}, 409)
        return self._answer({"answer": answer, "doubtful": doubtful})

    def _pass_on(self, wish: Request) -> tuple[str, bool]:
        """What to tell the operator, and whether it falls short of what was asked."""
        if wish == OFF:
            answer, read_back = stop(self._config)
            return answer, not read_back
        message = {"do": wish.kind, "name": wish.name, "value": wish.value}
        status = ask_rig(self._config.path, self._config.state_dir, message)
        beyond = wish.kind in ("set", "schedule") and status.get("beyond", {}).get(wish.name)
        return f"accepted, but {beyond}" if beyond else "accepted", bool(beyond)

    def _trend(self, span: int) -> View:
        return self._views.trend(span, look(self._config).status)

    def _answer(self, content: View, status: int = 200) -> web.Response:
        return web.json_response(self._pasteable(content), status=status)

    def _pasteable(self, content: Any) -> Any:
        if isinstance(content, dict):
            return {key: value if key == "figure" else self._pasteable(value) for key, value in content.items()}
        if isinstance(content, list):
            return [self._pasteable(each) for each in content]
        return with_path(content, self._config.path.absolute()) if isinstance(content, str) else content


def _file(path: Path) -> Handler:
    async def send(_: web.Request) -> web.FileResponse:
        return web.FileResponse(path)

    return send


def application(config: Config, token: str) -> web.Application:
    routes = _Routes(config, token)
    app = web.Application(middlewares=[access.own_pages_only], client_max_size=_MOST_BYTES)
    app.on_response_prepare.append(access.add_headers)
    app.add_routes(
        [
            web.get("/", _file(_STATIC / "index.html")),
            web.get("/metrics", routes.metrics),
            web.get("/page/now", routes.now),
            web.get("/page/rig", routes.rig),
            web.get(f"/page/trend/{{span:[0-{len(SPANS) - 1}]}}", routes.trend),
            web.get("/page/weights", routes.weights),
            web.post("/page/steer", routes.steer),
            web.get("/page/plotly.js", _file(plotly_script())),
            *(web.get(f"/page/{path.name}", _file(path)) for path in _STATIC.iterdir() if path.suffix != ".html"),
        ]
    )
    return app
