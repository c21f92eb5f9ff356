"""`wdpc fit`: its free-run error on unseen input, on simulated rigs and public recordings, and how its time grows."""

import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.lab.rollout import simulated_rig
from controller.study.fit import Judged, fit_simulator, judge
from controller.study.tasks import paper_rig, vary

PUBLIC = Path(__file__).parents[2] / "shared" / "data"
HEIGHT = 30.0  # cm
BENCH = {"pump_gain": 0.18, "dead_band": 1.5, "upper_outflow": 0.6, "lower_height": HEIGHT, "upper_height": HEIGHT}
RIGS: dict[str, dict[str, Any]] = {
    "plain": {},
    "one tank, delayed": {"process": "single-tank", "delay": 3.3},
    "delay of 8 s": {"delay": 8.0},
    "delay and lags": {"delay": 2.0, "pump_lag": 1.5, "sensor_lag": 2.0},
    "offset and clipping": {"sensor_offset": 2.0, "sensor_top": 18.0},
    "interacting": {"interacting": True, "upper_height": 60.0},
    "conical": {"cone": 0.5},
    "curved pump": {"pump_curve": 0.8},
    "spilling": {"upper_height": 9.0, "spill_share": 0.5},
    "priming and a blind zone": {"prime_time": 15.0, "blind_zone": 3.0, "blind_reading": 0.0},
    "poor sensor": {"spikes": 0.02, "update_time": 3.0, "resolution": 0.25},
    "coloured noise, fading pump": {"noise_time": 4.0, "pump_fade": 0.15},
}


def bench(period: float = 1.0, **sim: Any) -> Config:
    """Two 30 cm tanks, in the units that `sim` gives them."""
    config = vary(paper_rig(), rig={"sample_time": period}, sim=BENCH | sim)
    table = config.sim
    low, high = (table.level_offset + table.level_scale * level for level in (-1, HEIGHT + 2))
    idle, full = (table.pump_offset + table.pump_scale * volts for volts in (0, 22))
    level = {"range": (low, high), "trip": None, "max": None}
    return vary(
        config, sensors={"level": level}, actuators={"pump": {"range": tuple(sorted((idle, full))), "safe": idle}}
    )


def volts(seed: int, rows: int = 1000) -> np.ndarray:
    """Six plateaus for every 1000 rows, in random order, with a binary sequence on top."""
    random = np.random.default_rng(seed)
    plateaus = np.concatenate([random.permutation(np.linspace(4, 12.5, 6)) for _ in range(rows // 1000 + 1)])
    return np.repeat(plateaus, 167)[:rows] + 1.5 * np.repeat(random.choice([-1, 1], rows), 4)[:rows]


def record(config: Config, inputs: np.ndarray, seed: int = 0) -> Dataset:
    rig, y = simulated_rig(vary(config, sim={"seed": seed})), []
    u = config.sim.pump_offset + config.sim.pump_scale * np.reshape(inputs, (len(inputs), -1))
    for values in u.tolist():
        y.append(list(rig.read().values()))
        rig.write(dict(zip(config.actuators, values, strict=True)))
        rig.advance(config.rig.sample_time)
    return Dataset(u, np.array(y), tuple(config.actuators), tuple(config.sensors), config.rig.sample_time).on(config)


def trial(config: Config, seed: int = 0) -> Judged:
    return judge(config, record(config, volts(seed), seed), record(config, volts(seed + 100), seed + 100))


def public(period: float, fitted: np.ndarray, unseen: np.ndarray) -> Judged:
    """Each table has an input and an output, in volts."""
    config = vary(bench(period), sensors={"level": {"range": (0, 10.5)}}, actuators={"pump": {"range": (0, 10)}})
    data = Dataset(fitted[:, :1], fitted[:, 1:], ("pump",), ("level",), period).on(config)
    return judge(config, data, replace(data, u=unseen[:, :1], y=unseen[:, 1:]))


def habit_row(name: str) -> str:
    config = bench(**RIGS[name])
    trials = [trial(config, seed) for seed in (11, 12, 13)]
    noise = np.hypot(config.sim.noise, config.sim.resolution / 12**0.5)
    worst, warnings = max(one.unseen["level"] for one in trials), sum(len(one.warnings) for one in trials)
    return f"| {name} | {worst:.3f} cm | {noise:.3f} cm | {warnings} |"


def main() -> None:
    print("| rig | error | noise | warnings |\n|---|---|---|---|", flush=True)
    if PUBLIC.is_dir():
        tanks, *pilot = (
            np.genfromtxt(PUBLIC / f"{name}.csv", delimiter=",", skip_header=1)
            for name in ("cascaded_tanks", "pilot_plant_training", "pilot_plant_test")
        )
        for name, judged in (
            ("Cascaded Tanks, second record", public(4.0, tanks[:, [0, 2]], tanks[:, [1, 3]])),
            ("the pilot plant's test record", public(1.0, pilot[0][:, 1:], pilot[1][:, 1:])),
        ):
            print(f"| {name} | {judged.unseen['level']:.3f} V | | {len(judged.warnings)} |", flush=True)
    with ProcessPoolExecutor(2) as pool:
        print(*pool.map(habit_row, RIGS), sep="\n")
    print("\n| rows | processor time of a fit, s |\n|---|---|")
    config = bench(**RIGS["delay and lags"])
    for rows in (1000, 4000, 16_000):
        data, began = record(config, volts(0, rows)), time.process_time()
        fit_simulator(config, data)
        print(f"| {rows:,} | {time.process_time() - began:.1f} |")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
