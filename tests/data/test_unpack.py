"""Binary formats, read through the real unpacking process and under its limits."""

import os
import pickle
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest

from controller.errors import UserError
from tests.data.files import assert_twin, clean, read, write
from tests.data.saved import WRITERS, Run
from tests.support import shared_data

U, Y = clean()


@pytest.mark.parametrize("shape", ["parquet", "matlab_timetable", "tdms_with_a_time_channel", "xls"])
def test_the_libraries_work_under_the_limits(tmp_path, shape):
    assert_twin(read(WRITERS[shape](Run(tmp_path, U, Y))[0]), U, Y)


@pytest.mark.usefixtures("in_process")
@pytest.mark.parametrize("version", ["v7", "v73"])
def test_tables_that_matlab_saved(version):
    path = shared_data(f"matlab_tables_{version}.mat")
    assert_twin(read(path, pump="data2_1", level="data2_2", sheet="timetable_multi_col"), [1, 2, 3], [4, 5, 6], 10)
    assert_twin(read(path, pump="X", level="Y", given=2.0), [10, 20, 30], [100, 200, 300], 2)


@pytest.mark.parametrize("shape", ["parquet", "matlab_73", "matlab_timetable", "tdms_with_a_time_channel"])
def test_without_the_extra_the_command_to_install_it_is_given(tmp_path, monkeypatch, shape):
    for name in ("h5py", "matio", "nptdms", "pyarrow"):
        write(tmp_path, f"raise ModuleNotFoundError({name!r})", f"{name}.py")
    path = WRITERS[shape](Run(tmp_path, U, Y))[0]
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with pytest.raises(UserError, match=r"pip install '\.\[formats\]'"):
        read(path)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_nothing_is_unpickled(tmp_path):
    trap = np.array([Trap(tmp_path / "opened")])
    np.save(tmp_path / "data.npy", trap)
    np.savez(tmp_path / "data.npz", pump=U, level=trap)
    for name in ("data.npy", "data.npz", write(tmp_path, pickle.dumps(trap), "data.pkl")):
        with pytest.raises(UserError, match=r"(?<!un)pickle|CSV"):
            read(tmp_path / name)
    assert not (tmp_path / "opened").exists()


def swollen_hdf5(run):
    path = WRITERS["matlab_73"](run)[0]
    with h5py.File(path, "r+") as file:
        huge = file.create_dataset("more", (1, 10**10), "f8", chunks=(1, 1000), compression="gzip")
        huge.attrs["MATLAB_class"] = np.bytes_("double")
    return path


def swollen_parquet(run):
    pd.DataFrame({"pump": np.zeros(3_000_001, np.int8)}).to_parquet(run.folder / "data.parquet")
    return run.folder / "data.parquet"


def swollen_npz(run):
    with zipfile.ZipFile(run.folder / "data.npz", "w") as file, file.open("pump.npy", "w") as part:
        np.lib.format.write_array_header_1_0(part, {"descr": "<f8", "fortran_order": False, "shape": (10**9,)})
    return run.folder / "data.npz"


def swollen_matrix(run):
    np.savez_compressed(run.folder / "data.npz", pump=np.zeros((2001, 2001), np.int8))
    return run.folder / "data.npz"


def swollen_ods(run):
    with zipfile.ZipFile(WRITERS["ods"](run)[0]) as source, zipfile.ZipFile(run.folder / "big.ods", "w") as target:
        for name in source.namelist():
            repeated = b'-row table:number-rows-repeated="999999"><table:table-cell table:number-columns-repeated="70"'
            target.writestr(name, source.read(name).replace(b"-row><table:table-cell", repeated, 1))
    return run.folder / "big.ods"


@pytest.mark.parametrize("save", [swollen_hdf5, swollen_parquet, swollen_npz, swollen_matrix, swollen_ods])
def test_small_files_that_swell_are_refused(tmp_path, save):
    with pytest.raises(UserError, match=r"400 MB|2000"):
        read(save(Run(tmp_path, U, Y)))


@pytest.mark.usefixtures("in_process")
@pytest.mark.parametrize("wrap", [lambda inner: {"log": inner}, lambda inner: np.fromiter([inner, 1], object)])
def test_deep_nesting_is_named(tmp_path, wrap):
    nested = {"pump": U, "level": Y}
    for _ in range(20):
        nested = wrap(nested)
    with pytest.raises(UserError, match=r"log\S* \(.*6"):
        read(Run(tmp_path, U, Y).mat(log=nested))


@pytest.mark.parametrize("start", [b"<table>" + b"<tr>" * 300, b"\x89HDF", b"\x1f\x8b", b"TDSh", b"PK\3\4"])
def test_other_formats_are_refused_with_the_way_out(tmp_path, start):
    with pytest.raises(UserError, match="CSV"):
        read(write(tmp_path, start.ljust(300, b"\0")))
