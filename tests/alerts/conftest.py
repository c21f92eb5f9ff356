import pytest

from tests.alerts.hook import Hook


@pytest.fixture
def hook(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with Hook() as served:
        yield served
