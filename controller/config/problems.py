"""Gathers the mistakes in a configuration, so that one message can name them all, each with its key and a remedy.

pydantic does the checking. This module rewords its errors for someone who is editing a TOML file.
"""

import difflib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from controller.errors import UserError, printable

Model = TypeVar("Model", bound=BaseModel)

# The search stops at this many mistakes. A file with more is no configuration, and finding them all would take long.
_MAX_PROBLEMS = 50


def nearest(word: str, known: Iterable[str]) -> str:
    """Return the known word that a misspelt one is most like. For speed, only 100 characters are compared."""
    return difflib.get_close_matches(word[:100].lower(), list(known), n=1, cutoff=0)[0]


class Problems:
    """The mistakes that have been found so far in the file at `path`.

    `table_models` gives the model of each table under its heading. It serves to say where a misplaced key belongs.
    """

    def __init__(self, path: Path, table_models: Mapping[str, type[BaseModel]]) -> None:
        self._path = path
        self._table_models = table_models
        self._messages: dict[str, str] = {}

    def add(self, key: str, problem: str) -> None:
        """Note a problem with a dotted key. The key may be empty if the problem's text already names it."""
        message = f"{key:.200}: {problem}" if key else problem
        # Only a key's first problem is kept, because a value that fits no member of a union fails once for each.
        self._messages.setdefault(key or problem, printable(message))
        if len(self._messages) >= _MAX_PROBLEMS:
            self.raise_any()

    def raise_any(self) -> None:
        """Raise UserError with a line for each problem, if there are any."""
        if self._messages:
            raise UserError("\n".join(f"{self._path}: {message}" for message in self._messages.values()))

    def validate(self, model: type[Model], name: str, table: Any) -> Model | None:
        """Return the table called `name` as an instance of `model`. If it does not fit, note why and return None."""
        try:
            return model.model_validate(table)
        except ValidationError as failure:
            for error in failure.errors():
                key, known_keys = _locate_error(model, error["loc"])
                self.add(name + key, self._reword(error, known_keys))
            return None

    def validate_each(self, model: type[Model], name: str, tables: Any) -> dict[str, Model | None]:
        """Validate a group of one or more tables, such as every `[sensors.NAME]`, and return the results by NAME."""
        if not isinstance(tables, dict) or not tables:
            self.add(name, f"missing; add at least one [{name}.NAME] table")
            return {}
        loose_keys = [key for key, table in tables.items() if not isinstance(table, dict)]
        if loose_keys:
            self.add(f"{name}.{loose_keys[0]}", f"must be a table of keys; each has its own, as [{name}.NAME]")
            return {}
        return {key: self.validate(model, f"{name}.{key}", table) for key, table in tables.items()}

    def hint_for_misplaced(self, key: str) -> str:
        """Return a sentence, with a leading space, that says where else this key is known. It may be empty."""
        headings = [heading for heading, model in self._table_models.items() if key in model.model_fields]
        return f" As it is spelt, it belongs in {' or '.join(headings)}." if headings else ""

    def _reword(self, error: ErrorDetails, known_keys: list[str]) -> str:
        match error["type"]:
            case "extra_forbidden":
                key = str(error["loc"][-1])
                return f"unknown key; did you mean {nearest(key, known_keys)}?{self.hint_for_misplaced(key)}"
            case "missing":
                return "missing; add it"
            case "model_type":
                return "must be a table of keys"
            case "value_error":  # One of our own validators raised this, so it is in our words already.
                return str(error["ctx"]["error"])
            case _:
                return f"{error['msg'].replace('Input should', 'must')}, not {error['input']!r:.60}"


def _locate_error(model: type[BaseModel], location: tuple[int | str, ...]) -> tuple[str, list[str]]:
    """Turn pydantic's location of an error into a key such as ".faults[0].at", and list the keys of that table."""
    key = ""
    known_keys: list[str] = []
    table: type[BaseModel] | None = model
    for part in location:
        if isinstance(part, int):
            key += f"[{part}]"
        elif table is None:
            break  # What follows a plain value's key is pydantic's label for a member of a union, and is no key.
        else:
            fields = {field.alias or name: field for name, field in table.model_fields.items()}
            key += f".{part}"
            known_keys = list(fields)
            table = _nested_model(fields[part].annotation) if part in fields else None
    return key, known_keys


def _nested_model(annotation: Any) -> type[BaseModel] | None:
    """Return the model within a type such as `list[Fault] | None`, or None if the type holds only plain values."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_nested_model, get_args(annotation))), None)
