import re

import numpy as np
import pytest

from controller.data import table
from controller.data.names import matlab_name
from controller.errors import UserError
from tests.data.files import assert_twin, clean, gapped, read, text, write

U, Y = clean()
CLEAN = text(U, Y)
BODY = CLEAN.partition("\n")[2]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def with_line(number, line, content=CLEAN):
    lines = content.split("\n")
    lines[number - 1] = line
    return "\n".join(lines)


TWINS = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "cp1252": ("Behälter 20 °C\n" + CLEAN).encode("cp1252"),
    "cp1252 in the header": text(U, Y, header="time,pump,level,water (°C)", row="{t},{u},{y},20").encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "cr cr lf": CLEAN.replace("\n", "\r\r\n"),
    **{f"separator {s!r}": CLEAN.replace(",", s) for s in (";", "\t", "|", " ", "    ", ", ", " ; ", ",\t", " | ")},
    "decimal comma": EUROPEAN,
    "decimal comma and tabs": EUROPEAN.replace(";", "\t"),
    "decimal comma and spaces": EUROPEAN.replace(";", " "),
    "quoted decimal comma": re.sub(r"[^;\n]+", r'"\g<0>"', EUROPEAN).replace(";", ","),
    "sep line": "sep=;\n" + EUROPEAN,
    "letter case and spaces": " TIME , Pump ,LEVEL \n" + BODY,
    "units in names": "Time (s),Pump [V],Level (cm)\n" + BODY,
    "units as suffixes": "time_s,pump_V,level/cm\n" + BODY,
    "units row": "time,pump,level\ns,V,cm\n" + BODY,
    "bracketed units row": "time,pump,level\n[s],[V],[cm]\n" + BODY,
    "group row": ",Actuators,Sensors\n" + CLEAN,
    "titles": "Tank test; pump, 3 levels\nDate,2024-01-31\nSamples,200,200\nInput,pump\n\n" + CLEAN,
    "numeric preamble": "200,3\n" + CLEAN,
    "long preamble": "".join(f"Setting {i}: {i}\n" for i in range(120)) + CLEAN,
    "comment header": "# tank\n# time pump level\n" + BODY.replace(",", " "),
    "MATLAB comment header": "% " + CLEAN,
    "spaced names with units": "Time (s)  Pump (V)  Level (cm)\n" + BODY.replace(",", "  "),
    "comment among rows": CLEAN.replace("\n50,", "\n# valve checked, 2 turns\n50,"),
    "index column": text(U, Y, header=",time,pump,level", row="{i},{t},{u},{y}"),
    "reversed columns": text(U, Y, header="level,pump,time", row="{y},{u},{t}"),
    "empty rows": CLEAN.replace("\n7,", "\n\n,,\n  \n7,") + ",,\n\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators on rows only": "time,pump,level\n" + BODY.replace("\n", ",,\n"),
    "notes": text(U, Y, header="time,pump,level,note", row='{t},{u},{y},"a, b\nc"'),
    "totals": CLEAN + "Total,2000,5000\nEnd of log\n",
    "code fence": f"```csv\n{CLEAN}```\n",
    "exponents": text(U, Y, row="{t:.6e},{u:.8E},{y:+.8e}"),
    "NULs after a power cut": CLEAN + "\0" * 500,
    "newest first": text(U[::-1], Y[::-1], range(199, -1, -1)),
    "a row twice": re.sub(r"\n(50,.*)", r"\n\1\n\1", CLEAN),
    "a channel with a like name": text(U, Y, header="time,pump,level_ref,level", row="{t},{u},20,{y}"),
}


@pytest.mark.parametrize("kind", TWINS)
def test_reads_as_its_clean_twin(tmp_path, kind):
    assert_twin(read(write(tmp_path, TWINS[kind])), U, Y)


def test_a_name_with_an_accent_is_found_in_windows_1252(tmp_path):
    path = write(tmp_path, CLEAN.replace("level", "Füllstand (cm)").encode("cp1252"))
    assert_twin(read(path, level="Füllstand"), U, Y)


def test_a_clean_file_needs_no_notice(tmp_path):
    assert read(write(tmp_path, CLEAN)).notices == ()


@pytest.mark.parametrize(("name", "encoding"), [("уровень", "cp1251"), ("液位", "gbk"), ("水位", "cp932")])
def test_a_name_in_another_code_page_can_be_chosen_by_number(tmp_path, name, encoding):
    path = write(tmp_path, CLEAN.replace("level", name).encode(encoding))
    with pytest.raises(UserError, match=name):
        read(path, level=name)
    assert_twin(read(path, level=3), U, Y)


@pytest.mark.parametrize("content", [BODY, "Tank test\n" + BODY, BODY.replace(",", " "), CLEAN])
@pytest.mark.parametrize("given", [None, 1.0])
def test_columns_by_number(tmp_path, content, given):
    assert_twin(read(write(tmp_path, content), pump=2, level="3", given=given), U, Y)


def test_two_bare_columns_with_a_sample_time(tmp_path):
    path = write(tmp_path, text(U, Y, header="", row="{u}\t{y}"))
    assert_twin(read(path, pump=1, level=2, given=4.0), U, Y, 4.0)


@pytest.mark.parametrize("marker", ["", "NaN", "n/a", "#DIV/0!", "#N/A", "-inf", "---", "9.9e37", "1e999", "NULL"])
def test_a_missing_value_is_a_gap_and_is_reported(tmp_path, marker):
    data = read(write(tmp_path, with_line(52, f"50,{U[50]},{marker}")))
    assert_twin(data, gapped(U, (50, 51)), gapped(Y, (50, 51)))
    assert "line 52" in data.notices[0]


def test_a_row_that_lost_a_cell_is_left_out(tmp_path):
    content = text(U, Y, header="time,pump,level,flow", row="{t},{u},{y},3")
    assert_twin(
        read(write(tmp_path, with_line(52, f"50,{Y[50]},3", content))), gapped(U, (50, 51)), gapped(Y, (50, 51))
    )


def test_a_header_written_again_is_a_join(tmp_path):
    part = text(U, Y, header="Log\npump,level", row="{u},{y}")
    data = read(write(tmp_path, part + part), given=1.0)
    assert_twin(data, [*U, np.nan, *U], [*Y, np.nan, *Y])


def test_thousands_are_read_where_the_column_proves_them(tmp_path):
    assert_twin(read(write(tmp_path, text(U, Y + 1000, row='{t},{u},"{y:,.4f}"'))), U, Y + 1000)


def test_three_decimals_after_a_comma_are_read_with_a_notice(tmp_path):
    content = text(U, Y, header="time\tpump\tlevel", row="{t}\t{u:.3f}\t{y:.3f}").replace(".", ",")
    data = read(write(tmp_path, content))
    np.testing.assert_allclose(data.y[:, 0], Y, atol=6e-4)
    assert "'pump'" in data.notices[0]


REFUSALS = {
    "a word": (with_line(52, "50,about 5,12"), r"line 52: 'about 5'.*'pump'"),
    "a word in the first row": (with_line(2, "0,about 5,12"), r"line 2: 'about 5'"),
    "Python's underscores": (with_line(52, "50,1_0,12"), r"line 52: '1_0'"),
    "a power": (with_line(52, "50,5²,12"), r"line 52: '5²'"),
    "bare decimal commas": (CLEAN.replace(".", ","), r"line 2: 5 cells"),
    "one bare decimal comma": (with_line(52, "50,5,12,5"), r"line 52: 4 cells"),
    "a bare decimal comma under a spare separator": (
        text(U, Y, header="time,pump,level,", row="{t},{u:.0f},{y}").replace(".", ","),
        r"line 2: 4 cells",
    ),
    "a bare decimal comma before an empty note": (
        text(U, Y, header="time,pump,level,note", row="{t},{u:.0f},{y},").replace(".", ","),
        r"line \d+: .*semicolons",
    ),
    "thousands in the time": (re.sub(r"\n(\d+);", r"\n\1.500;", EUROPEAN).replace("\n0.", "\n"), r"line 3: '1.500'"),
    "a doubtful comma": (with_line(52, '50,5.5,"1,234"'), r"line 52: '1,234'"),
    "thousands among hundreds": (text(U, range(900, 1100), row='{t},{u:.0f},"{y:,}"'), r"line 102: '1,000'"),
    "a name twice": (text(U, Y, header="time,pump,level,level", row="{t},{u},{y},1"), r"line 1.*columns 3 and 4"),
    "two units": (text(U, Y, header="time,pump,level (V),level (cm)", row="{t},{u},1,{y}"), r"columns 3 and 4"),
    "a misspelt name": (CLEAN.replace("level", "levl"), r"line 1: .*'level'.*'levl'"),
    "no names": (BODY, r"'pump'"),
    "an empty column": (text(U, Y, row="{t},{u},"), r"line 2: .*'level'"),
    "only a header": ("time,pump,level\n", r"line 1: "),
    "a spare name between spaces": ("time my pump level\n" + BODY.replace(",", " "), r"."),
}


@pytest.mark.parametrize("kind", REFUSALS)
def test_refusal_names_file_line_cause_and_columns(tmp_path, kind):
    content, message = REFUSALS[kind]
    with pytest.raises(UserError, match=message) as refusal:
        read(write(tmp_path, content))
    assert str(refusal.value).startswith(str(tmp_path / "data.csv"))
    assert kind == "no names" or "1 'time'" in str(refusal.value)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", r"data\.csv: "),
        (b"\n\n", r"data\.csv: "),
        (bytes(range(1, 256)) * 8, "CSV"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "password"),
        ((text(*clean(500)) + "1," * 100_000).encode(), "line 502: .*100,000"),
        (b"1," * 3000 + b"\n", "line 1: .*2000"),
        (with_line(52, '50,5,"12'), 'line 52: .*"'),
        (b"\n" * (2 * table.MOST_ROWS + 1), "3,000,000"),
    ],
    ids=range(8),
)
def test_what_is_no_table_is_refused(tmp_path, content, message):
    with pytest.raises(UserError, match=message):
        read(write(tmp_path, content))


def test_a_huge_file_is_refused_unread(tmp_path):
    path = write(tmp_path, CLEAN)
    with path.open("r+b") as file:
        file.truncate(50 * table.MOST_BYTES)
    with pytest.raises(UserError, match=r"20,000 MB.*400 MB"):
        read(path)


def test_a_folder_is_refused(tmp_path):
    with pytest.raises(UserError, match=re.escape(f"{tmp_path}: ")):
        read(tmp_path)


@pytest.mark.parametrize(
    ("name", "variable"),
    [("level", "level"), ("tank 1", "tank_1"), ("1st", "x1st"), ("Füll", "Full"), ("end", "xend"), ("水", "u6C34")],
)
def test_matlab_names(name, variable):
    assert matlab_name(name) == variable
