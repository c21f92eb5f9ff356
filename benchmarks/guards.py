"""How soon the guards stop a fault, and whether they ever stop a healthy rig: python -m benchmarks.guards"""

import argparse
import random
import statistics
import sys
from collections import defaultdict

from benchmarks.guard_cases import FAULTY, HEALTHY, Outcome, run
from benchmarks.guard_rigs import NAMES, rig
from controller.lab.rollout import simulated_rig
from controller.loop.guards import Guards
from controller.study.tasks import vary

_DRIVERS = ("rig", "rig", "pi", "pi", "paper", "manual")


def draw_run(number: int, cases: dict) -> tuple[str, Outcome, str]:
    """The cases in turn, each on a drawn rig and driver. Half of the rigs are random ones."""
    draw, case = random.Random(f"{number} of {len(cases)}"), list(cases)[number % len(cases)]
    name = draw.choice(NAMES) if draw.random() < 0.5 else f"random-{draw.randrange(1000)}"
    driver = draw.choice(_DRIVERS)
    print(f"{case}; {name}; {driver}", file=sys.stderr)
    return case, run(rig(name), cases[case], driver, number), f"{case}; {name}; {driver}"


def healthy(runs: int) -> None:
    cycles = refused = trips = 0
    for number in range(runs):
        _, outcome, label = draw_run(number, HEALTHY)
        cycles += sum(mode != "tripped" for mode in outcome.trace.modes)
        refused, trips = refused + outcome.refused, trips + outcome.by_guard
        if outcome.by_guard or outcome.refused:
            print(f"- {label}: {outcome.refused} refused; {outcome.reason}", flush=True)
    print(f"{runs} healthy runs, {cycles} cycles: {trips} false trips, {refused} readings refused\n", flush=True)


def faulty(runs: int) -> None:
    by_kind = defaultdict(list)
    for number in range(runs):
        case, outcome, label = draw_run(number, FAULTY)
        by_kind[case.split(",")[0]].append((outcome.tripped, outcome.peak))
        if outcome.peak > 0.95 or outcome.tripped is None or outcome.tripped < 0:
            print(f"- {label}: trip after {outcome.tripped}, peak {outcome.peak:.0%} of the rim", flush=True)
    print(
        "\n| fault | runs | tripped | cycles to trip, median | most | highest level, of the rim |\n" + "|---" * 6 + "|"
    )
    for kind, results in by_kind.items():
        delays = [delay for delay, _ in results if delay is not None] or [float("nan")]
        tripped, peak = sum(delay is not None for delay, _ in results), max(peak for _, peak in results)
        print(f"| {kind} | {len(results)} | {tripped} | {statistics.median(delays):.0f} | {max(delays)} | {peak:.0%} |")


def rest(name: str, cycles: int) -> None:
    """A plain PI loop with the guards alone, since a whole trace of a week is large."""
    tanks = rig(name)
    volts = held = tanks.volts(0.8)
    plant, guards = simulated_rig(vary(tanks.config, sim={"start_input": volts})), Guards(tanks.config, tanks.data)
    state, setpoint, objections = guards.start(), plant.true_level("level") + 0.1, 0
    for _ in range(cycles):
        level = plant.read()["level"]
        state, rejected, trip = guards.observe(state, [level], [volts])
        objections += bool(rejected or trip)
        held += 0.02 * (setpoint - level)
        volts = held + 0.4 * (setpoint - level)
        plant.write({"pump": volts})
        plant.advance(1)
    print(f"{name}, at rest for {cycles} cycles: {objections} objections", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--healthy", type=int, default=60, help="healthy runs")
    parser.add_argument("--faulty", type=int, default=66, help="runs with a fault")
    parser.add_argument("--rest", type=int, default=604_800, help="cycles at rest")
    args = parser.parse_args()
    if args.healthy:
        healthy(args.healthy)
    if args.faulty:
        faulty(args.faulty)
    if args.rest:
        rest("paper", args.rest)
        rest("coarse-sensor", args.rest // 7)


if __name__ == "__main__":
    main()
