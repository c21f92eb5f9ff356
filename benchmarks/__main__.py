"""`python -m benchmarks [NAME…]` runs each benchmark in a process of its own, and puts its tables into the manual."""

import subprocess
import sys
import time
from pathlib import Path

from benchmarks.manual import with_tables

ALL = (
    "step",
    "growth",
    "cost",
    "control",
    "baselines",
    "learning",
    "paired",
    "fit",
    "start_up",
    "reading",
    "report",
    "links",
    "lateness",
    "size",
    "safety",
)
SOAK = ("strangers", "tuning", "guard_strangers", "assumptions", "crowd", "kills", "week")
MANUAL = Path(__file__).parent.parent / "docs" / "benchmarks.md"


def run(name: str) -> bool:
    print(f"\n== {name} ==", flush=True)
    began, lines = time.monotonic(), []
    with subprocess.Popen(
        [sys.executable, "-u", "-m", f"benchmarks.{name}"], stdout=subprocess.PIPE, text=True
    ) as child:
        for line in child.stdout:
            print(line, end="", flush=True)
            lines.append(line)
    if not child.returncode or name == "paired":  # which fails after its table, when that shows a loss
        MANUAL.write_text(with_tables(MANUAL.read_text(), name, "".join(lines)))
    print(f"({name} took {time.monotonic() - began:.0f} s)", flush=True)
    return not child.returncode


names = SOAK if sys.argv[1:] == ["soak"] else sys.argv[1:] or ALL
if unknown := [name for name in names if name not in ALL + SOAK]:
    sys.exit(f"there is no benchmark {unknown[0]!r}; choose from {', '.join(ALL + SOAK)}")
failed = [name for name in names if not run(name)]
sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
