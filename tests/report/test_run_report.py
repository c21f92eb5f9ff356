"""`wdpc report`, on simulated runs that are put into the records as the daemon would put them."""

import csv
import json
import re
import sqlite3
import struct
from contextlib import closing
from itertools import pairwise

import pytest

from controller.faults import Event
from controller.loop.cycle import Request
from controller.records.history import RecordedEvent, open_history
from controller.report.render import time_unit
from controller.report.run_report import gravest_events, render_run_report
from tests.report.recorded_runs import MARKUP, make_rig, record, recorder_for
from tests.support import wdpc
from tests.ui.browser import chromium_page


@pytest.fixture
def page():
    with chromium_page() as opened:
        yield opened


def report_of(config):
    with open_history(config.state_dir) as history:
        return render_run_report(history, history.run())


def figures_in(text):
    return json.loads(re.search(r'id="figures">(.*?)</script>', text)[1])


def headline(text, title):
    return float(re.search(rf"<dt>{title}</dt><dd>([\d.,]+)", text)[1].replace(",", ""))


def test_the_figures_agree_with_the_export_after_the_files_have_changed(tmp_path):
    config, data = make_rig(tmp_path)
    record(config, data, 120)
    record(config, data, 20)
    config.data_paths[0].unlink()
    config.path.write_text(config.text.replace("trip = 75", "trip = 80"))
    assert "run 1" in wdpc("report", config.path, tmp_path / "run.html", "--run", 1).stdout
    wdpc("export", config.path, tmp_path / "run.csv", "--run", 1)
    text = (tmp_path / "run.html").read_text()
    rows = list(csv.DictReader((tmp_path / "run.csv").read_text().splitlines()))
    cost = sum((float(r["level"]) - float(r["level_ref"])) ** 2 for r in rows)
    travel = sum(abs(float(after["pump"]) - float(before["pump"])) for before, after in pairwise(rows))
    assert headline(text, "Travel, pump") == pytest.approx(travel, rel=0.005)
    assert "fit-1" in figures_in(text)
    assert headline(text, "Cost") == pytest.approx(cost, rel=0.005)
    assert "trip = 75" in text
    assert "<dt>osqp</dt>" in text
    assert "Run 2 of" in report_of(config)


def test_a_rejected_reading_is_marked(tmp_path):
    config, data = make_rig(tmp_path, extra='faults = [{kind = "out-of-range", at = 20, duration = 2}]')
    record(config, data, 30)
    (marks,) = [trace for trace in figures_in(report_of(config))["run"]["data"] if trace["name"] == "rejected"]
    assert marks["x"] == [20, 21]
    assert not any(-1 <= value <= 90 for value in marks["y"])


@pytest.mark.parametrize(("cycles", "missed"), [(60, 5), (20_000, 1_000_000)])
def test_no_line_is_drawn_through_missed_cycles(tmp_path, cycles, missed):
    config, _ = make_rig(tmp_path)
    record(config, None, 60, cycles=cycles)
    with closing(sqlite3.connect(config.state_dir / "records.sqlite")) as database, database:
        database.execute("UPDATE cycles SET tick = tick + ? WHERE cycle >= 30", [missed])
    figures = figures_in(report_of(config))
    lines = [trace for name in ("run", "timing") for trace in figures[name]["data"] if "lines" in trace["mode"]]
    middle = (30 + missed / 2) / time_unit(cycles + missed).seconds
    for trace in lines:
        before = [y for x, y in zip(trace["x"], trace["y"], strict=True) if x < middle]
        assert (before[0] is None, before[-1]) == (False, None), trace["name"]
    (band,) = [trace for trace in figures["run"]["data"] if trace["name"] == "missed"]
    assert band["x"][0] < middle < band["x"][-1]


def test_the_heat_map_follows_the_level_through_the_data(tmp_path):
    config, data = make_rig(tmp_path)
    record(config, data, 160, requests={80: [Request("set", "level", 58)]})
    heat = figures_in(report_of(config))["heat"]["data"][1]
    for cycle, level in ((20, 6), (70, 25), (155, 58)):
        column = [row[cycle] for row in heat["z"]]
        weighted = sum(g * data.y[int(time), 0] for g, time in zip(column, heat["y"], strict=True)) / sum(column)
        assert weighted == pytest.approx(level, abs=6)


def test_the_report_opens_offline_and_names_stay_text(tmp_path, page):
    name = "<b>it's</b>"
    changes = {"[sensors.level1]": f'[sensors."{name}"]', 'unit = "cm"': f"unit = '{MARKUP}'"}
    config, data = make_rig(tmp_path, "rigs/quadruple-tank.toml", changes)
    record(config, data, 60, outcome=f"tripped: {MARKUP}", solve_faults={40: MARKUP})
    (tmp_path / "run.html").write_text(report_of(config))
    page.goto((tmp_path / "run.html").as_uri())
    page.wait_for_selector("#heat .hm image")
    page.wait_for_selector("#timing .scatterlayer .trace")
    assert f"{name} ({MARKUP})" in page.locator("#run .annotation-text").all_text_contents()
    assert page.locator("#heat .xtitle").text_content() == f"{name} ({MARKUP})"
    assert MARKUP in page.inner_text(".events")
    assert page.locator("img, a[href], svg a, b").count() == 0
    assert page.evaluate("window.ran") is None
    page.set_viewport_size({"width": 360, "height": 740})
    assert page.locator(".events td:last-child").first.bounding_box()["width"] > 300
    assert (page.faults, [url for url in page.asked if not url.startswith(("file:", "data:", "blob:"))]) == ([], [])


@pytest.mark.sweep(0)
def test_the_report_of_hours_stays_small_and_shows_a_single_odd_cycle(tmp_path, monkeypatch):
    monkeypatch.setattr("controller.report.weights._SETTLING_PLANS", 1)
    config, data = make_rig(tmp_path)
    record(config, data, 250)
    short = len(report_of(config))
    record(config, data, 250, cycles=20_000)
    with closing(sqlite3.connect(config.state_dir / "records.sqlite")) as database, database:
        odd = struct.pack("<5d", 71.25, 71.25, 25, 21.5, 21.5)
        database.execute("UPDATE cycles SET numbers = ?, solve_ms = 777, mode = 'tripped' WHERE cycle = 15001", [odd])
    text = report_of(config)
    assert len(text) < 1.2 * short
    figures = figures_in(text)
    traces = {trace["name"]: trace for trace in figures["timing"]["data"] + figures["run"]["data"]}
    assert (max(traces["reading"]["y"]), max(filter(None, traces["solve"]["y"]))) == (71.25, 777)
    assert traces["tripped"]["x"][0] <= 15_001 / 3600 <= traces["tripped"]["x"][-1]
    assert sum(value is not None for value in figures["heat"]["data"][1]["z"][0]) >= 65
    assert "1 of 19,9" in text


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["an experiment", "one cycle", "no readings"])
def test_a_run_without_a_plan_is_reported(tmp_path, kind):
    config, data = make_rig(tmp_path, extra='faults = [{kind = "nan", at = 0}]' if kind == "no readings" else "")
    record(config, None if kind == "an experiment" else data, 1 if kind == "one cycle" else 30)
    text = report_of(config)
    assert "heat" not in figures_in(text)
    assert set(figures_in(text)) - {"fit-1"} == {"run", "timing"}
    assert not re.search(r">[+−]?nan\b", text.partition("<script")[0])


def test_a_flood_of_events_does_not_hide_a_trip():
    events = [RecordedEvent(i, i, 0, Event("request", "info", f"number {i}")) for i in range(5000)]
    events[2500] = RecordedEvent(2500, 2500, 0, Event("trip", "error", "tripped"))
    texts = [entry.event.text for entry in gravest_events(events)]
    assert (len(texts), texts[0], texts[-1]) == (500, "tripped", "number 4999")


def test_refusals_name_their_cause_and_leave_files_alone(tmp_path):
    config, data = make_rig(tmp_path)
    target = tmp_path / "run.html"
    target.write_text("earlier")

    def refusal(*words):
        done = wdpc("report", config.path, *words)
        return done.returncode, done.stderr

    assert refusal(target)[0] == 1
    recorder_for(config, data).close("done")
    for words, status, cause in (
        ((target, "--run", 1), 1, "run 1"),
        ((target, "--run", 9), 2, "run 9"),
        ((config.data_paths[0],), 2, ".html"),
        ((tmp_path / "absent" / "run.html",), 2, "absent"),
    ):
        got, message = refusal(*words)
        assert got == status
        assert cause in message
    assert target.read_text() == "earlier"
