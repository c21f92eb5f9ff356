"""The text of a configuration file: how it is read, parsed as TOML, and stripped of secrets before it is recorded.

No key is checked here, and nothing heavy is imported. `wdpc status` and `wdpc mode` use this module on its own, so
that they start quickly and still work when the file has a mistake.
"""

import io
import re
import tomllib
from pathlib import Path
from typing import Any

from controller.encoding import open_text
from controller.errors import UserError

# This is the default of `rig.state_dir`.
DEFAULT_STATE_DIR = "state"

PATH_REMEDY = "Write a path with / between its parts, or inside 'single quotes'."

# A longer file is refused. This many kibibytes hold a schedule of over ten thousand points.
_MAX_FILE_KIB = 256

# This finds a dotted key of over sixteen parts, whether they are bare or quoted. No real key has so many, and the
# parser's time and memory grow with the square of their number.
_OVERLONG_DOTTED_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){16}""")

# When a line is not valid TOML, the user is given the remedy of the first of these patterns that the line matches.
_SYNTAX_REMEDIES = (
    ("[“”‘’„]", 'Replace its curly quotes with straight ones (").'),
    ("[\u00a0\u2000-\u200f\u202f\u3000\ufeff]", "It holds an invisible character, as pasted text may: type it again."),
    ("^```", "Remove the code fence that was copied with the text."),
    ("[−–]", "Write a minus as a plain hyphen (-)."),
    (r"\\", PATH_REMEDY),
    (r"=\s*-?\d+,\d", "Write a number with a decimal point, not a comma."),
    (r"=\s*(?:-?\.\d|-?\d+\.(?!\d))", "Write a digit on each side of a decimal point."),
    (r"=\s*(?!true|false)[A-Za-z/]", "Put text in quotes, and write true and false in lower case."),
)

# This stands in for each secret in a recorded configuration. It is a valid URL, so that the record still loads.
_HIDDEN_SECRET = "https://hidden.invalid"


def read_text(path: Path) -> str:
    """Return the text of a configuration file. Raises UserError if it cannot be read, or is too long to be one."""
    max_bytes = _MAX_FILE_KIB * 1024
    try:
        with path.open("rb") as file:
            content = file.read(max_bytes + 1)
    except OSError as error:
        raise UserError(f"{path}: {error.strerror}. Name a rig's TOML file; `wdpc init DIR` writes one.") from None
    if len(content) > max_bytes:
        raise UserError(
            f"{path}: it is over {_MAX_FILE_KIB} KiB, which is too long for a configuration. "
            "Name a rig's TOML file, or give its schedule fewer points."
        )
    return open_text(io.BytesIO(content)).read().rstrip("\x1a")  # Old Windows programs end a file with Ctrl-Z.


def parse_toml(text: str, path: Path) -> dict[str, Any]:
    """Return the tables in `text`. Raises UserError, which names `path`, if the text is not valid TOML."""
    too_deep = UserError(f"{path}: not valid TOML: its brackets or keys nest too deeply. Name a rig's TOML file.")
    if _OVERLONG_DOTTED_KEY.search(text):
        raise too_deep
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise UserError(f"{path}: not valid TOML: {error}. {_syntax_remedy(text, str(error))}") from None


def _syntax_remedy(text: str, complaint: str) -> str:
    """Say how to mend the line that the parser complains of. The line is not quoted, since it may hold a secret."""
    if "overwrite" in complaint or "twice" in complaint:
        return "Give each key and each table once."
    line_number = re.search(r"line (\d+)", complaint)
    line = text.split("\n")[int(line_number[1]) - 1] if line_number else ""
    return next((remedy for pattern, remedy in _SYNTAX_REMEDIES if re.search(pattern, line)), "Mend that line.")


def peek_state_dir(config_path: Path) -> Path | None:
    """Return the state folder that the file names, or None if the file is too spoilt to tell."""
    try:
        tables = parse_toml(read_text(config_path), config_path)
        name = tables.get("rig", {}).get("state_dir", DEFAULT_STATE_DIR)
        return config_path.parent.joinpath(name) if name.isprintable() else None
    except (UserError, AttributeError):  # An AttributeError means that `rig` is no table, or `state_dir` no text.
        return None


def without_secrets(text: str) -> str:
    """Return a valid configuration's text in a form that may be recorded and shown in reports.

    The webhook's URL and the alert command's arguments are replaced. A file that mentions alerts also loses its
    comments, because people keep an old webhook or command in one.
    """
    if "alerts" not in text:
        return text
    import tomlkit  # Only a rig that has alerts pays for this import.

    tables = tomllib.loads(text)
    alerts = tables.get("alerts", {})
    if "url" in alerts:
        alerts["url"] = _HIDDEN_SECRET
    if "command" in alerts:
        program, *arguments = alerts["command"]
        alerts["command"] = [program, *(_HIDDEN_SECRET for _ in arguments)]
    return tomlkit.dumps(tables)
