"""Counts floods where an assumption of the safety guarantee fails: python -m benchmarks.assumptions

Each case breaks one assumption of docs/safety.md on random rigs, to show how much the guarantee depends on it.
"""

import argparse
import math
import random
import statistics

from joblib import Parallel, delayed

from benchmarks.jobs import Outcome, draw_rig, whole_job
from controller.config.model import Config
from controller.study.rigs import with_dead_zone
from controller.study.tasks import vary
from sim.settings import ScheduledFault


def _low_since_calibration(draw: random.Random, config: Config) -> Outcome:
    """Run a job whose sensor has come to read too low between its calibration and `collect`."""
    return whole_job(
        vary(config, sim={"faults": [ScheduledFault(kind="gain-loss", at=0, size=draw.uniform(0.4, 0.65))]})
    )


def _low_early(draw: random.Random, config: Config) -> Outcome:
    """Run a job whose sensor comes to read too low in the first minutes of `collect`, before a model is certain."""
    loss = ScheduledFault(
        kind="gain-loss", at=draw.uniform(20, 140), size=draw.uniform(0.2, 0.7), ramp=draw.choice([0, 100])
    )
    return whole_job(vary(config, sim={"faults": [loss]}))


def _dead_and_blind(draw: random.Random, config: Config) -> Outcome:
    """Run a job whose sensor has a dead zone and is blocked from the start, and whose pump fills the tank at 6 V."""
    sim, zone = config.sim, draw.uniform(1, 3)
    drive = ((6 - sim.dead_band) / (10 - sim.dead_band)) ** sim.pump_curve
    gain = sim.lower_outflow * math.sqrt(sim.lower_height) / (10 * drive)
    changes = {
        "pump_gain": gain,
        "blind_zone": zone,
        "start_level": 0.0,
        "faults": [ScheduledFault(kind="blocked", at=0)],
    }
    return whole_job(with_dead_zone(vary(config, sim=changes)))


def _narrow_upper_outlet(draw: random.Random, config: Config) -> Outcome:
    """Run a job whose unmeasured upper tank drains more slowly than it did in the data."""
    return whole_job(config, changed={"upper_outflow": 0.85 * config.sim.upper_outflow})


CASES = {
    "40 to 65 % of the gain lost between `calibrate` and `collect`": _low_since_calibration,
    "20 to 70 % of the gain lost, 20 to 140 s into `collect`": _low_early,
    "a dead sensor with a `dead_zone`, where 6 of the pump's 22 V overflow the tank": _dead_and_blind,
    "an upper outlet 15 % narrower than in the data": _narrow_upper_outlet,
}


def _job(case: str, number: int) -> tuple[int, bool]:
    """Return the seconds for which either tank ran over, and whether the job was stopped."""
    draw = random.Random(f"assumption {number}")
    outcome = CASES[case](draw, with_dead_zone(draw_rig(draw)))
    sim, states = outcome.config.sim, [tanks for trace in outcome.traces for tanks in trace.tanks]
    seconds = sum(tanks["lower"] >= sim.lower_height or tanks["upper"] >= sim.upper_height for tanks in states)
    return max(seconds, outcome.flooded), bool(outcome.stopped)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=30, help="the number of jobs for each case")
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
