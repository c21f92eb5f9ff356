"""Helpers that run wdpc's commands against a rig served from a thread, so that a test can watch and set the device."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, contextmanager
from pathlib import Path
from tempfile import mkdtemp

from controller.cli.main import main
from controller.config.load import load_config
from controller.daemon.client import ask
from controller.errors import JobError
from controller.records.history import open_history
from sim.servers import serve
from tests.support import launch, wait_for, wdpc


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


def saved(folder, text):
    (folder / "rig.toml").write_text(text)
    return load_config(folder / "rig.toml")


def side_by_side(folder, *scenarios):
    """Run the scenarios at once, each in its own thread and folder, so that their real time-outs overlap."""
    # This starts the fork server before several threads can race to do so.
    wdpc("--version")
    with ThreadPoolExecutor(len(scenarios)) as pool:
        jobs = [pool.submit(scenario, Path(mkdtemp(dir=folder))) for scenario in scenarios]
    if failures := [job.exception() for job in jobs if job.exception()]:
        raise BaseExceptionGroup("scenarios failed", failures)


def probed(path):
    done = wdpc("probe", path)
    return done.returncode, done.stdout + done.stderr


@contextmanager
def by_hand(config, *flags, mode="manual", **commands):
    """Run a daemon in manual mode with these actuator commands. It needs no recorded data."""
    with (config.folder / "daemon.log").open("ab") as log:
        daemon = launch(["run", config.path, "--mode", mode, *(flags or ("--speed", 1))], log, log)
    try:
        status_when(config, bool)
        for name, value in commands.items():
            ask(config.state_dir, {"do": "set", "name": name, "value": value}, 60)
        status_when(config, lambda status: status["cycle"])
        yield daemon
    finally:
        daemon.kill()
        daemon.wait()


def stopped(daemon):
    daemon.terminate()
    return daemon.wait(60)


def command(capsys, *words):
    """Run a wdpc command in this process. Return its exit status and everything that it printed."""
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


def after_cycles(config, count):
    end = status_when(config, bool)["cycle"] + count
    return status_when(config, lambda status: status["cycle"] >= end)


def recorded_rows(config):
    with open_history(config.state_dir) as history:
        return list(history.rows(history.run()))
