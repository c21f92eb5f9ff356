"""Where cycles and events go: the historian, the saved state and the log. No call here waits for any of them."""

import structlog

from controller.daemon.logs import Sink
from controller.daemon.state_store import StateStore
from controller.loop.alarms import Alarm, Condition, track
from controller.loop.cycle import Event, Row
from controller.records.codec import Timing
from controller.records.recorder import Recorder


class Reporter:
    def __init__(self, recorder: Recorder, store: StateStore, sink: Sink, sample_time: float) -> None:
        self.recorder, self.store = recorder, store
        self._sink, self._sample_time = sink, sample_time
        self._seconds = 0.0
        self._alarms: dict[str, Alarm] = {}
        self._log = structlog.get_logger()

    def tell(self, event: Event) -> None:
        self.recorder.add_event(self._seconds, event)
        getattr(self._log, event.level)(event.text, kind=event.kind, time=round(self._seconds, 6))

    def add_cycle(self, row: Row, timing: Timing, events: list[Event]) -> None:
        self._seconds = row.inputs.tick * self._sample_time
        self.recorder.add_cycle(row, timing)
        present = {}
        if trouble := self.recorder.trouble:
            present["records"] = Condition(trouble, "records are being written again", calm=10)
        if trouble := self.store.trouble:
            present["state"] = Condition(trouble, "the state is saved again", calm=10)
        self._alarms, own = track(self._alarms, present, row.cycle)
        for event in events + own:
            self.tell(event)

    def troubles(self) -> list[str]:
        return [trouble for trouble in (self.recorder.trouble, self.store.trouble) if trouble]

    def losses(self) -> dict[str, int]:
        return {"lost_records": self.recorder.lost, "lost_log_lines": self._sink.lost}

    def close(self, outcome: str) -> None:
        if self._sink.lost:
            self.tell(Event("logs", "warning", f"{self._sink.lost} log lines were lost: standard error took no more"))
        self.store.close()
        self.recorder.close(outcome)
        if self.recorder.lost:
            why = self.recorder.trouble or "the disk did not keep up"
            self._log.error(f"{self.recorder.lost} cycles and events could not be recorded: {why}", kind="records")
        if self.store.trouble:
            self._log.error(self.store.trouble, kind="state")
