"""Measures `wdpc fit`: its error on input that it has not seen, and how its time grows with the recording.

The rigs are two public recordings, and simulated rigs that each have one or two features of real hardware.
"""

import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.table import print_header, print_row
from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.study.fit import ValidatedSimulator, fit_and_validate, fit_simulator
from controller.study.rigs import small_rig
from controller.study.tasks import record, vary

PUBLIC = Path(__file__).parents[2] / "shared" / "data"
SEEDS = (11, 12, 13)
# Each simulated rig is the 30 cm bench-top rig, with these keys of `[sim]`.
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


def simulated_rig(name: str) -> Config:
    return small_rig(upper_outflow=0.6, **RIGS[name])


def recording(config: Config, seed: int, rows: int = 1000) -> Dataset:
    """Record the rig on six plateaus for every 1000 rows, in random order, with a binary sequence on top."""
    random = np.random.default_rng(seed)
    plateaus = np.concatenate([random.permutation(np.linspace(4, 12.5, 6)) for _ in range(rows // 1000 + 1)])
    volts = np.repeat(plateaus, 167)[:rows] + 1.5 * np.repeat(random.choice([-1, 1], rows), 4)[:rows]
    return record(vary(config, sim={"seed": seed}), volts).on(config)


def simulated_row(name: str) -> tuple[str, str, str, int]:
    """Return the rig's worst error over the seeds, its sensor's noise, and the number of warnings."""
    config = simulated_rig(name)
    results = [fit_and_validate(config, recording(config, seed), recording(config, seed + 100)) for seed in SEEDS]
    worst = max(result.validation_errors["level"] for result in results)
    noise = np.hypot(config.sim.noise, config.sim.resolution / 12**0.5)
    return name, f"{worst:.3f} cm", f"{noise:.3f} cm", sum(len(result.warnings) for result in results)


def fit_public(period: float, training: np.ndarray, test: np.ndarray) -> ValidatedSimulator:
    """Fit a public recording. Each array has a column of inputs and a column of outputs, both in volts."""
    level = {"range": (0, 10.5), "rim": None, "trip": None, "max": None, "setpoint": ((0, 5),)}
    config = vary(
        small_rig(), rig={"sample_time": period}, sensors={"level": level}, actuators={"pump": {"range": (0, 10)}}
    )
    data = Dataset(training[:, :1], training[:, 1:], ("pump",), ("level",), period).on(config)
    return fit_and_validate(config, data, replace(data, u=test[:, :1], y=test[:, 1:]))


def read_public(name: str) -> np.ndarray:
    return np.genfromtxt(PUBLIC / f"{name}.csv", delimiter=",", skip_header=1)


def main() -> None:
    print_header("rig", "error", "noise", "warnings")
    if PUBLIC.is_dir():
        tanks = read_public("cascaded_tanks")
        pilot_training, pilot_test = read_public("pilot_plant_training"), read_public("pilot_plant_test")
        for name, result in (
            ("Cascaded Tanks, second record", fit_public(4.0, tanks[:, [0, 2]], tanks[:, [1, 3]])),
            ("the pilot plant's test record", fit_public(1.0, pilot_training[:, 1:], pilot_test[:, 1:])),
        ):
            print_row(name, f"{result.validation_errors['level']:.3f} V", "", len(result.warnings))
    with ProcessPoolExecutor(2) as pool:
        for row in pool.map(simulated_row, RIGS):
            print_row(*row)

    print_header("rows", "processor time of a fit, s")
    config = simulated_rig("delay and lags")
    for rows in (1000, 4000, 16_000):
        data = recording(config, 0, rows)
        began = time.process_time()
        fit_simulator(config, data)
        print_row(f"{rows:,}", f"{time.process_time() - began:.1f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
