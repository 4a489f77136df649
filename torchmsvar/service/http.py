"""The service's HTTP interface."""

import datetime
from importlib.resources import files
from pathlib import PurePath
from typing import Annotated, Any

from fastapi import FastAPI, HTTPException, Query, Request, Response
from fastapi.middleware.cors import CORSMiddleware
from prometheus_client import CONTENT_TYPE_LATEST

from torchmsvar import __version__
from torchmsvar.service.core import Service
from torchmsvar.service.feed import GZIP_LEVEL, Compressing, feed_response
from torchmsvar.service.health import Monitor
from torchmsvar.service.metrics import metrics_text
from torchmsvar.service.schemas import Board, Found, Health, Performance, RouteDetail, Shape, Standing, Summary
from torchmsvar.service.search import search
from torchmsvar.service.writes import write_routes

_MEDIA = {".html": "text/html", ".js": "text/javascript", ".css": "text/css"}
_PAGE_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
}


def make_app(service: Service, monitor: Monitor) -> FastAPI:
    """Build the FastAPI application. Reads never wait for a forecast: each takes the last whole snapshot."""
    app = FastAPI(title="torchmsvar", version=__version__, docs_url=None, redoc_url=None)
    app.add_middleware(Compressing, compresslevel=GZIP_LEVEL)
    if origins := service.options.cors:
        app.add_middleware(
            CORSMiddleware,
            allow_origins=origins,
            allow_methods=["GET", "HEAD"],
            allow_headers=["If-None-Match", "If-Modified-Since"],
            expose_headers=["ETag"],
        )
    _add_forecasts(app, service)
    _add_monitoring(app, service, monitor)
    _add_page(app)
    app.include_router(write_routes(service))
    return app


def _add_forecasts(app: FastAPI, service: Service) -> None:
    @app.head("/trip-updates.pb", include_in_schema=False)
    @app.get("/trip-updates.pb", response_class=Response)
    async def trip_updates(request: Request) -> Response:
        """The whole network's GTFS-realtime feed. Its times are those to show a rider."""
        return feed_response(service.snapshot.feed, request.headers)

    @app.head("/vehicle-positions.pb", include_in_schema=False)
    @app.get("/vehicle-positions.pb", response_class=Response)
    async def vehicle_positions(request: Request) -> Response:
        """Each bus's place on its path, with the trip that it has been matched to, and its occupancy."""
        return feed_response(service.snapshot.positions, request.headers)

    @app.get("/routes")
    def routes() -> list[Summary]:
        """Every route, with those in trouble first, and then those that have buses and no model."""
        snapshot = service.snapshot
        views = list(snapshot.views.values())
        views.sort(key=lambda view: (not view.problem, -len(view.summary.troubles), not view.buses))
        return [view.summary for view in views] + snapshot.unmodelled

    @app.get("/route")
    def route(route_id: str = "", direction_id: str = "") -> RouteDetail:
        """One route's buses, with their recorded and forecast times and loads."""
        index = service.network.state.index
        key = index.named((route_id, direction_id)) or index.model_of((route_id, direction_id))
        if (view := service.snapshot.views.get(key) if key else None) is None:
            raise HTTPException(404, "No such route and direction is served. /routes lists those that are.")
        return view.detail

    @app.get("/stop")
    def stop(stop_id: str) -> Board:
        """The buses of every route that are coming to a stop."""
        snapshot = service.snapshot
        if not (views := [view for view in snapshot.views.values() if stop_id in view.route_labels.stop_names]):
            raise HTTPException(404, "No route that is served has this stop.")
        coming = [bus for view in views for bus in view.coming(stop_id)]
        coming.sort(key=lambda bus: bus.arrival_shown or bus.arrival)
        name = views[0].route_labels.stop_names[stop_id]
        return Board(stop_id=stop_id, name=name, now=_moment(snapshot.now), coming=coming)

    @app.get("/buses")
    def buses() -> list[Standing]:
        """Every bus that is on a trip, with its position, lateness and gap to the bus before it."""
        return [bus for view in service.snapshot.views.values() for bus in view.standings if bus.started]

    @app.get("/shapes")
    def shapes() -> list[Shape]:
        """The paths that the routes follow on the map, by the timetable."""
        return [shape for view in service.snapshot.views.values() for shape in view.route_labels.shapes]

    @app.get("/search")
    def found(q: Annotated[str, Query(max_length=200)]) -> Found:
        """The routes, buses and stops that have all the words of `q` in their names or ids."""
        return search(list(service.snapshot.views.values()), q)


def _add_monitoring(app: FastAPI, service: Service, monitor: Monitor) -> None:
    @app.head("/healthz", include_in_schema=False)
    @app.get("/healthz")
    async def health() -> Health:
        """The service's health. The HTTP status is 200 either way, since a degraded service still takes rows."""
        snapshot = service.snapshot
        findings = monitor.findings()
        problems = [each.text for each in findings if each.is_problem]
        return Health(
            status="degraded" if problems else "ok",
            now=_moment(snapshot.now),
            data_age_seconds=max(0.0, snapshot.now - service.newest_record) if service.newest_record else None,
            routes=len(snapshot.views),
            problems=problems,
            warnings=[each.text for each in findings if not each.is_problem],
            buses=snapshot.buses,
            trips_due=snapshot.due,
        )

    @app.head("/healthz/strict", include_in_schema=False)
    @app.get("/healthz/strict", responses={503: {"model": Health, "description": "There is a problem."}})
    async def strict_health(response: Response) -> Health:
        """The service's health, with status 503 if there is a problem, for a monitor that looks only at the status."""
        answer = await health()
        response.status_code = 503 if answer.problems else 200
        return answer

    @app.get("/accuracy")
    def accuracy() -> Performance:
        """The accuracy of the published times and loads, by day, and what the last refit decided."""
        days = service.accuracy.scores()
        return Performance(days=days, refits_nightly=not service.options.models, refit=service.refit)

    @app.get("/metrics", response_class=Response)
    def metrics() -> Response:
        """Metrics for Prometheus: the times of the newest data and forecasts, and the running accuracy."""
        return Response(metrics_text(service, monitor), media_type=CONTENT_TYPE_LATEST)


def _add_page(app: FastAPI) -> None:
    for file in files(__package__).joinpath("page").iterdir():
        if media := _MEDIA.get(PurePath(file.name).suffix):
            path = "/" + file.name.removesuffix("index.html")
            app.get(path, include_in_schema=False)(_static_endpoint(file.read_bytes(), media))


def _static_endpoint(content: bytes, media: str) -> Any:
    async def read() -> Response:
        return Response(content, headers=_PAGE_HEADERS, media_type=media)

    return read


def _moment(seconds: float) -> datetime.datetime:
    return datetime.datetime.fromtimestamp(seconds, datetime.UTC)
