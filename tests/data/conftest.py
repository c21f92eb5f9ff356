import pytest

from controller.data import formats, unpack


@pytest.fixture
def in_process(monkeypatch):
    """Unpack sound binary files here, which saves an interpreter's start for each."""
    monkeypatch.setattr(formats, "_run_unpacker", unpack.unpack)
