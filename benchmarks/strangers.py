"""Measures what each of the rig preset's rules is worth, on random rigs in the situations that it was made for.

Each rule is switched off in turn, and the figures are geometric means of the ratio to the same run with the rule.
"""

import argparse
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.table import print_header, print_row
from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.dpc.rig.control import BiasObserver
from controller.dpc.rig.windows import PAST
from controller.lab.rollout import rollout
from controller.loop.cycle import Request
from controller.study import tasks
from controller.study.rigs import catalogue_rig
from sim.settings import ScheduledFault

SITUATIONS = (
    "plain", "above the data", "rig changed", "step test", "smooth input", "idle data", "max", "rate limit",
    "saturation", "strong pump", "crossed flows", "slow updates", "priming", "long bits", "noisy",
)  # fmt: skip
MEASURES = ("error", "overshoot", "jitter", "offset")
# A run has two ramps, a leak, and an unannounced step up and down. These are their times, in time constants.
TIMES, LEAK, UP, DOWN, END = (0, 1, 2.5, 5, 6.5), 8, 12, 16, 21
_CORRECT = BiasObserver.correct


def without_equilibrium(self, models, histories, *others):
    """Stand in for `BiasObserver.correct` with the regression's own forecast, for a rig with one output."""
    biases, forecast = _CORRECT(self, models, histories, *others)[0], models[0].forecast
    return biases, forecast[:, : histories.shape[1]] @ histories[0] + forecast @ self.bias_patterns[0] * biases[0]


# For each rule, these are the situations that it was made for, and the values in `controller.dpc.rig` that disable it.
RULES = {
    "price on g": ("smooth input, step test", {"control._VARIANCE_PRICE": 0}),
    "idle data left out": ("idle data", {"control.without_idle": lambda u, y, *_, **__: (u, y)}),
    "input noise": ("plain, noisy", {"predictor._INPUT_NOISE": 0}),
    "smooth inputs": ("smooth input, step test", {"predictor.Predictor._smoothness_of": lambda *_: 0.0}),
    "equilibrium": ("plain", {"control.BiasObserver.correct": without_equilibrium}),
    "anti-windup": ("saturation, priming", {"control._SATURATED": -np.inf}),
    "slower bias on a ramp": ("plain, noisy", {"control._BIAS_RATE_ON_RAMP": 1}),
    "damping": ("plain, strong pump", {"control._DAMPING_STRIDES": 0}),
    "move suppression at rest": ("plain", {"control._REST_BAND": 1e-9}),
    "oscillation detection": ("rig changed", {"control._DETUNING_STEP": 1}),
    "price for late readings": ("slow updates", {"control._LATER_PER_DELAY": 0, "control._LATER_PER_HOLD": 0}),
    "held readings": ("slow updates", {"windows.Windows.undo_hold": lambda self: np.eye(self.horizon)}),
    "reference governor": ("above the data", {"control.ReferenceGovernor.govern": lambda _, r, start: (r, start)}),
    "slow approach to a limit": ("max", {"problem._APPROACH_STRIDES": 1e-3}),
    "margin at a limit": ("max", {"control._LIMIT_MARGIN": 0, "control._UNLIMITED_STRIDES": 0}),
    "past for noise": ("noisy", {"windows._PAST_WITH_NOISE": PAST}),
    "stride for a rate limit": ("rate limit", {"windows._RATE_LIMITED_TRAVEL": 0}),
    "stride for inverse response": ("crossed flows", {"windows._INVERSE_RESPONSE_SPAN": 0}),
}


@dataclass(frozen=True)
class Stranger:
    """A random rig, with its data.

    Attributes:
        levels: The low, middle and high setpoint of its run.
        pace: The samples in one of its time constants.
        reachable: The highest level that its limits allow.
    """

    config: Config
    data: Dataset
    levels: tuple[float, float, float]
    pace: int
    reachable: float


@cache
def stranger(situation: str, number: int) -> Stranger:
    """Draw a rig like the paper's plant, and put it or its data into the given situation."""
    seed = 7000 + 100 * SITUATIONS.index(situation) + number
    random = np.random.default_rng(seed)
    between = random.uniform
    if situation == "crossed flows":
        sim = {"seed": seed, "splits": between(0.3, 0.42, 2).tolist(), "start_input": 2.5}
        config = tasks.vary(catalogue_rig("quadruple-tank"), sim=sim)
        return Stranger(config, tasks.standard_data(config), (8, 10, 13), 40, np.inf)
    outflow, band = between(0.4, 0.65), 3 if situation == "idle data" else 0
    sim = {
        "lower_outflow": outflow,
        "upper_outflow": between(0.6, 1.2),
        "pump_gain": outflow / 2 * between(0.9, 1.1) * (4 if situation == "strong pump" else 1),
        "slowdown": between(0.7, 1.3),
        "delay": float(random.choice([0, 0, 1, 3])),
        "cone": float(random.choice([1, 1, 0.7])),
        "dead_band": band,
        "update_time": float(random.integers(2, 5)) * (situation == "slow updates"),
        "prime_time": between(5, 15) * (situation == "priming"),
    }
    if situation == "long bits":  # The experiment's bits are held too long to show what a quick move does.
        sim |= {"slowdown": between(3, 4), "delay": between(6, 12), "cone": 0.35, "upper_outflow": 0.5}
    volts = {"above the data": [5, 5.5, 6], "strong pump": [1.2, 2.4, 3.6]}
    collect = {"levels": volts.get(situation, [6, 10, 14])}
    collect["amplitude"] = 0.5 if situation == "strong pump" else between(1.5, 2.5)
    noise = between(0.15, 0.3) if situation == "noisy" else np.exp(between(np.log(0.02), np.log(0.1)))
    config = tasks.vary(tasks.paper_rig(noise, seed), sim=sim, collect=collect)
    data = tasks.standard_data(config, hold=16 if situation == "long bits" else 1)
    if situation == "step test":
        data = tasks.record(config, np.repeat(random.permutation([4.0, 6, 8, 10, 12, 14, 9, 5]), 125))
    elif situation == "smooth input":
        waves = np.sin(np.outer(np.arange(1000), between(0.005, 0.25, 30)) + between(0, 2 * np.pi, 30))
        data = tasks.record(config, (9 + waves.sum(axis=1)).clip(0.5).round(3))
    elif situation == "idle data":
        data = tasks.record(config, np.r_[between(0, 3, 1500), data.u[:500, 0], np.full(3000, 10), data.u[500:, 0]])
    low, middle, high = between(5, 8), between(14, 20), between(28, 36)
    reachable = np.inf
    if situation == "rig changed":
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


def judge(rig: Stranger) -> list[float]:
    """Return the `MEASURES` of one run, which are all NaN if it trips."""
    (low, middle, high), pace, config = rig.levels, rig.pace, rig.config
    seconds = pace * config.rig.sample_time
    points = tuple(zip(np.multiply(TIMES, seconds).tolist(), (low, low, high, high, middle), strict=True))
    config = tasks.vary(
        config,
        sim={"faults": [ScheduledFault(kind="leak", at=LEAK * seconds, size=0.15)], "seed": config.sim.seed + 50},
        sensors={name: {"setpoint": points} for name in config.controlled},
    )
    steps = {
        at * pace: [Request("set", n, level) for n in config.controlled] for at, level in ((UP, high), (DOWN, low))
    }
    trace = rollout(config, rig.data, END * pace, steady=True, requests=steps)
    if trace.state.saved.trip:
        return [np.nan] * len(MEASURES)
    error, time = trace.levels - np.minimum(trace.references, rig.reachable), np.arange(END * pace) / pace
    stepping = ((time >= UP) & (time < UP + 1.5)) | ((time >= DOWN) & (time < DOWN + 2))
    resting = ((time >= UP - 1.5) & (time < UP)) | ((time >= DOWN - 1) & (time < DOWN)) | (time >= END - 1.5)
    at_top = ((time >= TIMES[2]) & (time < TIMES[3] - 0.5)) | ((time >= UP) & (time < DOWN))
    beyond = max(error[at_top].max(), -error[time >= DOWN].min(), 0)
    moves = np.abs(np.diff(trace.u, axis=0, prepend=trace.u[:1]))
    offset = abs(error[(time >= UP - 1.5) & (time < UP)].mean())
    # The floors keep a ratio of two negligible figures near 1.
    return [np.sum(error[~stepping] ** 2), beyond / high + 0.01, moves[resting].mean() + 0.05, offset + 0.005]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rules", nargs="*", default=list(RULES), help="by the start of their names")
    parser.add_argument("--rigs", type=int, default=3, help="in each situation")
    parser.add_argument("--first", type=int, default=0, help="the first rig's number")
    args, with_all = parser.parse_args(), cache(lambda *which: judge(stranger(*which)))
    print_header("rule", "tried on", *MEASURES, "trips without, with")
    for name in (name for name in RULES if name.startswith(tuple(args.rules))):
        situations, changes = RULES[name]
        rigs = [(situation, args.first + i) for situation in situations.split(", ") for i in range(args.rigs)]
        before = np.array([with_all(*which) for which in rigs])
        with ExitStack() as stack:
            for target, value in changes.items():
                stack.enter_context(patch(f"controller.dpc.rig.{target}", value))
            after = np.array([judge(stranger(*which)) for which in rigs])
        cells = (f"{ratio:.2f}" for ratio in np.exp(np.nanmean(np.log(after / before), axis=0)))
        print_row(name, situations, *cells, f"{np.isnan(after[:, 0]).sum()}, {np.isnan(before[:, 0]).sum()}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
