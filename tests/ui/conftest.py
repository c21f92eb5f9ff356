"""Fixtures for the tests of the operator's page."""

import os
from types import SimpleNamespace

import pytest

from tests.ui.browser import chromium_page


@pytest.fixture
def page():
    with chromium_page() as opened:
        yield opened


@pytest.fixture
def serve(start):
    """Start `wdpc ui` for a configuration, and take its printed address apart."""

    def begin(config, port=0):
        reader, writer = os.pipe()
        process = start("ui", config.path, "--port", port, stdout=writer)
        os.close(writer)
        with open(reader) as printed:
            address = printed.readline().strip()
        assert address.startswith("http://127.0.0.1:"), process.output()
        root, _, token = address.partition("/#token=")
        return SimpleNamespace(process=process, address=address, root=root, token=token, port=int(root.split(":")[2]))

    return begin
