"""All that knows of tanks: their equations, the fit of those equations to data, and the checks that rest on the fit.

Begin with `equations`, which states the physics, and `identification`, which lists the steps of a fit. `model`
describes what a fit gives. Values are in the rig's own units, and times are in samples.
"""

from controller.tank.equations import NEVER, Tank, TankState
from controller.tank.identification import identify, identify_sensor, modelled_readings
from controller.tank.model import LinearResponse, RigModel, TankModel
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
