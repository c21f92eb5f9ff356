"""Prints a benchmark's results as a Markdown table, a row at a time."""


def print_header(*titles: str) -> None:
    """Begin a new table with these column titles."""
    print()
    print_row(*titles)
    print("|" + "---|" * len(titles))


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(_format_cell, cells)), "|", flush=True)


def _format_cell(cell: object) -> str:
    """Round a float to three digits, or to a whole number if it has more digits than that before its point."""
    if not isinstance(cell, float):
        return str(cell)
    return f"{cell:.3g}" if cell < 999 else f"{cell:,.0f}"
