"""Jitter, gaps, coarse clocks and resampling."""

import numpy as np
import pytest

from controller.errors import UserError
from tests.data.files import assert_twin, clean, excited, gapped, levels, read, stamps, text, write

U, Y = clean()
COUNT = np.arange(len(U))


@pytest.mark.parametrize("jitter", [0.002, 0.02, 0.1, 0.2, 0.3])
@pytest.mark.parametrize("seed", range(4))
def test_jitter_is_no_gap_and_a_lost_sample_is_one(tmp_path, jitter, seed):
    time = COUNT + np.random.default_rng(seed).uniform(-jitter, jitter, len(U))
    assert_twin(read(write(tmp_path, text(U, Y, time))), U, Y)
    data = read(write(tmp_path, text(*(np.delete(column, 90) for column in (U, Y, time)))))
    assert_twin(data, gapped(U, (90, 91)), gapped(Y, (90, 91)))
    assert "line 92" in data.notices[0]


@pytest.mark.parametrize("late", [0.45, 0.7, 0.95])
def test_one_late_stamp_is_no_gap(tmp_path, late):
    assert_twin(read(write(tmp_path, text(U, Y, COUNT + late * (COUNT == 70)))), U, Y)


@pytest.mark.parametrize("phase", [0.02, 0.0])
def test_jitter_cut_to_whole_seconds(tmp_path, phase):
    time = np.floor(COUNT + 1 + phase + np.random.default_rng(0).normal(0, 0.012, len(U)))
    assert_twin(read(write(tmp_path, text(U, Y, time))), U, Y)


@pytest.mark.parametrize(("form", "step"), [("%H:%M:%S", 0.5), ("%H:%M:%S", 0.1), ("%d/%m/%Y %H:%M", 4)])
def test_a_clock_coarser_than_the_rows_is_refused_until_the_sample_time_is_given(tmp_path, form, step):
    path = write(tmp_path, text(U, Y, stamps(form, step=step)))
    with pytest.raises(UserError, match=r"line 3.*--time.*none.*--sample-time"):
        read(path)
    assert_twin(read(path, time_column="none", given=step), U, Y, step)


@pytest.mark.parametrize("leap", [1, 3600, -100, -3600])
def test_a_leap_in_time_is_a_gap(tmp_path, leap):
    data = read(write(tmp_path, text(U, Y, COUNT + 5000 + leap * (COUNT >= 120))))
    assert_twin(data, gapped(U, (120, 120)), gapped(Y, (120, 120)))
    assert "line 122" in data.notices[0]


def test_a_change_of_rate_is_never_used_as_it_is(tmp_path):
    data = read(write(tmp_path, text(U, Y, np.minimum(COUNT, 180) + 0.7 * np.maximum(COUNT - 180, 0))))
    assert np.isnan(data.y[183:]).sum() >= 15


def test_two_rates_in_one_file_are_resampled(tmp_path):
    time = np.minimum(COUNT, 120) + 0.5 * np.maximum(COUNT - 120, 0)
    data = read(write(tmp_path, text(U, time / 10, time)), expected=1.0)
    np.testing.assert_allclose(np.diff(data.y[:, 0]), 0.1)


def test_faster_data_is_resampled_to_what_the_slower_rate_would_have_seen(tmp_path):
    u = excited(400, hold=2).round()
    u[1::2] = u[::2]
    path = write(tmp_path, text(u, levels(u, noise=0, step=0.5), np.arange(400) / 2))
    data = read(path, expected=1.0)
    np.testing.assert_allclose(data.u[:, 0], u[::2])
    np.testing.assert_allclose(data.y[:, 0], levels(u[::2], noise=0), atol=2e-4)
    assert "0.5 s" in data.notices[0]


def test_resampling_keeps_the_volume_and_the_gaps(tmp_path):
    time = (COUNT + 50 * (COUNT >= 100)) * 0.4
    data = read(write(tmp_path, text(U, Y, time)), expected=1.0)
    assert np.flatnonzero(np.isnan(data.u)).tolist() == [40]
    assert np.nansum(data.u) == pytest.approx(0.4 * U.sum())


@pytest.mark.parametrize("how", ["lost", "empty"])
def test_a_few_rows_missing_from_quick_data_are_no_gaps_once_it_is_resampled(tmp_path, how):
    count = np.arange(2000)
    time = count / 10 + np.random.default_rng(0).uniform(-0.01, 0.01, len(count))
    missing = np.isin(count % 100, (33, 59, 60, 61)) | ((count >= 1500) & (count < 1530))
    u, y = np.repeat(U, 10), count / 100
    columns = (u, np.where(missing, np.nan, y), time) if how == "empty" else (u[~missing], y[~missing], time[~missing])
    data = read(write(tmp_path, text(*columns)), expected=1.0)
    np.testing.assert_allclose(data.y[:, 0], gapped(y[::10], (150, 153)))
    sound = gapped(COUNT % 10 != 6, (150, 153)) == 1  # in the others, the pump moved while nothing was logged
    np.testing.assert_allclose(data.u[sound, 0], gapped(U, (150, 153))[sound])
    assert how == "empty" or len(data.notices) == 2


def test_uneven_rows_are_resampled(tmp_path):
    time = np.cumsum(np.random.default_rng(0).uniform(0.1, 1.7, len(U)))
    data = read(write(tmp_path, text(U, time / 10, time)), expected=1.0)
    np.testing.assert_allclose(np.diff(data.y[:, 0]), 0.1)
    assert data.notices


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (text(U, Y, COUNT * 4), {"expected": 1.0}, r"4 s.* 1 s.*rig\.sample_time"),
        (text(U, Y), {"given": 4.0}, "1 s.*--sample-time.*4 s"),
        (text(U, Y, header="pump,level", row="{u},{y}"), {}, "--sample-time"),
        (text(U, Y, header="index,pump,level"), {}, "--sample-time"),
        (text(U, Y, COUNT * 0), {}, "'time'.*--sample-time"),
        (text(U, Y, np.random.default_rng(0).permutation(200)), {}, r"data\.csv, line \d+"),
        (text(U, Y, stamps("%M:%S")), {}, "line 2.*--time-unit"),
        (text(U, Y, stamps("%H:%M:%S")).replace("23:59:00", "noon"), {}, "line 32: 'noon'"),
    ],
    ids=range(8),
)
def test_doubtful_times_are_refused(tmp_path, content, options, message):
    with pytest.raises(UserError, match=message):
        read(write(tmp_path, content), **options)
