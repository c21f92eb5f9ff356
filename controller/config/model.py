"""`Config`, a rig's whole configuration after it has been checked. Almost every part of the program is given one."""

import os
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from controller.config.channels import Actuator, Sensor
from controller.config.links import wire
from controller.config.tables import AlertsTable, CollectTable, ControlTable, GuardsTable, RigTable
from drivers.base import LinkSettings, Wiring
from drivers.channel import Interlock
from sim.settings import SimTable


@dataclass(frozen=True)
class Config:
    """The tables of one configuration file, and what follows from them. `load.load_config` makes it.

    Sensors and actuators keep the order that they have in the file, and every array in the program uses that order.

    Attributes:
        path: The file's path. Relative paths within the file start at its folder.
        text: The file's text, which is stored with each run and edited by `wdpc calibrate`.
        links: Each link, under the name of its table: "link" or "links.NAME".
        campaign: Each `[campaign.NAME]` table, completed with the keys of `[controller]`.
        entrant: The NAME of the campaign's table that has taken the place of `controller`, if one has.
        rehearsal: Whether the rig is simulated. Only a command can set this, and no key of the file does.
    """

    path: Path
    text: str
    rig: RigTable
    links: dict[str, LinkSettings]
    sensors: dict[str, Sensor]
    actuators: dict[str, Actuator]
    interlocks: dict[str, Interlock]
    controller: ControlTable
    collect: CollectTable
    sim: SimTable
    guards: GuardsTable
    alerts: AlertsTable
    campaign: dict[str, ControlTable] = field(default_factory=dict)
    entrant: str | None = None
    rehearsal: bool = False

    def entering(self, name: str) -> "Config":
        """Return the configuration in which the controller of `[campaign.NAME]` is the one that runs."""
        return replace(self, controller=self.campaign[name], entrant=name)

    @property
    def controller_table(self) -> str:
        """The name of the table that `controller` came from, so that a message can point to it."""
        return "controller" if self.entrant is None else f"campaign.{self.entrant}"

    @property
    def name(self) -> str:
        """The rig's name, which defaults to that of the file's folder."""
        return self.rig.name or Path(os.path.abspath(self.folder)).name or self.path.name

    @property
    def folder(self) -> Path:
        return self.path.parent

    @property
    def state_dir(self) -> Path:
        """The folder that holds the records, the saved state, the lock and the control socket."""
        return self.folder / self.rig.state_dir

    @property
    def data_paths(self) -> list[Path]:
        """The data files that the controller predicts from. They need not exist yet."""
        data = self.controller.data
        names = [data] if isinstance(data, str) else data
        return [self.folder / name for name in names]

    @property
    def deadline(self) -> float:
        """The seconds that one solve may take. The default leaves half of each cycle for reading and writing."""
        return self.controller.deadline or self.rig.sample_time / 2

    @property
    def schedule_cycles(self) -> int:
        """The number of cycles from 0 s to the last point of any setpoint, with both ends included."""
        end_times = [sensor.setpoint[-1][0] for sensor in self.sensors.values() if sensor.setpoint]
        return round(max(end_times, default=0.0) / self.rig.sample_time) + 1

    @property
    def wiring(self) -> Wiring:
        """Every channel of the rig, whichever link carries it."""
        return Wiring(self.sensors, self.actuators, self.folder, self.interlocks)

    @cached_property
    def wirings(self) -> list[tuple[LinkSettings, Wiring]]:
        """Each link that is in use, with the channels that it carries."""
        return wire(self.links, self.wiring)

    @property
    def link(self) -> LinkSettings:
        """The first link in use, which on most rigs is the only one."""
        return self.wirings[0][0]

    @property
    def address(self) -> str:
        """The address of every link, in words for a message."""
        return " and ".join(link.address(self.folder) for link, _ in self.wirings)

    @cached_property
    def controlled(self) -> tuple[str, ...]:
        """The names of the sensors that have a setpoint."""
        return tuple(name for name, sensor in self.sensors.items() if sensor.setpoint is not None)

    @cached_property
    def tanks(self) -> tuple[str, ...]:
        """The names of the sensors that measure a tank's level, each of which must be calibrated.

        A `setpoint`, `trip`, `rim` or `ruler` marks a sensor as a tank's. If none is marked, the first one counts.
        """
        marked = tuple(
            name
            for name, sensor in self.sensors.items()
            if any(value is not None for value in (sensor.setpoint, sensor.trip, sensor.rim, sensor.ruler))
        )
        return marked or tuple(self.sensors)[:1]
