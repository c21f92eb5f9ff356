"""A webhook on loopback that keeps what it is sent."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

SECRET = "T0KEN-9f8e7d"


class Hook(ThreadingHTTPServer):
    """A webhook that stores each alert in `got`, and its HTTP headers in `headers`.

    It answers with the next status in `statuses`, or 204 if there is none, and adds `retry_after` as a header if that
    is set. While the event `open` is clear, it holds its answer back.
    """

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.got, self.headers, self.statuses, self.open = [], [], [], threading.Event()
        self.retry_after = ""
        self.url = f"http://127.0.0.1:{self.server_port}/hooks/{SECRET}"
        self.table = f'[alerts]\nurl = "{self.url}"\n'
        self.open.set()
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    @property
    def kinds(self):
        return [alert["kind"] for alert in self.got]

    def __exit__(self, *_):
        self.open.set()
        self.shutdown()
        self.server_close()

    def handle_error(self, *_):
        """A client that has given up is part of the tests."""


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        self.server.headers.append(self.headers)
        self.server.got.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
        self.server.open.wait()
        self.send_response(self.server.statuses.pop(0) if self.server.statuses else 204)
        self.send_header("Location", self.server.url)
        if self.server.retry_after:
            self.send_header("Retry-After", self.server.retry_after)
        self.end_headers()

    def log_message(self, *_):
        pass
