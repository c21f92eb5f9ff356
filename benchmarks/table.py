"""Prints a Markdown table, a row at a time."""


def head(*titles: str) -> None:
    print()
    row(*titles)
    print("|" + "---|" * len(titles))


def row(*cells: object) -> None:
    """A float gets three digits, or all those before its point."""
    shown = (f"{cell:{'.3g' if cell < 999 else ',.0f'}}" if isinstance(cell, float) else cell for cell in cells)
    print("|", " | ".join(map(str, shown)), "|", flush=True)
