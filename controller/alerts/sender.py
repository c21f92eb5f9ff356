"""Sends alerts in the background, in order, and tries again when a delivery fails.

Each destination has a queue and a thread of its own, so a slow one delays neither the control loop nor the other.
"""

import threading
import time
from collections import deque
from collections.abc import Callable

from controller.alerts.delivery import Alert, Deliver, Undelivered, build_alert, destinations
from controller.config.model import Config

# These are the seconds to wait before each further attempt at one alert. They add up to about five minutes.
_RETRY_PAUSES = (1.0, 2.0, 5.0, 20.0, 60.0, 210.0)

# When the daemon ends, unsent alerts get this many seconds in all, with this shorter pause between attempts.
_CLOSING_SECONDS = 5.0
_CLOSING_RETRY_PAUSE = 0.5

# A destination's queue holds this many alerts. Beyond that the oldest go, since the newest tell how things stand.
_MAX_QUEUED = 50


class Alerts:
    """Sends each alert to every destination in `[alerts]`.

    `on_failure` is called with a message whenever an alert is given up. That call may come on any thread.
    """

    def __init__(self, config: Config, on_failure: Callable[[str], None]) -> None:
        self._config = config
        self._outboxes = [_Outbox(key, deliver, on_failure) for key, deliver in destinations(config).items()]

    def send(self, kind: str, text: str) -> None:
        """Queue an alert, and return at once."""
        for outbox in self._outboxes:
            outbox.add(build_alert(self._config, kind, text))

    def close(self) -> None:
        """Wait a few seconds for the alerts that are still queued, and give up those that are left."""
        deadline = time.monotonic() + _CLOSING_SECONDS
        for outbox in self._outboxes:
            outbox.begin_closing()
        for outbox in self._outboxes:
            outbox.wait_until_sent(deadline)


class _Outbox:
    """The queue of one destination, and the thread that empties it. `key` names the destination in messages."""

    def __init__(self, key: str, deliver: Deliver, on_failure: Callable[[str], None]) -> None:
        self._key = key
        self._deliver = deliver
        self._on_failure = on_failure
        self._queue: deque[Alert] = deque(maxlen=_MAX_QUEUED)
        self._kind_being_sent = ""
        self._last_failure = "it did not answer in time"
        self._paused_until = 0.0  # The server has asked that nothing be sent before this monotonic time.
        self._has_work = threading.Event()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._send_queued, name=key, daemon=True)
        self._thread.start()

    def add(self, alert: Alert) -> None:
        self._queue.append(alert)
        self._has_work.set()

    def begin_closing(self) -> None:
        """Shorten the pauses between attempts, and let the thread end once the queue is empty."""
        self._closing.set()
        self._has_work.set()

    def wait_until_sent(self, deadline: float) -> None:
        self._thread.join(max(deadline - time.monotonic(), 0))
        if self._thread.is_alive():
            queued_kinds = [alert["kind"] for alert in self._queue.copy()]
            self._give_up([self._kind_being_sent, *queued_kinds])

    def _send_queued(self) -> None:
        while self._has_work.wait():
            self._has_work.clear()
            # This is read before the queue is emptied, so that an alert added just before the end is still sent.
            is_last_round = self._closing.is_set()
            while self._queue:
                alert = self._queue.popleft()
                self._kind_being_sent = alert["kind"]
                if not self._deliver_with_retries(alert):
                    self._give_up([alert["kind"]])
            if is_last_round:
                return

    def _deliver_with_retries(self, alert: Alert) -> bool:
        """Return whether the alert was delivered in the end."""
        for pause in (*_RETRY_PAUSES, None):
            # A pause that the server asked for holds for the next alert too, and also while the daemon ends.
            time.sleep(max(self._paused_until - time.monotonic(), 0))
            try:
                self._deliver(alert)
                return True
            except Undelivered as error:
                self._last_failure = str(error)
                self._paused_until = time.monotonic() + error.retry_after
                if error.permanent or pause is None:
                    break
                if self._closing.wait(pause):
                    time.sleep(_CLOSING_RETRY_PAUSE)
        return False

    def _give_up(self, kinds: list[str]) -> None:
        self._on_failure(
            f"{self._key}: an alert ({', '.join(kinds)}) could not be sent: {self._last_failure}. "
            "`wdpc alert` sends a trial."
        )
