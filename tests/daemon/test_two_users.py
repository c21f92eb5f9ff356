"""The service and its operator as two users of one group. They are bare numbers, so no account is made."""

import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import sysconfig
import tempfile
from contextlib import closing
from pathlib import Path

import pytest

from controller.records.history import open_history
from controller.records.state_file import load_state
from tests import forkserver
from tests.daemon.bench import Bench
from tests.support import ROOT, need, wait_for, wdpc

GROUP, SERVICE, OPERATOR = 61000, 61001, 61002
BECOME = "import os; os.setgroups({}); os.setgid({}); os.setuid({}); os.umask({})"
USERS = {  # The operator's umask makes new files private, unless wdpc shares them.
    SERVICE: BECOME.format([], GROUP, SERVICE, 0o007),
    OPERATOR: BECOME.format([GROUP], OPERATOR, OPERATOR, 0o077),
}
PYTHON = "/usr/bin/python3"


def _link_or_copy(source, target):
    try:
        os.link(source, target)
    except OSError:
        shutil.copy(source, target)


@pytest.fixture(scope="module")
def public():
    """Copy the product and its libraries to a folder that both can reach, since a checkout may be in root's home."""
    need(os.geteuid() == 0, "root, to act as other users")
    same = f"import sys; sys.exit(sys.version_info[:2] != {sys.version_info[:2]})"
    need(os.path.exists(PYTHON) and not subprocess.call([PYTHON, "-c", same]), "the system's Python in this version")
    with tempfile.TemporaryDirectory() as name:
        folder, libraries = Path(name), Path(sysconfig.get_path("purelib"))
        folder.chmod(0o755)
        for package in ("controller", "drivers", "sim"):
            shutil.copytree(ROOT / package, folder / package)
        if not all(parent.stat().st_mode & 1 for parent in libraries.parents):
            libraries = shutil.copytree(libraries, folder / "libraries", copy_function=_link_or_copy)
        environment = {"PYTHONPATH": f"{folder}:{libraries}", "PYTHONDONTWRITEBYTECODE": "1"}
        with forkserver.new_server([PYTHON, "-P", forkserver.__file__], "/", environment) as server:
            yield folder, {"server": server, "env": environment, "cwd": "/"}


class Lab(Bench):
    def __init__(self, public, start, mode):
        folder, self._options = Path(tempfile.mkdtemp(dir=public[0])), public[1]
        super().__init__(folder, start)
        for path in (folder, *folder.iterdir()):
            os.chown(path, SERVICE, GROUP)
            path.chmod(mode if path.is_dir() else 0o660)
        self.state = self.config.state_dir

    def options(self, user):
        return self._options | {"first": USERS[user]}

    def do(self, user, command, *words, status=0):
        done = wdpc(command, self.path, *words, **self.options(user))
        assert done.returncode == status, done.stderr
        return done

    def serve(self, status=0, user=SERVICE):
        """Do a short run, and check that all of it is recorded."""
        done = self.do(user, "run", "--lockstep", "--steps", 12, status=status)
        assert "cannot" not in done.stderr
        with open_history(self.state) as history:
            assert (history.runs()[-1].cycles, history.runs()[-1].ended > 0) == (12, True)

    def files(self):
        return {path.name: (path.stat().st_uid, path.stat().st_size) for path in self.state.iterdir()}


@pytest.fixture
def lab(public, start, request):
    made = Lab(public, start, getattr(request, "param", 0o2770)).plug()
    yield made
    made.unplug()


def read_everything(lab, out):
    lab.do(OPERATOR, "runs")
    lab.do(OPERATOR, "export", out / "run.csv")
    lab.do(OPERATOR, "report", out / "run.html")
    return lab.do(OPERATOR, "replay").stdout


def test_the_operator_steers_and_reads_and_the_service_still_records(lab):
    daemon = lab.pumping(**lab.options(SERVICE))
    for words in (["status"], ["set", "level", 12], ["mode", "manual"], ["reset"], ["safe"], ["runs"]):
        lab.do(OPERATOR, *words)
    lab.do(OPERATOR, "export", lab.path.with_name("live.csv"))
    daemon.terminate()
    assert daemon.wait(60) == 0
    before = lab.files()
    read_everything(lab, lab.path.parent)
    lab.do(OPERATOR, "status", status=1)
    lab.do(OPERATOR, "safe")
    assert lab.files().keys() == before.keys()
    lab.serve()


@pytest.mark.parametrize("lab", [0o770], indirect=True)  # This folder lacks the setgid bit.
def test_a_trip_latches_whoever_made_the_folder_and_wrote_the_state_last(lab):
    lab.device.forced = 80.0
    lab.serve(3, OPERATOR)
    lab.device.forced = None
    lab.do(OPERATOR, "reset")
    lab.device.forced = 81.0
    lab.serve(3)
    assert "81 cm" in load_state(lab.config).trip


def test_a_folder_that_holds_files_of_root_recovers(lab):
    assert lab.wdpc("run", "--lockstep", "--steps", 5).returncode == 0  # This runs as root, as under sudo.
    assert {owner for owner, _ in lab.files().values()} == {SERVICE}
    for name in ("records.sqlite", "records.sqlite-wal", "records.sqlite-shm", "state.spare", "state.json", "lock"):
        (lab.state / name).touch()
        os.chown(lab.state / name, OPERATOR, GROUP)
        (lab.state / name).chmod(0o640)
    lab.device.forced = 80.0
    lab.serve(3)
    assert "80 cm" in load_state(lab.config).trip
    with open_history(lab.state) as history:
        assert [run.cycles for run in history.runs()] == [5, 12]
    os.chown(lab.state, OPERATOR, GROUP)
    lab.state.chmod(0o750)
    assert f"sudo chown -R wdpc:wdpc {lab.state}" in lab.do(SERVICE, "run", "--speed", 1, status=2).stderr


@pytest.mark.parametrize("left", ["closed", "killed", "killed, and copied without its index"])
def test_a_read_only_archive_opens(lab, left):
    daemon = lab.pumping()
    wait_for(lambda: lab.wdpc("export", lab.path.with_name("seen.csv")).returncode == 0, "the first rows")
    daemon.send_signal(signal.SIGTERM if left == "closed" else signal.SIGKILL)
    daemon.wait(60)
    if "index" in left:
        (lab.state / "records.sqlite-shm").unlink()
    out = Path(tempfile.mkdtemp(dir=lab.path.parent.parent))
    out.chmod(0o777)
    with closing(
        sqlite3.connect(shutil.copytree(lab.state, out / "copy", ignore=lambda *_: ["control.sock"]) / "records.sqlite")
    ) as copy:
        (cycles,) = copy.execute("SELECT count(*) FROM cycles").fetchone()
    for path in (lab.path.parent, *lab.path.parent.rglob("*")):
        path.chmod(0o555 if path.is_dir() else 0o444)
    if left == "closed":
        assert f"all {cycles} cycles" in read_everything(lab, out)
    else:
        assert f"wrote {cycles} cycles" in lab.do(OPERATOR, "export", out / "run.csv").stdout


def test_the_operator_discards_what_the_service_has_learnt(lab):
    lab.path.write_text(lab.path.read_text() + "[controller]\nlearn = true\n")
    daemon = lab.pumping("--lockstep", **lab.options(SERVICE))
    wait_for((lab.state / "learnt.npz").exists, "a refit")
    learnt = (lab.state / "learnt.npz").read_bytes()
    lab.wdpc("mode", "off")
    lab.do(OPERATOR, "forget")
    assert not list(lab.state.glob("learnt*.npz"))
    daemon.terminate()
    assert (daemon.wait(60), "learnt.npz" in lab.files()) == (0, False)
    (lab.state / "learnt.npz").write_bytes(learnt)
    os.chown(lab.state / "learnt.npz", SERVICE, GROUP)
    before = lab.files()
    lab.do(OPERATOR, "forget")
    assert not list(lab.state.glob("learnt*.npz"))
    assert lab.files() == {name: file for name, file in before.items() if name != "learnt.npz"}
