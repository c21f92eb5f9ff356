"""The trial of the installed service: it starts, freezes, kills and trips the daemon, and checks the pump each time.

It runs as root inside the virtual machine that boot.py starts, and nowhere else. It has only the standard library.
"""

import csv
import errno
import json
import os
import signal
import socket
import struct
import subprocess
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

UNIT, FOLDER = "wdpc@myrig", Path("/var/lib/wdpc/myrig")
posted = []


class Hook(BaseHTTPRequestHandler):
    def do_POST(self):
        posted.append(json.loads(self.rfile.read(int(self.headers["Content-Length"])))["kind"])
        self.send_response(204)
        self.end_headers()

    def log_message(self, *_):
        pass


def run(*words, status=0):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, check=False)
    assert done.returncode == status, done
    return done.stderr if status else done.stdout


def operator(command, *words, status=0):
    """Run a `wdpc` command as an ordinary user who is in the service's group."""
    return run(
        "runuser", "-u", "olga", "--", "/usr/local/bin/wdpc", command, FOLDER / "rig.toml", *words, status=status
    )


def unit(key):
    return run("systemctl", "show", "--value", "--property", key, UNIT).strip()


def daemon():
    """Return the daemon's status, straight from its socket, since starting a command is slow in this machine."""
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.connect(str(FOLDER / "state/control.sock"))
            connection.sendall(b'{"do": "status"}\n')
            return json.loads(connection.makefile().readline())
    except (OSError, ValueError):
        return {"mode": "none"}


def pump():
    """Return the pump's command as the simulated device holds it, read over Modbus TCP."""
    try:
        with socket.create_connection(("127.0.0.1", 5020)) as device:
            device.sendall(struct.pack(">3H2B2H", 1, 0, 6, 1, 3, 0, 2))
            return struct.unpack(">f", device.recv(99)[-4:])[0]
    except OSError:
        return None


def until(condition, what, began=None):
    """Wait for a condition, and print how long it took."""
    began = began or time.monotonic()
    while not condition():
        assert time.monotonic() < began + 300, f"gave up: {what}"
        time.sleep(0.2)
    print(f"{time.monotonic() - began:6.1f} s  {what}")


def holds(level):
    status = daemon()
    return status["mode"] == "auto" and abs((status["sensors"]["level"] or 0) - level) < 0.2 and pump() > 0


def exported():
    operator("export", "/home/olga/run.csv")
    return list(csv.DictReader(Path("/home/olga/run.csv").read_text().splitlines()))


def kept_awake():
    """Whether logind says that suspend and the lid switch are blocked."""
    manager = "org.freedesktop.login1", "/org/freedesktop/login1", "org.freedesktop.login1.Manager"
    blocked = run("busctl", "get-property", *manager, "BlockInhibited")
    return "sleep" in blocked and "handle-lid-switch" in blocked


def simulate(config):
    run("systemd-run", "--collect", "--unit=sim", "/opt/wdpc/bin/wdpc", "sim", config)
    until(lambda: pump() == 0, "the simulator answers")


def check_uncalibrated_rig_is_refused():
    """A simulator that serves a copy of the file counts as a real rig, and this one has not been calibrated."""
    simulate("/checkout/myrig/rig.toml")
    subprocess.run(["sh", "/enable.sh"], capture_output=True, check=False)
    until(lambda: unit("ActiveState") == "failed" and not kept_awake(), "an uncalibrated rig is refused")
    time.sleep(10)
    assert [unit(key) for key in ("ActiveState", "ExecMainStatus", "NRestarts")] == ["failed", "2", "0"]
    run("systemctl", "stop", "sim")


def check_control():
    simulate(FOLDER / "rig.toml")
    began = time.monotonic()
    run("systemctl", "start", UNIT)
    until(lambda: unit("ActiveState") == "active", "the service has started", began)
    operator("set", "level", 15)
    until(lambda: holds(15), "the level is at the operator's setpoint")
    time.sleep(90)
    status, rows = json.loads(operator("status", "--json")), exported()
    error = (sum((float(row["level"]) - 15) ** 2 for row in rows[-60:]) / 60) ** 0.5
    print(f"{len(rows)} cycles exported, RMS error of the last 60 {error:.3f} cm, {status['counts']}")
    assert error < 0.2
    assert (unit("NRestarts"), status["warnings"]) == ("0", [])
    assert unit("StatusText").startswith("auto")
    assert kept_awake()
    assert "kept awake" not in run("journalctl", "--unit", UNIT)


def check_serial_ports():
    """No adapter is plugged in, so a port that the sandbox allows fails for want of a device."""
    enter = f"echo $$ > /sys/fs/cgroup{unit('ControlGroup')}/cgroup.procs; exec cat $0"
    for name, major, error in (
        ("ttyUSB0", 188, errno.ENODEV),
        ("ttyACM0", 166, errno.ENODEV),
        ("other", 10, errno.EPERM),
    ):
        run("mknod", f"/dev/trial-{name}", "c", major, 0)
        assert os.strerror(error) in run("sh", "-c", enter, f"/dev/trial-{name}", status=1)
    print("the sandbox allows USB serial ports that appear after the start")


def check_crashes():
    for count, number in enumerate((signal.SIGSTOP, signal.SIGKILL), 1):
        began, place = time.monotonic(), daemon()["schedule_tick"]
        os.kill(int(unit("MainPID")), number)
        until(lambda: pump() == 0, f"{number.name}: the pump is safe", began)
        until(lambda: pump() > 0, f"{number.name}: control has resumed", began)
        assert abs(daemon()["schedule_tick"] - place - (time.monotonic() - began)) < 3
        assert kept_awake()
        assert "did not stop cleanly" in operator("status")
        until(lambda: holds(15), f"{number.name}: the level is back", began)
        assert unit("NRestarts") == str(count)


def check_trip():
    operator("mode", "manual")
    operator("set", "pump", 22)
    until(lambda: daemon()["mode"] == "tripped" and pump() == 0, "full power has tripped the rig")
    run("systemctl", "restart", UNIT)
    assert (daemon()["mode"], pump()) == ("tripped", 0)
    operator("mode", "auto")
    run("systemctl", "stop", UNIT)
    assert unit("Result") == "success"
    until(lambda: not kept_awake(), "with the service stopped, the computer may sleep")
    assert "The rig is tripped" in operator("status", status=1)
    print(operator("runs"), end="")
    assert {row["mode"] for row in exported()} == {"tripped"}
    operator("reset")
    run("systemctl", "start", UNIT)
    until(lambda: holds(15), "after the operator's reset with the service stopped, the level is back")
    status, rows = daemon(), exported()
    print(f"run {status['run']} is being recorded: {len(rows)} rows at cycle {status['cycle']}, {status['counts']}")
    assert len(rows) >= status["cycle"] - 1
    assert "cannot" not in str(status["warnings"])
    operator("safe")
    assert (pump(), daemon()["asked"]) == (0, "off")


def check_alerts():
    piped = [json.loads(line)["kind"] for line in (FOLDER / "alerts.log").read_text().splitlines()]
    print("alerts:", *posted)
    assert piped == posted
    assert [posted.count(kind) for kind in ("restart", "trip", "trip-ended")] == [2, 1, 1]


def check_suspend_outside_the_service():
    """Outside the unit the daemon takes the lock itself. Root can suspend in spite of it."""
    run("systemctl", "stop", UNIT)
    until(lambda: not kept_awake(), "the service has stopped")
    command = ["/opt/wdpc/bin/wdpc", "run", FOLDER / "rig.toml", "--mode", "auto"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            until(lambda: holds(15) and kept_awake(), "a daemon that is run by hand keeps the computer awake")
            run("rtcwake", "--mode", "mem", "--seconds", 60)
            until(lambda: daemon()["counts"]["missed_cycles"] >= 15, "a suspend has counted as missed cycles")
            until(lambda: holds(15), "the level is back")
        finally:
            process.kill()
    until(lambda: not kept_awake(), "its lock has gone with it")
    print(operator("replay"), end="")


if __name__ == "__main__":
    threading.Thread(target=HTTPServer(("127.0.0.1", 8080), Hook).serve_forever, daemon=True).start()
    print(run("systemctl", "--version").splitlines()[0])
    try:
        for part in (
            check_uncalibrated_rig_is_refused,
            check_control,
            check_serial_ports,
            check_crashes,
            check_trip,
            check_alerts,
            check_suspend_outside_the_service,
        ):
            part()
    except BaseException:
        print(run("journalctl", "--unit", UNIT, "--no-pager", "--output", "cat"), run("ls", "-lR", FOLDER))
        raise
    print("PASSED")
