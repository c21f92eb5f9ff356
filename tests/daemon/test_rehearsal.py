"""A rig counts as simulated only while a `wdpc sim` serves its very file, at its present address."""

import shutil
import socket

from controller.config.load import load_config
from controller.daemon.lock import announce_starting, is_simulated
from tests.experiment.served import edit, serve, write_config
from tests.support import wait_for


def test_a_simulator_counts_for_its_own_file_and_address_while_it_serves(tmp_path, start):
    path = write_config(tmp_path)
    config = load_config(path)
    assert not is_simulated(config)
    sim = serve(start, path)
    (tmp_path / "link.toml").symlink_to(path)
    assert is_simulated(config)
    assert is_simulated(load_config(tmp_path / "link.toml"))
    assert not is_simulated(load_config(shutil.copy(path, tmp_path / "copy.toml")))
    assert not is_simulated(load_config(edit(path)))
    sim.kill()
    sim.wait()
    assert not is_simulated(config)


def test_a_simulator_that_finds_its_address_taken_never_counts(tmp_path, start):
    config = load_config(write_config(tmp_path))
    with socket.create_server(("127.0.0.1", config.link.port)):
        sim = start("sim", config.path)
        wait_for(lambda: is_simulated(config) or sim.poll() is not None)
        assert sim.poll() == 1


def test_a_simulator_that_is_starting_is_waited_for(tmp_path, monkeypatch, start):
    config = load_config(write_config(tmp_path))
    with announce_starting(config.path) as starting:

        def finish_starting(_):
            monkeypatch.undo()
            serve(start, config.path)
            starting.close()

        monkeypatch.setattr("time.sleep", finish_starting)
        assert is_simulated(config)
