"""Grids, and running work on local cores or on a Dask cluster."""

import pytest

from controller.errors import UserError
from controller.study.search import grid, run_in_parallel


def test_the_grid_holds_every_combination():
    assert grid({"a": [1, 2], "b": [3]}) == [{"a": 1, "b": 3}, {"a": 2, "b": 3}]


def test_results_keep_the_order_of_the_items(capsys):
    assert run_in_parallel(abs, [-3, 2, -1, 0], "trying") == [3, 2, 1, 0]
    assert capsys.readouterr() == ("", "trying: 4 runs\n")


def test_work_runs_on_a_dask_schedulers_workers():
    distributed = pytest.importorskip("distributed")

    def where(number):
        return number, distributed.get_worker().name

    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0", "processes": False}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster:
        assert run_in_parallel(where, [1, 2, 3], "trying", scheduler=cluster.scheduler_address) == [
            (1, 0),
            (2, 0),
            (3, 0),
        ]


def test_a_malformed_scheduler_address_is_explained():
    pytest.importorskip("distributed")
    with pytest.raises(UserError, match="tcp://HOST:PORT"):
        run_in_parallel(abs, [1], "trying", scheduler="pigeon://127.0.0.1:1")
