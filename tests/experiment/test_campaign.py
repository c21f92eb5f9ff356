"""`wdpc campaign`, against a simulated device."""

import csv
import json
import math
import os
import re
import signal
import subprocess
import sys
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

from controller.cli.campaign import open_campaign
from controller.config.load import load_config
from controller.errors import JobError, UserError
from controller.experiment.campaign import balanced_order, check_campaign_config, read_ledger
from controller.lab import read_plans, read_run
from tests.daemon.bench import Bench
from tests.support import ROOT, free_port, wait_for
from tests.ui.browser import chromium_page

TABLES = '[campaign.ours]\npreset = "rig"\n[campaign."=<b>mpc"]\npreset = "mpc"\n'


@pytest.fixture
def bench(tmp_path, start):
    rig = Bench(tmp_path, start, TABLES).plug()
    rig.path.write_text(rig.path.read_text().replace("setpoint = 20", "max = 13\nsetpoint = [[0, 10], [20, 14]]"))
    yield rig
    rig.unplug()


def scores(folder):
    with (folder / "scores.csv").open() as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("repeats", range(2, 8))
def test_a_steady_drift_favours_no_controller(repeats):
    for names in ("ab", "abc", "abcd", "abcde", "abcdef"):
        order = balanced_order(names, repeats)
        assert sorted(order) == [(name, repeat + 1) for name in names for repeat in range(repeats)]
        sums = [sum(place for place, (other, _) in enumerate(order) if other == name) for name in names]
        # With an even number of controllers and an odd number of repeats, whole places cannot balance exactly.
        least_imbalance = 1 if len(names) % 2 == 0 and repeats % 2 == 1 else 0
        assert np.ptp(sums) == least_imbalance


def test_a_campaign_stops_safe_at_an_interrupt_and_at_a_trip_and_goes_on(bench, start):
    words, folder = ("--lockstep", "--repeats", 2), bench.path.with_name("campaign")
    first = start("campaign", bench.path, *words)
    wait_for(lambda: "finished run 1 of 4" in first.output())
    first.send_signal(signal.SIGINT)
    assert (first.wait(), bench.writes[-1]) == (1, 0)
    kept = scores(folder)
    assert "Unfinished" in (folder / "report.html").read_text()

    bench.device.forced = 80
    assert (bench.wdpc("campaign", *words).returncode, bench.writes[-1]) == (3, 0)
    bench.device.forced = None
    assert "wdpc reset" in bench.wdpc("campaign", *words).stderr
    assert bench.wdpc("reset").returncode == 0
    assert bench.wdpc("campaign", *words).returncode == 0

    rows = scores(folder)
    assert rows[: len(kept)] == kept
    assert [row["controller"] + row["repeat"] for row in rows] == ["ours1", "'=<b>mpc1", "'=<b>mpc2", "ours2"]
    for row in rows:
        run = read_run(bench.path, int(row["run"]))
        assert (run["time"].tolist(), set(run["mode"])) == (list(range(21)), {"auto"})
        assert run["level"][0] == pytest.approx(10, abs=0.25)
        assert float(row["cost"]) == pytest.approx(np.sum((run["level"] - run["level_ref"]) ** 2))
        assert float(row["movement"]) == pytest.approx(np.abs(np.diff(run["pump"])).sum())
        assert int(row["violations"]) == np.sum(run["level"] > 13)
    # The plans' cycles are the rows of `read_run`, although both follow a lead-in.
    plans = read_plans(bench.path, cycles=range(5, 100))
    assert plans["cycle"].tolist() == list(range(5, 21))
    assert plans["u"][:, 0] == pytest.approx(read_run(bench.path)["pump"][5:], abs=1e-4)
    assert "<b>mpc" not in (folder / "report.html").read_text()
    assert bench.wdpc("replay", "--run", rows[1]["run"]).returncode == 0
    assert bench.wdpc("report", folder / "last.html").returncode == 0
    assert json.loads((bench.config.state_dir / "state.json").read_text())["asked"] == "auto"

    bench.path.write_text(bench.path.read_text().replace("[20, 14]", "[20, 12]"))
    changed = bench.wdpc("campaign", *words)
    assert (changed.returncode, "another --out" in changed.stderr, scores(folder)) == (2, True, rows)


def test_a_blocked_pipe_neither_holds_a_campaign_up_nor_keeps_it_alive(bench, start, full_pipe):
    campaign = start("campaign", bench.path, "--lockstep", "--repeats", 1, **full_pipe)
    wait_for(lambda: len(list(bench.path.with_name("campaign").glob("run-*.csv"))) == 2)
    campaign.terminate()
    assert (campaign.wait(60), bench.writes[-1]) == (-signal.SIGTERM, 0)


PLUG_IN = """
class Fixed:
    def __init__(self, u, y, volts):
        self.volts = volts
    def step(self, *_):
        return self.volts
"""


def texts_in(svg):
    return [element.text for element in ElementTree.parse(svg).iter("{http://www.w3.org/2000/svg}text")]


def test_a_controller_that_trips_the_rig_gets_a_row_and_the_campaign_goes_on_with_the_next(bench):
    folder = bench.path.with_name("campaign")
    bench.path.with_name("fixed.py").write_text(PLUG_IN)
    tables = '[campaign.wild]\nplugin = "fixed.py:Fixed"\noptions = { volts = 12 }\n[campaign.tame]\npreset = "pid"\n'
    bench.path.write_text(bench.path.read_text().replace(TABLES, tables))
    # The overflow filter keeps a true level below `trip`, so this sensor leaps there from 16 cm.
    read = bench.device.read
    bench.device.read = lambda: {name: 80 if level > 16 else level for name, level in read().items()}
    words = ("--lockstep", "--repeats", 2)
    tripped = bench.wdpc("campaign", *words)
    assert (tripped.returncode, bench.writes[-1], "`wdpc reset" in tripped.stderr) == (3, 0, True)
    assert "tripped" in (folder / "table.tex").read_text()
    bench.device.rig.advance(10)
    assert bench.wdpc("reset").returncode == 0
    done = bench.wdpc("campaign", *words)
    assert done.returncode == 0, done.stderr

    rows = scores(folder)
    assert [(row["controller"], row["outcome"][:7], bool(row["cost"])) for row in rows] == [
        ("wild", "tripped", False),
        ("tame", "done", True),
        ("tame", "done", True),
    ]
    assert float(rows[0]["worst_violation"]) >= 3
    assert done.stdout.splitlines()[2].split()[:3] == ["wild", "1", "tripped"]
    listed = json.loads(bench.wdpc("runs", "--json").stdout)
    assert [(run["run"], run["controller"]) for run in listed] == [(int(row["run"]), row["controller"]) for row in rows]

    bench.path.write_text(bench.path.read_text().replace("volts = 12", "volts = 5"))
    mended = open_campaign(load_config(bench.path), 2, folder)
    assert mended.missing == [("wild", 1), ("wild", 2)]


def test_a_trip_that_points_to_a_fault_counts_against_a_controller_only_when_it_comes_again(bench):
    bench.path.with_name("fixed.py").write_text(PLUG_IN)
    tables = '[campaign.wild]\nplugin = "fixed.py:Fixed"\noptions = { volts = 12 }\n'
    bench.path.write_text(bench.path.read_text().replace(TABLES, tables))
    read = bench.device.read
    bench.device.read = lambda: {name: -50 if level > 16 else level for name, level in read().items()}
    campaign = open_campaign(load_config(bench.path), 1, bench.path.with_name("out"))
    for rows in (0, 1):
        assert (campaign.run(math.inf).exit_status, len(campaign.finished)) == (3, rows)
        bench.device.rig.advance(10)
        assert bench.wdpc("reset").returncode == 0


def test_a_sweep_under_a_disturbance_leaves_its_runs_figures_and_table_in_the_folder(bench):
    folder, name = bench.path.with_name("campaign"), r"a_b & <i>\\x{%}"
    bench.path.with_name("fixed.py").write_text(PLUG_IN)
    tables = f'[campaign."{name}"]\nplugin = "fixed.py:Fixed"\nsweep = {{ options.volts = [7.5, 5] }}\n'
    text = bench.path.read_text().replace(TABLES, tables).replace("max = 13", "max = 11")
    bench.path.write_text(text.replace("safe = 0", "safe = 0\ndisturbance = [[0, 0], [9, 0], [10, -0.5], [30, -0.5]]"))
    done = bench.wdpc("campaign", "--lockstep", "--repeats", 1)
    assert done.returncode == 0, done.stderr

    strong, weak = rows = scores(folder)
    assert [row["options.volts"] for row in rows] == ["7.5", "5"]
    for row in rows:
        (path,) = folder.glob(f"run-{row['run']}-*.csv")
        run = np.genfromtxt(path, delimiter=",", names=True)
        assert run["pump_disturbance"].tolist() == [0] * 10 + [-0.5] * 21
        assert run["pump"][10:] == pytest.approx(float(row["options.volts"]) - 0.5)
        errors = run["level"] - run["level_ref"]
        assert float(row["rmse"]) == pytest.approx(np.sqrt(np.mean(errors**2)))
        assert float(row["iae"]) == pytest.approx(np.abs(errors).sum())
        assert bench.wdpc("replay", "--run", row["run"]).returncode == 0

    # The strong pump has the lower cost only because it breaks the limit.
    assert float(strong["cost"]) < float(weak["cost"])
    assert done.stdout.splitlines()[1].startswith(weak["controller"])
    first_row = (folder / "table.tex").read_text().splitlines()[4]
    assert first_row.startswith(r"a\_b \& \textless{}i\textgreater{}\textbackslash{}x\{\%\} options.volts=5 & ")
    for figure in ("overlay", "costs"):
        assert weak["controller"] in texts_in(folder / f"{figure}.svg")
    assert {"options.volts", "cost (cm²)"} <= set(texts_in(folder / "sweep-options-volts.svg"))


@pytest.mark.parametrize(
    ("fault", "is_refused"),
    [
        ('kind = "leak", at = 200', True),
        ('kind = "leak", at = 0, duration = 50', True),
        ('kind = "leak", at = 0, ramp = 50', True),
        ('kind = "drift", at = 0', True),
        ('kind = "leak", at = 0', False),
    ],
)
def test_simulated_faults_are_refused_only_where_they_would_strike_runs_unequally(bench, fault, is_refused):
    bench.path.write_text(f"{bench.path.read_text()}[sim]\nfaults = [{{ {fault} }}]\n")
    real_rig = load_config(bench.path)
    check_campaign_config(real_rig)
    with pytest.raises(UserError, match=r"sim\.faults\[0\].*disturbance") if is_refused else nullcontext():
        check_campaign_config(replace(real_rig, rehearsal=True))


def test_an_interrupt_while_a_plug_in_starts_says_what_is_kept(bench, start):
    kept = bench.path.with_name("campaign") / "scores.csv"
    bench.path.with_name("slow.py").write_text(
        "import os, time\n"
        "class Slow:\n"
        "    def __init__(self, u, y):\n"
        f"        while os.path.exists({str(kept)!r}):\n"
        "            print('still building', flush=True)\n"
        "            time.sleep(0.1)\n"
        "    def step(self, *_):\n"
        "        return 0\n"
    )
    bench.path.write_text(bench.path.read_text().replace('preset = "mpc"', 'plugin = "slow.py:Slow"'))
    campaign = start("campaign", bench.path, "--lockstep", "--repeats", 1)
    wait_for(lambda: "still building" in campaign.output())
    campaign.send_signal(signal.SIGINT)
    assert (campaign.wait(), bench.writes[-1]) == (1, 0)
    assert len(read_ledger(bench.path.with_name("campaign"))) == 1


def test_a_rig_that_does_not_settle_is_given_longer_and_is_never_scored(bench, monkeypatch, capsys):
    monkeypatch.setattr("controller.experiment.campaign._lead_in_cycles", lambda *_: 16)
    monkeypatch.setattr("controller.experiment.campaign._MOST_RETRIES", 1)
    bench.path.write_text(bench.path.read_text().replace("safe = 0", "safe = 0\nsustained = 5"))
    campaign = open_campaign(load_config(bench.path), 1, bench.path.with_name("out"))
    with pytest.raises(JobError, match=r"32 s .* level .* 10 cm"):
        campaign.run(math.inf)
    assert "16 s" in capsys.readouterr().err
    assert (campaign.finished, bench.writes[-1]) == ([], 0)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (TABLES, "", "[campaign."),
        ("[[0, 10], [20, 14]]", "10", "sensors.level.setpoint"),
        ('preset = "mpc"', 'plugin = "absent.py:Mine"', "absent.py"),
    ],
)
def test_what_cannot_run_is_refused_before_the_rig_is_touched(bench, old, new, words):
    bench.path.write_text(bench.path.read_text().replace(old, new))
    done = bench.wdpc("campaign", "--lockstep")
    assert (done.returncode, words in done.stderr, bench.writes) == (2, True, [])


def run_example(page, folder):
    """Save the files and run the commands of a page's example, and return the number of lines in them all."""
    text = (ROOT / "docs" / page).read_text().replace("5020", str(free_port())).partition("# From a recording")[2]
    blocks, script = re.findall(r"(?ms)^```(\w+)\n(.*?)^```", text), ""
    for language, block in blocks:
        if language == "sh":
            script += block
        else:
            (folder / block.split()[1]).write_text(block)
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    script = f"trap 'kill $(jobs -p) || true' EXIT\n{script}"
    done = subprocess.run(["bash", "-ec", script], cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return sum(block.count("\n") for _, block in blocks)


def test_the_example_of_a_paper_is_short_and_runs_as_printed(tmp_path):
    assert run_example("paper.md", tmp_path) < 60
    for figure in ("data", "outputs", "g"):
        assert (tmp_path / f"{figure}.pdf").read_bytes().startswith(b"%PDF")
    rows = {row["controller"]: row for row in scores(tmp_path / "campaign")}
    assert float(rows["mine"]["cost"]) < float(rows["weight-DPC"]["cost"]) / 2
    assert (rows["mine"]["fallback_cycles"], rows["mine"]["outcome"]) == ("0", "done")
    assert "\nmine & " in (tmp_path / "campaign" / "table.tex").read_text()


@pytest.mark.sweep(0)
def test_the_manuals_example_runs_as_printed_and_its_report_draws(tmp_path):
    run_example("campaign.md", tmp_path)
    assert len((tmp_path / "mine.py").read_text().splitlines()) <= 20
    costs = {row["controller"]: float(row["cost"]) for row in scores(tmp_path / "results")}
    assert costs["mpc"] < costs["rig"] < costs["pid"] < 15
    assert costs["mine"] < 15
    with chromium_page() as browser:
        browser.goto((tmp_path / "results" / "report.html").as_uri())
        assert browser.locator("#overlay .legendtext").all_text_contents() == ["setpoint", "mine", "rig", "pid", "mpc"]
        with browser.expect_download() as download:
            browser.click("[data-figure=overlay]")
        assert "level (cm)" in Path(download.value.path()).read_text()
        assert (browser.faults, [url for url in browser.asked if url.startswith("http")]) == ([], [])
