"""The page's conversation with the daemon: it asks how the rig is doing, and passes on the operator's requests.

The status is put into words for the page's bar, and into metrics for Prometheus.
Whatever asks the daemon waits for its socket, so the server calls it from a thread.
"""

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from controller.config.model import Config
from controller.daemon.client import NoAnswer, NoDaemon, Status, ask_rig
from controller.daemon.lock import in_use
from controller.daemon.offline import absence
from controller.errors import JobError, UserError
from controller.loop.cycle import OFF, Request
from controller.loop.modes import Mode
from controller.records.history import clock, last_ending, safe_event
from controller.report.render import format_duration

# The daemon has this many seconds to reply. The browser waits longer for the page's server, and so it can tell a
# silent daemon from a lost connection.
_REPLY_TIMEOUT = 1.5
# The daemon counts as stalled once its cycle is overdue by this many seconds.
_STALLED_AFTER = 3.0
# After a Stop, the daemon has this many seconds to write the safe values and to read them back.
_STOP_TIMEOUT = 5.0
# While it waits for that, the page asks again after this many seconds.
_STOP_POLL_INTERVAL = 0.05

_PUMP_MAY_RUN = "the pump may still be running. Stop it with `wdpc safe`, or cut its power."

# These are the status's counts, with the help text of each one's metric.
_COUNTERS = {
    "missed_deadlines": "Solves that passed their deadline",
    "missed_cycles": "Cycles that were skipped because the one before ran late",
    "failed_solves": "Solves that gave no plan, for any cause",
    "bad_cycles": "Cycles with a bad reading or a failed write",
    "lost_records": "Cycles and events that could not be recorded",
}


@dataclass(frozen=True)
class DaemonObservation:
    """What the bar at the top of the page says of the daemon."""

    headline: str  # This is the mode, the name of an experiment, or the reason why there is no status.
    explanation: str
    status: Status | None = None  # The status is given only while its numbers are live.
    danger: str = ""  # This warns that the pump may still be running.
    trip_time: str = ""  # While a trip stands, this says when it happened.
    experiment: bool = False  # This is True while an experiment steers the pumps.


class RequestReply(NamedTuple):
    """What to tell the operator of a request that was accepted."""

    text: str
    falls_short: bool  # This is True if the rig cannot do, or cannot confirm, all that was asked.


def observe_daemon(config: Config) -> DaemonObservation:
    """Ask the daemon for its status. If it gives none, the result says why, and whether the pump may be running."""
    try:
        status = ask_rig(config.path, config.state_dir, {"do": "status"}, _REPLY_TIMEOUT)
    except NoDaemon:
        return _describe_absent_daemon(config)
    except NoAnswer:
        return DaemonObservation("no answer", "The daemon does not answer, and may be frozen.", danger=_PUMP_MAY_RUN)
    except (JobError, UserError) as error:
        return DaemonObservation("no answer", str(error))
    if status["overdue"] > _STALLED_AFTER:
        late = f"The cycle is {status['overdue']:.0f} s late. The last mode was {status['mode']}: {status['reason']}"
        danger = "" if status["safe"] else status["danger"] or _PUMP_MAY_RUN
        return DaemonObservation("stalled", late, danger=danger)
    return _describe_running_daemon(status)


def _describe_absent_daemon(config: Config) -> DaemonObservation:
    try:
        text, pump_may_run = absence(config)
    except UserError as error:
        text, pump_may_run = str(error), False
    return DaemonObservation("no daemon", text[0].upper() + text[1:], danger=_PUMP_MAY_RUN if pump_may_run else "")


def _describe_running_daemon(status: Status) -> DaemonObservation:
    reason, danger = status["reason"], status["danger"]
    if status["tripped_at"]:
        trip_time = f"Tripped at {clock(status['tripped_at'])}"
        minutes_ago = int(time.time() - status["tripped_at"]) // 60
        if minutes_ago > 0:
            trip_time += f", {format_duration(60 * minutes_ago)} ago"
        return DaemonObservation(status["mode"], f"The cause at that time: {reason}", status, danger, trip_time)
    if status["trip"] or not status["activity"]:
        return DaemonObservation(status["mode"], reason, status, danger)
    if status["activity"] == "waiting":
        explanation = f"Once the rig answers, the mode will be {status['asked']}. It is {reason}"
        return DaemonObservation("waiting", explanation, status, danger)
    explanation = "An experiment steers the pumps, and Stop ends it."
    if status["held_back"]:
        explanation += f" Held back: {status['held_back']}"
    return DaemonObservation(status["activity"], explanation, status, danger, experiment=True)


def send_request(config: Config, request: Request) -> RequestReply:
    """Pass an operator's request on to the daemon. A refusal is raised, as UserError or JobError."""
    if request == OFF:
        return _stop(config)
    status = ask_rig(config.path, config.state_dir, {"do": request.kind, "name": request.name, "value": request.value})
    if request.kind in ("set", "schedule") and (beyond_limits := status["beyond"].get(request.name)):
        return RequestReply(f"accepted, but {beyond_limits}", falls_short=True)
    return RequestReply("accepted", falls_short=False)


def _stop(config: Config) -> RequestReply:
    """Ask for mode off, and wait until the device has the safe values. Raises JobError if the pump may still run."""
    status: Status | None
    try:
        status = ask_rig(config.path, config.state_dir, {"do": "mode", "name": "off"}, _REPLY_TIMEOUT)
    except NoDaemon:
        raise JobError("no daemon is running. `wdpc safe` stops the pump without one.") from None
    deadline = time.monotonic() + _STOP_TIMEOUT
    while time.monotonic() < deadline:
        if status and status["safe"]:
            read_back = bool(status["read_back"])
            return RequestReply(safe_event(read_back=read_back).text, falls_short=not read_back)
        if status and status["danger"]:
            raise JobError(status["danger"])
        # The daemon of an experiment ends at a Stop, and leaves the device's answer in the records.
        if not status and not in_use(config):
            ending = last_ending(config.state_dir)
            if ending.may_run or not ending.pump:
                break
            return RequestReply(ending.pump, falls_short=not ending.read_back)
        time.sleep(_STOP_POLL_INTERVAL)
        try:
            status = ask_rig(config.path, config.state_dir, {"do": "status"}, _REPLY_TIMEOUT)
        except (NoDaemon, NoAnswer):
            status = None
    raise JobError("the device has not confirmed it, so the pump may still be running. Go and check the pump.")


@dataclass
class StatusMetrics(Collector):
    """The metrics of one status. Without a live one there is only `wdpc_up 0`, so no old number can pass for new."""

    status: Status | None

    def collect(self) -> Iterator[Metric]:
        status = self.status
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
