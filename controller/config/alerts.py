"""The `[alerts]` table. A webhook's URL is its password, so no message here repeats a value."""

import re
import tomllib
from typing import Any
from urllib.parse import urlsplit

from pydantic import Field, field_validator

from drivers.table import Table

_HIDDEN = "https://hidden.invalid"
_TEXTS_AND_COMMENTS = re.compile(
    r'''"""(?:\\.|[^\\])*?"{3,5}|"(?:\\.|[^"\\\n])*"|'{3}.*?'{3,5}|'[^'\n]*'|#[^\n]*''', re.S
)


class AlertsTable(Table):
    url: str | None = Field(None, repr=False)
    command: list[str] | None = Field(None, repr=False)

    @field_validator("url", mode="before")
    @classmethod
    def _is_webhook(cls, value: Any) -> Any:
        try:
            parts = urlsplit(value if isinstance(value, str) and re.fullmatch("[!-~]+", value) else "")
            if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
                return value
        except ValueError:
            pass
        raise ValueError('must be one address in ASCII with no spaces, such as "https://chat.example/hooks/abc"')

    @field_validator("command", mode="before")
    @classmethod
    def _is_command(cls, value: Any) -> Any:
        if isinstance(value, list) and all(isinstance(w, str) and "\0" not in w for w in value) and any(value[:1]):
            return value
        raise ValueError('must list a program and its arguments, such as ["mail-me", "--urgent"]; no shell is used')


def without_secrets(text: str) -> str:
    """A valid configuration, less the webhook, the command's arguments and addresses in comments."""
    if "alerts" not in text:
        return text
    tables = tomllib.loads(text)
    alerts = tables.get("alerts", {})
    secrets = [alerts.get("url"), *alerts.get("command", [])[1:]]

    def hide(found: re.Match[str]) -> str:
        if found[0].startswith("#"):
            return re.sub(r"""https?://[^\s"']+""", _HIDDEN, found[0])
        if tomllib.loads(f"text = {found[0]}")["text"] not in secrets:
            return found[0]
        # The same word may serve in another table, or as a key, where it has to stay.
        changed = tomllib.loads(f'{text[: found.start()]}"{_HIDDEN}"{text[found.end() :]}')
        same = changed | {"alerts": alerts} == tables and changed["alerts"].keys() == alerts.keys()
        return f'"{_HIDDEN}"' if same else found[0]

    return _TEXTS_AND_COMMENTS.sub(hide, text)
