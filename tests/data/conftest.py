import pytest

from controller.data import binary, worker


@pytest.fixture
def in_process(monkeypatch):
    """Unpack sound binary files here, which saves an interpreter's start for each."""
    monkeypatch.setattr(binary, "_unpack", lambda path, kind, folder: worker.unpack(kind, path, folder) or "")
