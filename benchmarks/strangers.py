"""Random rigs that took no part in tuning the rig preset, each in a situation that one of its rules was made for."""

from dataclasses import dataclass

import numpy as np

from benchmarks.control import catalogue_rig
from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.lab.rollout import simulated_rig
from controller.loop.planner import Planner, Query
from controller.study import tasks
from sim.settings import Fault

SITUATIONS = (
    "plain", "noisy", "slow", "above the data", "below the data", "rig changed", "step test", "long bits", "idle data",
    "dead band", "max", "rate limit", "saturation", "strong pump", "crossed flows",
)  # fmt: skip
MEASURES = ("error", "overshoot", "jitter")
# In time constants: two ramps, a leak, and two steps that are not announced.
TIMES, LEAK, UP, DOWN, END = (0, 1, 2.5, 5, 6.5), 8, 12, 16, 21


@dataclass(frozen=True)
class Stranger:
    config: Config
    data: Dataset
    levels: tuple[float, float, float]  # low, middle and high setpoint
    pace: int  # samples in a time constant
    reachable: float  # the highest level that limits allow


def driven(config: Config, volts: np.ndarray) -> Dataset:
    rig, y = simulated_rig(config), []
    for value in volts.tolist():
        y.append(rig.read()["level"])
        rig.write({"pump": value})
        rig.advance(1)
    return Dataset(volts[:, None], np.array(y)[:, None], ("pump",), ("level",), 1.0)


def stranger(situation: str, number: int) -> Stranger:
    seed = 7000 + 100 * SITUATIONS.index(situation) + number
    random = np.random.default_rng(seed)
    between = random.uniform
    if situation == "crossed flows":
        sim = {"seed": seed, "splits": between(0.3, 0.42, 2).tolist(), "start_input": 2.5}
        config = tasks.vary(catalogue_rig("quadruple-tank"), sim=sim)
        return Stranger(config, tasks.standard_data(config), (8, 10, 13), 40, np.inf)
    outflow, band = between(0.4, 0.65), {"dead band": between(4.5, 6), "idle data": 3}.get(situation, 0)
    sim = {
        "lower_outflow": outflow,
        "upper_outflow": between(0.6, 1.2),
        "pump_gain": outflow / 2 * between(0.9, 1.1) * (4 if situation == "strong pump" else 1),
        "slowdown": between(3, 5) if situation in ("slow", "long bits") else between(0.7, 1.3),
        "delay": float(random.choice([0, 0, 1, 3])),
        "cone": float(random.choice([1, 1, 0.7])),
        "dead_band": band,
    }
    volts = {"above the data": [5, 5.5, 6], "below the data": [13, 14, 15], "strong pump": [1.2, 2.4, 3.6]}
    collect = {"levels": volts.get(situation, [5, 8, 11] if situation == "dead band" else [6, 10, 14])}
    collect["amplitude"] = 0.5 if situation == "strong pump" else between(1.5, 2.5)
    noise = between(0.25, 0.5) if situation == "noisy" else np.exp(between(np.log(0.02), np.log(0.1)))
    config = tasks.vary(tasks.paper_rig(noise, seed), sim=sim, collect=collect)
    data = tasks.standard_data(config, hold={"slow": 3, "long bits": 16, "dead band": 3}.get(situation, 1))
    if situation == "step test":
        data = driven(config, np.repeat(random.permutation([4.0, 6, 8, 10, 12, 14, 9, 5]), 125))
    elif situation == "idle data":
        data = driven(config, np.r_[between(0, 3, 300), data.u[:500, 0], np.full(1000, 10), data.u[500:, 0]])
    low, middle, high = between(5, 8), between(14, 20), between(28, 36)
    reachable = np.inf
    if situation == "dead band":
        low, middle, high = low / 2, middle / 2, high / 2
    elif situation == "rig changed":
        change = {"delay": sim["delay"] + 2} if number % 2 else {"pump_gain": 1.8 * sim["pump_gain"]}
        config = tasks.vary(config, sim=change)
    elif situation == "max" or (situation == "above the data" and number % 2):
        config = tasks.vary(config, sensors={"level": {"max": (reachable := 0.8 * high)}})
    elif situation == "rate limit":
        config = tasks.vary(config, actuators={"pump": {"max_rate": between(0.2, 0.6)}})
    elif situation == "saturation":
        config = tasks.vary(
            config, actuators={"pump": {"range": (0, outflow * (0.8 * high) ** 0.5 / sim["pump_gain"])}}
        )
    config = tasks.vary(config, sim={"start_input": band + outflow * low**0.5 / config.sim.pump_gain})
    return Stranger(config, data, (low, middle, high), round(20 * sim["slowdown"]), reachable)


def judge(rig: Stranger, planner: Planner) -> dict[str, float]:
    """The planner alone, with no guards, since a trip would hide what a rule does."""
    (low, middle, high), pace, config = rig.levels, rig.pace, rig.config
    leak = Fault(kind="leak", at=LEAK * pace * config.rig.sample_time, size=0.15)
    water = simulated_rig(tasks.vary(config, sim={"faults": [leak], "seed": config.sim.seed + 50}))
    past, count = planner.past, len(config.controlled)
    u, y = [list(water.commands.values())] * past, [list(water.read().values()) for _ in range(past)]
    ramps = np.interp(np.arange(END * pace + planner.horizon + 1) / pace, TIMES, (low, low, high, high, middle))
    memory, errors = None, []
    for k in range(END * pace):
        ahead = ramps[k : k + planner.horizon + 1]
        ahead = ahead if k < UP * pace else np.full_like(ahead, high if k < DOWN * pace else low)
        y.append(list(water.read().values()))
        plan = planner.plan(
            Query(np.array(u[-past:]), np.array(y[-past - 1 :]), np.tile(ahead, (count, 1)).T, memory, True)
        )
        memory = plan.memory
        u.append(plan.u[0].tolist())
        errors.append([water.true_level(name) - min(ahead[0], rig.reachable) for name in config.controlled])
        water.write(dict(zip(config.actuators, u[-1], strict=True)))
        water.advance(config.rig.sample_time)
    error, time = np.array(errors), np.arange(len(errors)) / pace
    stepping = ((time >= UP) & (time < UP + 1.5)) | ((time >= DOWN) & (time < DOWN + 2))
    resting = ((time >= UP - 1.5) & (time < UP)) | ((time >= DOWN - 1) & (time < DOWN)) | (time >= END - 1.5)
    at_top = ((time >= TIMES[2]) & (time < TIMES[3] - 0.5)) | ((time >= UP) & (time < DOWN))
    beyond = max(error[at_top].max(), -error[time >= DOWN].min(), 0)
    moves = np.abs(np.diff(u[past - 1 :], axis=0))
    # The floors keep a ratio of two negligible figures near 1.
    return {
        "error": float(np.sum(error[~stepping] ** 2)),
        "overshoot": float(beyond / high + 0.01),
        "jitter": float(moves[resting].mean() + 0.05),
    }
