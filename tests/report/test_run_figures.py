"""The figure of the tank model against its recording. The other figures are tested through the whole report."""

import numpy as np

from controller.report.run_figures import model_fit_figure
from tests.rigs import bench, record, volts


def test_the_model_is_drawn_through_the_recording_and_not_across_its_gaps():
    config = bench(lower_height=18.0)
    data = record(config, volts(1, 600))
    data.u[300:310] = data.y[300:310] = np.nan
    traces = model_fit_figure(config, data, "level")["data"]
    recorded, model = (np.array(trace["y"], dtype=float) for trace in traces[:2])
    assert np.array_equal(np.isnan(model), np.isnan(recorded))
    assert np.nanmax(np.abs(model - recorded)) < 0.25
