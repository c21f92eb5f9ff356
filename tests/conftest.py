import os

import pytest
from hypothesis import HealthCheck, settings

from tests.support import launch

os.environ["OPENBLAS_NUM_THREADS"] = "1"
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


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
