"""A real daemon sends one alert when a condition begins, and one when it ends."""

import sqlite3
from contextlib import closing

from controller.daemon.reporter import STEADY, lasting_fallback
from tests.alerts.hook import SECRET
from tests.daemon.conftest import benches  # noqa: F401
from tests.support import wait_for


def stop(daemon):
    daemon.terminate()
    return daemon.wait(60)


def test_a_trip_is_sent_once_across_restarts_and_the_secret_stays_out(benches, hook):  # noqa: F811
    bench = benches(hook.table).plug()
    bench.device.forced = 80.0
    hook.statuses.append(404)
    first = bench.wdpc("run", "--lockstep", "--steps", 5)
    assert (first.returncode, "alerts.url" in first.stderr) == (3, True)
    assert bench.wdpc("run", "--lockstep", "--steps", 5).returncode == 3
    assert hook.kinds == ["trip"]
    assert all(words in hook.got[0]["text"] for words in ("rig: ", "80 cm", f"`wdpc reset {bench.path}`"))
    bench.device.forced = None
    assert bench.wdpc("reset").returncode == 0
    assert hook.kinds == ["trip", "trip-ended"]
    assert bench.wdpc("report", bench.path.with_name("run.html"), "--run", 1).returncode == 0
    written = [*bench.config.state_dir.iterdir(), bench.path.with_name("run.html")]
    assert not any(SECRET.encode() in file.read_bytes() for file in written if file.is_file())
    assert SECRET not in first.stderr
    assert bench.wdpc("replay", "--run", 1).returncode == 0


def test_a_webhook_that_hangs_delays_no_cycle_and_no_safe_write(benches, hook):  # noqa: F811
    bench = benches(hook.table).plug()
    daemon = bench.pumping()
    hook.open.clear()
    bench.device.refusing = True
    bench.wait(lambda status: status["danger"] and hook.got)
    bench.device.refusing = False
    bench.wait(lambda status: status["safe"] and not status["reset_refusal"])
    assert bench.wdpc("reset").returncode == 0
    bench.wait(lambda status: status["mode"] == "auto")
    hook.open.set()
    assert stop(daemon) == 0
    assert list(dict.fromkeys(hook.kinds)) == ["trip", "safe-write", "safe-write-ended", "trip-ended"]


def test_a_lasting_fallback_and_locked_records_each_send_an_alert_and_its_end(benches, hook):  # noqa: F811
    bench = benches(hook.table + "[controller]\ndeadline = 1e-9\n").plug()
    daemon = bench.daemon()
    bench.wait(lambda _: "fallback" in hook.kinds)
    assert bench.wdpc("mode", "manual").returncode == 0
    wait_for(lambda: "fallback-ended" in hook.kinds, "the fallback's end")
    with closing(sqlite3.connect(bench.config.state_dir / "records.sqlite", timeout=60)) as other:
        other.execute("BEGIN IMMEDIATE")
        wait_for(lambda: "records" in hook.kinds, "the alert")
    wait_for(lambda: "records-ended" in hook.kinds, "its end")
    assert stop(daemon) == 0
    assert hook.kinds == ["fallback", "fallback-ended", "records", "records-ended"]


def test_restarts_after_crashes_are_sent_ever_more_rarely(benches, hook):  # noqa: F811
    bench = benches(hook.table).plug()
    for told in (0, 1, 2):
        daemon = bench.daemon("--speed", 1)
        bench.wait(lambda status, told=told: status["cycle"] and len(hook.got) == told)
        daemon.kill()
        daemon.wait()
    assert bench.wdpc("run", "--lockstep", "--steps", STEADY + 5).returncode == 0
    assert bench.wdpc("run", "--lockstep", "--steps", 5).returncode == 0
    assert hook.kinds == ["restart", "restart", "restart-ended"]
    assert " 2 " in hook.got[1]["text"]


def test_a_short_fallback_sends_no_alert_at_any_sample_time():
    assert not lasting_fallback("", cycles=3, sample_time=60)
    assert lasting_fallback("", cycles=5, sample_time=60)
    assert not lasting_fallback("", cycles=200, sample_time=0.1)
    assert lasting_fallback("", cycles=300, sample_time=0.1)
