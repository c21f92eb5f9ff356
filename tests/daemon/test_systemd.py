"""systemd accepts the shipped unit, and the daemon reports to it as the unit expects."""

import os
import re
import shutil
import socket
import subprocess
import uuid

import pytest

from tests.support import ROOT, need_program


@pytest.fixture
def unit(tmp_path):
    return shutil.copy(ROOT / "systemd" / "wdpc@.service", tmp_path / "wdpc@rig.service")


def analyze(*words):
    return subprocess.run([need_program("systemd-analyze"), *words], capture_output=True, text=True, check=False)


def test_systemd_accepts_the_unit(unit):
    done = analyze("verify", "--recursive-errors=no", unit)
    assert done.returncode == 0, done.stderr


def test_the_unit_is_hardened(unit):
    score = re.search(r"exposure level .*: (\d+\.\d)", analyze("security", "--offline=true", unit).stdout)
    assert float(score[1]) <= 3.0


@pytest.mark.parametrize("abstract", [False, True])
def test_each_completed_cycle_feeds_the_watchdog(bench, tmp_path, abstract):
    name = f"@wdpc-{uuid.uuid4()}" if abstract else str(tmp_path / "n")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(name.replace("@", "\0"))
        manager.settimeout(60)
        daemon = bench.daemon(
            "--speed", 20, "--steps", 6, env=os.environ | {"NOTIFY_SOCKET": name, "WATCHDOG_USEC": "1000"}
        )
        lines = []
        while "STOPPING=1" not in lines:
            lines += manager.recv(4096).decode().split("\n")
    assert daemon.wait(60) == 0
    assert lines[:2] == ["READY=1", "WATCHDOG_USEC=150000"]
    assert 6 <= lines.count("WATCHDOG=1") <= 6 + sum("waiting" in line for line in lines) * 3
    assert any(line.startswith("STATUS=warmup") for line in lines)
