import pytest

from controller.errors import UserError
from tests.data.files import assert_twin, clean, gapped, read
from tests.data.saved import Run

U, Y = clean()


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
    with pytest.raises(UserError, match="Columns found: 1 'Rig/level', 2 'Rig/pump'"):
        read(path, level="height")
