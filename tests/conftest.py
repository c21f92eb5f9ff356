"""Settings and fixtures for the whole test suite."""

import contextlib
import gc
import os
import random
from collections import defaultdict

import pytest
from hypothesis import HealthCheck, settings

from tests.support import launch

os.environ["OPENBLAS_NUM_THREADS"] = "1"
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a test marked `sweep(n)`, `make test` runs a seeded sample of n cases, and `make sweeps` the rest."""
    # The tests of the Node OPC UA server go first. Idle workers take tests from the end of the queue, and each of them
    # would otherwise start a server of its own.
    items.sort(key=lambda item: "node_opcua" not in item.fixturenames)
    sweeps = defaultdict(list)
    for item in items:
        if mark := item.get_closest_marker("sweep"):
            sweeps[item.originalname, *mark.args].append(item)
    for (name, count), cases in sweeps.items():
        for case in random.Random(name).sample(cases, max(len(cases) - count, 0)):
            case.add_marker("rest_of_sweep")


def pytest_collection_finish():
    """Make garbage collection rare and cheap. Simulations set it off often, and it would scan every imported module."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture
def start(tmp_path):
    """Start `wdpc WORDS…` (or `program=[…]`) in the background. `process.output()` is all that it has printed."""
    started = []

    def begin(*words, **options):
        log = tmp_path / f"process-{len(started)}.log"
        with log.open("wb") as sink:
            process = launch(words, **{"stdout": sink, "stderr": sink, **options})
        process.output = lambda: log.read_text(errors="replace")
        started.append(process)
        return process

    yield begin
    for process in reversed(started):
        process.kill()
        process.wait()


@pytest.fixture
def full_pipe():
    """Return the options that send a command's output into a pipe that is full, and that nobody reads."""
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    with contextlib.suppress(BlockingIOError):
        while os.write(writer, b"x"):
            pass
    os.set_blocking(writer, True)
    yield {"stdout": writer, "stderr": writer}
    os.close(reader)
    os.close(writer)
