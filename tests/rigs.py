"""A simulated bench-top rig and open-loop recordings of it, which the tests of several packages share."""

import numpy as np

from controller.study import tasks

HEIGHT = 30.0  # of both tanks, in cm
_PLANT = {"pump_gain": 0.18, "dead_band": 1.5, "upper_outflow": 0.6, "lower_height": HEIGHT, "upper_height": HEIGHT}


def bench(period=1.0, **sim):
    """Two 30 cm tanks with no limits but the sensor's range, in the units that the keys of `sim` give them."""
    config = tasks.vary(tasks.paper_rig(), rig={"sample_time": period}, sim=_PLANT | sim)
    table = config.sim
    level_range = tuple(table.level_offset + table.level_scale * cm for cm in (-1, HEIGHT + 2))
    stopped, full_power = table.pump_offset, table.pump_offset + 22 * table.pump_scale
    return tasks.vary(
        config,
        sensors={"level": {"range": level_range, "trip": None, "max": None}},
        actuators={"pump": {"range": tuple(sorted((stopped, full_power))), "safe": stopped}},
    )


def volts(seed, rows=1000):
    """A pump input with six plateaus for every 1000 rows, in random order, and a binary sequence on top."""
    random = np.random.default_rng(seed)
    plateaus = np.concatenate([random.permutation(np.linspace(4, 12.5, 6)) for _ in range(rows // 1000 + 1)])
    return np.repeat(plateaus, 167)[:rows] + 1.5 * np.repeat(random.choice([-1, 1], rows), 4)[:rows]


def record(config, inputs, seed=0):
    """Record the rig in open loop. The inputs are in volts, and the data is in the rig's own units."""
    commands = config.sim.pump_offset + config.sim.pump_scale * np.asarray(inputs, float)
    return tasks.record(tasks.vary(config, sim={"seed": seed}), commands).on(config)
