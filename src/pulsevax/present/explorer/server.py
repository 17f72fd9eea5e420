"""The web application: a fixed list of files, and jobs that it hands to workers."""

import json
import os
from importlib.util import find_spec
from pathlib import Path

from starlette.applications import Starlette
from starlette.requests import ClientDisconnect, Request
from starlette.responses import FileResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp

from pulsevax.errors import InputError
from pulsevax.model.model import Model, compact_of, settings_of
from pulsevax.present.explorer.folder import folder_of
from pulsevax.present.explorer.guard import Guard
from pulsevax.present.explorer.supervisor import Supervisor, refusal

MOST_BYTES = 2_000_000  # of a request, which holds the model's whole text
QUICK_SECONDS, SLOW_SECONDS = 15.0, 60.0  # how long anyone would wait for a slider, and for a verdict, map or file
QUICK_NICENESS, SLOW_NICENESS = "0", "5"  # on a busy machine, the sliders' worker gets the processor first
_JSON = "application/json"
# Named here, because on Windows the registry decides what `mimetypes` says, and often says text/plain.
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}


class Site:
    """The routes of one model's explorer. `app` serves them, and workers do every computation in other processes."""

    def __init__(self, model: Model, port: int) -> None:
        origin = compact_of(model).origin
        folder, name = folder_of(origin), "model" if origin == "<text>" else os.path.basename(origin)
        start = {"name": os.path.splitext(name)[0], "text": model.text, "values": dict(settings_of(model))}
        self._start = json.dumps(start)
        self._files = {path.name: path for path in Path(__file__).with_name("static").iterdir()}
        self._files["plotly.js"] = _plotly()
        # Separate workers, so that a slider never waits for a map, nor a download for either.
        self._quick = Supervisor((folder or "", name, QUICK_NICENESS), QUICK_SECONDS)
        self._slow, files = (Supervisor((folder or "", name, SLOW_NICENESS), SLOW_SECONDS) for _ in range(2))
        self._supervisors = {"outline": self._quick, "quick": self._quick, "verdict": self._slow, "map": self._slow}
        self._supervisors |= {"scenarios": self._slow, "model": files, "data": files}
        routes = [
            Route("/", self._file),
            Route("/static/{name}", self._file),
            Route("/api/start", self._starting_point),
            Route("/api/{job}", self._job, methods=["POST"]),
        ]
        self.app: ASGIApp = Guard(Starlette(routes=routes), port)

    def warm(self) -> None:
        """Start the workers that the page needs as soon as it opens."""
        self._quick.warm()
        self._slow.warm()

    async def close(self) -> None:
        for supervisor in set(self._supervisors.values()):
            await supervisor.close()

    async def _file(self, request: Request) -> Response:
        path = self._files.get(request.path_params.get("name", "index.html"))
        return FileResponse(path, media_type=_TYPES.get(path.suffix)) if path else Response(status_code=404)

    async def _starting_point(self, request: Request) -> Response:
        return Response(self._start, media_type=_JSON)

    async def _job(self, request: Request) -> Response:
        job = request.path_params["job"]
        if job not in self._supervisors:
            return _refused(404, "There is no such job.")
        if request.headers.get("content-type", "").partition(";")[0].strip() != _JSON:
            return _refused(415, "The request must be JSON.")
        data = bytearray()
        try:
            async for chunk in request.stream():
                data += chunk
                if len(data) > MOST_BYTES:
                    return _refused(413, f"The model is too long for the explorer, which takes {MOST_BYTES:,} bytes.")
            body = json.loads(data)
        except (ValueError, RecursionError, ClientDisconnect):
            body = None
        if not isinstance(body, dict):
            return _refused(400, "The request must be a JSON object.")
        return Response(await self._supervisors[job].ask(job, body), media_type=_JSON)


def _refused(status: int, message: str) -> Response:
    return Response(refusal("bad-request", message), status, media_type=_JSON)


def _plotly() -> Path:
    spec = find_spec("plotly")
    path = Path((spec and spec.origin) or "").parent / "package_data" / "plotly.min.js"
    if not (spec and path.is_file()):
        raise InputError("missing-extra", "the plotly package lacks plotly.js", "run: pip install --upgrade plotly")
    return path
