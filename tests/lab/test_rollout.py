"""How a caller steers a simulated run, and how the simulated link fails."""

import numpy as np

from controller.lab.rollout import rollout, simulated_rig
from controller.loop.cycle import Request
from controller.loop.modes import Mode
from controller.study.tasks import paper_rig, vary
from sim.settings import ScheduledFault


def test_a_caller_steers_from_the_last_row_with_no_data_and_ends_the_run():
    config = paper_rig()
    rig = simulated_rig(config)
    trace = rollout(
        config, None, 500, rig=rig, steer=lambda row: [Request("set", "pump", 5)] if row.levels[0] < 3 else None
    )
    assert set(trace.modes) == {Mode.MANUAL}
    assert trace.u[:, 0].tolist() == [0] + [5] * (len(trace.rows) - 1)
    assert trace.rows[-2].levels[0] < 3 <= trace.rows[-1].levels[0]
    assert rig.time == trace.state.cycle == len(trace.rows)


def test_a_refused_write_reaches_the_row_and_not_the_pump():
    config = vary(paper_rig(), sim={"faults": [ScheduledFault(kind="write-refused", at=0, duration=2)]})
    trace = rollout(config, None, 4, requests={0: [Request("set", "pump", 9)]})
    assert [bool(row.write_fault) for row in trace.rows] == [True, True, False, False]
    assert np.flatnonzero(trace.levels[:, 0]).tolist() == [3]
