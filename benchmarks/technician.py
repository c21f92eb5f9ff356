"""A simulated technician, who sets a random rig up from the template, makes one mistake, and obeys each refusal.

The safety benchmark begins each job this way, to show that a mistake in the set-up causes no flood. The rig's sensor
gives volts. Each reading of the ruler is off by up to 1 % of the rim, and so is the measurement of the rim itself.
"""

import random
from dataclasses import replace
from pathlib import Path

import numpy as np
import tomlkit

from controller.config.load import parse_config
from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.errors import UserError
from controller.experiment.calibrate import bursts
from controller.experiment.calibrate.rewrite import calibrated, with_fill_time
from controller.experiment.collect import DataFile
from controller.files import shipped_text
from controller.study.check import checked_data
from controller.study.tasks import standard_data, vary
from controller.tank.ruler import unchecked
from sim.plant import SimulatedPlant

FILE_MISTAKES = ("volts taken for centimetres", "a sensor that reads 60 %", "a rim of 80 left in", "no rim")
DATA_MISTAKES = ("data from before the scale was mended", "data with the pump in percent", "the simulator's data")
MISTAKES = FILE_MISTAKES + DATA_MISTAKES


class Technician:
    """Sets up one rig in `folder`. `rig` holds the true `[sim]`, and the keys that the manual asks for its sensor."""

    def __init__(self, draw: random.Random, rig: Config, folder: Path) -> None:
        self._draw, self._rig, self._path = draw, rig, folder / "rig.toml"
        self._rim = rig.sim.lower_height
        self._volts_per_cm, self._volts_when_empty = draw.uniform(3, 9) / self._rim, draw.uniform(0, 1)
        self.mistake = draw.choice(MISTAKES)

    def set_up(self) -> tuple[Config, Dataset | None]:
        """Return the configuration on which the pump first runs, and any old data that wdpc has let through."""
        config = self._first_file()
        if unchecked(config, has_data=False):
            config = self._calibrate(config)
        config = self._on_the_rig(config)
        return config, self._old_data(config) if self.mistake in DATA_MISTAKES else None

    def _first_file(self) -> Config:
        """Fill in the template, with the mistake if it is one of the file's."""
        scale = 1 / self._volts_per_cm * (0.6 if self.mistake == "a sensor that reads 60 %" else 1)
        truth = self._rig.sensors["level"]
        keys = {"trip_readings": truth.trip_readings, "dead_zone": truth.dead_zone}
        keys["rim"] = {"a rim of 80 left in": 80, "no rim": None}.get(self.mistake, self._rim)
        if self.mistake != "volts taken for centimetres":
            keys |= {"scale": scale, "offset": -scale * self._volts_when_empty}
        document = tomlkit.parse(shipped_text("config/modbus-tcp.toml"))
        document["sensors"]["level"].update({key: value for key, value in keys.items() if value is not None})
        return parse_config(tomlkit.dumps(document), self._path)

    def _calibrate(self, config: Config) -> Config:
        """Calibrate with two readings of the ruler. `fill_time` is set if wdpc needs it, or else by chance."""
        low = (config.sensors["level"].dead_zone or 0) + self._draw.uniform(0.02, 0.1) * self._rim
        levels = low, low + self._draw.uniform(0.36, 0.6) * self._rim
        ruler = [(self._volts(level), self._measured(level)) for level in levels]
        config = calibrated(config, "level", self._measured(self._rim), ruler, self._rig.sim.noise * self._volts_per_cm)
        if unchecked(config, has_data=False) or self._draw.random() < 0.5:
            config = with_fill_time(config, self._fill_time())
        return config

    def _fill_time(self) -> float:
        """Measure `fill_time` by bursts with the outlet closed. If they give too little water, use the data sheet."""
        plant = SimulatedPlant(self._rig.sim.model_copy(update={"start_level": 0.0}))
        plant.leak["lower"], made = -1.0, []
        while plant.levels["lower"] < self._rim / 3 and len(made) < 8:
            seconds, before = bursts.next_length(made), self._measured(plant.levels["lower"])
            for volts, time in ((22.0, seconds), (0.0, 90.0)):
                plant.drive([volts])
                plant.advance(time)
            rise = (self._measured(plant.levels["lower"]) - before) / self._rim
            made.append(bursts.Burst(seconds, seconds, rise, settled=True))
        if plant.levels["lower"] >= self._rim / 10:
            return bursts.fill_time([made], None)
        sim = self._rig.sim
        flow = 10 * sim.pump_gain * ((22 - sim.dead_band) / (10 - sim.dead_band)) ** sim.pump_curve
        return self._rim * sim.slowdown * sim.cone / flow * 0.8

    def _on_the_rig(self, config: Config) -> Config:
        """Connect the file to the true rig, whose level is then read through the file's scaling, right or wrong."""
        sensor = config.sensors["level"]
        reads = {"level_scale": self._volts_per_cm * sensor.scale, "level_offset": sensor.from_raw(self._volts(0))}
        config = replace(config, sim=self._rig.sim.model_copy(update=reads), collect=self._rig.collect)
        return vary(config, sensors={"level": {"setpoint": self._rig.sensors["level"].setpoint}})

    def _old_data(self, config: Config) -> Dataset | None:
        """Write a data file that has the mistake. Return its data if wdpc accepts it, or None if it is refused."""
        sensor, then = config.sensors["level"], vary(config, collect={"levels": [3.0, 5.0], "amplitude": 1.0})
        data = standard_data(then)
        u, y = data.u, data.y
        if self.mistake == "data from before the scale was mended":
            then, y = vary(then, sensors={"level": {"scale": 0.6 * sensor.scale}}), 0.6 * y
        elif self.mistake == "data with the pump in percent":
            then, u = vary(then, actuators={"pump": {"unit": "%"}}), u * 100 / 22
        else:
            then = replace(then, rehearsal=True)
        DataFile(then).write(np.c_[np.arange(len(u)), y, u].tolist())
        try:
            return checked_data(config)
        except UserError:
            return None

    def _volts(self, level: float) -> float:
        return self._volts_when_empty + self._volts_per_cm * level

    def _measured(self, level: float) -> float:
        """Return what the technician reads off the ruler at this true level."""
        return level + self._draw.uniform(-0.01, 0.01) * self._rim
