import pytest

from tests.data.files import assert_twin, clean, gapped, read, text, write

U, Y = clean()


@pytest.mark.parametrize(
    "row",
    [
        *("t:{t} pump:{u} level:{y}", "Time(s): {t} | pump (V): {u} | level (cm): {y}"),
        '{{"t": {t}, "pump": {u}, "level": {y}}}',
    ],
)
def test_named_values(tmp_path, row):
    assert_twin(read(write(tmp_path, text(U, Y, header="", row=row))), U, Y)


def test_cut_and_garbled_lines_shift_nothing(tmp_path):
    lines = text(U, Y, header="vel:3.1", row="pump:{u},level:{y}").splitlines()
    lines[51] = "pu?7.0,le 6.4"
    data = read(write(tmp_path, "\n".join([*lines, "pump:7"])), given=1.0)
    assert_twin(data, gapped(U, (50, 51)), gapped(Y, (50, 51)))
