"""Compares the headings of columns with the names of channels, and reads the units in those headings."""

import re
import unicodedata
from enum import IntEnum
from typing import NamedTuple

from controller.encoding import LOST_LETTER


class Unit(NamedTuple):
    quantity: str
    size: float  # A unit of time has its size in seconds. The other sizes serve only to tell units apart.


_UNITS = {
    spelling: Unit(quantity, size)
    for quantity, size, spellings in (
        ("time", 1e-9, "ns nanos nanoseconds"),
        ("time", 1e-6, "us μs usec micros microseconds mikrosekunden microsecondes microsegundos microsecondi"),
        ("time", 1e-3, "ms msec msecs msek mseg millis millisec millisecond milliseconds millisekunden мс 毫秒"),
        ("time", 1e-3, "millisecondes milisegundos milissegundos millisecondi milliseconden millisekunder milisekundy"),
        ("time", 1e-3, "milisegundo milissegundo millisecondo milliseconde millisekunde millisek milisekund"),
        ("time", 1.0, "s sec secs sek seg second seconds sekunde sekunden seconde secondes segundo segundos secondi"),
        ("time", 1.0, "seconden sekunder sekund sekundy sekuntia secunde secondo sekunda másodperc с сек секунды 秒"),
        ("time", 60.0, "min mins mn minute minutes minuten minuto minutos minuti minuut minuter minutter minut"),
        ("time", 60.0, "minuty minuuttia minuta perc λεπτά мин минуты 分 分钟"),
        ("time", 3600.0, "h hr hrs hour hours std stunde stunden heure heures hora horas ora ore uur uren timmar"),
        ("time", 3600.0, "timer godz godzin godziny hod hodiny tuntia óra ч час часы 小时"),
        ("time", 86400.0, "d day days tage tagen j jour jours día días dias giorni dagen dagar dni"),
        ("length", 1e-3, "mm"),
        ("length", 1e-2, "cm"),
        ("length", 0.0254, "in inch inches"),
        ("length", 1.0, "m"),
        ("voltage", 1e-3, "mv"),
        ("voltage", 1.0, "v volt volts"),
        ("current", 1e-3, "ma"),
        ("current", 1.0, "a"),
        ("pressure", 1.0, "pa"),
        ("pressure", 1e2, "mbar hpa"),
        ("pressure", 1e3, "kpa"),
        ("pressure", 1e5, "bar"),
        ("volume", 1e-3, "ml"),
        ("volume", 1.0, "l"),
        ("share", 0.01, "% pct percent"),
    )
    for spelling in spellings.split()
}
# These units may follow a number in a cell, but are never compared with a channel's unit.
_OTHER_UNITS = ("l/min", "l/s", "l/h", "ml/s", "ml/min", "m3/h", "m³/h", "lpm", "gpm", "rpm", "hz", "°c", "psi")
# A regular expression for any unit, to be used with re.IGNORECASE.
UNIT_PATTERN = "|".join(map(re.escape, sorted((*_UNITS, *_OTHER_UNITS), key=len, reverse=True)))

WORD_FOR_TIME = re.compile(
    r"time(stamp|string)?|datetime|elapsed(time)?|xvalue|(uhr|lauf|mess)?zeit(stempel)?|temps|horodatage|tiempo|tempo"
    r"|tijd|tid|czas|čas|aika|idő|timp|время|时间|時間"
)
_BRACKETED_UNIT = re.compile(r"(.+)[(\[{](?!:,)([^()\[\]{}]*)[)\]}]")  # "Level (cm)", but not "data(:,2)"
_APPENDED_UNIT = re.compile(r"(.+?)(?: (?:in|en|em|w|i|v) |[ _/.,:-]+)([^\W\d_]+|%)")  # "level_cm", "Zeit in Minuten"
_CAMEL_CASE_UNIT = re.compile(r"(.*[a-z])([A-Z][A-Za-z]*)")  # "timeMs"
_LONGEST_HEADING = 200  # Only this many characters of a heading are looked at, which keeps the patterns quick.

_MATLAB_KEYWORDS = frozenset(
    "break case catch classdef continue else elseif end for function global if otherwise parfor persistent return "  # noqa: SIM905
    "spmd switch try while".split()
)


class Likeness(IntEnum):
    """How well a heading names a wanted column. The heading with the highest value is chosen."""

    NONE = 0
    ALIAS = 1
    WITHOUT_UNIT = 2
    WITHOUT_CASE_AND_PUNCTUATION = 3
    MATLAB_SPELLING = 4
    EXACT = 5


def likeness(wanted: str, heading: str) -> Likeness:
    heading = heading[:_LONGEST_HEADING]
    if LOST_LETTER in heading:  # The heading lost its accents in decoding, so the wanted name must lose the same.
        wanted = wanted.encode("cp1252", "replace").decode("utf-8", "replace")
    # `wdpc export` puts an apostrophe before a name that a spreadsheet would take for a formula.
    if wanted.strip() in (heading.strip(), heading.strip().removeprefix("'")):
        return Likeness.EXACT
    if heading == matlab_name(wanted):
        return Likeness.MATLAB_SPELLING
    key = name_key(wanted)
    if key and key == name_key(heading):
        return Likeness.WITHOUT_CASE_AND_PUNCTUATION
    if key and key == name_key(split_unit(heading)[0]) and not may_be_no_unit(heading):
        return Likeness.WITHOUT_UNIT
    return Likeness.NONE


def name_key(name: str) -> str:
    """Return a name without its letter case, spacing and punctuation."""
    return "".join(words(name))


def words(name: str) -> list[str]:
    """Split a name at its punctuation and its capitals: "pumpTime_2" gives pump, time and 2."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", unicodedata.normalize("NFKC", name))
    return re.findall(r"[^\W_]+", spaced.casefold())


def means_time(name: str) -> bool:
    return bool(WORD_FOR_TIME.fullmatch(name_key(name)))


def known_unit(text: str) -> Unit | None:
    """Look up a unit, which may stand in brackets."""
    return _UNITS.get(unicodedata.normalize("NFKC", text).strip(" ()[]{}.").casefold())


def seconds_in(unit: str) -> float | None:
    """Return the seconds in a unit of time such as "min" or "100 ns", and None for any other text."""
    factor = re.match(r"\s*\d+(?:[.,]\d+)?", unit)
    found = known_unit(unit[factor.end() :] if factor else unit)
    if not found or found.quantity != "time":
        return None
    return found.size * float(factor[0].replace(",", ".")) if factor else found.size


def split_unit(heading: str) -> tuple[str, str]:
    """Split a heading such as "Level (cm)" or "level_cm" into its name and its unit, which may be empty."""
    heading = heading[:_LONGEST_HEADING].strip()
    if found := _BRACKETED_UNIT.fullmatch(heading):
        return found[1].strip(), found[2].strip()
    for pattern in (_APPENDED_UNIT, _CAMEL_CASE_UNIT):
        found = pattern.fullmatch(heading)
        if found and known_unit(found[2]):
            return found[1], found[2]
    return heading, ""


def may_be_no_unit(heading: str) -> bool:
    """Whether a heading's ending only looks like a unit: `level_in` is more likely an inlet's level than inches."""
    name, unit = split_unit(heading)
    is_odd_time_unit = (seconds_in(unit) or 0) >= 1 and not means_time(name)
    return (unit.casefold() in ("in", "a", "l") or is_odd_time_unit) and heading.rstrip()[-1] not in ")]}"


def matlab_name(name: str) -> str:
    """Spell a name as a valid MATLAB variable. A name that is valid already is left as it is."""
    letters = "".join(char for char in unicodedata.normalize("NFKD", name) if not unicodedata.combining(char))
    # A letter of another script becomes its code, so that different names stay different.
    plain = re.sub(r"[^A-Za-z0-9_]", lambda found: f"u{ord(found[0]):04X}" if found[0].isalnum() else "_", letters)
    if not plain[:1].isalpha() or plain in _MATLAB_KEYWORDS:
        plain = f"x{plain}"
    return plain[:63]  # MATLAB allows no longer names.
