"""The safe values get through, or the operator is told that they did not."""

import json
import signal
import socket
from contextlib import ExitStack

import pytest

from controller.config.load import load_config, parse_config
from controller.daemon.client import ask
from controller.errors import JobError
from tests.daemon.bench import write_rig
from tests.support import wait_for, wdpc

MAY_RUN = "pump may still be running"


def test_it_switches_a_running_daemon_off(bench):
    bench.pumping()
    assert f"`wdpc mode {bench.path} auto` resumes" in bench.wdpc("safe").stdout
    since = len(bench.writes) - 1
    assert bench.wait_cycles(3)["mode"] == "off"
    assert set(bench.writes[since:]) == {0}


def test_it_goes_through_a_slow_daemon_that_holds_the_port(tmp_path, start):
    path = write_rig(tmp_path, "[rig]\nsample_time = 3600\n[controller]\ndata_sample_time = 3600\n")
    link = '[link]\ntype = "modbus-rtu"\ndevice = "port"\nparity = "N"\n[sensors'
    path.write_text(link + path.read_text().partition("[sensors")[2])
    data = path.with_name("data.csv")
    data.write_text("".join(line.partition(",")[2] for line in data.read_text().splitlines(keepends=True)))

    def status():
        try:
            return ask(load_config(path).state_dir, {"do": "status"})
        except JobError:
            return {"cycle": 0}

    start("sim", path)
    start("run", path)
    assert not wait_for(lambda: (now := status())["cycle"] and now, "the first cycle")["safe"]
    assert wdpc("safe", path).returncode == 0
    assert (status()["cycle"], status()["safe"], status()["asked"]) == (1, True, "off")


def test_it_ends_an_experiment(bench):
    experiment = bench._start("collect", bench.path, "--speed", 50)
    wait_for(lambda: any(bench.writes), "the pump to run")
    assert bench.wdpc("safe").returncode == 0
    since = len(bench.writes) - 1
    assert experiment.wait(60) == 1
    assert set(bench.writes[since:]) == {0}


def test_it_passes_a_frozen_daemon_and_a_spoilt_configuration(bench):
    daemon = bench.pumping()
    wait_for(lambda: bench.wdpc("export", bench.path.with_name("run.csv")).returncode == 0, "the first rows")
    daemon.send_signal(signal.SIGSTOP)
    assert "`wdpc safe" in bench.wdpc("status").stderr
    bench.path.write_text(bench.path.read_text() + "[contro")
    bench.writes.clear()
    assert bench.wdpc("safe").returncode == 2
    assert bench.writes == [0]
    daemon.send_signal(signal.SIGCONT)
    bench.wait(lambda status: status["mode"] == "off")


def test_it_does_not_claim_success_against_another_configurations_daemon(bench, monkeypatch):
    from controller.daemon import safe

    bench.pumping()
    copy = bench.path.with_name("copy.toml")
    copy.write_text('[rig]\nstate_dir = "elsewhere"\n' + bench.path.read_text())
    monkeypatch.setattr(safe, "_DAEMON_WAIT_SECONDS", 0)
    assert MAY_RUN in safe.make_safe(load_config(copy)).danger


def test_it_fails_loudly_without_a_device(benches):
    done = benches().wdpc("safe")
    assert (done.returncode, MAY_RUN in done.stderr) == (1, True)


@pytest.mark.parametrize("mended", [False, True])
def test_an_unconfirmed_safe_write_shows_until_it_is_confirmed(bench, mended):
    daemon = bench.pumping()
    bench.device.refusing = True
    bench.wait(lambda status: status["danger"])
    assert MAY_RUN in json.loads(bench.wdpc("status", "--json").stdout)["warnings"][0]
    assert MAY_RUN in bench.wdpc("status").stdout
    wait_for(lambda: MAY_RUN in daemon.output(), "the log")
    if mended:
        bench.device.refusing = False
        assert MAY_RUN not in str(bench.wait(lambda status: status["safe"])["warnings"])
    daemon.terminate()
    assert daemon.wait(60) == (3 if mended else 1)
    assert [event.level for event in bench.events("safe-write")] == ["error", "info"][: 1 + mended]
    assert (MAY_RUN in bench.wdpc("status").stderr) is not mended


@pytest.mark.parametrize(("ending", "status"), [(signal.SIGKILL, 1), (signal.SIGTERM, 0)])
def test_a_daemon_that_waits_for_the_rig_knows_how_the_pump_was_left(bench, ending, status):
    first = bench.pumping()
    first.send_signal(ending)
    first.wait(60)
    bench.unplug()
    second = bench.daemon()
    assert bool(bench.wait(lambda now: bench.config.address in now["reason"])["danger"]) == status
    second.terminate()
    assert second.wait(60) == status


def killed_while_pumping(bench):
    daemon = bench.pumping()
    daemon.kill()
    daemon.wait(60)
    assert bench.device.write("pump", 9.0)  # the run's own last command may happen to be 0


def rewire(bench, other):
    bench.path.write_text(bench.path.read_text().replace(str(bench.config.link.port), str(other.config.link.port)))


@pytest.mark.parametrize("command", [["safe"], ["run", "--lockstep", "--steps", 1, "--mode", "off"]])
def test_what_a_killed_run_was_driving_is_stopped_after_the_wiring_was_edited(benches, command):
    old, new = benches().plug(), benches(folder="new").plug()
    killed_while_pumping(old)
    rewire(old, new)
    done = old.wdpc(*command)
    assert (done.returncode, old.writes[-1], new.writes[-1]) == (0, 0, 0)
    assert "safe" not in command or done.stdout.count("is at its safe value") == 2
    # By now the old address may be another machine's.
    old.writes.clear()
    assert (old.wdpc("safe").returncode, old.writes) == (0, [])


def test_it_fails_while_the_old_wiring_cannot_be_reached(benches):
    old, new = benches().plug(), benches(folder="new").plug()
    killed_while_pumping(old)
    rewire(old, new)
    old.unplug()
    done = old.wdpc("safe")
    assert (done.returncode, MAY_RUN in done.stderr, new.writes) == (1, True, [0])
    old.plug()
    assert (old.wdpc("safe").returncode, old.writes[-1]) == (0, 0)


def test_it_stops_both_wirings_while_the_daemon_lives(benches):
    old, new = benches().plug(), benches(folder="new").plug()
    old.pumping()
    rewire(old, new)
    assert (old.wdpc("safe").returncode, old.writes[-1], new.writes) == (0, 0, [0])


@pytest.mark.parametrize("edit", ["spoilt", "moved", "gone"])
def test_it_finds_the_records_of_a_state_folder_that_the_file_no_longer_gives(benches, tmp_path, edit):
    folder = tmp_path / "far" / "away" if edit == "spoilt" else "mine"
    bench = benches(f'[rig]\nstate_dir = "{folder}"\n').plug()
    killed_while_pumping(bench)
    text = bench.path.read_text()
    moved = text.replace("mine", "other").replace('"holding", address = 0', '"holding", address = 4')
    bench.path.write_text(text + "[contro" if edit == "spoilt" else moved)
    if edit == "gone":
        bench.path.unlink()
    assert (bench.wdpc("safe").returncode, bench.writes[-1]) == (1 if edit == "moved" else 2, 0)


def test_silent_links_share_one_time_limit(tmp_path, monkeypatch):
    from controller.daemon import safe

    monkeypatch.setattr(safe, "SAFE_SECONDS", 0)
    monkeypatch.setattr(safe, "_MIN_WRITE_SECONDS", 1)
    with ExitStack() as held:
        text = '[sensors.level]\nrange = [0, 90]\nnode = "i=1"\nlink = "a"\n'
        for name in "abc":
            port = held.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
            text += f'[links.{name}]\ntype = "opcua"\nurl = "opc.tcp://127.0.0.1:{port}"\n'
            text += f'[actuators.{name}]\nrange = [0, 22]\nsafe = 0\nnode = "i=2"\nlink = "{name}"\n'
        danger = safe.make_safe(parse_config(text, tmp_path / "rig.toml")).danger
    assert (MAY_RUN in danger, danger.count(" 1 s")) == (True, 3)
