"""Helpers for the tests of every package: running `wdpc`, waiting on conditions, and skipping what cannot run."""

import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryFile

import pytest

from tests.forkserver import Forked

ROOT = Path(__file__).parent.parent
WDPC = [sys.executable, "-m", "controller.cli"]
# The fork server takes only these options, and only real files as streams. Anything else needs Popen.
_FORK_OPTIONS = {"cwd", "env", "first", "server"}
_POPEN_STREAMS = {subprocess.PIPE, subprocess.STDOUT, subprocess.DEVNULL}


def launch(words, stdout, stderr, program=None, **options):
    """Start `wdpc WORDS…` as a quick fork. With `program`, or anything that needs Popen, it gets a new interpreter."""
    if program or options.keys() - _FORK_OPTIONS or {stdout, stderr} & _POPEN_STREAMS:
        return subprocess.Popen([*(program or WDPC), *map(str, words)], stdout=stdout, stderr=stderr, **options)
    return Forked(words, stdout, stderr, **options)


def wdpc(*words, timeout=300, input=None, **options):
    """Run a command to its end, and assert that it showed no traceback. `input` is typed on its standard input."""
    with TemporaryFile("w+") as out, TemporaryFile("w+") as err, TemporaryFile("w+") as typed:
        if input is not None:
            typed.write(input)
            typed.seek(0)
            options["stdin"] = typed
        process = launch(words, out, err, **options)
        try:
            process.wait(timeout)
        finally:
            process.kill()
        out.seek(0)
        err.seek(0)
        done = subprocess.CompletedProcess(process.args, process.returncode, out.read(), err.read())
    assert "Traceback" not in done.stderr, done.stderr
    return done


def free_port():
    """Return a TCP port on the loopback interface that nothing uses at this moment."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, what="the condition", timeout=90):
    """Return the first true value of `condition()`. The time-out only ends a test that has already failed."""
    end = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < end, f"gave up waiting for {what}"
        time.sleep(0.02)
    return value


def _skip_or_fail(reason):
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def need(present, what):
    """Skip the test unless something is `present`. In CI, where everything is installed, fail it instead."""
    if not present:
        _skip_or_fail(f"needs {what}, which .ci/run installs")


def need_program(name):
    """Return the path of a system program that the test cannot do without."""
    path = shutil.which(name)
    need(path, name)
    return path


def shared_data(name):
    """Return the path of a public recording that the test cannot do without."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        _skip_or_fail(f"needs the public recording {name} in ../shared/data")
    return path
