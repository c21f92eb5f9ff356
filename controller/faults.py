"""Every fault that a cycle can find has a code, so that logic and tests never depend on a message's wording."""

from enum import StrEnum
from typing import Self


class Code(StrEnum):
    # A reading that is not used.
    JUMP = "jump"

    # A check of a sensor that trips the rig.
    FROZEN = "frozen"
    NO_RISE = "no-rise"
    NO_FALL = "no-fall"
    MISSING_WATER = "missing-water"

    # Why the overflow filter passes less than was wanted.
    NEAR_RIM = "near-rim"
    READS_LOW = "reads-low"
    UNPROVEN_SENSOR = "unproven-sensor"
    UPPER_TANK = "upper-tank"
    SLOW_TO_RISE = "slow-to-rise"
    NO_MODEL = "no-model"
    SUSTAINED = "sustained"
    TIGHTENED = "tightened"


class Fault(str):
    """A message for the operator, with its code. It is a string, so that it is logged, shown and stored as one."""

    code: Code

    def __new__(cls, code: Code, message: str) -> Self:
        fault = super().__new__(cls, message)
        fault.code = code
        return fault

    def __reduce__(self) -> tuple[type[Self], tuple[Code, str]]:
        return type(self), (self.code, str(self))
