import numpy as np
import pytest
from scipy.io import savemat

from controller.data.load import load_data
from controller.data.names import matlab_name
from controller.dpc.hankel import hankel
from controller.errors import UserError
from tests.data.files import RIG, assert_twin, clean, configured, gapped, text, write

U, Y = clean()
UPPER = '[sensors.upper]\nrange = [-1, 90]\nregister = { table = "input", address = 2, type = "float32" }\n'


def test_a_missing_file_points_to_collect(tmp_path):
    with pytest.raises(UserError, match=r"data\.csv: .*wdpc collect"):
        load_data(configured(tmp_path))


def test_no_hankel_column_spans_a_join(tmp_path):
    write(tmp_path, text(U[:100], Y[:100]), "a.csv")
    write(tmp_path, text(U[100:], Y[100:], range(100, 200), "Level;Time;Pump", "{y};{t};{u}"), "b.csv")
    data = load_data(configured(tmp_path, '[controller]\ndata = ["a.csv", "b.csv"]'))
    assert_twin(data, gapped(U, (100, 100)), gapped(Y, (100, 100)))
    assert len(hankel(data.u, data.y, 5, 15).rows) == 2 * (100 - 19)


@pytest.mark.parametrize(("pump", "level"), [('"u1"', '"LT 101"'), ("2", "3")])
def test_column_chooses_by_name_or_number(tmp_path, pump, level):
    write(tmp_path, text(U, Y, header="time,u1,lt_101"))
    rig = RIG.replace("trip =", f"column = {level}\ntrip =") + f"column = {pump}"
    assert_twin(load_data(configured(tmp_path, rig=rig)), U, Y)


@pytest.mark.parametrize(("cell", "outputs"), [("{y}", ("level", "upper")), ("", ("level",)), (None, ("level",))])
def test_an_uncontrolled_sensor_may_be_absent(tmp_path, cell, outputs):
    write(tmp_path, text(U, Y) if cell is None else text(U, Y, None, "upper,time,pump,level", cell + ",{t},{u},{y}"))
    data = load_data(configured(tmp_path, UPPER))
    assert data.outputs == outputs
    assert_twin(data, U, Y)


def test_rows_with_no_time(tmp_path):
    write(tmp_path, text(U, Y, header="pump,level", row="{u},{y}"))
    with pytest.raises(UserError, match=r"controller\.data_sample_time"):
        load_data(configured(tmp_path))
    assert len(load_data(configured(tmp_path, "[controller]\ndata_sample_time = 0.5")).u) == 100


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text(U, Y, header="time,pump,h"), r"'level'.*`column`.*\[sensors.level\]"),
        (text(U, Y / 100, header="time,pump,level (m)"), "'level \\(m\\)'.* cm.*`unit`"),
        (text(U, Y * 10, header="time,pump,level\ns,V,mm"), "'level'.* mm.*`unit`"),
        (text(U, Y, header="time,pump (%),level"), "pump.* %.* V.*`unit`"),
        (text(U, Y * 400), "level.*`range`"),
    ],
    ids=range(5),
)
def test_data_that_does_not_fit_the_configuration(tmp_path, content, message):
    write(tmp_path, content)
    with pytest.raises(UserError, match=message):
        load_data(configured(tmp_path))


@pytest.mark.parametrize("name", ["data.csv", "data.mat"])
def test_an_export_serves_as_data(tmp_path, name):
    count = np.arange(len(U))
    y = np.where(count == 50, np.nan, Y)
    columns = {
        "time": count + (count >= 120) * 1.0,
        "mode": np.array(["warmup"] * 8 + ["auto"] * 192, object),
        "reason": np.array(["'-1 is low, twice"] * 8 + [""] * 192, object),
        "solve_ms": np.where(count < 8, np.nan, 0.2),
        "+level": y,
        "pump": U,
        "+level_ref": np.full(len(U), 20.0),
    }
    if name.endswith(".mat"):
        savemat(tmp_path / name, {matlab_name(key): column for key, column in columns.items()}, oned_as="column")
    else:
        rows = [
            ",".join(f'"{cell}"' for cell in row).replace('"nan"', "") for row in zip(*columns.values(), strict=True)
        ]
        write(tmp_path, "\n".join([",".join(columns).replace("+", "'+"), *rows]))
    rig = RIG.replace("sensors.level", 'sensors."+level"')
    data = load_data(configured(tmp_path, f'[controller]\ndata = "{name}"', rig))
    assert_twin(data, gapped(U, (50, 51), (120, 120)), gapped(Y, (50, 51), (120, 120)))


def test_a_level_that_sinks_into_a_stated_dead_zone_is_no_dropout(tmp_path):
    y = Y - np.quantile(Y, 0.1) + 6
    y = np.where(y < 6, 0, y)
    y[np.argmax(y) - 5] = 0
    write(tmp_path, text(U, y))
    data = load_data(configured(tmp_path, rig=RIG.replace("trip =", "dead_zone = 6\ntrip =")))
    assert np.count_nonzero(data.y == 0) == np.count_nonzero(y == 0) - 1
    assert np.count_nonzero(load_data(configured(tmp_path)).y == 0) == 0


@pytest.mark.parametrize(("u", "y", "name"), [(U * 100 / 22, Y, "pump"), (U, Y * 120 / Y.max(), "level")])
def test_data_well_outside_a_range_is_refused_even_beside_a_longer_good_file(tmp_path, u, y, name):
    write(tmp_path, text(*clean(3000)), "a.csv")
    write(tmp_path, text(u, y), "b.csv")
    with pytest.raises(UserError, match=rf"b\.csv: {name} .*`range`"):
        load_data(configured(tmp_path, '[controller]\ndata = ["a.csv", "b.csv"]'))


def test_spikes_outside_a_range_are_left_out_and_a_slight_excess_is_kept(tmp_path):
    u, y = U.copy(), Y * 95 / Y.max()
    u[50:53] = 255
    write(tmp_path, text(u, y))
    assert_twin(load_data(configured(tmp_path)), gapped(u, (50, 53)), gapped(y, (50, 53)))
