"""Starts `wdpc` commands as forks of one process that has done the imports, which cost more than most tests."""

import atexit
import contextlib
import functools
import gc
import importlib
import json
import os
import pkgutil
import select
import signal
import socket
import subprocess
import sys
from pathlib import Path

_PACKAGES = ("controller", "drivers.modbus")  # imported whole
_MOST_BYTES = 1 << 17


class Forked:
    """A real process with the part of Popen's interface that tests use. It has no standard input.

    `first` is Python that the process runs before its command, and `server` one that `new_server` gave.
    """

    def __init__(self, words, stdout, stderr, cwd=None, env=None, first="", server=None):
        self.args, self.returncode = list(map(str, words)), None
        self._channel, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        request = json.dumps([self.args, str(cwd or Path.cwd()), dict(env or os.environ), first]).encode()
        with theirs:
            streams = [each if isinstance(each, int) else each.fileno() for each in (theirs, stdout, stderr)]
            socket.send_fds(server or _server(), [request], streams)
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
    return new_server([sys.executable, "-m", __name__], Path(__file__).parent.parent, os.environ)


def new_server(command, folder, environment):
    """`command` runs this file. The server ends when the socket that is returned is closed."""
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with theirs:
        server = subprocess.Popen(command, stdin=theirs, cwd=folder, env=environment | {"OPENBLAS_NUM_THREADS": "1"})
    atexit.register(lambda: (ours.close(), server.wait()))
    return ours


def _build_validators(table):
    """Each command would otherwise build its own when it first reads a configuration."""
    table.model_rebuild()
    for kind in table.__subclasses__():
        _build_validators(kind)


def _serve():
    """Returns only in a fork, with the words of its command."""
    for package in map(importlib.import_module, _PACKAGES):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if not module.name.endswith("__main__"):
                importlib.import_module(module.name)
    importlib.import_module("scipy.ndimage")
    _build_validators(importlib.import_module("drivers.table").Table)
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
        os.close(stdout)
        os.close(stderr)
        with contextlib.suppress(OSError):
            os.write(channel, b"%d" % child)
            os.write(channel, b"%d" % os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
        os._exit(0)
    os.close(channel)
    for number, descriptor in enumerate([os.open(os.devnull, os.O_RDONLY), stdout, stderr]):
        os.dup2(descriptor, number)
        os.close(descriptor)
    words, folder, environment, first = json.loads(request)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    exec(first, {})
    return words


if __name__ == "__main__":
    from controller.cli.main import main

    sys.exit(main(_serve()))
