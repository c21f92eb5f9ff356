"""Turns the daemon's status into the metrics that Prometheus reads from `/metrics`.

Without a live status the only metric is `wdpc_up 0`, so that no old number can be taken for a new one.
"""

from collections.abc import Iterator, Mapping
from itertools import accumulate

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from controller.loop.modes import Mode
from controller.ui.live import Status

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

# These are the status's counts, with the help text of each one's metric.
_COUNTERS = {
    "missed_deadlines": "Solves that passed their deadline",
    "missed_cycles": "Cycles that were skipped because the one before ran late",
    "failed_solves": "Solves that gave no plan, for any cause",
    "bad_cycles": "Cycles with a bad reading or a failed write",
    "lost_records": "Cycles and events that could not be recorded",
}


def as_text(status: Status | None) -> bytes:
    """Return the metrics in Prometheus's text format."""
    return generate_latest(_StatusCollector(status))


class _StatusCollector(Collector):
    def __init__(self, status: Status | None) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status = self._status
        yield GaugeMetricFamily("wdpc_up", "1 while the daemon answers and cycles", int(status is not None))
        if status is None:
            return
        yield _gauge("wdpc_level", "A sensor's reading, in its own unit", "sensor", status["sensors"])
        yield _gauge("wdpc_setpoint", "A sensor's setpoint, in its own unit", "sensor", status["setpoints"])
        yield _gauge("wdpc_command", "An actuator's command, in its own unit", "actuator", status["actuators"])
        modes = {mode.value: int(mode == status["mode"]) for mode in Mode}
        yield _gauge("wdpc_mode", "1 for the mode in force", "mode", modes)
        yield GaugeMetricFamily("wdpc_outside_data", "1 while the rig is outside its data", int(status["outside"]))
        for key, help_text in _COUNTERS.items():
            yield CounterMetricFamily(f"wdpc_{key}", help_text, status["counts"][key])
        # The daemon counts each cycle in one bucket, whereas a bucket of Prometheus's includes all those below it.
        times = status["cycle_seconds"]
        upper_bounds = [*map(str, times["bounds"]), "+Inf"]
        buckets = list(zip(upper_bounds, accumulate(times["counts"]), strict=True))
        yield HistogramMetricFamily("wdpc_cycle_seconds", "From a read's start to a write's end", buckets, times["sum"])


def _gauge(name: str, help_text: str, label: str, values: Mapping[str, float | None]) -> GaugeMetricFamily:
    """Make a gauge with a sample for each value that is known."""
    gauge = GaugeMetricFamily(name, help_text, labels=[label])
    for key, value in values.items():
        if value is not None:
            gauge.add_metric([key], value)
    return gauge
