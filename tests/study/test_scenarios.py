"""`wdpc test`, as a lab's CI uses it, and on every rig of the catalogue."""

import json
import os
import re
import signal
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

from controller.cli.main import main
from controller.config.load import load_config
from controller.lab import simulate
from controller.study.rigs import CATALOGUE_FOLDER, RIG_NAMES, catalogue_rig
from controller.study.scenarios import built_in_faults, own_scenarios
from controller.study.tasks import vary
from tests.daemon.bench import write_rig
from tests.support import WDPC, wait_for, wdpc

PLUGIN = """
import os, time
class Mine:
    def __init__(self, u, y):
        self.steps = 0
    def step(self, u_past, y_past, reference):
        self.steps += 1
        print("step", self.steps)
        {}
        return 8.0
"""


@pytest.fixture
def verdicts(capsys, monkeypatch):
    """Run the command in this process, on one core, and return its exit status and its results by name."""
    monkeypatch.setattr("joblib.cpu_count", lambda: 1)

    def run(*words):
        status = main(["test", *map(str, words), "--json"])
        return status, {result["name"]: result for result in json.loads(capsys.readouterr().out)["results"]}

    return run


@pytest.mark.sweep(1)
@pytest.mark.parametrize("rig", RIG_NAMES)
def test_every_rig_of_the_catalogue_passes_built_in_scenarios(verdicts, tmp_path, rig):
    """These six depend most on the rig, and each fault is tried on one channel. `make scenarios` runs them all."""
    names = {}
    for name in built_in_faults(catalogue_rig(rig)):
        names.setdefault(name.partition(".")[0], name)
    harmless, tripping = ["schedule", "leak"], [names[kind] for kind in ("frozen", "blocked", "drift", "pump-dead")]
    if rig == "slow":  # Each of its scenarios takes ten times as long.
        harmless, tripping = ["schedule"], ["blocked", "pump-dead"]
    status, results = verdicts(CATALOGUE_FOLDER / f"{rig}.toml", *harmless, *tripping, "--out", tmp_path)
    assert status == 0, results
    assert {name for name, result in results.items() if result["figures"]["tripped_at"]} == set(tripping)
    assert max(result["figures"]["peak"] for result in results.values()) < 97


def test_each_way_to_fail_is_named_with_its_time_and_leaves_a_report(verdicts, tmp_path):
    scenarios = {
        "good": "after = 60\nrms_error = 0.3\nmax_error = 1\novershoot = 5\noffset = 0.1\ntravel = 99\nsolve_ms = 400",
        "floods": 'trips = true\nfaults = [{ kind = "inflow", at = 20, size = 20 }]',
        "trips": 'faults = [{ kind = "nan", at = 50 }]',
        "never trips": "trips = true",
        # The controller holds the reading at its setpoint, so only the true level shows this error.
        "<drifts> & ../ä": 'after = 60\nmax_error = 1\nfaults = [{ kind = "drift", at = 40, size = -0.04 }]',
        "emptied": 'trips = true\nfaults = [{ kind = "jug", at = 60, size = -99 }]',
        "watchdog": 'trips = true\nfaults = [{ kind = "link-lost", at = 3 }]',
    }
    tables = "".join(f'[test."{name}"]\nsteps = 120\n{keys}\n' for name, keys in scenarios.items())
    sim = '[sim]\nwatchdog = 3\nlower_height = 60\nfaults = [{ kind = "zero", at = 9 }]\n'
    config = write_rig(tmp_path, sim + tables)
    status, results = verdicts(config, "--junit", tmp_path / "out/results.xml")

    assert status == 1
    assert [name for name, result in results.items() if result["verdict"] == "PASS"] == ["good", "emptied", "watchdog"]
    assert re.search(r"lower tank .* 2\d s", results["floods"]["detail"])
    assert " 53 s" in results["trips"]["detail"]
    assert results["<drifts> & ../ä"]["figures"]["max_error"] == pytest.approx(0.04 * 80, abs=0.3)
    for case in ElementTree.parse(tmp_path / "out/results.xml").iter("testcase"):
        result = results.pop(case.get("name"))
        assert case[0].text == result["detail"]
        if result["verdict"] == "FAIL":
            report = Path(result["detail"].rpartition("see ")[2])
            assert (case[0].tag, report.parent) == ("failure", tmp_path / "wdpc-test")
            assert "<drifts>" not in report.read_text()
    assert not results
    assert not (tmp_path / "state").exists()

    config.write_text(config.read_text().replace('"trips"]\n', '"trips"]\ntrips = true\n'))
    assert verdicts(config, "trips")[0] == 0
    assert len(list(tmp_path.glob("wdpc-test/*.html"))) == 3


def test_the_figures_are_those_of_simulate_with_the_same_seeds(verdicts, tmp_path):
    config = write_rig(tmp_path, "[test.fill]\nsteps = 90\nseeds = 2\nafter = 10\n")
    figures = verdicts(config)[1]["fill"]["figures"]
    runs = [simulate(config, 90, seed=seed) for seed in (0, 1)]
    errors = np.array([run["level_true"][10:] - 20 for run in runs])
    assert figures["rms_error"] == pytest.approx(np.sqrt((errors**2).mean(axis=1)).max())
    assert figures["overshoot"] == pytest.approx(100 * errors.max() / 20)
    assert figures["offset"] == pytest.approx(np.abs(errors[:, -26:].mean(axis=1)).max())
    assert figures["travel"] == pytest.approx(max(np.abs(np.diff(run["pump"][10:])).sum() for run in runs))


def test_a_scenario_with_a_constant_setpoint_lasts_for_the_rigs_own_schedule(tmp_path):
    path = write_rig(tmp_path, "[test.hold]\nsetpoint = { level = 10 }\n")
    config = vary(load_config(path), sensors={"level": {"setpoint": ((0, 5), (90, 20))}})
    assert own_scenarios(config)["hold"].steps == 91


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ("", "test.bad.steps"),
        ("steps = 9\nrms_eror = 1", "test.bad.rms_eror"),
        ("steps = 9\nafter = 9", "test.bad.after"),
        ("steps = 9\nsetpoint = { levl = 5 }", "test.bad.setpoint.levl"),
        ("steps = 9\nsetpoint = { level = 80 }", "test.bad.setpoint.level"),
        ('steps = 9\nsetpoint = { level = "high" }', "test.bad.setpoint.level"),
        ('steps = 9\nfaults = [{ kind = "leak", at = 60 }]', "test.bad.faults[0].at"),
        ('steps = 9\nfaults = [{ kind = "leak", at = 1, channel = "pump" }]', "test.bad.faults"),
        ("steps = 9", "god"),
    ],
)
def test_a_mistake_is_refused_by_name_before_anything_runs(tmp_path, capsys, keys, named):
    config = write_rig(tmp_path, f"[test.good]\nsteps = 50\n[test.bad]\n{keys}\n")
    assert main(["test", str(config), "god"]) == 2
    printed = capsys.readouterr()
    assert (named in printed.err, "testing" in printed.err, printed.out) == (True, False, "")


def test_data_that_check_refuses_is_refused(tmp_path, capsys):
    config = write_rig(tmp_path)
    (tmp_path / "data.csv").write_text("time,level,pump\n" + "".join(f"{t},5,4\n" for t in range(300)))
    assert main(["test", str(config)]) == 2
    assert "data.csv" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("1 / 0", "ZeroDivisionError"),
        ("time.sleep(0.06)", "deadline"),
        ("self.steps == 9 and os._exit(4)", "status 4"),
        ("self.steps == 9 and time.sleep(60)", "hung"),
    ],
)
def test_a_broken_plugin_fails_and_its_output_goes_to_the_report(verdicts, tmp_path, monkeypatch, line, said):
    monkeypatch.setattr("controller.study.scenario_run.HANG_TIMEOUT", 1.0 if said == "hung" else 60.0)
    (tmp_path / "mine.py").write_text(PLUGIN.format(line))
    config = write_rig(tmp_path, '[controller]\nplugin = "mine.py:Mine"\ndeadline = 0.05\n[test.a]\nsteps = 60\n')
    status, results = verdicts(config)
    assert (status, said in results["a"]["detail"]) == (1, True), results
    assert "step 2" in (tmp_path / "wdpc-test/rig-a.html").read_text()


@pytest.mark.sweep(0)
def test_a_spill_during_the_recording_fails_the_built_in_scenarios(verdicts, tmp_path):
    (tmp_path / "rig.toml").write_text((CATALOGUE_FOLDER / "spilling.toml").read_text().replace("upper_rim", "#"))
    status, results = verdicts(tmp_path / "rig.toml", "zero")
    assert (status, "upper_rim" in results["recording"]["detail"]) == (1, True)
    assert [path.name for path in tmp_path.iterdir()] == ["rig.toml"]


def test_a_report_that_cannot_be_written_goes_to_a_temporary_folder(verdicts, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    config = write_rig(tmp_path, "[test.a]\nsteps = 30\nmax_error = 1\n")
    status, results = verdicts(config, "--out", config / "reports")
    assert (status, Path(results["a"]["detail"].rpartition("see ")[2]).is_file()) == (1, True)


@pytest.mark.sweep(0)
def test_the_results_are_the_same_on_one_core_and_on_several(tmp_path):
    config = write_rig(tmp_path, "[test.a]\nsteps = 80\nseeds = 2\n[test.b]\nsteps = 80\nmax_error = 1\n")
    (tmp_path / "data.csv").unlink()
    one, several = (wdpc("test", config, "--json", env=os.environ | {"LOKY_MAX_CPU_COUNT": n}) for n in "12")
    assert (one.returncode, one.stdout) == (1, several.stdout)


@pytest.mark.sweep(0)
def test_ctrl_c_ends_it_with_no_traceback(tmp_path, start):
    config = write_rig(tmp_path, "[test.long]\nsteps = 300\nseeds = 1000\n")
    process = start("test", config, program=WDPC, start_new_session=True)
    wait_for(lambda: "left" in process.output())
    os.killpg(process.pid, signal.SIGINT)
    assert process.wait(60) == 1
    assert "Traceback" not in process.output()
