import json
import struct
import zipfile
import zlib
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

from controller.errors import UserError
from tests.data.files import assert_twin, clean, gapped, read, text, write
from tests.support import shared_data

U, Y = clean()
TIME = np.arange(len(U), dtype=float)
ROWS = np.column_stack([TIME, U, Y]).tolist()
NAMES = ["time", "pump", "level"]


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(folder / "data.xlsx")
    return folder / "data.xlsx"


def repacked(path, change):
    with zipfile.ZipFile(path) as source:
        parts = {name: source.read(name) for name in source.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as target:
        for name, content in parts.items():
            target.writestr(name, change(content) if "sheet1" in name else content)
    return path


START = datetime(2024, 1, 31, 23, 59)
SHEETS = {
    "plain": [NAMES, *ROWS],
    "titled and indented": [["Tank test"], [], [None, *NAMES], [None, "s", "V", "cm"], *([None, *r] for r in ROWS)],
    "dates": [NAMES, *([START + timedelta(seconds=t), u, y] for t, u, y in ROWS)],
    "times of day": [NAMES, *([(START + timedelta(seconds=t)).time(), u, y] for t, u, y in ROWS)],
    "durations": [NAMES, *([timedelta(seconds=t), u, y] for t, u, y in ROWS)],
    "numbers as text": [NAMES, *([t, u, str(y).replace(".", ",")] for t, u, y in ROWS)],
    "notes beside": [[*NAMES, None, "gain", 2.5], *([*row, None, "x", 1] for row in ROWS[:3]), *ROWS[3:]],
}


@pytest.mark.usefixtures("in_process")
@pytest.mark.parametrize("kind", SHEETS)
def test_workbook_reads_as_its_twin(tmp_path, kind):
    assert_twin(read(workbook(tmp_path, About=[["Logged by", "the lab"]], Empty=[], Log=SHEETS[kind])), U, Y)


@pytest.mark.usefixtures("in_process")
@pytest.mark.parametrize("old", [[NAMES, *ROWS[:80]], [NAMES[1:], *(row[1:] for row in ROWS)]])
def test_a_second_sheet_that_could_be_the_recording_must_be_ruled_out(tmp_path, old):
    path = workbook(tmp_path, Calibration=[NAMES, *ROWS[:20]], Monday=old, Friday=[NAMES, *ROWS])
    with pytest.raises(UserError, match=r"--sheet[^']*'Monday', 'Friday'\."):
        read(path)
    assert_twin(read(path, sheet="Friday"), U, Y)


@pytest.mark.usefixtures("in_process")
def test_two_sheets_for_one_channel_are_refused(tmp_path):
    pump, level = [row[:2] for row in (NAMES, *ROWS)], [row[::2] for row in (NAMES, *ROWS)]
    with pytest.raises(UserError, match="'Old', 'New'"):
        read(workbook(tmp_path, Pump=pump, Old=level, New=level))


def test_a_workbook_that_understates_its_size_is_read_whole(tmp_path):
    assert_twin(read(repacked(workbook(tmp_path, Log=[NAMES, *ROWS]), lambda x: x.replace(b":C201", b":B9"))), U, Y)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda xml: xml[:3000], r"data\.xlsx: .*CSV"),
        (lambda xml: xml.replace(b'r="C201"', b'r="ZZ1000000"'), "400 MB"),
        (lambda xml: xml + b" " * 2_000_000, " 2 MB"),
    ],
)
def test_damaged_and_swollen_workbooks(tmp_path, monkeypatch, change, message):
    monkeypatch.setattr("controller.data.formats.MOST_BYTES", 1_000_000)
    with pytest.raises(UserError, match=message):
        read(repacked(workbook(tmp_path, Log=[NAMES, *ROWS]), change))


def matlab(folder, variables, **options):
    savemat(folder / "data.mat", variables, **options)
    return folder / "data.mat"


VECTORS = {"time": TIME, "pump": U, "level": Y}
DATES = np.array([f"{START + timedelta(seconds=t):%d-%b-%Y %H:%M:%S}" for t in TIME], object)


@pytest.mark.parametrize(
    ("variables", "options", "choice"),
    [
        (VECTORS, {"oned_as": "column", "do_compression": True}, {}),
        (VECTORS, {"format": "4"}, {}),
        ({"log": {"t": TIME.astype(np.int32), "Pump": U, "Level": Y, "note": "hello"}}, {}, {}),
        ({"pump": U, "level": Y, "Ts": 1.0}, {}, {}),
        ({**VECTORS, "time": DATES}, {}, {}),
        ({"a": np.arange(7.0), **VECTORS, "t_other": np.arange(5.0), "tout": np.arange(9.0)}, {}, {}),
        ({"log": np.array(ROWS)}, {}, {"pump": 2, "level": "log(:,3)"}),
        ({"log": np.array(ROWS).T}, {}, {"pump": 2, "level": 3}),
    ],
)
@pytest.mark.usefixtures("in_process")
def test_mat_file_reads_as_its_twin(tmp_path, variables, options, choice):
    assert_twin(read(matlab(tmp_path, variables, **options), **choice), U, Y)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({**VECTORS, "level": Y[:-1]}, "'pump'.*200.*'level'.*199"),
        ({**VECTORS, "level": Y * 1j}, r"level \(complex"),
    ],
)
@pytest.mark.usefixtures("in_process")
def test_unfit_variables_are_refused(tmp_path, variables, message):
    with pytest.raises(UserError, match=message):
        read(matlab(tmp_path, variables))


def test_damaged_swollen_and_hdf5_mat_files(tmp_path):
    good = matlab(tmp_path, VECTORS).read_bytes()
    swollen = zlib.compress(struct.pack("<II", 14, 2_000_000_000) + bytes(5000))
    cell = matlab(tmp_path, {"c": np.array(["a", "b", "c"], object)}).read_bytes()
    for content, message in [
        (good[:900], "'-v7'"),
        (good.replace(struct.pack("<II", 9, 1600), struct.pack("<II", 99, 1600)), "'-v7'"),
        (cell.replace(struct.pack("<ii", 1, 3), struct.pack("<ii", 40_000, 40_000)), "400 MB"),
        (good[:128] + struct.pack("<II", 15, len(swollen)) + swollen, "'-v7'"),
        (b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM", "'-v7'"),
    ]:
        with pytest.raises(UserError, match=message):
            read(write(tmp_path, content, "data.mat"))


def test_the_content_decides_the_format(tmp_path):
    assert_twin(read(write(tmp_path, text(U, Y), "text.xlsx")), U, Y)
    assert_twin(read(workbook(tmp_path, Log=[NAMES, *ROWS]).rename(tmp_path / "book.csv")), U, Y)


@pytest.mark.parametrize(
    ("name", "pump", "level", "rows", "step", "first"),
    [
        ("cascaded_tanks.csv", "uEst", "yEst", 1024, 4, 5.205),
        ("cascaded_tanks.csv", "uVal", "yVal", 1024, 4, 4.9728),
        ("pilot_plant_training.csv", "input", "output", 7110, 1, 1.2819484372792722),
        ("pilot_plant_test.csv", "input", "output", 3590, 1, 2.3051909593620117),
        ("labview_short.lvm", "Excitation (Trigger)", "Response (Trigger)", 10, 3.90625e-5, 1.204792),
    ],
)
def test_public_recordings_read_as_they_are(name, pump, level, rows, step, first):
    data = read(shared_data(name), pump=pump, level=level)
    assert (len(data.y), data.sample_time, data.y[0, 0], data.notices) == (rows, step, first, ())


RECORDS = [json.dumps(dict(zip(NAMES, row, strict=True))) for row in ROWS]


@pytest.mark.usefixtures("in_process")
def test_null_and_a_line_cut_short_are_missing_rows_in_json_lines(tmp_path):
    lines = [*RECORDS[:50], '{"time": 50, "pump": 7, "level": null}', *RECORDS[51:90], RECORDS[90][:20], *RECORDS[91:]]
    data = read(write(tmp_path, "\n".join([*lines, '{"time": 200, "pu'])))
    assert_twin(data, gapped(U, (50, 51), (90, 91)), gapped(Y, (50, 51), (90, 91)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("[" + ",\n".join(RECORDS), "JSON.*line 200"),
        ("[" * 100_000, "JSON"),
        (json.dumps({"time": [*TIME], "pump": [*U], "level": ["full", *Y[1:]]}), "'full'.*'level'"),
    ],
    ids=range(3),
)
def test_damaged_json(tmp_path, content, message):
    with pytest.raises(UserError, match=message):
        read(write(tmp_path, content))


HOSTILE = "\x1b[2J\nerror\u202e"


@pytest.mark.usefixtures("in_process")
@pytest.mark.parametrize(
    "columns",
    [
        {"time": [*TIME], "pump": [*U], HOSTILE: [*Y]},
        {HOSTILE: {"pump": [*U], "level": [*Y[1:]]}},
        {HOSTILE: [[[1, 2], [3, 4]]] * 2},
        {"time": [*TIME], "pump": [*U], "level": [HOSTILE, *Y[1:]]},
        {HOSTILE: {"time": [*TIME * 1000], "pump": [*U], "level": [None, *Y[1:]]}},
    ],
)
def test_a_file_s_names_stay_text_in_refusals_and_notices(tmp_path, columns):
    try:
        said = "".join(read(write(tmp_path, json.dumps(columns))).notices)
    except UserError as refusal:
        said = str(refusal).replace("\nColumns found", "")
    assert said.isprintable()
    assert r"\x1b[2J\nerror\u202e" in said
