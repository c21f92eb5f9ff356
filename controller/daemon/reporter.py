"""Sends a run's cycles and events to the records, the log and the alerts. No call here waits for any of them."""

from controller.alerts import Alerts
from controller.config.model import Config
from controller.daemon.logs import LogSink, log
from controller.daemon.stores import StateStore
from controller.errors import with_path
from controller.faults import Event, reworded
from controller.loop.alarms import Alarm, Condition, safe_write, update_alarms
from controller.loop.cycle import CycleRecord
from controller.loop.modes import Mode
from controller.loop.state import LoopState
from controller.records.codec import Timing
from controller.records.history import Ending
from controller.records.recorder import Recorder

_ALERTED_KINDS = ("tightened", "held-short")  # The step's events of these kinds are sent as alerts too.

# A daemon that was restarted after a crash counts as running steadily again once it has finished this many cycles.
STEADY = 60

# A fallback is reported once it has lasted both this many seconds and this many cycles. A shorter one is a glitch.
_FALLBACK_SECONDS = 30.0
_FALLBACK_CYCLES = 5

# A fault that tends to come and go is reported as over only after this many cycles without it.
_CLEAR_CYCLES = 10


class Reporter:
    """Reports one run. `earlier` is how the run before it ended, and `trip` is any trip that still stands."""

    def __init__(
        self, config: Config, recorder: Recorder, store: StateStore, sink: LogSink, earlier: Ending, trip: str
    ) -> None:
        self.recorder, self.store, self.earlier = recorder, store, earlier
        self.has_planned = False  # Whether the controller has given a plan in auto mode.
        self.solve_fault = ""  # Why it gave none, the first time that it was asked in auto mode and failed.
        self._config = config
        self._sink = sink
        self._seconds = 0.0  # The run's time at the latest cycle, which every event is stamped with.
        self._cycles_in_fallback = 0
        self._alert_fault = ""  # Why the latest alert could not be sent.
        # A trip that the records already hold began in an earlier run, which sent its alert.
        self._alarms = {"trip": Alarm(_tripped(trip), 0, 0)} if earlier.tripped_at else {}
        self._alerts = Alerts(config, self._alert_failed)

    def tell(self, event: Event) -> None:
        """Record and log an event."""
        text = with_path(event.text, self._config.path.absolute())
        self.recorder.add_event(self._seconds, Event(event.kind, event.level, reworded(event.text, text)))
        code = {"code": event.code} if event.code else {}
        log(event.level, text, kind=event.kind, time=round(self._seconds, 6), **code)

    def add_cycle(self, row: CycleRecord, timing: Timing, events: list[Event]) -> None:
        self._seconds = row.inputs.tick * self._config.rig.sample_time
        self._cycles_in_fallback = self._cycles_in_fallback + 1 if row.mode is Mode.FALLBACK else 0
        self.has_planned = self.has_planned or row.mode is Mode.AUTO
        if row.asked is Mode.AUTO:
            self.solve_fault = self.solve_fault or row.solve_fault
        self.recorder.add_cycle(row, timing)
        for event in events:
            self.tell(event)
            kind = event.kind.partition(" ")[0]  # A sensor's name may follow the kind.
            if kind in _ALERTED_KINDS:
                self._alert(kind, event)

    def watch(self, state: LoopState, safe_write_fault: str) -> None:
        """Send an alert for each of the daemon's own conditions that has begun or ended since the last call."""
        self._tell_news_of_records()
        self._alarms, events = update_alarms(self._alarms, self._conditions(state, safe_write_fault), state.cycle)
        for event in events:
            if event.kind != "trip":  # The step has made an event for the trip already.
                self.tell(event)
            is_restart = event.kind == "restart" and event.level != "info"
            # A daemon that keeps crashing restarts every few seconds, so only the 1st, 2nd, 4th and so on are sent.
            if not is_restart or self.earlier.crashes.bit_count() == 1:
                self._alert(event.kind, event)

    def warnings(self) -> list[str]:
        """Return the daemon's own warnings. A failed safe write and a trip have places of their own in the status."""
        troubles = [self.recorder.trouble, self.recorder.damage, self.store.trouble, self._alert_fault]
        troubles += [self._alarms[kind].condition.text for kind in ("restart", "fallback") if kind in self._alarms]
        return [text for text in troubles if text]

    def losses(self) -> dict[str, int]:
        return {"lost_records": self.recorder.lost, "lost_log_lines": self._sink.lost}

    def close(self, outcome: str) -> None:
        """Write out everything that is waiting, and log whatever was lost."""
        self._tell_news_of_records()
        if self._sink.lost:
            self.tell(Event("logs", "warning", f"{self._sink.lost} log lines were lost: standard error took no more"))
        self.store.close()
        self._alerts.close()
        self.recorder.close(outcome)
        if self.recorder.lost:
            why = self.recorder.trouble or "the disk did not keep up"
            log("error", f"{self.recorder.lost} cycles and events could not be recorded: {why}", kind="records")
        if self.store.trouble:
            log("error", self.store.trouble, kind="state")

    def _conditions(self, state: LoopState, safe_write_fault: str) -> dict[str, Condition]:
        """Return the conditions that are present now and are worth an alert, by their kind."""
        present = {}
        crashes = self.earlier.crashes
        if crashes and state.cycle < STEADY:
            count = f" That makes {crashes} crashes in a row." if crashes > 1 else ""
            text = (
                f"restarted after a crash: {self.earlier.how}.{count} "
                "Check the rig with `wdpc status`, and look for the cause in the log."
            )
            present["restart"] = Condition(text, "the daemon runs steadily again", calm=0)
        if state.saved.trip:
            present["trip"] = _tripped(state.saved.trip)
        if safe_write_fault:
            present["safe-write"] = safe_write(safe_write_fault)
        if fallback := lasting_fallback(state.reason, self._cycles_in_fallback, self._config.rig.sample_time):
            present["fallback"] = fallback
        if disk_trouble := self.recorder.trouble or self.store.trouble:
            present["records"] = Condition(disk_trouble, "records are being written again", calm=_CLEAR_CYCLES)
        return present

    def _alert(self, kind: str, event: Event) -> None:
        """Send an event as an alert. An event at the level "info" is the end of its condition."""
        self._alerts.send(f"{kind}-ended" if event.level == "info" else kind, event.text)

    def _tell_news_of_records(self) -> None:
        for event in self.recorder.take_news():
            self.tell(event)
            if event.level != "info":
                self._alert(event.kind, event)

    def _alert_failed(self, why: str) -> None:
        self._alert_fault = why
        self.tell(Event("alerts", "warning", why))


def _tripped(cause: str) -> Condition:
    text = (
        f"tripped: {cause.rstrip('.')}. Control has stopped. Look at the rig, and once the cause has gone, "
        "clear the trip with `wdpc reset`."
    )
    return Condition(reworded(cause, text), "the trip has been reset", calm=0, level="error")


def lasting_fallback(reason: str, cycles: int, sample_time: float) -> Condition | None:
    """Return the condition of a controller that has had no usable plan for `cycles` cycles, or None if that is few."""
    if cycles < _FALLBACK_CYCLES or cycles * sample_time < _FALLBACK_SECONDS:
        return None
    text = f"the controller has had no usable plan for a long time, and is {reason}. `wdpc status` shows the rig."
    return Condition(text, "the fallback is over", calm=_CLEAR_CYCLES)
