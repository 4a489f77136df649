"""The service's state for Prometheus."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from torchmsvar.evaluation.evaluate import BUCKETS
from torchmsvar.service.core import Service


class _Figures(Collector):
    def __init__(self, service: Service, problems: int) -> None:
        self._service, self._problems = service, problems

    def collect(self) -> Iterator[Metric]:
        service, snapshot = self._service, self._service.snapshot
        age = snapshot.now - service.newest if service.newest else float("nan")
        yield GaugeMetricFamily("torchmsvar_data_age_seconds", "From the newest record to the present.", age)
        yield GaugeMetricFamily("torchmsvar_feed_timestamp_seconds", "The feed's header timestamp.", snapshot.timestamp)
        yield GaugeMetricFamily("torchmsvar_problems", "How many problems /healthz lists.", self._problems)
        rows = CounterMetricFamily("torchmsvar_rows", "Rows received.", labels=["kind", "outcome"])
        for labels, count in list(service.rows.items()):
            rows.add_metric(labels, count)
        scored = CounterMetricFamily("torchmsvar_countdowns", "Published times whose bus has come.", labels=["bucket"])
        accurate = CounterMetricFamily(
            "torchmsvar_countdowns_accurate", "Those that the ETA Accuracy Benchmark counts.", labels=["bucket"]
        )
        for bucket, counts in zip(BUCKETS, service.accuracy.counts.tolist(), strict=True):
            scored.add_metric([bucket], counts[0])
            accurate.add_metric([bucket], counts[1])
        buses = GaugeMetricFamily("torchmsvar_buses", "Buses with a forecast.", labels=["route", "direction"])
        ages = GaugeMetricFamily(
            "torchmsvar_forecast_age_seconds", "From a route's forecast to the present.", labels=["route", "direction"]
        )
        for view in snapshot.views.values():
            labels = view.line.route or "", view.line.direction or ""
            buses.add_metric(labels, len(view.forecast or ()))
            if view.forecast is not None:
                ages.add_metric(labels, snapshot.now - view.forecast.at.timestamp())
        yield from (rows, scored, accurate, buses, ages)


def metrics_text(service: Service, problems: int) -> bytes:
    """The text format, in which the library escapes the labels."""
    registry = CollectorRegistry()
    registry.register(_Figures(service, problems))
    return generate_latest(registry)
