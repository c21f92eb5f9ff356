"""False trips on healthy rigs, and floods on faulty ones: python -m benchmarks.safety"""

import argparse
import statistics
from collections import defaultdict

from joblib import Parallel, delayed

from benchmarks.jobs import job


def _healthy(number: int) -> tuple[bool, bool, float]:
    outcome = job(number, faulty=False, rim=number % 2 == 0)
    if outcome.stopped:
        print(
            f"- healthy job {number}, after {[len(t.rows) for t in outcome.traces]}: {outcome.stopped[:150]}",
            flush=True,
        )
    tested = any("being tested" in row.reason for trace in outcome.traces[1:] for row in trace.rows)
    return bool(outcome.stopped), tested, outcome.peak


def _faulty(number: int) -> tuple[str, float, float | None, bool]:
    outcome = job(number, faulty=True)
    if outcome.peak > 0.97:
        seen = outcome.traces[0].levels[: int(outcome.fault.at) + 1].max()
        print(f"- faulty job {number}: {outcome.peak:.1%} of the rim; {outcome.fault}, after {seen:.2f} cm", flush=True)
    return outcome.fault.kind, outcome.peak, outcome.noticed, bool(outcome.stopped)


def healthy(numbers: range, cores: int) -> None:
    stopped, tested, peaks = zip(*Parallel(cores)(map(delayed(_healthy), numbers)), strict=True)
    print("| healthy jobs | stopped | paused to test the sensor | highest level, of the rim |\n|---|---|---|---|")
    print(f"| {len(numbers)} | {sum(stopped)} | {sum(tested)} | {max(peaks):.0%} |\n", flush=True)


def faulty(numbers: range, cores: int) -> None:
    by_kind = defaultdict(list)
    for kind, *result in Parallel(cores)(map(delayed(_faulty), numbers)):
        by_kind[kind].append(result)
    by_kind = dict(sorted(by_kind.items()))
    by_kind["all"] = [result for results in by_kind.values() for result in results]
    print("| fault | jobs | floods | highest level, of the rim | stopped | stopped or warned | median time to that |")
    print("|---" * 7 + "|")
    for kind, results in by_kind.items():
        peaks, times, stops = zip(*results, strict=True)
        times = [time for time in times if time is not None]
        print(
            f"| {kind} | {len(peaks)} | {sum(peak >= 1 for peak in peaks)} | {max(peaks):.0%} | {sum(stops)} "
            f"| {len(times)} | {statistics.median(times or [float('nan')]):.0f} s |"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--healthy", type=int, default=500, help="jobs with habits alone")
    parser.add_argument("--faulty", type=int, default=500, help="jobs with one fault")
    parser.add_argument("--first", type=int, default=210_000, help="the first job; lower ones took part in the tuning")
    parser.add_argument("--cores", type=int, default=-1, help="processes (default: one for each core)")
    args = parser.parse_args()
    if args.healthy:
        healthy(range(args.first, args.first + args.healthy), args.cores)
    if args.faulty:
        faulty(range(args.first, args.first + args.faulty), args.cores)


if __name__ == "__main__":
    main()
