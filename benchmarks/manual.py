"""Puts the Markdown tables that a benchmark printed between its marks in the manual."""

import re

_TABLE = re.compile(r"(?:^\|.*\n)+", re.MULTILINE)


def with_tables(manual: str, name: str, output: str) -> str:
    """A benchmark with no `<!--name-->` and `<!--/name-->` in the manual changes nothing."""
    opening, closing = f"<!--{name}-->\n", f"<!--/{name}-->"
    before, marked, rest = manual.partition(opening)
    if not marked:
        return manual
    return (
        before
        + opening
        + "\n"
        + "".join(table + "\n" for table in _TABLE.findall(output))
        + rest[rest.index(closing) :]
    )
