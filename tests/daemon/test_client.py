"""An edit of the file under a running daemon is named, and never keeps the operator from the pump."""

import json
import socketserver
import threading

import pytest

from controller.config.load import load_config
from controller.daemon.client import SOCKET_NAME, socket_address
from controller.daemon.lock import own_rig
from controller.errors import UserError
from tests.support import wdpc


def warnings(bench):
    return [text for text in json.loads(bench.wdpc("status", "--json").stdout)["warnings"] if str(bench.path) in text]


def test_an_edit_is_named_until_it_is_undone(bench):
    bench.pumping()
    text = bench.path.read_text()
    bench.path.write_text(f"# A comment changes nothing.\n{text}")
    assert warnings(bench) == []
    bench.path.write_text(text.replace("trip = 75", "trip = 40"))
    (warning,) = warnings(bench)
    assert warning in bench.wdpc("status").stdout
    done = bench.wdpc("set", "level", 50)
    assert (done.returncode, warning in done.stderr) == (0, True)
    bench.path.write_text(text)
    assert warnings(bench) == []


@pytest.mark.parametrize("state_dir", ["state", "else/where"])
def test_no_mistake_disables_status_or_mode_off(benches, state_dir):
    bench = benches(f'[rig]\nstate_dir = "{state_dir}"\n').plug()
    bench.pumping()
    text = bench.path.read_text()
    for spoilt in (
        text.replace("trip = 75", "tirp = 75"),
        text.replace("trip = 75", "trip = 7,5"),
        text.replace("state_dir = ", "state_dir "),
        text.replace(f'"{state_dir}"', '"a\\u0000b"'),
        text.replace(f'"{state_dir}"', "5"),
        "",
        None,
    ):
        bench.path.unlink() if spoilt is None else bench.path.write_text(spoilt)
        with pytest.raises(UserError) as refusal:
            load_config(bench.path)
        first_mistake = str(refusal.value).partition("\n")[0].removeprefix(f"{bench.path}: ")
        assert first_mistake in warnings(bench)[0]
    assert wdpc("mode", bench.path.with_name("mistyped.toml"), "off").returncode == 2
    assert bench.status()["asked"] == "auto"
    assert bench.wdpc("mode", "off").returncode == 0
    bench.wait(lambda status: status["safe"])
    assert bench.writes[-1] == 0


def test_a_daemon_is_found_after_its_state_folder_was_renamed_in_the_file(bench):
    bench.pumping()
    bench.path.write_text(bench.path.read_text() + '[rig]\nstate_dir = "new"\n')
    assert len(warnings(bench)) == 1


def test_a_mistake_does_not_hide_that_a_killed_daemon_left_the_pump_running(bench):
    daemon = bench.pumping()
    daemon.kill()
    daemon.wait()
    assert "wdpc run" not in bench.wdpc("status").stderr
    bench.path.write_text("[sensors")
    done = bench.wdpc("status")
    assert (done.returncode, "TOML" in done.stderr, "wdpc safe" in done.stderr) == (2, True, True)


def test_a_daemon_of_an_earlier_release_is_named_and_its_pump_can_still_be_stopped(bench):
    daemon = bench.pumping()
    daemon.kill()
    daemon.wait()
    requests = []

    class EarlierDaemon(socketserver.StreamRequestHandler):
        def handle(self):
            requests.append(json.loads(self.rfile.readline()))
            self.wfile.write(b'{"mode": "auto", "warnings": []}\n')

    state_dir = bench.config.state_dir
    (state_dir / SOCKET_NAME).unlink()
    with (
        own_rig(bench.config),
        socket_address(state_dir) as address,
        socketserver.UnixStreamServer(address, EarlierDaemon) as server,
    ):
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        status = bench.wdpc("status")
        assert bench.writes[-1] > 0
        bench.wdpc("safe")
        server.shutdown()
    assert (status.returncode, "Traceback" in status.stderr) == (1, False)
    assert {"do": "mode", "name": "off"} in requests
    assert bench.writes[-1] == 0
