"""Numbers and times as people write them."""

import math

_UNITS = ((86400 * 3, 86400, "d"), (3600 * 2, 3600, "h"), (1800, 60, "min"))


def amount(value: float, unit: str = "", *, signed: bool = False) -> str:
    """Three significant digits, and every digit before the point."""
    if not math.isfinite(value):
        return "–"
    sign = "+" * signed
    text = f"{value:{sign},.0f}" if abs(value) >= 999.5 else f"{value:{sign}.3g}"
    return f"{text.replace('-', '−')} {unit}".rstrip()


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def time_unit(seconds: float) -> tuple[float, str]:
    """The unit for an axis of that length: its seconds and its symbol."""
    return next(((size, symbol) for least, size, symbol in _UNITS if seconds >= least), (1, "s"))


def duration(seconds: float) -> str:
    size, symbol = time_unit(seconds)
    if size == 1 and seconds % 60 == 0:
        size, symbol = 60, "min"
    return amount(seconds / size, symbol)


def moment(seconds: float, length: float) -> str:
    """A time in a run of that length, to the second or better."""
    if time_unit(length)[0] == 1:
        return f"{round(seconds, 2):g} s"
    days, rest = divmod(round(abs(seconds)), 86400)
    return "−" * bool(seconds < 0) + f"{days} d " * bool(days) + f"{rest // 3600}:{rest // 60 % 60:02}:{rest % 60:02}"
