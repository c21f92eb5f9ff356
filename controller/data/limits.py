"""How much data is read. A week at 1 s is 604,800 rows, and about 50 MB as an export."""

from controller.errors import UserError

MOST_BYTES = 400_000_000  # of one file, packed or unpacked
MOST_ROWS = 3_000_000  # of all files together
MOST_CELLS = 60_000_000
MOST_COLUMNS = 2000
MOST_DEPTH = 6  # of structures within structures
LONGEST_LINE = 100_000  # characters of a line that holds one sample
MOST_HEAD = 40_000_000  # characters of a file's first lines, which are held whole and may each hold a signal
LARGEST_VALUE = 1e15  # instruments write such as 9.9e37 for "no reading"


def too_large(source: object, what: str) -> UserError:
    return UserError(
        f"{source}: too large: {what}. The limit is {MOST_BYTES // 10**6} MB a file and {MOST_ROWS:,} rows in all. "
        "Keep the part in which the input moves over its range; a few thousand rows are enough."
    )
