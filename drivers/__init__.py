"""The links to a rig's hardware: Modbus TCP and RTU, OPC UA, and a text protocol for microcontrollers.

Start with `base`, which defines what every driver offers, and `channel`, which describes the values on a link.
`connection` adds reconnection and read-back to any driver. To add a protocol, implement `LinkSettings` and `Driver`,
and list them in `links`. This package is private, and imports nothing from the controller.
"""

from pydantic import BaseModel, ConfigDict


class ConfigTable(BaseModel):
    """The base class of every table in a configuration file.

    It is immutable and strict: `true` or "5" is not a number, and a misspelt key is an error.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True)
