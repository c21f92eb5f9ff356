"""`python -m benchmarks [NAME…]` runs each benchmark in a process of its own."""

import subprocess
import sys

ALL = (
    "step",
    "growth",
    "cost",
    "control",
    "baselines",
    "learning",
    "paired",
    "strangers",
    "tuning",
    "fit",
    "start_up",
    "safety",
    "guard_strangers",
    "reading",
    "links",
    "lateness",
    "crowd",
    "kills",
    "week",
    "report",
    "size",
)

names = sys.argv[1:] or ALL
if unknown := [name for name in names if name not in ALL]:
    sys.exit(f"there is no benchmark {unknown[0]!r}; choose from {', '.join(ALL)}")
failed = []
for name in names:
    print(f"\n== {name} ==", flush=True)
    if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=False).returncode:
        failed.append(name)
sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
