"""Counts the guards' false alarms on plants that their model does not fit: python -m benchmarks.guard_strangers

The plants are all healthy. Some are linear and no tanks at all, and the others are driven far beyond their data.
"""

import argparse
import math
import random
from collections import Counter, deque

import numpy as np

from controller.data.dataset import Dataset
from controller.experiment.excitation import plateaus
from controller.guards import Guards
from controller.lab.rollout import simulated_rig
from controller.study.rigs import small_rig
from controller.study.tasks import vary

PAPERS_RIG = vary(
    small_rig(100, pump_gain=0.258, dead_band=0.0, upper_outflow=0.904), sensors={"level": {"trip": 75, "max": None}}
)
KINDS = ("first order", "second order", "spills beyond the data", "saturated")


class LinearPlant:
    """A dead time and first-order lags in series, with the same methods as the simulated rig."""

    def __init__(self, gain: float, lags: list[float], delay: int, noise: float) -> None:
        self._gain, self._lags, self._noise, self._random = gain, lags, noise, random.Random(0)
        self._levels, self._hose = [0.0] * len(lags), deque([0.0] * (delay + 1), maxlen=delay + 1)

    def read(self) -> dict[str, float]:
        return {"level": self._random.gauss(self._levels[-1], self._noise)}

    def write(self, commands: dict[str, float]) -> None:
        self._hose.append(commands["pump"])

    def advance(self, seconds: float) -> None:
        fed = self._gain * self._hose[0]
        for index, lag in enumerate(self._lags):
            fed = self._levels[index] = fed + (self._levels[index] - fed) * math.exp(-seconds / lag)


def objection(kind: str, seed: int) -> str:
    """Return the guards' first trip or refused reading on one random plant, or an empty string.

    The guards get their data from the paper's experiment. A PI controller then takes the plant through large steps.
    """
    draw, config = random.Random(f"{kind} {seed}"), PAPERS_RIG
    noise, delay, lag = draw.choice([0, 0.02, 0.05, 0.2]), draw.choice([0, 0, 1, 3]), draw.uniform(8, 60)
    gain, lags = draw.uniform(1.5, 4), [lag] + [lag * draw.uniform(0.1, 0.8)] * (kind == "second order")
    sim = {"noise": noise, "delay": float(delay), "seed": seed, "pump_gain": draw.uniform(0.1, 0.18)}
    if kind == "spills beyond the data":
        sim |= {"pump_gain": 0.2, "upper_height": draw.uniform(14.5, 18), "spill_share": draw.choice([0.5, 1])}

    def plant():
        return LinearPlant(gain, lags, delay, noise) if "order" in kind else simulated_rig(vary(config, sim=sim))

    def cycle(tanks, volts: float) -> float:
        tanks.write({"pump": volts})
        tanks.advance(1)
        return tanks.read()["level"]

    tanks, u = plant(), [plateaus([5, 10, 15], k / 1000) + draw.choice([-2, 2]) for k in range(1000)]
    y = [cycle(tanks, volts) for volts in u]
    guards = Guards(config, Dataset(np.c_[u[1:]], np.c_[y[:-1]], ("pump",), ("level",), 1.0))
    tanks, state, volts, integral = plant(), guards.start(), 0.0, 0.0
    pi_gain = draw.uniform(0.5, 3) * 15 / max(y)
    for setpoint in np.repeat([0.3 * max(y), 66, 0.1 * max(y), 0.8 * max(y), 0.82 * max(y), 0], 300).tolist():
        level = cycle(tanks, volts)
        state, rejected, trip, *_ = guards.observe(state, (level,), (volts,))
        if rejected or trip:
            return trip or rejected["level"]
        integral = min(max(integral + pi_gain * (setpoint - level) / (1.5 * max(lag, 25)), 0), 22)
        (volts,), _ = guards.limit(state, (min(max(integral + pi_gain * (setpoint - level), 0), 22),))
    return ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20, help="the number of runs for each kind of plant")
    parser.add_argument("--seed", type=int, default=0, help="the seed of the first run")
    args, objections = parser.parse_args(), Counter()
    for seed in range(args.seed, args.seed + args.runs):
        for kind in KINDS:
            if found := objection(kind, seed):
                print(f"- {kind}, {seed}: {found.partition(';')[0]}", flush=True)
            objections[kind] += bool(found)
    print(f"objections in {args.runs} runs of each kind: {dict(objections)}")


if __name__ == "__main__":
    main()
