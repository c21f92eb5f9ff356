"""`python -m benchmarks [NAME…]` runs each benchmark in a process of its own, and puts its tables into the manual.

With no name it runs the usual benchmarks, and with the name `soak` it runs the long ones.
"""

import re
import subprocess
import sys
import time
from pathlib import Path

USUAL = (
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
_MARKDOWN_TABLE = re.compile(r"(?:^\|.*\n)+", re.MULTILINE)


def with_tables(manual: str, name: str, output: str) -> str:
    """Replace what the manual has between `<!--name-->` and `<!--/name-->` by the tables in a benchmark's output.

    A manual without these marks is returned as it is.
    """
    opening, closing = f"<!--{name}-->\n", f"<!--/{name}-->"
    if opening not in manual:
        return manual
    before, _, rest = manual.partition(opening)
    tables = "".join(f"{table}\n" for table in _MARKDOWN_TABLE.findall(output))
    return f"{before}{opening}\n{tables}{rest[rest.index(closing) :]}"


def run_benchmark(name: str) -> bool:
    """Show the benchmark's output as it comes, and return whether it succeeded."""
    print(f"\n== {name} ==", flush=True)
    began, lines = time.monotonic(), []
    command = [sys.executable, "-u", "-m", f"benchmarks.{name}"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        for line in child.stdout:
            print(line, end="", flush=True)
            lines.append(line)
    succeeded = child.returncode == 0
    # `paired` fails after it has printed a table that shows a loss, and the manual must show that loss too.
    if succeeded or name == "paired":
        MANUAL.write_text(with_tables(MANUAL.read_text(), name, "".join(lines)))
    print(f"({name} took {time.monotonic() - began:.0f} s)", flush=True)
    return succeeded


def main() -> None:
    names = SOAK if sys.argv[1:] == ["soak"] else sys.argv[1:] or USUAL
    for name in names:
        if name not in USUAL + SOAK:
            sys.exit(f"there is no benchmark {name!r}; choose from {', '.join(USUAL + SOAK)}")
    failed = [name for name in names if not run_benchmark(name)]
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
