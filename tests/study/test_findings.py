"""What `wdpc check` finds in a recording itself, through its command line."""

import json
import re

import numpy as np
import pytest

from controller.cli.main import main
from controller.data.dataset import Dataset
from controller.lab.rollout import rollout
from controller.study.check import checked_data
from controller.study.findings import validation_folds
from controller.study.tasks import TOUR, paper_rig, standard_data, vary
from tests.data.files import RIG, clean, configured, excited, levels, text, write
from tests.support import shared_data, wdpc

U, Y = clean(600)
COUNT = np.arange(len(U))
COLUMNS = ("--input", "pump", "--output", "level")


def noise(size, seed=1):
    return size * np.random.default_rng(seed).standard_normal(len(U))


@pytest.fixture
def check(capsys):
    def run(*words):
        status = main(["check", *map(str, words), "--json"])
        out, err = capsys.readouterr()
        result = json.loads(out, parse_constant=pytest.fail) if out else {}
        assert (status == 0) == result.get("usable", False)
        return status, result, err

    return run


def flagged(result, status):
    return [finding["topic"] for finding in result["findings"] if finding["status"] == status]


def test_good_data_in_json(tmp_path, check):
    status, result, _ = check(write(tmp_path, text(U, Y)), *COLUMNS)
    assert (status, result["samples"], result["sample_time"]) == (0, 600, 1)
    assert result["channels"]["level"] == pytest.approx({"min": Y.min(), "max": Y.max(), "mean": Y.mean()})
    weighted, uniform = result["rmse"]["weighted"], result["rmse"]["uniform"]
    assert len(weighted) == len(uniform) == 15
    assert 0.05 < weighted[0] < weighted[-1] < uniform[-1]  # nothing unseen is predicted better than the noise
    assert flagged(result, "warning") == []


def test_the_command_speaks_plainly(tmp_path):
    y = np.where(COUNT == 300, 0, Y)
    done = wdpc("check", write(tmp_path, text(U, y)), *COLUMNS)
    assert done.returncode == 0
    for words in ("599 samples", "1 s", "'time'", "line 302", "excitation", "noise"):
        assert words in done.stdout


def test_the_time_flags_and_the_source_of_the_sample_time(tmp_path, check):
    path = write(tmp_path, text(U, Y, header="time,ticks,pump,level", row="{t},{t}0,{u},{y}"))
    _, result, _ = check(path, *COLUMNS, "--time", "ticks", "--time-unit", "ms")
    assert result["sample_time"] == 0.01
    assert re.search("'ticks'.*--time-unit", result["sample_time_source"])


@pytest.mark.parametrize("step", [0.025, 10])
def test_a_sample_time_that_does_not_suit_the_tank_gets_a_warning(tmp_path, check, step):
    u = excited(3000, hold=80) if step < 1 else excited(600)
    _, result, _ = check(write(tmp_path, text(u, levels(u, step=step), np.arange(len(u)) * step)), *COLUMNS)
    (finding,) = (found for found in result["findings"] if found["topic"] == "sampling")
    assert finding["status"] == "warning"
    assert 0.3 <= float(re.search(r"about ([\d.]+)", finding["remedy"])[1]) <= 2  # The paper works this rig at 1 s.


def driven(u, **rig):
    return u, levels(u, **rig)


UNFIT = {
    "short": ((U[:60], Y[:60]), "length"),
    "one row": ((U[:2], Y[:2]), "length"),
    "riddled with gaps": ((U, np.where(COUNT % 20 == 0, np.nan, Y)), "length"),
    "constant input": (driven(COUNT * 0 + 8.0), "excitation"),
    "ramp": (driven(np.round(5 + COUNT / 100, 3)), "excitation"),
    "sine": (driven(np.round(8 + 2 * np.sin(COUNT / 5), 3)), "excitation"),
    "barely excited": (driven(8 + noise(0.002)), "response"),
    "noise for output": ((U, 20 + noise(1)), "response"),
    "drift for output": ((U, 20 + np.cumsum(noise(0.2))), "response"),
    "another run's output": ((excited(600)[np.random.default_rng(0).permutation(600)], Y), "response"),
    "columns swapped": ((driven(8 + 2 * np.sign(noise(1)))[::-1]), "response"),
    "frozen": ((U, COUNT * 0 + 12.5), "clipping"),
    "mostly clipped": ((U, np.minimum(Y, 20)), "clipping"),
}


@pytest.mark.sweep(5)
@pytest.mark.parametrize("kind", UNFIT)
def test_unfit_data_exits_2_and_says_what_to_record(tmp_path, check, kind):
    (u, y), topic = UNFIT[kind]
    status, result, err = check(write(tmp_path, text(u, y)), *COLUMNS)
    assert (status, flagged(result, "problem")[:1]) == (2, [topic])
    remedy = next(finding["remedy"] for finding in result["findings"] if finding["status"] == "problem")
    assert remedy
    assert remedy in err


FIT = {
    "short": driven(excited(150)),
    "free of noise": driven(U, noise=0),
    "noisy": driven(U, noise=0.5),
    "noisy at one level": driven(8 + 2 * np.sign(noise(1)), noise=0.2),
    "slow": driven(excited(1000, hold=10), slowdown=10.0),
    "slow with fast bits": driven(excited(1000), slowdown=10.0),
    "four steps": driven(np.repeat([5.0, 9, 13, 7], 150)),
    "smooth": driven(9 + sum(np.sin(COUNT / n + n) for n in (5, 8, 13, 21, 34))),
    "slow and smooth": driven(9 + sum(np.sin(np.arange(3000) / n + n) for n in (80, 130, 340)), slowdown=10.0),
    "fast": driven(U, slowdown=0.1),
    "late": driven(U, delay=5.0),
    "coarse": (U, np.round(Y)),
    "in counts": (U * 1500, Y * 400 + 6000),
    "falling with the input": (U, 80 - Y),
}


@pytest.mark.sweep(3)
@pytest.mark.parametrize("kind", FIT)
def test_fit_data_passes(tmp_path, check, kind):
    status, _, err = check(write(tmp_path, text(*FIT[kind])), *COLUMNS)
    assert status == 0, err


@pytest.mark.parametrize(("setpoint", "expected"), [(TOUR, 0), (((0, 6), (30, 6), (45, 25)), 2)])
def test_a_closed_loop_run_will_do_only_if_its_setpoint_keeps_moving(tmp_path, check, setpoint, expected):
    config = paper_rig()
    trace = rollout(
        vary(config, sim={"start_input": 15.0}, sensors={"level": {"setpoint": setpoint}}), standard_data(config), 400
    )
    status, result, err = check(write(tmp_path, text(trace.u[:, 0], trace.levels[:, 0] + noise(0.05)[:400])), *COLUMNS)
    assert (status, result["samples"]) == (expected, 400), err


@pytest.mark.parametrize(("setpoint", "status", "kind"), [(20, 0, "ok"), (70, 0, "warning")])
def test_a_configuration_adds_the_setpoints(tmp_path, check, setpoint, status, kind):
    write(tmp_path, text(U, Y))
    found, result, _ = check(write(tmp_path, RIG.replace("setpoint = 20", f"setpoint = {setpoint}"), "rig.toml"))
    assert found == status
    assert "range" in flagged(result, kind)


def test_data_far_from_the_setpoint_will_not_do(tmp_path, check):
    write(tmp_path, text(*driven(3 + np.sign(noise(1)))))
    status, result, err = check(write(tmp_path, RIG, "rig.toml"))
    assert (status, flagged(result, "problem")) == (2, ["range"])
    assert "collect.levels" in err


def test_settings_that_the_data_cannot_carry(tmp_path, check):
    write(tmp_path, text(U, Y))
    status, result, _ = check(write(tmp_path, RIG + "[controller]\npast = 200\nhorizon = 200", "rig.toml"))
    assert (status, flagged(result, "problem")) == (2, ["settings"])


@pytest.mark.parametrize(("second", "status"), [(excited(600, seed=5)[::-1], 0), (2 * U, 2)])
def test_two_inputs_and_two_outputs(tmp_path, check, second, status):
    rows = [f"{y},{b},{z}" for y, b, z in zip(Y, second, levels(second, seed=2), strict=True)]
    path = write(tmp_path, text(U, rows, header="time,pump,level,u2,y2"))
    found, result, _ = check(path, *COLUMNS, "--input", "u2", "--output", "y2")
    assert (found, list(result["channels"])) == (status, ["pump", "u2", "level", "y2"])


def test_validation_on_a_file_equals_validation_on_columns(tmp_path, check):
    u, y = driven(excited(600, seed=3), seed=3)
    both = write(tmp_path, text(U, [f"{a},{b},{c}" for a, b, c in zip(Y, u, y, strict=True)], None, "t,pump,level,u,y"))
    by_file = check(both, *COLUMNS, "--validate", write(tmp_path, text(u, y), "other.csv"))[1]
    assert by_file == check(both, *COLUMNS, "--validate-input", "u", "--validate-output", "y")[1]
    assert by_file["rmse"] != check(both, *COLUMNS)[1]["rmse"]


@pytest.mark.parametrize("rows", [130, 1000, 30_000])
def test_no_predicted_row_is_trained_on(rows):
    signal = np.arange(rows, dtype=float)[:, None]
    for _, train, _, test in validation_folds(Dataset(signal, signal, ("u",), ("y",), 1.0)):
        predicted = np.flatnonzero(np.convolve(np.isfinite(test[:, 0]), np.ones(10))[:rows] == 10)
        assert len(predicted) >= 15
        assert np.isnan(train[predicted]).all()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ((), "1 'time', 2 'pump', 3 'level'"),
        (("--input", "pump", "--output", "2"), "'pump'"),
        (("--input", "pump", "--output", "0"), "column 0"),
        ((*COLUMNS, "--validate-input", "pump"), "--validate-output"),
        ((*COLUMNS, "--validate", "absent.csv"), "absent.csv: "),
    ],
)
def test_wrong_usage(tmp_path, check, words, message):
    status, _, err = check(write(tmp_path, text(U, Y)), *words)
    assert status == 2
    assert message in err


@pytest.mark.sweep(0)
def test_cascaded_tanks(check):
    words = ("--input", "uEst", "--output", "yEst", "--validate-input", "uVal", "--validate-output", "yVal")
    status, result, _ = check(shared_data("cascaded_tanks.csv"), *words)
    assert (status, result["samples"], result["sample_time"], flagged(result, "warning")) == (0, 1024, 4, ["clipping"])
    assert result["rmse"]["weighted"][14] <= 0.34 < result["rmse"]["uniform"][14]


@pytest.mark.sweep(0)
def test_pilot_plant(check):
    train, test = (shared_data(f"pilot_plant_{part}.csv") for part in ("training", "test"))
    status, result, _ = check(train, "--input", "input", "--output", "output", "--validate", test)
    assert status == 0
    assert result["rmse"]["weighted"][14] < result["rmse"]["uniform"][14] < 0.05


@pytest.mark.sweep(1)
@pytest.mark.parametrize("record", ["Est", "Val"])
def test_a_run_accepts_both_records_of_cascaded_tanks(tmp_path, record):
    rig = RIG.replace('"cm"', '"V"').replace("[-1, 90]", "[0, 10.5]").replace("[0, 22]", "[0, 10]")
    rig = rig.replace("trip = 75\nsetpoint = 20", f'trip = 9.8\nsetpoint = 5\ncolumn = "y{record}"')
    more = f'column = "u{record}"\n[rig]\nsample_time = 4\n[controller]\ndata = "{shared_data("cascaded_tanks.csv")}"'
    assert len(checked_data(configured(tmp_path, more, rig)).u) == 1024


def test_a_labview_sample_is_read_and_too_short(check):
    words = ("--input", "Pressão ABS. (MPa)", "--output", "Temperatura")
    status, result, _ = check(shared_data("labview_with_comments.lvm"), *words)
    assert (status, result["samples"], result["channels"]["Temperatura"]["max"]) == (2, 9, 5.619287)
