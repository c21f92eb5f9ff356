"""Whole rigs for the commands to work on: served from a thread, so that a test sees and sets what the device does."""

import asyncio
import threading
from contextlib import AsyncExitStack, contextmanager

from controller.cli.main import main
from controller.config.load import load_config
from controller.daemon.client import ask
from controller.errors import JobError
from controller.records.history import open_history
from sim.servers import serve
from tests.daemon.bench import write_rig
from tests.support import wait_for


@contextmanager
def in_thread(*contexts):
    """Holds asynchronous contexts open, on an event loop of their own."""
    ready, done = threading.Event(), threading.Event()

    async def hold():
        async with AsyncExitStack() as stack:
            for context in contexts:
                await stack.enter_async_context(context)
            ready.set()
            while not done.is_set():
                await asyncio.sleep(0.02)

    thread = threading.Thread(target=lambda: asyncio.run(hold()), daemon=True)
    thread.start()
    try:
        wait_for(lambda: ready.is_set() or not thread.is_alive(), "the servers")
        assert ready.is_set()
        yield
    finally:
        done.set()
        thread.join()


def servers(config, device):
    return [serve(link, wiring, device) for link, wiring in config.wirings]


def with_data(folder, text):
    """The configuration, saved beside a recording of the paper's plant."""
    path = write_rig(folder)
    path.write_text(text)
    return load_config(path)


def command(capsys, *words):
    """Runs it in this process. Returns its exit status, and all that it printed."""
    status = main(list(map(str, words)))
    return status, "".join(capsys.readouterr())


def status_when(config, holds):
    def look():
        try:
            status = ask(config.state_dir, {"do": "status"})
        except JobError:
            return None
        return holds(status) and status

    return wait_for(look, "a status")


def recorded_rows(config):
    with open_history(config.state_dir) as history:
        return list(history.rows(history.run()))
