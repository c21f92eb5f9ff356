"""The page's server and its views, without a browser."""

import http.client
import json
import signal
import socket

import pytest
from prometheus_client.parser import text_string_to_metric_families

from controller.daemon.client import ask
from controller.records.history import open_history
from controller.ui.live import observe_daemon
from controller.ui.views import RecordViews
from tests.daemon.conftest import benches  # noqa: F401
from tests.report.recorded_runs import make_rig, record
from tests.support import wait_for, wdpc

OFF = json.dumps({"do": "mode", "name": "off"})


def fetch(server, route, body=None, **headers):
    connection = http.client.HTTPConnection("127.0.0.1", server.port, timeout=60)
    connection.request("GET" if body is None else "POST", route, body, headers)
    with connection.getresponse() as response:
        answer = response.status, response.read().decode()
    connection.close()
    return answer


def metrics(server):
    families = text_string_to_metric_families(fetch(server, "/metrics")[1])
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


@pytest.fixture
def running(tmp_path, start, serve):
    config, _ = make_rig(tmp_path)
    start("sim", config.path, "--speed", 5)
    daemon, server = start("run", config.path, "--speed", 5), serve(config)
    wait_for(lambda: metrics(server).get(("wdpc_mode", "auto")), "auto")
    return config, daemon, server


def test_a_change_needs_the_token_and_the_pages_own_origin(running):
    config, _, server = running
    good = f"Bearer {server.token}"
    for headers in (
        {},
        {"Authorization": "Bearer "},
        {"Authorization": good[:-1]},
        {"Authorization": "Bearer é"},
        {"Authorization": good, "Origin": "http://lab.example"},
        {"Authorization": good, "Origin": "null"},
        {"Authorization": good, "Origin": f"http://127.0.0.1:{server.port + 1}"},
        {"Authorization": good, "Host": "lab.example", "Origin": "http://lab.example"},
    ):
        assert fetch(server, "/page/steer", OFF, **headers)[0] == 403, headers
    for body, status in (("{", 400), ('{"do": "set", "name": "level", "value": NaN}', 400), (" " * 5000, 413)):
        assert fetch(server, "/page/steer", body, Authorization=good)[0] == status
    assert ask(config.state_dir, {"do": "status"})["asked"] == "auto"
    assert fetch(server, "/page/steer", OFF, Authorization=good, Origin=server.root)[0] == 200
    assert ask(config.state_dir, {"do": "status"})["safe"]

    for route in ("/", "/metrics", "/page/now", "/page/rig", "/page/trend/2", "/page/weights", "/page/server.js"):
        status, text = fetch(server, route)
        assert status == 200
        assert server.token not in text
        for host in ("lab.example", f"127.0.0.1.lab.example:{server.port}", ""):
            assert fetch(server, route, Host=host)[0] == 403
    assert fetch(server, "/", Host="localhost:9000")[0] == 200  # An SSH tunnel may use any port.
    assert server.token not in server.process.output()


def test_metrics_follow_the_daemon_and_hold_no_old_numbers(running):
    _, daemon, server = running
    found = wait_for(lambda: (now := metrics(server)).get(("wdpc_level", "level")) and now)
    assert 0 < found["wdpc_level", "level"] < 75
    assert 6 <= found["wdpc_setpoint", "level"] <= 25
    assert 0 <= found["wdpc_command", "pump"] <= 22
    assert sum(value for key, value in found.items() if key[0] == "wdpc_mode") == 1
    assert found["wdpc_cycle_seconds_bucket", "+Inf"] == found["wdpc_cycle_seconds_count",] > 5
    assert found["wdpc_missed_deadlines_total",] < found["wdpc_cycle_seconds_count",]
    daemon.send_signal(signal.SIGSTOP)
    wait_for(lambda: metrics(server) == {("wdpc_up",): 0}, "a frozen daemon to count as down")
    daemon.kill()
    wait_for(lambda: json.loads(fetch(server, "/page/now")[1])["headline"] == "no daemon")
    status, text = fetch(server, "/page/steer", OFF, Authorization=f"Bearer {server.token}")
    assert status == 409
    assert "`wdpc safe" in text


def test_a_daemon_is_judged_by_its_own_sample_time(benches):  # noqa: F811
    bench = benches("[rig]\nsample_time = 1\n").plug()
    when_the_page_started = bench.config
    bench.rewrite("sample_time = 1", "sample_time = 1000")
    bench.path.with_name("data.csv").unlink()
    bench.daemon("--mode", "off", "--speed", 1)
    bench.wait(lambda status: status["cycle"] and status["overdue"] > -1000 - status["deadline_ms"] / 1e3 + 6)
    assert observe_daemon(when_the_page_started).headline == "off"


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM])
def test_the_page_is_served_without_records_and_ends_cleanly(tmp_path, serve, ending):
    config, _ = make_rig(tmp_path)
    server = serve(config)
    assert json.loads(fetch(server, "/page/trend/0")[1]).keys() == {"note"}
    assert not config.state_dir.exists()
    with socket.create_connection(("127.0.0.1", server.port)) as wrong:
        wrong.sendall(b"\x16\x03\x01 a browser that was given https://\r\n\r\n")
        assert b" 400 " in wrong.recv(100)
    with socket.create_connection(("127.0.0.1", server.port)):
        server.process.send_signal(ending)
        assert server.process.wait(60) == 0
    assert server.process.output() == ""


def test_a_taken_or_wrong_port_is_named(tmp_path):
    config, _ = make_rig(tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        done = wdpc("ui", config.path, "--port", port)
    assert (done.returncode, done.stdout) == (1, "")
    assert f"port {port}" in done.stderr
    assert wdpc("ui", config.path, "--port", 65536).returncode == 2


def test_records_that_fall_behind_the_daemon_are_not_live(tmp_path):
    config, data = make_rig(tmp_path)
    record(config, data, 50)
    with open_history(config.state_dir) as history:
        status = {"run": history.run().id, "cycle": 50, "time": 49, "plan": None}
    views = RecordViews(config)
    for change, live in (({}, True), ({"cycle": 500, "time": 499}, False), ({"run": None}, False)):
        assert views.trend(120, status | change)["live"] is live
        assert views.weights(status | change)["live"] is live


def test_an_experiment_and_damaged_records_are_explained(tmp_path):
    config, _ = make_rig(tmp_path)
    record(config, None, 20, kind="collect")
    views = RecordViews(config)
    assert "experiment" in views.weights(None)["note"]
    assert views.trend(120, None)["figure"]["data"]
    (config.state_dir / "records.sqlite").write_bytes(b"not a database" * 100)
    assert "damaged" in views.trend(120, None)["note"]
    assert views.rig()["rig"]["sensors"][0]["trip"] == 75
