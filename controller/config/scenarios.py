"""The keys of a `[test.NAME]` table, which describes one scenario for `wdpc test`. docs/testing.md explains them.

Whether a scenario fits the rig's channels and limits is checked by `study.scenarios`, and only when it is to be run.
A scenario that a new calibration has outdated therefore never keeps the real rig from starting.
"""

from typing import Any

from pydantic import Field

from drivers import ConfigTable
from sim.settings import ScheduledFault

# A scenario may have this many cycles. Each is kept in memory until the run has been judged.
MOST_STEPS = 100_000


class ScenarioTable(ConfigTable):
    """One `[test.NAME]` table.

    Attributes:
        steps: The number of cycles. The default is the whole setpoint schedule.
        seeds: How many times the scenario is run, each time with other noise. Every run must pass.
        faults: What goes wrong, with times that count from the scenario's start.
        setpoint: A level or a schedule to use in place of a sensor's own, by the sensor's name.
        trips: Whether the rig must trip. If this is false, it must not.
        after: The bounds leave out this many seconds at the start.
    """

    steps: int | None = Field(None, ge=1, le=MOST_STEPS)
    seeds: int = Field(1, ge=1, le=1000)
    faults: list[ScheduledFault] = Field(default_factory=list)
    setpoint: dict[str, Any] = Field(default_factory=dict)
    trips: bool = False
    after: float = Field(0.0, ge=0)

    # These are upper bounds. Each controlled sensor must keep to the first four, and each actuator to `travel`.
    rms_error: float | None = Field(None, ge=0)
    max_error: float | None = Field(None, ge=0)
    overshoot: float | None = Field(None, ge=0)  # This is in per cent of the setpoint's move.
    offset: float | None = Field(None, ge=0)
    travel: float | None = Field(None, ge=0)
    solve_ms: float | None = Field(None, ge=0)
