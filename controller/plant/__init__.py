"""Private: identifies the rig from its data, once. Values are in the rig's own units, and times in samples."""

from controller.plant.identification import Plant, identify, identify_sensor
from controller.plant.model import Model
from controller.plant.response import Response
from controller.plant.sensor import Sensor
from controller.plant.tank import State, Tank

__all__ = ["Model", "Plant", "Response", "Sensor", "State", "Tank", "identify", "identify_sensor"]
