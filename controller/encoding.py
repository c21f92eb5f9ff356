"""Turns the bytes of a configuration or a data file into text."""

import io
import json
from typing import BinaryIO

LOST_LETTER = "\ufffd"  # This stands in for a byte that cannot be decoded.


def open_text(file: BinaryIO) -> io.TextIOWrapper:
    """Open a file as UTF-8, UTF-16 or UTF-32, as its first bytes show. Every line then ends in a line feed.

    A file in a Windows code page still opens, but each of its letters outside ASCII becomes `LOST_LETTER`.
    """
    encoding = json.detect_encoding(file.read(4))
    file.seek(0)
    return io.TextIOWrapper(file, encoding, errors="replace")
