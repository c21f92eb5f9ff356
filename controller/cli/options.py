"""The arguments that several commands share, and the argparse types that check numbers."""

import argparse
import math
from pathlib import Path


def finite_number(text: str) -> float:
    """Read a number. Unlike `float`, this refuses "nan" and "inf"."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"{text!r} is not a finite number, such as 12.5")
    return value


def positive_number(text: str) -> float:
    value = finite_number(text)
    if value <= 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number above 0")
    return value


def positive_integer(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def add_config(parser: argparse.ArgumentParser) -> None:
    """Add the argument CONFIG, which becomes `args.config`."""
    parser.add_argument("config", metavar="CONFIG", type=Path, help="the rig's TOML file")


def add_run_choice(parser: argparse.ArgumentParser) -> None:
    """Add `--run N`, which becomes `args.run_id`. That is None if the latest run is meant."""
    parser.add_argument(
        "--run", dest="run_id", metavar="N", type=positive_integer, help="a run from `wdpc runs` (default: the latest)"
    )


def add_pace(parser: argparse.ArgumentParser) -> None:
    """Add `--speed N` and `--lockstep`, with either of which a simulated rig runs faster than real time."""
    pace = parser.add_mutually_exclusive_group()
    pace.add_argument("--speed", metavar="N", type=positive_number, help="run the clock N times faster")
    pace.add_argument("--lockstep", action="store_true", help="let cycles follow each other at once")


def add_result_formats(parser: argparse.ArgumentParser) -> None:
    """Add `--junit FILE` and `--json`, which give a command's verdicts to programs."""
    parser.add_argument("--junit", metavar="FILE", type=Path, help="also write the results to FILE as JUnit XML")
    parser.add_argument("--json", action="store_true", help="print the results as JSON")
