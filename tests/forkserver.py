"""Starts `wdpc` commands quickly, as forks of one server process that has already done the imports.

The imports take longer than most tests do. A test sends the server the command's words, with the file descriptors of
a reply channel and of its output streams. The reply channel then gives the command's process id, and later its status.
"""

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

# The server imports every module of these packages.
_PACKAGES = ("controller", "drivers.modbus")
# A request holds the whole environment, and must fit into this many bytes.
_MAX_MESSAGE_BYTES = 1 << 17


class Forked:
    """A real process with the part of Popen's interface that tests use. It has no standard input.

    `first` is Python code that the process runs before its command. `server` is a result of `new_server`, to be used
    in place of the shared server.
    """

    def __init__(self, words, stdout, stderr, cwd=None, env=None, first="", server=None):
        self.args, self.returncode = list(map(str, words)), None
        self._channel, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        request = json.dumps([self.args, str(cwd or Path.cwd()), dict(env or os.environ), first]).encode()
        with theirs:
            streams = [each if isinstance(each, int) else each.fileno() for each in (theirs, stdout, stderr)]
            socket.send_fds(server or _server(), [request], streams)
        self.pid = int(self._channel.recv(_MAX_MESSAGE_BYTES))

    def wait(self, timeout=None):
        if self.returncode is None:
            if not select.select([self._channel], [], [], timeout)[0]:
                raise subprocess.TimeoutExpired(self.args, timeout)
            with self._channel:
                self.returncode = int(self._channel.recv(_MAX_MESSAGE_BYTES))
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
    """Start a server with a `command` that runs this file. Return its socket, whose closing ends the server."""
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with theirs:
        server = subprocess.Popen(command, stdin=theirs, cwd=folder, env=environment | {"OPENBLAS_NUM_THREADS": "1"})
    atexit.register(lambda: (ours.close(), server.wait()))
    return ours


def _build_validators(table):
    """Build pydantic's validators for a table and its subclasses, which every command would otherwise build anew."""
    table.model_rebuild()
    for kind in table.__subclasses__():
        _build_validators(kind)


def _preload():
    """Do the work that every command shares, so that the forks inherit it."""
    from drivers import ConfigTable

    for package in map(importlib.import_module, _PACKAGES):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if not module.name.endswith("__main__"):
                importlib.import_module(module.name)
    importlib.import_module("scipy.ndimage")
    _build_validators(ConfigTable)
    gc.freeze()


def _serve():
    """Fork for each request. This returns only in such a fork, with the words of the command that it must run."""
    _preload()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    requests = socket.socket(fileno=os.dup(0))
    while True:
        request, descriptors, _, _ = socket.recv_fds(requests, _MAX_MESSAGE_BYTES, 3)
        if not request:
            sys.exit()
        if not os.fork():
            break
        for descriptor in descriptors:
            os.close(descriptor)
    requests.close()
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    channel, stdout, stderr = descriptors
    # Only a parent can learn an exit status, so this fork forks again, and stays behind to report it.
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
    # The old object remembers what kind of file the server's output was, and would try to seek in a pipe.
    sys.stdout = os.fdopen(1, "w", closefd=False)
    words, folder, environment, first = json.loads(request)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    exec(first, {})
    return words


if __name__ == "__main__":
    from controller.cli.main import main

    sys.exit(main(_serve()))
