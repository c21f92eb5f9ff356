"""One attempt to deliver an alert, to a webhook or to a command. No failure's text repeats the URL or an argument."""

import base64
import contextlib
import http.client
import os
import signal
import ssl
import subprocess
import urllib.error
import urllib.request
from pathlib import Path
from urllib.parse import unquote, urlsplit

_TIMEOUT = 10.0  # seconds for a webhook to answer, or a command to end
_WORTH_RETRYING = (408, 429)  # time-out and rate limit; any other status below 500 will come again


class Undelivered(Exception):
    def __init__(self, why: str, *, final: bool = False) -> None:
        super().__init__(why)
        self.final = final


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """urllib would follow with a GET, drop the alert and report success."""

    def redirect_request(self, *_: object, **__: object) -> None:
        return None


def post(url: str, body: bytes) -> None:
    parts = urlsplit(url)
    # Discord refuses urllib's own User-Agent.
    headers = {"Content-Type": "application/json", "User-Agent": "weight-dpc"}
    if parts.username:
        login = f"{unquote(parts.username)}:{unquote(parts.password or '')}"
        headers["Authorization"] = f"Basic {base64.b64encode(login.encode()).decode()}"
    request = urllib.request.Request(parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl(), body, headers)
    try:
        urllib.request.build_opener(_NoRedirects).open(request, timeout=_TIMEOUT).close()
    except urllib.error.HTTPError as error:
        error.close()
        final = error.code < http.HTTPStatus.INTERNAL_SERVER_ERROR and error.code not in _WORTH_RETRYING
        raise Undelivered(f"the server answered with status {error.code}; check the address", final=final) from None
    except (OSError, ValueError, http.client.HTTPException) as error:
        cause = error.reason if isinstance(error, urllib.error.URLError) else error
        if isinstance(cause, ssl.SSLError):
            raise Undelivered(f"TLS failed with {cause.reason}; check the server's certificate") from None
        words = getattr(cause, "strerror", None) or type(cause).__name__
        raise Undelivered(f"the server did not answer ({words}); check the address and the network") from None


def pipe(command: list[str], folder: Path, body: bytes) -> None:
    """The command's output is dropped, since it may repeat a secret."""
    # The daemon blocks the signals that end a process, and a child would inherit that.
    mask = signal.pthread_sigmask(signal.SIG_SETMASK, ())
    try:
        child = subprocess.Popen(
            command, cwd=folder, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL,
            start_new_session=True,
        )  # fmt: skip
    except OSError as error:
        raise Undelivered(f"the program cannot be started: {error.strerror}; give its full path", final=True) from None
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    with child:
        try:
            child.communicate(body + b"\n", _TIMEOUT)
        except subprocess.TimeoutExpired:
            with contextlib.suppress(OSError):
                os.killpg(child.pid, signal.SIGKILL)
            raise Undelivered(f"the program did not end within {_TIMEOUT:g} s; try it by hand") from None
    if child.returncode:
        raise Undelivered(f"the program ended with status {child.returncode}; try it by hand")
