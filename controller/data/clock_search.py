"""The columns that may be a signal's clock, judged by name and place before any row is read.

A clock belongs to a signal only on evidence: it lies in the signal's structure or one around it, and is as long.
"""

import re
from collections import Counter
from contextlib import suppress
from enum import IntEnum
from itertools import pairwise, takewhile

from controller.data.names import key, means_time, seconds_in, split_unit, words
from controller.data.numbers import is_missing, is_number, split_quantity
from controller.data.signals import Signal, Table
from controller.data.stamps import is_stamp

_SHORT_FOR_TIME = re.compile(r"t|tout|clock|epoch|unix|utc|uptime|runtime")
_STEP = re.compile(r"ts|dt|deltat|sampl(e|ing)(time|period|interval)|timestep")
_RATE = re.compile(r"fs|sampl(e|ing)(rate|freq|frequency)")
_COUNTER = re.compile(r"index|idx|i|k|n|no|nr|id|row|samples?|scan|step|cycle|count|record|unnamed0")
_MOST_CANDIDATES = 6
_STAMPS_JUDGED = 20  # cells


class Evidence(IntEnum):
    STATED = 0  # by the format, or by the user
    NAME = 1
    HINT = 2  # a unit, a word of its name, or dates in its cells
    PLACE = 3  # only by standing at the table's edge


def _names(signal: Signal) -> tuple[str, str]:
    name = split_unit(signal.name)[0]
    return key(name), key(name.rpartition(".")[2])


def _called(signal: Signal, pattern: re.Pattern[str]) -> bool:
    return any(map(pattern.fullmatch, _names(signal)))


def is_rate(signal: Signal) -> bool:
    return _called(signal, _RATE)


def is_step(signal: Signal) -> bool:
    return _called(signal, _STEP) or is_rate(signal)


def is_counter(signal: Signal) -> bool:
    return _called(signal, _COUNTER)


def is_stamped(signal: Signal) -> bool:
    """Whether its cells are dates or times of day, as text."""
    filled = [cell for cell in signal.sample if not is_missing(cell)][:_STAMPS_JUDGED]
    return 2 * sum(is_stamp(cell) and (cell.isdigit() or not is_number(cell)) for cell in filled) > len(filled)


def stated_unit(signal: Signal) -> float | None:
    """In seconds."""
    glued = re.sub(r"^(timestamp|time|elapsed|t(?=ms|sec))", "", key(signal.name.rpartition(".")[2] or signal.name))
    spoken = words(signal.name)[1:] if any(map(means_time, words(signal.name))) else []
    texts = (signal.unit, signal.stated_unit, glued, *words(signal.unit), *(word for word in spoken if word != "d"))
    return next(filter(None, map(seconds_in, texts)), None)


def _evidence(signal: Signal) -> Evidence:
    if any(map(means_time, _names(signal))):
        return Evidence.NAME
    hinted = signal.is_time or stated_unit(signal) or _time_words(signal) or is_stamped(signal)
    return Evidence.HINT if hinted or _called(signal, _SHORT_FOR_TIME) or is_step(signal) else Evidence.PLACE


def looks_like_time(signal: Signal) -> bool:
    return _evidence(signal) < Evidence.PLACE


def _parts(signal: Signal) -> set[str]:
    """The words and numbers of its name, without its structure's."""
    name = signal.name.removeprefix(".".join(signal.group) + ".")
    return {part for word in words(name) for part in re.findall(r"\d+|\D+", word)}


def _time_words(signal: Signal) -> frozenset[str]:
    short = re.search(r"(?:^|[._ ])t(?:$|[_ \d])", signal.name)  # T is a temperature
    return frozenset(
        word for word in {*words(signal.name), *_parts(signal)} if means_time(word) or (short and word == "t")
    )


def _runs_on(signal: Signal) -> bool:
    with suppress(ValueError):
        cells = [float(split_quantity(cell)[0].replace(",", ".")) for cell in signal.sample if not is_missing(cell)]
        return len({later > earlier for earlier, later in pairwise(cells) if later != earlier}) == 1
    return is_stamped(signal)


def _within(signal: Signal, clock: Signal) -> bool:
    # A struct that is itself called time holds the time of what is around it.
    group = tuple(takewhile(lambda name: not means_time(name) and name not in ("t", "tout"), clock.group))
    return signal.group[: len(group)] == group


class ClockSearch:
    def __init__(self, table: Table, taken: list[Signal]) -> None:
        self._table = table
        self._free = {signal: _evidence(signal) for signal in (*table.signals, *table.unlisted) if signal not in taken}

    def strays(self) -> list[Signal]:
        """All that looks like a time or a step, whatever it belongs to."""
        free = [signal for signal, evidence in self._free.items() if evidence < Evidence.PLACE and signal.length]
        return [s for s in free if (is_step(s) if s.length == 1 else self._free[s] == Evidence.NAME or _runs_on(s))]

    def candidates(self, signal: Signal) -> dict[Signal, Evidence]:
        """The likeliest first."""
        near = [other for other in self._free if _within(signal, other)]
        fitting = [other for other in near if other.length == signal.length]
        timed = [other for other in fitting if self._free[other] < Evidence.PLACE]
        clocks = [
            other for other in timed if (_time_words(other) or is_stamped(other) or other.is_time) and _runs_on(other)
        ]
        own = self._own(signal, clocks)
        found = {signal.clock: Evidence.STATED} if signal.clock else {}
        if signal.clock and not signal.length:
            return found
        ranked = {other: self._free[other] for other in timed if other in own or other not in clocks}
        if len(own) < len(clocks):
            ranked |= dict.fromkeys(own, Evidence.NAME)
        order = sorted(ranked, key=lambda other: (-len(other.group), ranked[other], not other.is_time))
        found |= {other: ranked[other] for other in order[:_MOST_CANDIDATES] if other not in found}
        named = any(found[other] <= Evidence.NAME and other.group == signal.group for other in found)
        found |= {other: Evidence.PLACE for other in self._edges(signal, fitting) if other not in timed and not named}
        steps = [other for other in near if other.length == 1 != signal.length and is_step(other)]
        return found | {step: Evidence.HINT for step in steps if len(step.group) == max(len(s.group) for s in steps)}

    def _edges(self, signal: Signal, fitting: list[Signal]) -> list[Signal]:
        edges = []
        for group in sorted({other.group for other in fitting}, key=len, reverse=True):
            row = [s for s in self._table.signals if s.group == group and s.length == signal.length]
            if signal in row[3::2] and len(row) % 2 == 0 and not re.search(r"[^\d)]$", signal.name):
                edges.append(row[row.index(signal) - 1])  # nameless pairs of time and value
            edges += [*row[:2], *row[-1:]]
        return [edge for edge in edges if edge in fitting]

    def _own(self, signal: Signal, clocks: list[Signal]) -> list[Signal]:
        """Of several clocks, those that carry the signal's name, or else those that stand next to it."""
        tails = {
            clock: {part for part in _parts(clock) - _time_words(clock) if not seconds_in(part)} - {"x", "ts", "date"}
            for clock in clocks
        }
        named = [clock for clock in clocks if tails[clock] and tails[clock] <= _parts(signal)]
        # Beside a time for all, `pump time` further off is the pump's running time.
        if named and (signal.length or all(tails.values()) or any(c.column + 1 == signal.column for c in named)):
            return [clock for clock in named if len(tails[clock]) == max(len(tails[c]) for c in named)]
        kinds = Counter(_time_words(clock) for clock in clocks if clock.group == signal.group)
        peers = [clock for clock in clocks if clock.group == signal.group and kinds[_time_words(clock)] > 1]
        columns = {clock.column for clock in clocks}
        blocks: list[list[Signal]] = []  # clocks side by side, such as a date and a time of day
        for clock in peers:
            if clock.column - 1 not in columns or not blocks:
                blocks.append([])
            blocks[-1].append(clock)
        if len(blocks) < 2:
            return clocks
        if 0 not in columns and len(self._table.signals) - 1 in columns:  # each time follows its values
            return next((block for block in blocks if block[0].column > signal.column), clocks)
        return next((block for block in reversed(blocks) if block[0].column < signal.column), clocks)
