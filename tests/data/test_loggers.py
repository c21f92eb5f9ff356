"""The layouts of Arduino's serial monitor, of historians and of LabVIEW."""

import pytest

from controller.errors import UserError
from tests.data.files import assert_twin, clean, gapped, read, text, write
from tests.data.saved import Run

U, Y = clean()


@pytest.mark.parametrize(
    "row",
    [
        *("t:{t} pump:{u} level:{y}", "Time(s): {t} | pump (V): {u} | level (cm): {y}"),
        '{{"t": {t}, "pump": {u}, "level": {y}}}',
    ],
)
def test_lines_of_named_values_read_like_a_table(tmp_path, row):
    assert_twin(read(write(tmp_path, text(U, Y, header="", row=row))), U, Y)


def test_cut_and_garbled_lines_shift_nothing(tmp_path):
    lines = text(U, Y, header="vel:3.1", row="pump:{u},level:{y}").splitlines()
    lines[51] = "pu?7.0,le 6.4"
    data = read(write(tmp_path, "\n".join([*lines, "pump:7"])), given=1.0)
    assert_twin(data, gapped(U, (50, 51)), gapped(Y, (50, 51)))


def logged(folder, header, row):
    lines = [row(t, tag, values[t]) for t in range(len(U)) for tag, values in (("pump", U), ("level", Y))]
    return Run(folder, U, Y).lines(header, *lines)


@pytest.mark.parametrize(("name", "good", "bad"), [("Quality", "Good", "Bad"), ("Quality", 192, 0), ("Validity", 1, 0)])
def test_a_value_of_bad_quality_is_missing(tmp_path, name, good, bad):
    path = logged(tmp_path, f"time,tag,value,{name}", lambda t, tag, v: f"{t},{tag},{v},{bad if t == 50 else good}")
    assert_twin(read(path), gapped(U, (50, 51)), gapped(Y, (50, 51)))


def test_a_first_row_with_no_value_is_no_header(tmp_path):
    path = logged(tmp_path, "tag,time,value", lambda t, tag, v: f"{tag},{t},{v if t else ''}")
    assert_twin(read(path), U[1:], Y[1:])


def test_the_tags_are_found_among_other_texts_and_listed(tmp_path):
    path = logged(tmp_path, "Ort;Zeit;Capteur;Mesure", lambda t, tag, v: f"lab;{t};Rig/{tag};{v}")
    assert_twin(read(path), U, Y)
    with pytest.raises(UserError, match="1 'Rig/level', 2 'Rig/pump'"):
        read(path, level="height")


def labview(x_columns, segments, separator="\t", decimal="."):
    """`segments` holds each one's (first row, end, seconds on the wall clock, X0)."""
    lines = ["LabVIEW Measurement|", f"Separator|{'Tab' if separator == chr(9) else 'Comma'}", "***End_of_Header***|"]
    twice = "||" if x_columns == "Multi" else "|"
    for first, end, wall, origin in segments:
        fields = {"Date": "2024/01/31", "Time": f"10:{wall // 60:02}:{wall % 60:02}.5", "X0": origin, "Delta_X": "1.0"}
        lines += ["|", "Channels|2|", *(f"{tag}|{value}{twice}{value}|" for tag, value in fields.items())]
        lines += ["***Start_Special***", "1|2|3", "***End_Special***", "***End_of_Header***"]
        lines.append(f"X_Value|pump|{'X_Value|' * (x_columns == 'Multi')}level|Comment")
        for row in range(first, end):
            x = "" if x_columns == "No" else f"{origin + row - first:.3f}"
            lines.append(f"{x}|{U[row]}|{f'{x}|' * (x_columns == 'Multi')}{Y[row]}{'|opened' * (row == 5)}")
    return "\r\n".join(lines).replace(".", decimal).replace("|", separator)


@pytest.mark.parametrize("x_columns", ["No", "One", "Multi"])
@pytest.mark.parametrize("marks", [("\t", "."), ("\t", ","), (",", ".")])
@pytest.mark.parametrize("origin", [0, 100])
def test_labview_segments_run_on_or_leave_a_gap(tmp_path, x_columns, marks, origin):
    segments = [(0, 100, 0, 0), (100, 150, 100, origin), (150, 200, 400, 4 * origin)]
    data = read(write(tmp_path, labview(x_columns, segments, *marks), "data.lvm"))
    assert_twin(data, gapped(U, (150, 150)), gapped(Y, (150, 150)))


def test_a_labview_segment_with_other_channels_is_refused(tmp_path):
    before, _, after = labview("One", [(0, 100, 0, 0), (100, 200, 100, 100)]).rpartition("pump")
    with pytest.raises(UserError, match=r"data\.lvm, line 125"):
        read(write(tmp_path, f"{before}valve{after}", "data.lvm"))
