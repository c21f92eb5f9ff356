"""The `wdpc` command line. `arguments` lists the commands, `main` runs one, and the other modules do their work.

Loading numpy and pydantic takes most of a second, and scipy longer. A command that must answer at once, or must do
something first, therefore imports what is slow inside its function.
"""

import sys
from collections.abc import Sequence


def say(text: str) -> None:
    """Tell the user something on standard error, so that standard output holds only a command's result."""
    print(text, file=sys.stderr, flush=True)


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """Lay rows of cells out as a table of text."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
