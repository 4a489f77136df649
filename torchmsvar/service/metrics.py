"""The service's state for Prometheus."""

from collections.abc import Iterator
from itertools import product
from typing import get_args

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from torchmsvar.evaluation.evaluate import BUCKETS
from torchmsvar.service.accuracy import Sums
from torchmsvar.service.core import Service
from torchmsvar.service.health import Monitor
from torchmsvar.service.intake import Sent


class _ServiceCollector(Collector):
    def __init__(self, service: Service, monitor: Monitor) -> None:
        self._service = service
        self._monitor = monitor

    def collect(self) -> Iterator[Metric]:
        yield from self._of_health()
        yield from self._of_accuracy()
        yield from self._of_routes()

    def _of_health(self) -> Iterator[Metric]:
        service, snapshot = self._service, self._service.snapshot
        problems = sum(finding.is_problem for finding in self._monitor.findings())
        # Times, and not ages: an age that has stopped being updated looks healthy for ever.
        gauges = {
            "newest_record_timestamp_seconds": ("The newest record's time, or zero.", service.newest_record),
            "feed_timestamp_seconds": ("The feed's header timestamp.", snapshot.feed.timestamp),
            "timetable_end_timestamp_seconds": ("When the timetable runs out.", self._monitor.timetable_end()),
            "problems": ("How many problems /healthz lists.", problems),
            "trips_due": ("Trips that the timetable says should be under way.", snapshot.due),
        }
        for name, (about, value) in gauges.items():
            yield GaugeMetricFamily(f"torchmsvar_{name}", about, value)
        rows = CounterMetricFamily("torchmsvar_rows", "Rows received.", labels=["kind", "outcome"])
        for labels in product(get_args(Sent), ("taken", "refused")):
            rows.add_metric(labels, service.rows[labels])
        restarts = CounterMetricFamily("torchmsvar_thread_restarts", "Threads that died.", labels=["thread"])
        for name, count in list(service.threads.restarts.items()):
            restarts.add_metric([name], count)
        yield from (rows, restarts)

    def _of_accuracy(self) -> Iterator[Metric]:
        scored = CounterMetricFamily("torchmsvar_countdowns", "Published times whose bus has come.", labels=["bucket"])
        accurate = CounterMetricFamily(
            "torchmsvar_countdowns_accurate", "Those that the ETA Accuracy Benchmark counts.", labels=["bucket"]
        )
        total = Sums(*self._service.accuracy.total)
        for number, bucket in enumerate(BUCKETS):
            scored.add_metric([bucket], total.times[number])
            accurate.add_metric([bucket], total.accurate[number])
        yield from (scored, accurate)

    def _of_routes(self) -> Iterator[Metric]:
        snapshot = self._service.snapshot
        buses = GaugeMetricFamily("torchmsvar_buses", "Buses on a trip.", labels=["route", "direction"])
        moments = GaugeMetricFamily(
            "torchmsvar_forecast_timestamp_seconds", "The moment of a route's forecast.", labels=["route", "direction"]
        )
        for view in snapshot.views.values():
            labels = view.route_labels.line.route or "", view.route_labels.line.direction or ""
            buses.add_metric(labels, view.buses)
            if view.status:
                moments.add_metric(labels, view.status.at.timestamp())
        yield from (buses, moments)


def metrics_text(service: Service, monitor: Monitor) -> bytes:
    """Return the metrics in Prometheus's text format. The client library escapes the labels."""
    return generate_latest(_ServiceCollector(service, monitor))
