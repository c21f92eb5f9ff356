"""Source lines and tuned constants in each package of `controller/`, at any commits: `size.py dbf0b76 HEAD`.

A line counts unless it is blank. A constant is a number in the source; it is named if it stands in an assignment at the
top of a module or a class, and inline otherwise. Numbers that are structure do not count: 0, 1 and 2, indices, powers,
and anything inside a text.
"""

import argparse
import ast
import subprocess
from collections import Counter, defaultdict
from pathlib import Path, PurePosixPath

ROOT = Path(__file__).parent.parent
COLUMNS = ("lines", "named", "inline")


def git(*arguments: str) -> str:
    return subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, text=True, check=True).stdout


def numbers(node: ast.AST) -> int:
    match node:
        case ast.Constant(value=int() | float() as value):
            return value not in (0, 1, 2)
        case ast.Subscript(value=kept) | ast.BinOp(left=kept, op=ast.Pow()):
            return numbers(kept)
        case ast.JoinedStr():
            return 0
    return sum(map(numbers, ast.iter_child_nodes(node)))


def measure(source: str) -> Counter[str]:
    tree = ast.parse(source)
    tops = [tree, *(node for node in tree.body if isinstance(node, ast.ClassDef))]
    named = sum(numbers(node) for top in tops for node in top.body if isinstance(node, ast.Assign | ast.AnnAssign))
    lines = sum(bool(line.strip()) for line in source.splitlines())
    return Counter(lines=lines, named=named, inline=numbers(tree) - named)


def packages(commit: str) -> dict[str, Counter[str]]:
    sizes: dict[str, Counter[str]] = defaultdict(Counter)
    for path in map(PurePosixPath, git("ls-tree", "-r", "--name-only", commit, "controller").splitlines()):
        if path.suffix == ".py":
            # The guards count as one package, wherever they stand.
            name = "guards" if "guards" in path.parts else path.parts[1] if len(path.parts) > 2 else "(top)"
            size = measure(git("show", f"{commit}:{path}"))
            sizes[name] += size
            sizes["total"] += size
    return sizes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commits", nargs="*", default=["dbf0b76", "HEAD"])
    tables = {commit: packages(commit) for commit in parser.parse_args().commits}
    print(" " * 12 + "".join(f"{commit:>24}" for commit in tables))
    print(" " * 12 + "".join(f"{column:>8}" for column in COLUMNS) * len(tables))
    for name in [*sorted(set().union(*tables.values()) - {"total"}), "total"]:
        print(f"{name:12}" + "".join(f"{table[name][column]:8}" for table in tables.values() for column in COLUMNS))


if __name__ == "__main__":
    main()
