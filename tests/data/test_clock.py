"""Which clock belongs to a signal, and what is said where the file leaves it open."""

import re
from datetime import datetime

import numpy as np
import pytest

from controller.data.load import load_data
from controller.errors import UserError
from tests.data.files import assert_twin, clean, configured, gapped, read, stamps, text, write
from tests.data.saved import WRITERS, Run, rows

pytestmark = pytest.mark.usefixtures("in_process")
U, Y = clean()
COUNT = np.arange(len(U))
T = COUNT.astype(float)
MATRIX, COLUMNS = np.column_stack([T, U, Y]), {"pump": "data(:,2)", "level": "data(:,3)"}


@pytest.fixture
def run(tmp_path):
    return Run(tmp_path, U, Y)


@pytest.mark.parametrize(
    ("name", "seconds"),
    [
        *((name, 60) for name in ("Zeit [Min.]", "Temps en minutes", "Время, мин", "t [min]", "Minuten")),
        *((name, 3600) for name in ("Tempo (ore)", "Tijd (uur)", "Zeit/Std", "Tiempo transcurrido (horas)")),
        *((name, 1e-3) for name in ("Czas [ms]", "Zeit in Millisekunden", "t/ms")),
        ("time (10 ms)", 0.01),
    ],
)
def test_units_in_other_languages(run, name, seconds):
    assert_twin(read(run.lines(f"{name};pump;level", rows(T * 6 / seconds, U, Y), separator=";")), U, Y, 6)


@pytest.mark.parametrize(
    "header",
    [
        *("time,a,time,b", "time,a,time.1,b", "a X,a,b X,b", "ta,a,tb,b"),
        *("Time - Plot 0,a,Time - Plot 1,b", "pump,,level,\ntime,value,time,value", ""),
    ],
)
def test_each_channel_keeps_its_own_time(run, header):
    path = run.lines(header, rows(T, U, T[3:], Y[3:]))
    assert_twin(read(path, pump=2, level=4), U[3:], Y[3:])


def test_two_times_that_start_apart_and_could_each_be_one_channel_s_are_refused(run):
    with pytest.raises(UserError, match=r"'time1'.*'time2'.*--time"):
        read(run.lines("time1,time2,pump,level", rows(T, T[3:], U, Y[3:])))
    with pytest.raises(UserError, match=r"'time'.*'timestamp'.*--time"):
        read(run.lines("time,pump,timestamp,level", rows(T, U, T[3:], Y[3:])))


@pytest.mark.parametrize("header", ["time,pump,level,level time", "seconds,pump,level,pump time (s)"])
def test_a_running_time_that_could_be_the_clock_is_asked_about(run, header):
    path = run.lines(header, rows(T, U, Y, np.cumsum(U / 22)))
    with pytest.raises(UserError, match="--time"):
        read(path)
    assert_twin(read(path, time_column=1), U, Y)


def test_a_heading_that_lost_its_letters_may_have_lost_its_unit(run):
    path = run.lines("Время, мин;pump;level", rows(T / 10, U, Y), separator=";")
    path.write_bytes(path.read_text().encode("cp1251"))
    with pytest.raises(UserError, match="--time-unit"):
        read(path)
    assert_twin(read(path, time_unit="min"), U, Y, 6)


@pytest.mark.parametrize("name", ["pump_hours", "valve time", "T", "total"])
def test_a_running_total_is_no_clock(run, name):
    assert_twin(read(run.lines(f"t,pump,{name},level", rows(T, U, np.cumsum(U / 22), Y))), U, Y)


def test_dates_that_start_at_midnight_are_a_time(run):
    midnight = stamps("%d.%m.%Y %H:%M:%S", datetime(2025, 3, 14))
    assert_twin(read(run.lines("time,pump,level", rows(midnight, U, Y))), U, Y)


def test_of_two_clocks_that_agree_the_finer_is_used(run):
    whole_seconds = Run(run.folder, U, Y, 0.1).stamps("%Y-%m-%d %H:%M:%S")
    assert_twin(read(run.lines("timestamp,time_s,pump,level", rows(whole_seconds, T / 10, U, Y))), U, Y, 0.1)


def csv_with(header, *columns):
    return lambda run: run.lines(header, rows(*(run.stamps() if c is None else c for c in columns), U, Y))


def mat(**variables):
    return lambda run: run.mat(**variables)


OPEN = {  # the file, how it is read, what the error names, and what settles it at a step of 1 s or as given
    "two clocks": (
        csv_with("time,stamp,pump,level", T * 4, None),
        {},
        "'time'.*'stamp'",
        {"time_column": "stamp"},
    ),
    "minutes or seconds": (
        csv_with("time,pump,level", T / 60),
        {},
        "'time'.*--time-unit",
        {"time_unit": "min"},
    ),
    "an unknown unit": (csv_with("time (dakika),pump,level", T / 60), {}, "--time-unit", {"given": 1.0}),
    "one in a row of units": (
        csv_with("time,pump,level\ndakika,V,cm", T),
        {},
        "'time'.*--time-unit",
        {"time_unit": "s"},
    ),
    "no time": (lambda run: run.lines("pump,level", rows(U, Y)), {"expected": 1.0}, "--sample-time", {"given": 1.0}),
    "numbered rows": (csv_with("", T + 1), {"pump": 2, "level": 3, "expected": 1.0}, "--sample-time", {"given": 1.0}),
    "seconds called millis": (
        csv_with("millis,pump,level", T),
        {"expected": 1.0},
        "0.001 s.*--time-unit",
        {"time_unit": "s"},
    ),
    "millis called seconds": (csv_with("time_s,pump,level", T * 1000), {}, "1000 s.*--time-unit", {"time_unit": "ms"}),
    "seconds called hours": (csv_with("time (h),pump,level", T), {}, "3600 s.*--time-unit", {"time_unit": "s"}),
    "hours or minutes": (
        csv_with("time,pump,level", [f"{t // 60:.0f}:{t % 60:02.0f}" for t in T]),
        {"expected": 1.0},
        "line 2.*--time-unit",
        {"time_unit": "s"},
    ),
    "runs within a struct": (
        mat(log={"a": {"t": T / 10, "pump": Y, "level": U}, "b": {"t": T, "pump": U, "level": Y}}),
        {},
        "--sheet: 'log.a', 'log.b'",
        {"sheet": "b"},
    ),
    "a count called time": (
        csv_with("time,pump,level", T * 4),
        {"given": 1.0},
        "4 s.*--sample-time.*none",
        {"time_column": "none"},
    ),
    "t beside time": (mat(t=T, time=T / 10, pump=U, level=Y), {}, "'t'.*--time", {"time_column": "t"}),
    "a ramp or the sample time": (
        lambda run: run.lines("Ts,pump,level,setpoint", rows([1] * len(U), U, Y, T / 10)),
        {},
        "'setpoint'.*'Ts'.*--time",
        {"time_column": "Ts"},
    ),
    "a count or seconds": (mat(Ts=0.1, data=MATRIX), COLUMNS, "'Ts'.*--time", {"time_column": "data(:,1)"}),
    "another's tout": (mat(tout=T / 100, data=MATRIX), COLUMNS, "'tout'.*--time", {"time_column": "data(:,1)"}),
    "another length": (mat(pump=U, level=Y, tout=T[:9]), {"expected": 1.0}, "--sample-time", {"given": 1.0}),
    "another struct": (mat(a={"pump": U, "level": Y}, b={"time": T / 10}), {}, "--sample-time", {"given": 1.0}),
    "another run": (mat(t1=T / 10, u1=U, u2=U, y2=Y), {"pump": "u2", "level": "y2"}, "--sample-time", {"given": 1.0}),
    "a solver's step": (mat(pump=U, level=Y, solver={"dt": 0.01}), {}, "--sample-time", {"given": 1.0}),
    "only a solver's step": (mat(Ts=0.01, pump=U, level=Y), {}, "'Ts'.*--sample-time", {"given": 1.0}),
    "two nameless times": (mat(a=T / 10, b=T, pump=U, level=Y), {}, "--time", {"time_column": "b"}),
    "two runs": (
        mat(a={"t": T / 10, "pump": Y, "level": U}, b={"t": T, "pump": U, "level": Y}),
        {},
        "--sheet: 'a', 'b'",
        {"sheet": "b"},
    ),
}


@pytest.mark.parametrize("kind", OPEN)
def test_what_a_file_leaves_open_is_refused_until_a_flag_settles_it(run, kind):
    save, choices, message, settled = OPEN[kind]
    with pytest.raises(UserError, match=message):
        read(save(run), **choices)
    assert_twin(read(save(run), **choices | settled), U, Y)


def test_a_flag_overrules_a_stored_sample_time_and_a_guessed_unit(run):
    assert_twin(read(run.mat(Ts=0.01, pump=U, level=Y), given=2.0), U, Y, 2)
    assert_twin(read(run.lines("time,pump,level", rows(T * 100, U, Y)), time_unit="s"), U, Y, 100)


def test_a_time_that_is_named_after_a_run_belongs_to_that_run(run):
    path = run.mat(tFast=T / 10, tSlow=T * 2, uFast=U, uSlow=U, ySlow=Y)
    assert_twin(read(path, pump="uSlow", level="ySlow"), U, Y, 2)


def test_a_sample_time_that_is_named_after_a_run_must_agree_with_the_general_one(run):
    path = run.mat(Ts=0.1, Ts_slow=2.0, uSlow=U, ySlow=Y)
    with pytest.raises(UserError, match=r"'Ts'.*'Ts_slow'.*--time"):
        read(path, pump="uSlow", level="ySlow")
    assert_twin(read(path, pump="uSlow", level="ySlow", time_column="Ts_slow"), U, Y, 2)


def test_a_variable_named_ts_is_taken_for_the_sample_time_with_a_notice(run):
    data = read(run.mat(Ts=0.5, log={"pump": U, "level": Y}))
    assert_twin(data, U, Y, 0.5)
    assert re.search("'Ts'.*--sample-time", data.notices[0])


def test_a_solver_s_step_does_not_make_seconds_milliseconds(run):
    data = read(run.mat(Ts=0.001, t=T, pump=U, level=Y))
    assert_twin(data, U, Y)


def test_the_keys_of_a_configuration_work_like_the_flags_and_are_named_in_errors(run):
    WRITERS["a_sheet_for_each_run"](Run(run.folder, U, Y, 1000))
    keys = '[controller]\ndata = "data.xlsx"\ndata_time = 1\ndata_time_unit = "ms"\ndata_sheet = '
    assert_twin(load_data(configured(run.folder, keys + '"Friday"')), U, Y)
    with pytest.raises(UserError, match=r"'Sunday'.*controller\.data_sheet.*'Monday', 'Friday'"):
        load_data(configured(run.folder, keys + '"Sunday"'))


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.%fZ", "%Y-%m-%dT%H:%M:%S+01:00", "%Y/%m/%d %H:%M:%S"),
        *("%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%Y %H:%M:%S,%f", "%d.%m.%y %H:%M:%S"),
        *("%d-%b-%Y %H:%M:%S", "%b %d, %Y %I:%M:%S %p", "%a %b %d %H:%M:%S %Y", "%Y-%m-%d %H:%M:%S UTC"),
        *("%Y%m%d_%H%M%S", "%Y%m%dT%H%M%S", "%H:%M:%S", "%I:%M:%S %p", "%M:%S.0", "%H:%M:%S:000"),
        *("%Y%m%d%H%M%S", "%H:%M:%S %d/%m/%Y", "%-m/%-d/%y %-H:%M:%S"),
    ],
)  # fmt: skip
def test_dates_run_on_over_midnight(tmp_path, form):
    content = text(U, Y, stamps(form), "Timestamp;pump;level", "{t};{u};{y}")
    assert_twin(read(write(tmp_path, content)), U, Y)


def test_day_numbers_at_a_long_step_are_not_taken_for_seconds(tmp_path):
    path = write(tmp_path, text(U, Y, 46000 + T / 288))
    with pytest.raises(UserError, match="--time-unit"):
        read(path)
    assert_twin(read(path, given=300.0), U, Y, 300)


@pytest.mark.parametrize("header", ["Date,Time,pump,level", "Datum,Uhrzeit,pump,level", "Date Time pump level"])
def test_date_and_time_in_two_columns(tmp_path, header):
    content = text(U, Y, stamps("%d/%m/%Y,%H:%M:%S"), header)
    assert_twin(read(write(tmp_path, content if "," in header else content.replace(",", " "))), U, Y)


@pytest.mark.parametrize(
    ("name", "time", "step"),
    [
        ("time_ms", COUNT * 1000, 1),
        ("Time [ms]", COUNT * 50, 0.05),
        ("millis", COUNT * 500 + 1234, 0.5),
        ("timeMs", COUNT * 20, 0.02),
        ("time", COUNT * 1000, 1),
        ("time", COUNT * 300, 300),
        ("time (s)", COUNT * 600, 600),
        ("Time (min)", np.round(COUNT / 60, 4), 1),
        ("t", COUNT * 0.1, 0.1),
        ("ts", COUNT * 2 + 1_700_000_000, 2),
        ("timestamp", COUNT * 20 + 1_700_000_000_000, 0.02),
        ("timestamp", COUNT * 10**9 + 17 * 10**17, 1),
        ("time", 45355.5 + COUNT / 86400, 1),
        ("time", 739315.5 + COUNT * 4 / 86400, 4),
        ("Elapsed Time", COUNT * 4, 4),
        ("Czas", COUNT * 0.5, 0.5),
        ("Ts", [4] + [""] * 199, 4),
    ],
)
def test_a_numeric_time_takes_its_unit_from_its_heading_or_its_size(tmp_path, name, time, step):
    assert_twin(read(write(tmp_path, text(U, Y, time, f"{name},pump,level"))), U, Y, step)


def test_a_units_row_gives_the_unit_and_a_guess_is_announced(tmp_path):
    stated = read(write(tmp_path, text(U, Y, COUNT * 50, "time,pump,level\nms,V,cm")))
    assert (stated.sample_time, stated.notices) == (0.05, ())
    assert "--time-unit" in read(write(tmp_path, text(U, Y, COUNT * 1000))).notices[0]


def test_a_counter_shows_lost_rows(tmp_path):
    path = write(tmp_path, text(U, Y, COUNT + (COUNT >= 120), "sample,pump,level"))
    assert_twin(read(path, given=2.0), gapped(U, (120, 120)), gapped(Y, (120, 120)), 2.0)


@pytest.mark.parametrize(("header", "row"), [("i,Czas,pump,level", "{i},{t},{u},{y}"), ("pump,level,x", "{u},{y},{t}")])
def test_a_time_under_an_unknown_name_is_not_overlooked(tmp_path, header, row):
    assert len(read(write(tmp_path, text(U, Y, COUNT / 2, header, row)), expected=1.0).u) == 100
