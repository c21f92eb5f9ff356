"""One recording, saved in the shape of each program, must read like the clean one."""

import random
import re

import numpy as np
import pytest

from controller.errors import UserError
from tests.data.files import assert_twin, clean, excited, levels, read
from tests.data.saved import WRITERS, Run
from tests.support import shared_data

pytestmark = pytest.mark.usefixtures("in_process")
U, Y = clean()


@pytest.mark.parametrize("shape", WRITERS)
def test_each_shape_reads_as_the_clean_recording(tmp_path, shape):
    path, choices = WRITERS[shape](Run(tmp_path, U, Y, 0.5))
    assert_twin(read(path, **choices), U, Y, 0.5)


def random_file(folder, seed):
    dice = random.Random(seed)
    u = excited(dice.randint(120, 260), hold=dice.choice([1, 3, 10]), seed=seed)
    run = Run(folder, u, levels(u, seed=seed), dice.choice([0.1, 0.25, 0.5, 1, 2, 4, 5]))
    path, choices = WRITERS[dice.choice(list(WRITERS))](run)
    if path.suffix == ".csv":
        content = path.read_text().replace("\n", dice.choice(["\n", "\r\n", "\r"]))
        path.write_bytes(content.encode(dice.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])))
    if dice.random() < 0.3:  # the user leaves the choice open
        choices = {name: value for name, value in choices.items() if name != "given"}
    return run, path, choices | dice.choice([{}, {}, {"given": run.step}, {"expected": run.step}])


@pytest.mark.parametrize("seed", range(40))
def test_a_random_shape_gives_the_clean_recording_or_names_the_flag_that_settles_it(tmp_path, seed):
    run, path, choices = random_file(tmp_path, seed)
    try:
        data = read(path, **choices)
    except UserError as refusal:
        if not re.match(rf"{re.escape(str(path))}.*(--sample-time|--time-unit)", str(refusal)):
            raise
        data = read(path, **choices, given=run.step)
    assert_twin(data, run.u, run.y, run.step)


MATRIX = {"pump": "data(:,2)", "level": "data(:,3)"}
SHARED = {
    "two_runs.mat": {"pump": "slow.pump", "level": "slow.level"},
    "stray_ts.mat": MATRIX,
    "inside.mat": MATRIX,
    "dspace.mat": {"pump": "rec.Y(1).Data", "level": "rec.Y(2).Data"},
    "rows.csv": {"pump": 2, "level": 3},
    "late_header.csv": {"pump": 2, "level": 3},
    "plotter.txt": {"given": 1.0},
    **{name: {} for name in ("minutos.csv", "scope.mat", "timetable.csv", "twincat.csv", "long.csv")},
    **{name: {} for name in ("sheets.xlsx", "log.npz", "columns.json")},
    "two_sheets.xlsx": {"sheet": "June"},
    "no_time.csv": {"given": 1.0},
}


def shared(name, **choices):
    return read(shared_data(f"shapes/{name}"), **choices)


@pytest.mark.parametrize("name", SHARED)
def test_the_shared_samples(name):
    right = shared("clean.csv")
    assert_twin(shared(name, **SHARED[name]), right.u[:, 0], right.y[:, 0])


def test_the_shared_samples_that_differ_from_the_clean_one():
    u, y = (signal[:, 0] for signal in (shared("clean.csv").u, shared("clean.csv").y))
    assert_twin(shared("own_clocks.csv", pump="pump ValueY", level="level ValueY"), u[3:597], y[3:597])
    assert_twin(shared("own_rates.csv"), u[:599], np.interp(range(599), range(0, 600, 2), y[::2]))
    assert_twin(shared("millis50.csv", time_unit="ms"), u, y, 0.05)
    np.testing.assert_array_equal(shared("pandas.csv", pump=4, level=3, given=1.0).u[:, 0], u)
    with pytest.raises(UserError, match="--time-unit"):
        shared("millis50.csv")


@pytest.mark.parametrize(
    ("name", "flag"),
    [("two_sheets.xlsx", "--sheet"), ("no_time.csv", "--sample-time"), ("millis_in_seconds.csv", "--time-unit")],
)
def test_the_shared_samples_that_leave_something_open(name, flag):
    with pytest.raises(UserError, match=flag):
        shared(name, expected=1.0)
