"""All that knows of tanks: their equations, the fit of those equations to data, and the checks that rest on the fit."""

from controller.tank.equations import NEVER, Tank, TankState
from controller.tank.identification import RigModel, identify, identify_sensor, modelled_readings
from controller.tank.linear_response import LinearResponse
from controller.tank.model import TankModel
from controller.tank.sensor_properties import SensorProperties

__all__ = [
    "NEVER",
    "LinearResponse",
    "RigModel",
    "SensorProperties",
    "Tank",
    "TankModel",
    "TankState",
    "identify",
    "identify_sensor",
    "modelled_readings",
]
