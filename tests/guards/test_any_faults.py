"""Whatever fails, in whatever order: commands stay in range, a trip stays, and the water stays in the tank."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from controller.lab.rollout import rollout
from controller.loop.cycle import Request
from controller.loop.modes import Mode
from controller.study.tasks import vary
from sim.rig import PUMP_FAULTS, SENSOR_FAULTS
from sim.settings import ScheduledFault
from tests.guards.rigs import rig

CYCLES = 260
# Left out, as no software can stop them: water from elsewhere, and a pump that takes no command for long.
lasting = st.builds(
    ScheduledFault,
    kind=st.sampled_from([*SENSOR_FAULTS, *PUMP_FAULTS, "leak", "timeout", "restart"]),
    at=st.integers(0, 180),
    duration=st.sampled_from([None, 1, 3, 5, 30]),
)
brief = st.builds(
    ScheduledFault,
    kind=st.sampled_from(["link-lost", "write-refused"]),
    at=st.integers(0, 180),
    duration=st.integers(1, 4),
)


@given(
    name=st.sampled_from(["paper", "bench-30cm", "strong-30cm", "delay", "dead-band", "coarse-sensor"]),
    faults=st.lists(lasting | brief, min_size=1, max_size=5),
    shares=st.dictionaries(st.integers(0, 200), st.floats(0, 0.8), min_size=1, max_size=4),
    late=st.lists(st.tuples(st.integers(0, 200), st.integers(1, 80)), max_size=2),
    seed=st.integers(0, 1000),
)
def test_no_sequence_of_faults_floods_a_tank(name, faults, shares, late, seed):
    tanks = rig(name)
    config = vary(tanks.config, sim={"faults": faults, "seed": seed})
    requests = {cycle: [Request("set", "level", share * tanks.trip)] for cycle, share in shares.items()}
    solve_faults = {cycle: "late" for first, count in late for cycle in range(first, first + count)}
    trace = rollout(config, tanks.data, CYCLES, requests=requests, solve_faults=solve_faults)

    pump, tripped = config.actuators["pump"], np.array([mode is Mode.TRIPPED for mode in trace.modes])
    assert ((pump.range[0] <= trace.u) & (trace.u <= pump.range[1])).all()
    assert (tripped == np.maximum.accumulate(tripped)).all()
    assert (trace.u[tripped] == pump.safe).all()
    assert not trace.spilled
