"""What tests of every part share."""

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
_POPEN_ONLY = {subprocess.PIPE, subprocess.STDOUT, subprocess.DEVNULL}


def launch(words, stdout, stderr, program=None, **options):
    """Start a command. With `program`, or an option that only Popen has, it gets an interpreter of its own."""
    if program or options.keys() - {"cwd", "env", "first", "server"} or {stdout, stderr} & _POPEN_ONLY:
        return subprocess.Popen([*(program or WDPC), *map(str, words)], stdout=stdout, stderr=stderr, **options)
    return Forked(words, stdout, stderr, **options)


def wdpc(*words, timeout=300, input=None, **options):
    """Run a command to its end. No command may ever show a traceback."""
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
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, what="the condition", timeout=90):
    """The first true value of `condition()`. The time-out only ends a test that has already failed."""
    end = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < end, f"gave up waiting for {what}"
        time.sleep(0.02)
    return value


def need(present, what):
    """Skip for a user who lacks a system package; in CI that is a failure."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}, which .ci/run installs")


def need_program(name):
    path = shutil.which(name)
    need(path, name)
    return path


def shared_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs the public recording {name} in ../shared/data")
    return path
