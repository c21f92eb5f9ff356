"""Starts `wdpc` commands as forks of one process that has done the imports, which cost more than most tests."""

import atexit
import contextlib
import functools
import gc
import importlib
import json
import os
import select
import signal
import socket
import subprocess
import sys
from pathlib import Path

_IMPORTS = ("controller.daemon.run", "controller.daemon.safe", "controller.data.load", "controller.study.replay")
_MOST_BYTES = 1 << 17


class Forked:
    """A real process with the part of Popen's interface that tests use. It has no standard input."""

    def __init__(self, words, stdout, stderr, cwd=None):
        self.args, self.returncode = list(map(str, words)), None
        self._channel, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        request = json.dumps([self.args, str(cwd or Path.cwd()), dict(os.environ)]).encode()
        with theirs:
            socket.send_fds(_server(), [request], [theirs.fileno(), stdout.fileno(), stderr.fileno()])
        self.pid = int(self._channel.recv(_MOST_BYTES))

    def wait(self, timeout=None):
        if self.returncode is None:
            if not select.select([self._channel], [], [], timeout)[0]:
                raise subprocess.TimeoutExpired(self.args, timeout)
            with self._channel:
                self.returncode = int(self._channel.recv(_MOST_BYTES))
        return self.returncode

    def poll(self):
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.wait(0)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


@functools.cache
def _server():
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with theirs:
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        server = subprocess.Popen(
            [sys.executable, "-m", __name__], stdin=theirs, cwd=Path(__file__).parent.parent, env=environment
        )
    atexit.register(lambda: (ours.close(), server.wait()))
    return ours


def _serve():
    """Returns only in a fork, with the words of its command."""
    for name in _IMPORTS:
        importlib.import_module(name)
    gc.freeze()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    requests = socket.socket(fileno=os.dup(0))
    while True:
        request, descriptors, _, _ = socket.recv_fds(requests, _MOST_BYTES, 3)
        if not request:
            sys.exit()
        if not os.fork():
            break
        for descriptor in descriptors:
            os.close(descriptor)
    requests.close()
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    channel, stdout, stderr = descriptors
    # This fork stays behind to report the exit status, as only a parent can.
    if child := os.fork():
        with contextlib.suppress(OSError):
            os.write(channel, b"%d" % child)
            os.write(channel, b"%d" % os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
        os._exit(0)
    os.close(channel)
    for number, descriptor in enumerate([os.open(os.devnull, os.O_RDONLY), stdout, stderr]):
        os.dup2(descriptor, number)
        os.close(descriptor)
    words, folder, environment = json.loads(request)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    return words


if __name__ == "__main__":
    from controller.cli.main import main

    sys.exit(main(_serve()))
