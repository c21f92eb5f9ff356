"""Tells someone who is not watching that the rig needs them, through a webhook or a program of their choice.

Each destination has a queue and a thread of its own, so a slow one delays neither the control loop nor the other. The
webhook's URL and the program's arguments may be secrets, so the text of a failure never repeats them.
"""

import base64
import contextlib
import http.client
import json
import os
import re
import signal
import ssl
import subprocess
import threading
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Mapping
from datetime import datetime
from email.utils import parsedate_to_datetime
from functools import partial
from http import HTTPStatus
from pathlib import Path
from queue import SimpleQueue
from typing import Any
from urllib.parse import unquote, urlsplit

from controller.config.model import Config
from controller.errors import printable, with_path

# These are the seconds to wait before each further attempt at one alert. They add up to about five minutes.
_RETRY_PAUSES = (1.0, 2.0, 5.0, 20.0, 60.0, 210.0)

# When the daemon ends, unsent alerts get this many seconds in all, with this shorter pause between attempts.
_CLOSING_SECONDS = 5.0
_CLOSING_RETRY_PAUSE = 0.5

# An alert is dropped once this many wait behind it, since the newest tell how things stand.
_MAX_QUEUED = 50


Alert = Mapping[str, str]  # This is the JSON object that docs/alerts.md describes.
Deliver = Callable[[Alert], None]  # Such a function makes one attempt, and raises Undelivered if it fails.

# An alert's text is cut to this many characters, because Discord refuses more than 2000.
_MAX_TEXT_LENGTH = 1900

# A webhook must answer, and a program must end, within this many seconds.
_TIMEOUT = 10.0

# A server may ask for a pause of up to this many seconds. A wrong header or clock must not silence alerts for longer.
_MAX_RETRY_AFTER = 900.0

# These services need an alert in a shape of their own. Each is known by its host, or by its path if there is a relay.
_GOOGLE_CHAT_URL = re.compile(r"//chat\.googleapis\.com[:/]|/v1/spaces/[^/]+/messages\b")
_TEAMS_URL = re.compile(r"\.(logic\.azure|api\.powerplatform)\.com[:/]|/workflows/[^/]+/triggers/manual/")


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
            outbox.queue.put(build_alert(self._config, kind, text))

    def close(self) -> None:
        """Wait a few seconds for the alerts that are still queued, and give up those that are left."""
        deadline = time.monotonic() + _CLOSING_SECONDS
        for outbox in self._outboxes:
            outbox.closing.set()
            outbox.queue.put(None)
        for outbox in self._outboxes:
            outbox.wait_until_sent(deadline)


class _Outbox:
    """The queue of one destination, and the thread that empties it. `key` names the destination in messages."""

    def __init__(self, key: str, deliver: Deliver, on_failure: Callable[[str], None]) -> None:
        self.queue: SimpleQueue[Alert | None] = SimpleQueue()  # None ends the thread.
        self.closing = threading.Event()  # Once this is set, the pauses between attempts are short.
        self._key = key
        self._deliver = deliver
        self._on_failure = on_failure
        self._kind_being_sent = ""
        self._last_failure = "it did not answer in time"
        self._paused_until = 0.0  # The server has asked that nothing be sent before this monotonic time.
        self._thread = threading.Thread(target=self._send_queued, name=key, daemon=True)
        self._thread.start()

    def wait_until_sent(self, deadline: float) -> None:
        self._thread.join(max(deadline - time.monotonic(), 0))
        if self._thread.is_alive():
            self._give_up(", nor could any after it" if self.queue.qsize() > 1 else "")

    def _send_queued(self) -> None:
        while alert := self.queue.get():
            if self.queue.qsize() < _MAX_QUEUED:
                self._send_with_retries(alert)

    def _send_with_retries(self, alert: Alert) -> None:
        self._kind_being_sent = alert["kind"]
        for pause in (*_RETRY_PAUSES, None):
            # A pause that the server asked for holds for the next alert too, and also while the daemon ends.
            time.sleep(max(self._paused_until - time.monotonic(), 0))
            try:
                self._deliver(alert)
                return
            except Undelivered as error:
                self._last_failure = str(error)
                self._paused_until = time.monotonic() + error.retry_after
                if error.permanent or pause is None:
                    break
            if self.closing.wait(pause):
                time.sleep(_CLOSING_RETRY_PAUSE)
        self._give_up()

    def _give_up(self, others: str = "") -> None:
        self._on_failure(
            f"{self._key}: an alert ({self._kind_being_sent}) could not be sent{others}: {self._last_failure}. "
            "`wdpc alert` sends a trial."
        )


class Undelivered(Exception):
    """An attempt has failed. It is `permanent` if another would fail too. `retry_after` is a pause, in seconds."""

    def __init__(self, cause: str, *, permanent: bool = False, retry_after: float = 0.0) -> None:
        super().__init__(cause)
        self.permanent = permanent
        self.retry_after = retry_after


def build_alert(config: Config, kind: str, text: str) -> Alert:
    """Return an alert about this rig. Its text is there twice: Discord shows `content`, and the others show `text`."""
    text = printable(f"{config.name}: {with_path(text, config.path.absolute())}")[:_MAX_TEXT_LENGTH]
    now = datetime.now().astimezone().isoformat(timespec="seconds")
    return {"rig": printable(config.name), "kind": kind, "text": text, "content": text, "time": now}


def destinations(config: Config) -> dict[str, Deliver]:
    """Return a delivery function for each destination in `[alerts]`, under the key that names the destination."""
    deliveries: dict[str, Deliver] = {}
    if config.alerts.url:
        deliveries["alerts.url"] = partial(_post_to_webhook, config.alerts.url)
    if config.alerts.command:
        deliveries["alerts.command"] = partial(_pipe_to_program, config.alerts.command, config.folder)
    return deliveries


def webhook_body(url: str, alert: Alert) -> Mapping[str, Any]:
    """Return the alert in the shape that the service at `url` accepts."""
    address = url.partition("?")[0]
    if _GOOGLE_CHAT_URL.search(address):
        # Google Chat refuses a field that it does not know.
        return {"text": alert["text"]}
    if _TEAMS_URL.search(address):
        # Teams shows nothing but an Adaptive Card. The plain fields stay, for a flow of the user's own that reads them.
        card = {
            "$schema": "http://adaptivecards.io/schemas/adaptive-card.json",
            "type": "AdaptiveCard",
            "version": "1.2",
            "body": [{"type": "TextBlock", "text": alert["text"], "wrap": True}],
        }
        attachment = {"contentType": "application/vnd.microsoft.card.adaptive", "contentUrl": None, "content": card}
        return {**alert, "type": "message", "attachments": [attachment]}
    return alert


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """Makes a redirect an error. urllib would follow it with a GET, which drops the alert, and report success."""

    def redirect_request(self, *_: object, **__: object) -> None:
        return None


def _post_to_webhook(url: str, alert: Alert) -> None:
    try:
        urllib.request.build_opener(_NoRedirects).open(_build_request(url, alert), timeout=_TIMEOUT).close()
    except urllib.error.HTTPError as response:
        response.close()
        raise _refusal(response) from None
    except (OSError, ValueError, http.client.HTTPException) as error:
        cause = error.reason if isinstance(error, urllib.error.URLError) else error
        if isinstance(cause, ssl.SSLError):
            raise Undelivered(f"TLS failed with {cause.reason}; check the server's certificate") from None
        # The exception's own text may quote the URL, so only the system's words or its type's name are shown.
        detail = getattr(cause, "strerror", None) or type(cause).__name__
        raise Undelivered(f"the server did not answer ({detail}); check the address and the network") from None


def _build_request(url: str, alert: Alert) -> urllib.request.Request:
    # Discord refuses urllib's own User-Agent.
    headers = {"Content-Type": "application/json", "User-Agent": "weight-dpc"}
    parts = urlsplit(url)
    if parts.username:
        # urllib does not understand "user:password@host", so the login moves from the URL into a header.
        login = f"{unquote(parts.username)}:{unquote(parts.password or '')}"
        headers["Authorization"] = f"Basic {base64.b64encode(login.encode()).decode()}"
    url_without_login = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()
    return urllib.request.Request(url_without_login, json.dumps(webhook_body(url, alert)).encode(), headers)


def _refusal(response: urllib.error.HTTPError) -> Undelivered:
    """Judge an HTTP error. Only a fault of the server, a time-out or a rate limit is worth another attempt."""
    status = response.code
    may_pass = status >= 500 or status in (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)
    pause = _parse_retry_after(response.headers.get("Retry-After", "")) if may_pass else 0.0
    remedy = f"it asks for a pause of {pause:.0f} s" if pause else "check the address"
    return Undelivered(f"the server answered with status {status}; {remedy}", permanent=not may_pass, retry_after=pause)


def _parse_retry_after(header: str) -> float:
    """Return the seconds to wait. The header holds a number of seconds or a date, and anything else counts as 0."""
    try:
        seconds = float(header) if header[:1].isdecimal() else parsedate_to_datetime(header).timestamp() - time.time()
    except (ValueError, OverflowError):
        return 0.0
    return min(max(seconds, 0.0), _MAX_RETRY_AFTER)


def _pipe_to_program(command: list[str], folder: Path, alert: Alert) -> None:
    """Run the command in `folder`, with the alert as its input. Its output is dropped, since it may hold a secret."""
    # The daemon blocks the signals that end a process. A child would inherit that, so they are unblocked as it starts.
    blocked_signals = signal.pthread_sigmask(signal.SIG_SETMASK, ())
    try:
        program = subprocess.Popen(
            command,
            cwd=folder,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
    except OSError as error:
        cause = f"the program cannot be started: {error.strerror}; give its full path"
        raise Undelivered(cause, permanent=True) from None
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, blocked_signals)

    with program:
        try:
            program.communicate(f"{json.dumps(alert)}\n".encode(), _TIMEOUT)
        except subprocess.TimeoutExpired:
            with contextlib.suppress(OSError):
                os.killpg(program.pid, signal.SIGKILL)
            raise Undelivered(f"the program did not end within {_TIMEOUT:g} s; try it by hand") from None
    if program.returncode:
        raise Undelivered(f"the program ended with status {program.returncode}; try it by hand")
