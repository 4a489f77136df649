"""The service's HTTP interface."""

import datetime
import hmac
from email.utils import formatdate, parsedate_to_datetime
from importlib.resources import files
from typing import Annotated, Any, Literal

from fastapi import Depends, FastAPI, HTTPException, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from prometheus_client import CONTENT_TYPE_LATEST
from pydantic import BaseModel, Field, StringConstraints, TypeAdapter, ValidationError
from starlette.requests import ClientDisconnect

from torchmsvar import __version__
from torchmsvar.service.core import Service
from torchmsvar.service.metrics import metrics_text
from torchmsvar.service.models import route_key
from torchmsvar.service.polling import Poller
from torchmsvar.service.store import StoreError
from torchmsvar.service.views import Board, RouteDetail, Summary

MOST_BYTES, MOST_ROWS = 32 * 2**20, 50_000
_MOST_COLUMNS = 200
_Text = Annotated[str, StringConstraints(max_length=1000)]
_Cell = _Text | bool | int | float | None
_ROWS: TypeAdapter[list[dict[str, Any]]] = TypeAdapter(
    Annotated[list[dict[_Text, _Cell]], Field(max_length=MOST_ROWS, fail_fast=True)]
)
_WRITES: dict[Any, str] = {
    "visits": "Stop visits of any routes, with the columns that `read_visits` takes.",
    "positions": "Vehicle positions, with the columns that `visits_from_positions` takes.",
    "trips": "Planned trips and cancellations, as TIDES trips_performed.",
}
_PAGE = {
    "/": ("index.html", "text/html"),
    "/page.js": ("page.js", "text/javascript"),
    "/page.css": ("page.css", "text/css"),
}
_PAGE_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
}


class Refusal(BaseModel):
    """A row that was not stored."""

    row: int = Field(description="Its place in the request, from 0.")
    reason: str


class Receipt(BaseModel):
    """What became of a request's rows. Those that were taken are on the disk."""

    taken: int
    refused: list[Refusal]


class Health(BaseModel):
    """The status is 200 either way, since a degraded service still takes rows."""

    status: Literal["ok", "degraded"]
    now: datetime.datetime
    data_age_seconds: float | None
    routes: int
    problems: list[str]


def make_app(service: Service, token: str, poller: Poller | None = None) -> FastAPI:
    """Reads never wait for a forecast: each takes the last whole snapshot."""
    app = FastAPI(title="torchmsvar", version=__version__, docs_url=None, redoc_url=None)

    def authorise(given: Annotated[HTTPAuthorizationCredentials | None, Depends(HTTPBearer(auto_error=False))]) -> None:
        if not token:
            raise HTTPException(403, "Writes are off. Set TORCHMSVAR_TOKEN to a secret, and start the server again.")
        if given is None or not hmac.compare_digest(given.credentials.encode("latin-1"), token.encode()):
            raise HTTPException(
                401, "Send 'Authorization: Bearer' with the value of TORCHMSVAR_TOKEN.", {"WWW-Authenticate": "Bearer"}
            )

    for kind, about in _WRITES.items():
        body = {"requestBody": {"required": True, "content": {"application/json": {"schema": _ROWS.json_schema()}}}}
        app.post(f"/{kind}", summary=about, operation_id=kind, dependencies=[Depends(authorise)], openapi_extra=body)(
            _writer(service, kind)
        )
    for path, (name, media) in _PAGE.items():
        app.get(path, include_in_schema=False)(_fixed(files(__package__).joinpath("page", name).read_bytes(), media))

    @app.get("/trip-updates.pb", response_class=Response)
    async def trip_updates(request: Request) -> Response:
        """The whole network's GTFS-realtime feed. Its times are those to show a rider."""
        snapshot = service.snapshot
        headers = {"Last-Modified": formatdate(snapshot.timestamp, usegmt=True), "Cache-Control": "no-cache"}
        if snapshot.timestamp <= _seconds(request.headers.get("If-Modified-Since", "")):
            return Response(status_code=304, headers=headers)
        return Response(snapshot.feed, headers=headers, media_type="application/x-protobuf")

    @app.get("/routes")
    def routes() -> list[Summary]:
        """Every route, with those in trouble first, and then those that have buses and no model."""
        snapshot = service.snapshot
        views = sorted(
            snapshot.views.values(),
            key=lambda view: (not view.problem, -len(view.summary.troubles), not view.summary.buses),
        )
        return [view.summary for view in views] + snapshot.unmodelled

    @app.get("/route")
    def route(route_id: str = "", direction_id: str = "") -> RouteDetail:
        """One route's buses, with their recorded and forecast times and loads."""
        lines = service.state.lines
        key = lines.named((route_id, direction_id)) or lines.model_of((route_id, direction_id))
        if (view := service.snapshot.views.get(route_key(key)) if key else None) is None:
            raise HTTPException(404, "No such route and direction is served. /routes lists those that are.")
        return view.detail

    @app.get("/stop")
    def stop(stop_id: str) -> Board:
        """The buses of every route that are coming to a stop."""
        snapshot = service.snapshot
        if not (views := [view for view in snapshot.views.values() if view.name_of(stop_id)]):
            raise HTTPException(404, "No route that is served has this stop.")
        coming = sorted(
            (each for view in views for each in view.coming(stop_id)),
            key=lambda each: each.arrival_shown or each.arrival,
        )
        name = views[0].name_of(stop_id)
        return Board(stop_id=stop_id, name=name, now=_moment(snapshot.now), coming=coming)

    @app.get("/healthz")
    async def health() -> Health:
        """Whether the models, the routes, the store and the feed of positions are sound."""
        snapshot = service.snapshot
        problems = [*([poller.problem] if poller and poller.problem else []), *service.problems()]
        age = snapshot.now - service.newest if service.newest else None
        return Health(
            status="degraded" if problems else "ok",
            now=_moment(snapshot.now),
            data_age_seconds=age,
            routes=len(snapshot.views),
            problems=problems,
        )

    @app.get("/metrics", response_class=Response)
    async def metrics() -> Response:
        """For Prometheus: the age of the data, and the running accuracy of the published times."""
        return Response(metrics_text(service, len((await health()).problems)), media_type=CONTENT_TYPE_LATEST)

    return app


def _writer(service: Service, kind: Any) -> Any:
    async def write(request: Request, response: Response) -> Receipt:
        rows = await run_in_threadpool(_rows, await _body(request))
        try:
            refused = await run_in_threadpool(service.take, kind, rows)
        except StoreError as error:
            raise HTTPException(507, str(error)) from error
        response.status_code = 422 if rows and len(refused) == len(rows) else 200
        return Receipt(
            taken=len(rows) - len(refused), refused=[Refusal(row=row, reason=reason) for row, reason in refused.items()]
        )

    return write


def _fixed(content: bytes, media: str) -> Any:
    async def read() -> Response:
        return Response(content, headers=_PAGE_HEADERS, media_type=media)

    return read


async def _body(request: Request) -> bytearray:
    too_large, body = (
        HTTPException(413, f"A request may have {MOST_BYTES:,} bytes. Send the rows in several."),
        bytearray(),
    )
    if int(request.headers.get("Content-Length", 0)) > MOST_BYTES:
        raise too_large
    try:
        async for chunk in request.stream():
            body += chunk
            if len(body) > MOST_BYTES:
                raise too_large
    except ClientDisconnect as error:
        raise HTTPException(400, "The request was cut short.") from error
    return body


def _rows(body: bytearray) -> list[dict[str, Any]]:
    try:
        rows = _ROWS.validate_json(body, strict=True)
    except ValidationError as error:
        first = error.errors(include_input=False)[0]
        if first["type"] == "too_long":
            raise HTTPException(413, f"A request may have {MOST_ROWS:,} rows. Send them in several.") from None
        where = f" at row {first['loc'][0]}" if first["loc"] else ""
        raise HTTPException(
            422, f"Send a JSON list of objects whose values are text, numbers or null. {first['msg']}{where}."
        ) from None
    if len({name for row in rows for name in row}) > _MOST_COLUMNS:
        raise HTTPException(413, f"A request may have {_MOST_COLUMNS} columns. Leave out those that are not needed.")
    return rows


def _seconds(date: str) -> float:
    try:
        return parsedate_to_datetime(date).timestamp()
    except (ValueError, OverflowError):
        return -1.0


def _moment(seconds: float) -> datetime.datetime:
    return datetime.datetime.fromtimestamp(seconds, datetime.UTC)
