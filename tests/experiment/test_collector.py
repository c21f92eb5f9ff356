import csv
from dataclasses import replace

from structlog.testing import capture_logs

from controller.data.load import load_data
from controller.experiment.collect import Collector
from controller.records.codec import Timing
from controller.study.tasks import vary
from sim.settings import ScheduledFault
from tests.experiment.rigs import PAPER, fly, without_table


def collect(config, late=10**6):
    """Two cycles are missed before cycle `late`."""
    collector = Collector(config)

    def advise(row):
        inputs = replace(row.inputs, tick=row.cycle + 2 * (row.cycle >= late))
        return collector.advise(replace(row, inputs=inputs), Timing(0, 0, 0))

    with capture_logs():
        return collector, fly(config, advise)[0]


def test_a_bad_reading_is_an_empty_cell_and_a_missed_cycle_a_jump_in_time(tmp_path):
    faults = [ScheduledFault(kind="out-of-range", at=21, duration=1)]
    config = vary(replace(PAPER, path=tmp_path / "rig.toml"), collect={"samples": 200}, sim={"faults": faults})
    collector, cycles = collect(config, late=51)
    collector.finish()
    header, *rows = csv.reader((tmp_path / "data.csv").read_text().splitlines())
    assert header == ["time", "level", "pump"]
    assert [float(row[0]) for row in rows] == [*range(50), *range(52, 202)]
    assert [index for index, row in enumerate(rows) if "" in row] == [20]
    assert [float(cell) for cell in rows[7][1:]] == [*cycles[8].levels, *cycles[8].written]
    assert "the data has gaps: 2 cycles were missed, and 1 rows lack a value" in collector.summary()
    assert load_data(config).notices


def test_the_file_begins_with_the_gentle_ramp_and_ends_at_a_trip(tmp_path):
    config = vary(without_table(replace(PAPER, path=tmp_path / "rig.toml")), collect={"samples": 200})
    collector, cycles = collect(config)
    collector.finish()
    assert max(row.written[0] for row in cycles[:10]) < 3
    assert len(cycles) == 201
    assert collector.stored == [(k, *row.levels, *row.written) for k, row in enumerate(cycles[-200:])]
    collector, cycles = collect(vary(config, sim={"faults": [ScheduledFault(kind="nan", at=30)]}))
    collector.finish()
    assert not collector.complete
    assert len(collector.stored) == len(cycles) - 1 > 30


def test_a_folder_that_vanishes_is_reported_and_not_raised(tmp_path):
    (folder := tmp_path / "gone").mkdir()
    collector, _ = collect(vary(replace(PAPER, path=folder / "rig.toml"), collect={"samples": 5}))
    folder.rmdir()
    collector.finish()
    assert collector.write_error == "No such file or directory"
