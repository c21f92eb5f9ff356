"""Recorded data, ready for use."""

from dataclasses import dataclass

from controller.arrays import Array


@dataclass(frozen=True, eq=False)
class Dataset:
    """Evenly sampled rows: y(k), and the u(k) written after it.

    A gap, a missing value, a dropout or a join between files is a row of NaN in both arrays. Nothing may span one.
    For a configuration, `inputs` are all its actuators and `outputs` are those of its sensors that the data holds,
    which include every controlled one; both keep the configuration's order.
    """

    u: Array
    y: Array
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    sample_time: float
    source: str = "the data"  # the file names, for messages
    notices: tuple[str, ...] = ()  # what was left out or changed, in words for the user
