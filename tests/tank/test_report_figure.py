import numpy as np

from controller.report.fit import fit_figure
from tests.rigs import bench, record, volts


def test_the_model_is_drawn_through_the_recording_and_not_across_its_gaps():
    config = bench(lower_height=18.0)
    data = record(config, volts(1, 600))
    data.u[300:310] = data.y[300:310] = np.nan
    figure, notes = fit_figure(config, data)
    recorded, model = (np.array(trace["y"], dtype=float) for trace in figure["data"][:2])
    assert np.array_equal(np.isnan(model), np.isnan(recorded))
    assert np.nanmax(np.abs(model - recorded)) < 0.25
    assert "off by 0.05" in notes[0] or "off by 0.04" in notes[0]


def test_data_that_is_no_tanks_has_no_figure():
    config = bench()
    assert fit_figure(config, record(config, np.full(100, 5))) is None
