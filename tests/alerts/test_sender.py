"""Alerts are delivered to a real webhook on loopback and to a real program, in order and with bounded retries."""

import json
import sys
from email.utils import formatdate
from types import SimpleNamespace

import pytest

from controller import alerts as module
from controller.alerts import Alerts, build_alert, webhook_body
from controller.config.load import parse_config
from tests.alerts.hook import SECRET
from tests.daemon.bench import CONFIG, write_rig
from tests.support import wait_for, wdpc

# This program appends its input to the file "got", after checking that it inherited no blocked signal.
SAVE_INPUT = "import signal, sys; assert not signal.pthread_sigmask(0, []); open('got', 'a').write(sys.stdin.read())"


def command(*words):
    return f"command = {json.dumps([sys.executable, '-Sc', *words])}\n"


@pytest.fixture
def send(tmp_path, monkeypatch):
    """Give a function that sends alerts of some kinds, and returns the messages about those that were given up."""
    monkeypatch.setattr(module, "_RETRY_PAUSES", (0, 0))
    monkeypatch.setattr(module, "_CLOSING_RETRY_PAUSE", 0)
    monkeypatch.setattr(module, "_CLOSING_SECONDS", 60)

    def send_alerts(table, *kinds):
        failures = []
        alerts = Alerts(parse_config(CONFIG.format(port=1) + table, tmp_path / "rig.toml"), failures.append)
        for kind in kinds:
            alerts.send(kind, "use `wdpc reset`")
        alerts.close()
        assert SECRET not in str(failures)
        return failures

    return send_alerts


def test_both_destinations_get_the_same_json_in_order(send, hook, tmp_path):
    assert send(hook.table + command(SAVE_INPUT) + '[rig]\nname = "Bänk 2"', "trip", "trip-ended") == []
    assert hook.kinds == ["trip", "trip-ended"]
    assert hook.got[0]["text"] == hook.got[0]["content"] == f"Bänk 2: use `wdpc reset {tmp_path}/rig.toml`"
    piped = [json.loads(line) for line in (tmp_path / "got").read_text().splitlines()]
    assert [alert | {"time": 0} for alert in piped] == [alert | {"time": 0} for alert in hook.got]
    assert (hook.got[0]["rig"], hook.headers[0]["Content-Type"]) == ("Bänk 2", "application/json")


@pytest.mark.parametrize(
    ("statuses", "attempts", "given_up"), [([503, 429], 3, 0), ([500] * 9, 3, 1), ([404], 1, 1), ([302], 1, 1)]
)
def test_retries_are_bounded_and_only_where_they_can_help(send, hook, statuses, attempts, given_up):
    hook.statuses += statuses
    assert len(send(hook.table, "trip")) == given_up
    assert len(hook.got) == attempts


@pytest.mark.parametrize(
    ("header", "pause"), [("120", 120), ("a date", 300), ("9" * 400, 900), ("soon", 0), ("-5", 0)], ids=range(5)
)
def test_no_attempt_comes_before_the_server_wants_it(send, hook, monkeypatch, header, pause):
    pauses = []
    clock = SimpleNamespace(monotonic=lambda: sum(pauses), sleep=pauses.append, time=lambda: 1e9)
    monkeypatch.setattr(module, "time", clock)
    hook.statuses.append(429)
    hook.retry_after = formatdate(1e9 + 300, usegmt=True) if header == "a date" else header
    assert send(hook.table, "trip") == []
    assert (hook.kinds, sum(pauses)) == (["trip", "trip"], pause)


def test_each_service_gets_the_shape_that_it_takes(send, hook):
    assert send(hook.table.replace("/hooks/", "/v1/spaces/AAAA/messages?token="), "trip") == []
    assert send(hook.table.replace("/hooks/", "/workflows/0a1b/triggers/manual/paths/invoke?sig="), "trip") == []
    assert send(hook.table, "trip") == []
    google, teams, plain = hook.got
    assert list(plain) == ["rig", "kind", "text", "content", "time"]
    assert google == {"text": plain["text"]}
    (attachment,) = teams["attachments"]
    assert (teams["type"], attachment["contentType"]) == ("message", "application/vnd.microsoft.card.adaptive")
    assert attachment["content"]["type"] == "AdaptiveCard"
    assert attachment["content"]["body"] == [{"type": "TextBlock", "text": plain["text"], "wrap": True}]
    assert webhook_body("https://chat.example/?next=/v1/spaces/AAAA/messages", plain) == plain


def test_a_folders_name_and_a_devices_words_stay_on_one_line(tmp_path):
    config = parse_config(CONFIG.format(port=1), tmp_path / "a\nb" / "rig.toml")
    alert = build_alert(config, "trip", "the board said \x1b[2J")
    assert (alert["rig"], alert["text"]) == ("a\\nb", "a\\nb: the board said \\x1b[2J")


def test_a_login_in_the_url_is_used(send, hook):
    assert send(hook.table.replace("//", "//lab:p%40ss@"), "trip") == []
    assert hook.headers[0]["Authorization"] == "Basic bGFiOnBAc3M="


def test_failures_name_their_key_and_no_secret(send, hook, monkeypatch):
    assert "alerts.url" in send(hook.table.replace("http:", "https:"), "trip")[0]
    assert "status 4" in send("[alerts]\n" + command("raise SystemExit(4)", SECRET), "trip")[0]
    assert "alerts.command" in send(f'[alerts]\ncommand = ["./absent; {SECRET}"]', "trip")[0]
    monkeypatch.setattr(module, "_TIMEOUT", 0.05)
    assert "0.05 s" in send("[alerts]\n" + command("import time; time.sleep(999)"), "trip")[0]


def test_a_backlog_loses_its_oldest_alerts(hook, tmp_path, monkeypatch):
    monkeypatch.setattr(module, "_MAX_QUEUED", 2)
    hook.open.clear()
    alerts = Alerts(parse_config(CONFIG.format(port=1) + hook.table, tmp_path / "rig.toml"), pytest.fail)
    alerts.send("first", "text")
    wait_for(lambda: hook.got, "the first attempt")
    for kind in ("old", "newer", "newest"):
        alerts.send(kind, "text")
    hook.open.set()
    wait_for(lambda: "newest" in hook.kinds, "the newest alert")
    alerts.close()
    assert hook.kinds == ["first", "newer", "newest"]


def test_a_silent_webhook_holds_up_neither_the_command_nor_the_end(hook, tmp_path, monkeypatch):
    monkeypatch.setattr(module, "_CLOSING_SECONDS", 0.05)
    hook.open.clear()
    failures = []
    config = parse_config(CONFIG.format(port=1) + hook.table + command(SAVE_INPUT), tmp_path / "rig.toml")
    alerts = Alerts(config, failures.append)
    alerts.send("trip", "text")
    wait_for(lambda: (tmp_path / "got").exists() and hook.got, "the command")
    alerts.close()
    assert failures[0].startswith("alerts.url: ")
    assert "(trip)" in failures[0]


def test_wdpc_alert_sends_a_trial_and_reports_a_refusal(hook, tmp_path):
    assert wdpc("alert", write_rig(tmp_path / "Bench 2")).returncode == 2
    path = write_rig(tmp_path / "Bench 2", hook.table)
    assert wdpc("alert", path).returncode == 0
    assert [(alert["rig"], alert["kind"]) for alert in hook.got] == [("Bench 2", "trial")]
    hook.statuses.append(403)
    done = wdpc("alert", path)
    assert (done.returncode, "403" in done.stderr, SECRET in done.stderr) == (1, True, False)
