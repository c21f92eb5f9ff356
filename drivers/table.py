"""The base class of every table in a configuration file, and the value types that several tables share."""

from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict


class ConfigTable(BaseModel):
    """A validated, immutable table. It is strict: `true` or "5" is not a number, and a misspelt key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True)


def is_pair(value: Any) -> bool:
    """Return whether a value from a configuration file is a list of exactly two numbers."""
    return isinstance(value, list | tuple) and [type(each) in (int, float) for each in value] == [True, True]


def _rising_pair(value: Any) -> Any:
    if not is_pair(value):
        raise ValueError("must be two numbers, such as [0, 22]")
    if value[0] >= value[1]:
        raise ValueError("must be [lowest, highest], with the first below the second")
    return tuple(value)


Range = Annotated[tuple[float, float], BeforeValidator(_rising_pair)]
