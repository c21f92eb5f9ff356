"""Text as editors and loggers save it: with a byte-order mark, as UTF-16, or in a Windows code page."""

import codecs
import io
from collections.abc import Callable
from typing import BinaryIO

_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gbk", "cp949", "big5", "mac_roman", "cp850")
_START = 8192  # bytes that hold any file's header
_WIDE_START = 200  # bytes in which to count NULs
_STRAY_BYTES = "wdpc-stray-bytes"


def _as_windows_letters(error: UnicodeError) -> tuple[str, int]:
    """An editor may put its own code page's letters among UTF-8 ones."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_STRAY_BYTES, _as_windows_letters)


def _encoding(start: bytes, merit: Callable[[str], int]) -> str:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = start[0:_WIDE_START:2], start[1:_WIDE_START:2]
    for encoding, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 2 > 2 * low.count(0):  # most letters' high byte is 0
            return encoding
    if start.isascii() or start.startswith(codecs.BOM_UTF8):
        return "utf-8-sig"
    return max(("utf-8", *_CODE_PAGES), key=lambda encoding: merit(start.decode(encoding, _STRAY_BYTES)))


def open_text(file: BinaryIO, merit: Callable[[str], int] = lambda _: 0) -> io.TextIOWrapper:
    """Every line ends in \\n. Code pages cannot be told apart by their bytes, so `merit` rates each one's reading."""
    start = file.read(_START)
    file.seek(0)
    encoding = _encoding(start, merit)
    return io.TextIOWrapper(file, encoding, _STRAY_BYTES if encoding.startswith("utf-8") else "replace")
