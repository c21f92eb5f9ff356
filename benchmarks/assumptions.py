"""Floods where an assumption of the safety guarantee fails: python -m benchmarks.assumptions"""

import argparse
import math
import random
import statistics

from joblib import Parallel, delayed

from benchmarks.jobs import draw_rig, whole_job
from controller.config.model import Config
from controller.study.tasks import vary
from sim.settings import Fault


def _low_from_the_start(draw: random.Random, config: Config) -> Config:
    return vary(config, sim={"faults": [Fault(kind="gain-loss", at=0, size=draw.uniform(0.4, 0.65))]})


def _low_early(draw: random.Random, config: Config) -> Config:
    loss = Fault(kind="gain-loss", at=draw.uniform(20, 140), size=draw.uniform(0.2, 0.7), ramp=draw.choice([0, 100]))
    return vary(config, sim={"faults": [loss]})


def _dead_and_blind(draw: random.Random, config: Config) -> Config:
    zone = draw.uniform(1, 3)
    sim = {"blind_zone": zone, "start_level": 0.0, "faults": [Fault(kind="blocked", at=0)]}
    return vary(config, sim=sim, sensors={"level": {"dead_zone": zone}})


def _with_a_strong_pump(draw: random.Random, config: Config) -> Config:
    sim = config.sim
    drive = ((6 - sim.dead_band) / (10 - sim.dead_band)) ** sim.pump_curve
    gain = sim.lower_outflow * math.sqrt(sim.lower_height) / (10 * drive)
    return vary(_dead_and_blind(draw, config), sim={"pump_gain": gain})


def _with_fill_time(draw: random.Random, config: Config) -> Config:
    return vary(_with_a_strong_pump(draw, config), guards={"fill_time": 2.0})


def _wrong_rim(draw: random.Random, config: Config) -> Config:
    """The data ends at about a quarter of the stated rim, and the setpoint is at two thirds."""
    sim, rim = config.sim, config.sim.lower_height

    def holding(share):
        drive = (sim.lower_outflow * math.sqrt(share * rim) / (10 * sim.pump_gain)) ** (1 / sim.pump_curve)
        return sim.dead_band + (10 - sim.dead_band) * drive

    return vary(
        config,
        sim={"lower_height": draw.uniform(0.42, 0.55) * rim, "upper_height": 10 * rim, "start_level": 0.0},
        collect={"levels": [holding(share) for share in (0.1, 0.18, 0.26)], "amplitude": 1.0, "samples": 500},
        sensors={"level": {"setpoint": ((0, 0.65 * rim),)}},
    )


CASES = {
    "40 to 65 % of the gain lost from the start": _low_from_the_start,
    "20 to 70 % of the gain lost, 20 to 140 s into `collect`": _low_early,
    "a dead sensor with a `dead_zone`": _dead_and_blind,
    "the same, where 6 of the pump's 22 V overflow the tank": _with_a_strong_pump,
    "that again, with `fill_time = 2`": _with_fill_time,
    "a tank half as high as `rim`, with data of low levels": _wrong_rim,
}


def _job(case: str, number: int) -> tuple[int, bool]:
    """The seconds for which the tank ran over, and whether the job was stopped."""
    draw = random.Random(f"assumption {number}")
    outcome = whole_job(CASES[case](draw, draw_rig(draw)))
    seconds = sum(int((trace.levels[:, 0] >= outcome.config.sim.lower_height).sum()) for trace in outcome.traces)
    return max(seconds, outcome.peak >= 1), bool(outcome.stopped)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=50, help="for each case")
    parser.add_argument("--cores", type=int, default=-1, help="processes (default: one for each core)")
    args = parser.parse_args()
    print("| case | jobs | floods | of those, stopped | median time running over |\n|---|---|---|---|---|")
    for case in CASES:
        results = Parallel(args.cores)(delayed(_job)(case, number) for number in range(args.jobs))
        floods = [result for result in results if result[0]]
        time = f"{statistics.median(seconds for seconds, _ in floods):.0f} s" if floods else ""
        print(f"| {case} | {args.jobs} | {len(floods)} | {sum(stop for _, stop in floods)} | {time} |", flush=True)


if __name__ == "__main__":
    main()
