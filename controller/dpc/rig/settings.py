"""What the rig preset is told."""

from dataclasses import dataclass

from controller.arrays import Array
from controller.dpc.sustained import Sustained

DEFAULT_R = 1e-5  # the paper's, so that one number suits both presets


@dataclass(frozen=True)
class Weighting:
    lambda_g: float = 1.0
    lambda_w: float = 1e10  # so large that only the floor under the distances limits the weights' sharpness
    lambda_sigma: float = 1e6  # little slack, since the data's own noise regularises the fit
    keep: int | None = None


@dataclass(frozen=True, eq=False)
class Limits:
    """One entry per channel; infinite where there is none."""

    u_min: Array
    u_max: Array
    u_move: Array  # per sample
    y_min: Array
    y_max: Array
    sustained: Sustained | None = None


@dataclass(frozen=True, eq=False)
class RigSettings:
    weighting: Weighting
    limits: Limits
    controlled: list[int]  # the outputs that have a setpoint
    q: Array  # of those outputs
    r: Array
    past: int | None = None  # chosen from the data, unless given
    horizon: int | None = None
    deadline: float = 0.5  # seconds: that of a 1 s loop
