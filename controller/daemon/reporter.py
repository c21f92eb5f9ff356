"""Where cycles and events go: the historian, the log and the alerts. No call here waits for any of them."""

from controller.alerts import conditions
from controller.alerts.sender import Alerts
from controller.config.model import Config
from controller.daemon.logs import Sink, log
from controller.daemon.state_store import StateStore
from controller.errors import with_path
from controller.faults import Event
from controller.loop.alarms import Alarm, Condition, track
from controller.loop.cycle import Row
from controller.loop.modes import Mode
from controller.loop.state import State
from controller.records.codec import Timing
from controller.records.ending import Ending
from controller.records.recorder import Recorder

_ALERTED = ("tightened", "held-short")  # the kinds of the step's own events that are also alerts


class Reporter:
    """`earlier` is how the run before this one ended, and `trip` the one that it left."""

    def __init__(
        self, config: Config, recorder: Recorder, store: StateStore, sink: Sink, earlier: Ending, trip: str
    ) -> None:
        self.recorder, self.store, self.earlier = recorder, store, earlier
        self._config, self._sink = config, sink
        self._seconds, self._in_fallback, self._unsent = 0.0, 0, ""
        # A trip that the records know of began in an earlier run, which sent its alert.
        self._alarms = {"trip": Alarm(conditions.trip(trip), 0, 0)} if earlier.tripped_at else {}
        self._alerts = Alerts(config, self._alert_failed)

    def tell(self, event: Event) -> None:
        event = Event(event.kind, event.level, with_path(event.text, self._config.path.absolute()))
        self.recorder.add_event(self._seconds, event)
        log(event.level, event.text, kind=event.kind, time=round(self._seconds, 6))

    def add_cycle(self, row: Row, timing: Timing, events: list[Event]) -> None:
        self._seconds = row.inputs.tick * self._config.rig.sample_time
        self._in_fallback = self._in_fallback + 1 if row.mode is Mode.FALLBACK else 0
        self.recorder.add_cycle(row, timing)
        for event in events:
            self.tell(event)
            if (kind := event.kind.partition(" ")[0]) in _ALERTED:
                self._alerts.send(f"{kind}-ended" if event.level == "info" else kind, event.text)

    def watch(self, state: State, unconfirmed: str) -> None:
        """Tell of each condition that has begun or ended. `unconfirmed` is why a safe write failed."""
        self._tell_of_records()
        trouble, earlier = self.recorder.trouble or self.store.trouble, self.earlier
        present = {
            "restart": conditions.restart(earlier.how, earlier.crashes, state.cycle),
            "trip": state.saved.trip and conditions.trip(state.saved.trip),
            "safe-write": unconfirmed and conditions.safe_write(unconfirmed),
            "fallback": conditions.fallback(state.reason, self._in_fallback, self._config.rig.sample_time),
            "records": trouble and conditions.recording(trouble),
        }
        standing = {kind: each for kind, each in present.items() if isinstance(each, Condition)}
        self._alarms, events = track(self._alarms, standing, state.cycle)
        for event in events:
            if event.kind != "trip":  # the step has its own event for that
                self.tell(event)
            if event.level == "info":
                self._alerts.send(f"{event.kind}-ended", event.text)
            elif event.kind != "restart" or conditions.worth_repeating(earlier.crashes):
                self._alerts.send(event.kind, event.text)

    def warnings(self) -> list[str]:
        """An unconfirmed safe write and a trip have places of their own in the status."""
        texts = [self._alarms[kind].condition.text for kind in ("restart", "fallback") if kind in self._alarms]
        troubles = self.recorder.trouble, self.recorder.damage, self.store.trouble, self._unsent
        return [text for text in (*troubles, *texts) if text]

    def losses(self) -> dict[str, int]:
        return {"lost_records": self.recorder.lost, "lost_log_lines": self._sink.lost}

    def close(self, outcome: str) -> None:
        self._tell_of_records()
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

    def _tell_of_records(self) -> None:
        for event in self.recorder.take_news():
            self.tell(event)
            if event.level != "info":
                self._alerts.send(event.kind, event.text)

    def _alert_failed(self, why: str) -> None:
        self._unsent = why
        self.tell(Event("alerts", "warning", why))
