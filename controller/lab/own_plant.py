"""A user's own plant in the simulated rig's place."""

from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np

from controller.config.model import Config
from controller.dpc.arguments import numbers


class OwnPlant:
    """`step` takes u(k) and returns y(k+1). A first call, with the safe values, gives y(0)."""

    def __init__(self, config: Config, step: Callable[[Any], Any]) -> None:
        self.plant = SimpleNamespace(levels={}, spilled=False)
        self.commands = {name: actuator.safe for name, actuator in config.actuators.items()}
        self._sensors, self._step = list(config.sensors), step
        self.advance(config.rig.sample_time)

    def active(self, *kinds: str) -> list[Any]:
        return []

    def open_interlocks(self) -> tuple[str, ...]:
        return ()

    def true_level(self, sensor: str) -> float:
        return self._readings[sensor]

    def read(self) -> dict[str, float]:
        return self._readings

    def write(self, commands: Mapping[str, float]) -> None:
        self.commands.update(commands)

    def advance(self, seconds: float) -> None:
        u = list(self.commands.values())
        result = self._step(float(u[0]) if len(u) == 1 else np.array(u))
        y = numbers("plant's result", [] if result is None else result)
        if y.size != len(self._sensors) or not np.isfinite(y).all():
            names = " and ".join(self._sensors)
            raise ValueError(f"plant returned {result!r:.60}, and must return a finite reading of {names}")
        self._readings = dict(zip(self._sensors, y.ravel().tolist(), strict=True))
