"""Counts the files, lines and constants in each package of `controller/`, at one or more commits.

A line counts unless it is blank. A constant is a number in the source. It is named if it stands in an assignment at the
top of a module or a class, and inline otherwise. Numbers that are mere structure do not count: 0, 1 and 2, indices,
powers, and anything inside a formatted string.
"""

import argparse
import ast
import subprocess
from collections import Counter, defaultdict
from pathlib import Path, PurePosixPath

from benchmarks.table import print_header, print_row

ROOT = Path(__file__).parent.parent
COLUMNS = ("files", "lines", "named constants", "inline constants")


def git(*arguments: str) -> str:
    return subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, text=True, check=True).stdout


def count_constants(node: ast.AST) -> int:
    match node:
        case ast.Constant(value=int() | float() as value):
            return 0 if value in (0, 1, 2) else 1
        case ast.Subscript(value=operand) | ast.BinOp(left=operand, op=ast.Pow()):
            return count_constants(operand)
        case ast.JoinedStr():
            return 0
    return sum(map(count_constants, ast.iter_child_nodes(node)))


def measure_file(source: str) -> Counter[str]:
    module = ast.parse(source)
    scopes = [module, *(node for node in module.body if isinstance(node, ast.ClassDef))]
    assignments = [node for scope in scopes for node in scope.body if isinstance(node, ast.Assign | ast.AnnAssign)]
    named = sum(map(count_constants, assignments))
    lines = len([line for line in source.splitlines() if line.strip()])
    return Counter(dict(zip(COLUMNS, (1, lines, named, count_constants(module) - named), strict=True)))


def measure_packages(commit: str) -> dict[str, Counter[str]]:
    sizes: dict[str, Counter[str]] = defaultdict(Counter)
    for path in map(PurePosixPath, git("ls-tree", "-r", "--name-only", commit, "controller").splitlines()):
        if path.suffix == ".py":
            package = path.parts[1] if len(path.parts) > 2 else "(top)"
            sizes[package] += measure_file(git("show", f"{commit}:{path}"))
    return sizes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commits", nargs="*", default=["HEAD"])
    for commit in parser.parse_args().commits:
        sizes = measure_packages(commit)
        print_header(f"package at {commit}", *COLUMNS)
        for package, size in [*sorted(sizes.items()), ("total", sum(sizes.values(), Counter()))]:
            print_row(package, *(size[column] for column in COLUMNS))


if __name__ == "__main__":
    main()
