"""Counts false trips on healthy rigs, and floods on faulty ones: python -m benchmarks.safety

A job takes one random rig from its set-up through `collect` to `run`. `benchmarks.jobs` draws and simulates it.
"""

import argparse
import statistics
from collections import defaultdict

from joblib import Parallel, delayed

from benchmarks.jobs import Outcome, job


def _report_any_flood(number: int, outcome: Outcome) -> None:
    if outcome.flooded:
        tank = "lower" if outcome.peak >= 1 else "upper"
        print(f"- job {number} floods its {tank} tank: {outcome.fault}, changed by {outcome.changed}", flush=True)


def _healthy_job(number: int) -> tuple[bool, bool, bool, float, float]:
    """Return whether the job stopped, flooded and tightened the filter, and then the lower and upper tanks' peaks."""
    outcome = job(number, faulty=False)
    _report_any_flood(number, outcome)
    if outcome.stopped:
        print(f"- job {number} stops after {[len(t.rows) for t in outcome.traces]}: {outcome.stopped}", flush=True)
    tightened = any(event.kind == "tightened level" for _, event in outcome.traces[-1].events)
    return bool(outcome.stopped), outcome.flooded, tightened, outcome.peak, outcome.upper_peak


def _faulty_job(number: int) -> tuple[str, bool, float, float | None, bool]:
    """Return the kind of fault, whether it flooded, the peak, the seconds until it was noticed, and if it stopped."""
    outcome = job(number, faulty=True)
    _report_any_flood(number, outcome)
    peak = max(outcome.peak, outcome.upper_peak)
    return outcome.fault.kind, outcome.flooded, peak, outcome.noticed, bool(outcome.stopped)


def healthy(numbers: range, cores: int) -> None:
    """Run these jobs without a fault, and print a table of their totals."""
    *counts, lower, upper = zip(*Parallel(cores)(map(delayed(_healthy_job), numbers)), strict=True)
    print("| healthy jobs | stopped | floods | filter tightened | highest level, of the rim | in the upper tank |")
    print("|---" * 6 + "|")
    print(
        f"| {len(numbers)} | {' | '.join(str(sum(each)) for each in counts)} | {max(lower):.0%} | {max(upper):.0%} |\n"
    )


def faulty(numbers: range, cores: int) -> None:
    """Run these jobs with one fault each, and print a table with a row for each kind of fault."""
    by_kind = defaultdict(list)
    for kind, *result in Parallel(cores)(map(delayed(_faulty_job), numbers)):
        by_kind[kind].append(result)
    by_kind = dict(sorted(by_kind.items()))
    by_kind["all"] = [result for results in by_kind.values() for result in results]
    print("| fault | jobs | floods | highest level, of the rim | stopped | stopped or warned | median time to that |")
    print("|---" * 7 + "|")
    for kind, results in by_kind.items():
        floods, peaks, times, stops = zip(*results, strict=True)
        times = [time for time in times if time is not None]
        print(
            f"| {kind} | {len(peaks)} | {sum(floods)} | {max(peaks):.0%} | {sum(stops)} "
            f"| {len(times)} | {statistics.median(times or [float('nan')]):.0f} s |"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--healthy", type=int, default=500, help="jobs on rigs with flaws, but with no fault")
    parser.add_argument("--faulty", type=int, default=500, help="jobs with one fault")
    parser.add_argument("--first", type=int, default=700_000, help="the first job; lower ones took part in the tuning")
    parser.add_argument("--cores", type=int, default=-1, help="processes (default: one for each core)")
    args = parser.parse_args()
    if args.healthy:
        healthy(range(args.first, args.first + args.healthy), args.cores)
    if args.faulty:
        faulty(range(args.first, args.first + args.faulty), args.cores)


if __name__ == "__main__":
    main()
