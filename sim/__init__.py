"""A simulated tank rig, which stands in for the hardware in rehearsals, studies and tests.

From the bottom up, `settings` is the `[sim]` table, `plant` is the physics, `rig` adds channel names and faults,
`device` adds a clock and a watchdog, and `servers` speaks each protocol. This package is private, and imports nothing
from the controller.
"""
