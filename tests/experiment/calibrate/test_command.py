"""`wdpc calibrate` on real links. The device is a tank with its outlet closed, whose sensor gives volts."""

import re
import signal
import subprocess
import time
from contextlib import contextmanager

import pytest

from controller.config.load import load_config
from controller.daemon.lock import own_rig
from controller.lab.rollout import simulated_rig
from controller.loop.state import SavedState
from controller.records.state_file import save_state
from drivers.links import LINKS
from sim.device import Device
from tests.experiment.served import write_config
from tests.links.rigs import in_thread, servers
from tests.support import wait_for, wdpc

FULL_FLOW = 6.0  # At full power the level rises by this many cm a second, so it fills the 30 cm in 5 s.
FLOAT = '[interlocks.float]\nok = 1\nregister = { table = "discrete", address = 0 }\n'
SECOND = '[sensors.second]\nrange = [0, 5]\ntrip = 4\nregister = { table = "input", address = 2, type = "float32" }\n'


class Tank(Device):
    """A device whose level a test can set. It fills in real time, and `sense` turns the level into a raw value."""

    def __init__(self, config):
        super().__init__(simulated_rig(config), {"pump": 0.0}, 1.0, 1.0)
        self.level, self.leak, self.forced, self.writes, self.refusing = 0.0, 0.0, {}, [], False
        self.sense = lambda level: 0.5 + level / 8
        self._since, self.opened = time.monotonic(), []
        self.rig.open_interlocks = lambda: self.opened

    def flow(self):
        now, pump = time.monotonic(), self.writes[-1] if self.writes else 0
        self.level += (FULL_FLOW * pump / 22 - self.leak) * (now - self._since)
        self._since = now

    def read(self):
        self.flow()
        return super().read() | {"level": self.sense(self.level)} | self.forced

    def write(self, name, value):
        if self.refusing:
            return False
        self.flow()
        self.writes.append(value)
        return super().write(name, value)


@contextmanager
def rig(folder, link="modbus-tcp", extra="", **values):
    config = load_config(write_config(folder, link, extra, **values))
    with in_thread(*servers(config, tank := Tank(config))):
        yield config.path, tank


class Person:
    """Answers each question once it has been asked."""

    def __init__(self, start, path):
        self.process, self._heard = start("calibrate", path, stdin=subprocess.PIPE), 0

    def question(self):
        def asked():
            assert self.process.poll() is None, self.process.output()
            return re.search(r"[?:] $", text := self.process.output()[self._heard :]) and text

        return wait_for(asked, "a question")

    def answer(self, *answers):
        for answer in answers:
            self._heard += len(self.question())
            self.process.stdin.write(f"{answer}\n".encode())
            self.process.stdin.flush()

    def status(self):
        self.process.stdin.close()
        status = self.process.wait(60)
        assert "Traceback" not in self.process.output()
        return status


@pytest.mark.sweep(1)
@pytest.mark.parametrize("link", LINKS)
def test_two_typed_points_calibrate_a_sensor_that_counts_down_from_beyond_its_range(tmp_path, link):
    with rig(tmp_path, link) as (path, tank):
        tank.sense, original = lambda level: 900 - 20 * level, path.read_bytes()
        path.chmod(0o640)
        assert wdpc("calibrate", path, "level", 0).returncode == 0
        assert wdpc("run", path, "--mode", "off", "--steps", 1).returncode == 2
        tank.level = 16
        assert "wdpc collect" in wdpc("calibrate", path, "level", 16, "--rim", 30).stdout
        assert tank.writes == []
        assert wdpc("run", path, "--mode", "off", "--steps", 1).returncode == 0
    assert load_config(path).sensors["level"].from_raw(400) == pytest.approx(25)
    assert (tmp_path / "rig.old-1.toml").read_bytes() == original
    assert {file.stat().st_mode & 0o777 for file in tmp_path.glob("*.toml")} == {0o640}


def test_a_rim_that_came_with_the_file_is_not_trusted(tmp_path):
    with rig(tmp_path, max="70\nrim = 80") as (path, tank):
        assert "--rim" in wdpc("calibrate", path, "level", 0).stdout
        assert load_config(path).sensors["level"].rim is None
        tank.level = 28
        assert "--rim RIM" in wdpc("calibrate", path, "level", 28).stdout
        assert wdpc("run", path, "--mode", "off", "--steps", 1).returncode == 2
        assert "wdpc collect" in wdpc("calibrate", path, "level", 28, "--rim", 30).stdout
        assert "wdpc collect" in wdpc("calibrate", path, "level", 28).stdout
    assert load_config(path).sensors["level"].rim == 30


def test_a_dead_zone_is_mentioned_before_the_first_answer(tmp_path):
    with rig(tmp_path, max="70\ndead_zone = 2") as (path, _):
        assert "dead zone" in wdpc("calibrate", path, input="").stderr


def test_a_typed_point_that_cannot_be_right_changes_nothing(tmp_path):
    with rig(tmp_path, max="70\ndead_zone = 2\nrim = 30\nruler = [[1, 4]]") as (path, tank):
        original, tank.level = path.read_text(), 4
        for words, named in [
            (["level"], "LEVEL"),
            (["levl", 3], "levl"),
            (["level", -1], "-1 cm"),
            (["level", 160], "160 cm"),
            (["level", 1], "dead_zone"),
            (["level", 20, "--rim", 15], "15 cm"),
            (["level", 20], "20 cm"),  # The sensor gives what it gave at 4 cm.
        ]:
            done = wdpc("calibrate", path, *words)
            assert (done.returncode, named in done.stderr) == (2, True), done.stderr
        tank.flow()
        tank.level, tank.leak = 25, 1
        assert wdpc("calibrate", path, "level", 25).returncode == 1
        tank.leak = 0
        with own_rig(load_config(path)):
            assert wdpc("calibrate", path, "level", 25).returncode == 1
    assert (path.read_text(), len(list(tmp_path.glob("*.toml")))) == (original, 1)


def test_a_symlink_windows_line_endings_and_older_backups_survive(tmp_path):
    with rig(tmp_path) as (path, tank):
        path.write_bytes(original := path.read_bytes().replace(b"\n", b"\r\n"))
        (link := tmp_path / "link.toml").symlink_to(path)
        (tmp_path / "rig.old-1.toml").write_text("mine")
        assert wdpc("calibrate", link, "level", tank.level).returncode == 0
    assert (link.is_symlink(), load_config(path).sensors["level"].ruler) == (True, ((0.5, 0),))
    assert path.read_bytes().count(b"\n") == path.read_bytes().count(b"\r\n")
    assert [(tmp_path / f"rig.old-{number}.toml").read_bytes() for number in (1, 2)] == [b"mine", original]


def test_bursts_calibrate_the_tank_and_measure_its_fill_time(tmp_path, start):
    with rig(tmp_path) as (path, tank):
        person = Person(start, path)
        person.answer("thirty", "30 cm", 45, 0)
        while round(tank.level, 2) < 10:
            person.answer("p")
            person.question()
            assert tank.writes[-1] == 0
            person.answer(f"{tank.level:.2f}".replace(".", ","))
        assert person.status() == 0, person.process.output()
    config = load_config(path)
    assert config.sensors["level"].from_raw(3.5) == pytest.approx(24, abs=0.1)
    assert config.guards.fill_time < 30 / FULL_FLOW
    assert tank.level < 25


def test_a_jug_calibrates_each_tank_and_nothing_is_written_to_the_rig(tmp_path, start):
    with rig(tmp_path, extra=SECOND) as (path, tank):
        tank.forced["second"], person = 4.5, Person(start, path)
        person.answer(30, 0)
        person.question()
        tank.level = 12
        person.answer(12, 20, 0)
        person.question()
        tank.forced["second"] = 3.5
        person.answer(10)
        assert person.status() == 0, person.process.output()
    config = load_config(path)
    assert [(sensor.scale, sensor.rim) for sensor in config.sensors.values()] == [(8, 30), (-10, 20)]
    assert (tank.writes, config.guards.fill_time) == ([], None)


@pytest.mark.parametrize(("answers", "status"), [("30\n", 1), ("30\n0\n15", 2)])
def test_piped_answers_that_end_early_or_find_a_dead_sensor_change_nothing(tmp_path, answers, status):
    with rig(tmp_path) as (path, _):
        original, done = path.read_text(), wdpc("calibrate", path, input=answers)
    assert (done.returncode, str(path) in done.stderr, path.read_text()) == (status, True, original)


@pytest.mark.sweep(2)
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGHUP, "safe"])
def test_a_stop_during_a_burst_leaves_the_pump_safe(tmp_path, start, how):
    with rig(tmp_path) as (path, tank):
        original, person = path.read_text(), Person(start, path)
        person.answer(30, 0, "p")
        wait_for(lambda: any(tank.writes), "the burst")
        if how == "safe":
            assert wdpc("safe", path).returncode == 0
        else:
            person.process.send_signal(how)
        assert person.process.wait(60) == person.status() == 1
    assert (tank.writes[-1], path.read_text()) == (0, original)


def test_a_trip_or_an_open_interlock_bars_a_burst_and_a_failed_stop_is_reported(tmp_path, start):
    with rig(tmp_path, extra=FLOAT, safe="0\nsustained = 11") as (path, tank):
        config, person = load_config(path), Person(start, path)
        person.answer(30, 0)
        save_state(config, SavedState(trip="a leak"))
        person.answer("p")
        assert "a leak" in person.question()
        save_state(config, SavedState())
        tank.opened.append("float")
        person.answer("p")
        assert ("float" in person.question(), tank.writes) == (True, [])

        def once_it_pumps(fault):
            tank.opened.clear()
            tank.sense = lambda _: (tank.writes and tank.writes[-1] and fault()) or 0.5
            person.answer("p")

        once_it_pumps(lambda: tank.opened.append("float"))
        assert ("float" in person.question(), tank.writes[-1]) == (True, 0)
        person.answer(0)
        person.question()
        once_it_pumps(lambda: setattr(tank, "refusing", True))
        assert (person.status(), "MAY STILL BE RUNNING" in person.process.output()) == (1, True)
    assert max(tank.writes) == 11
