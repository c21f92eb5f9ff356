"""The safe values get through, or the operator is told that they did not."""

import json
import signal

import pytest

from controller.config.load import load_config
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
    assert "did not answer" in bench.wdpc("status").stderr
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
    monkeypatch.setattr(safe, "_PATIENCE", 0)
    monkeypatch.setattr(safe.logging, "disable", lambda _: None)
    assert "another configuration" in safe.make_safe(load_config(copy))[0]


def test_it_fails_loudly_without_a_device(benches):
    done = benches().wdpc("safe")
    assert (done.returncode, MAY_RUN in done.stderr, "check the pump" in done.stderr) == (1, True, True)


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
    assert bool(bench.wait(lambda now: "waiting for the rig" in now["reason"])["danger"]) == status
    second.terminate()
    assert second.wait(60) == status
