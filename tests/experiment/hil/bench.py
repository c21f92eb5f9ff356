"""The trial under the real daemon, on a simulated device that needs no socket, with a stand-in for the person."""

import math
from dataclasses import replace
from unittest import mock

from controller.daemon.run import run_rig
from controller.experiment.hil.parts import AcceptanceTest
from controller.experiment.hil.protections import Answer
from controller.lab.rollout import simulated_rig
from controller.loop.cycle import CycleInputs
from controller.study.tasks import vary
from drivers.readback import Proof
from sim.device import Device


class Wire:
    """Stands in for the daemon's link. The names in `opened` are switches that are held open.

    `silences` holds the commands that stood in each silence.
    """

    timeout, starting, connected, contradicted, warnings, proof = 0.0, "", True, False, (), Proof.CONFIRMED

    def __init__(self, config):
        self.rig = simulated_rig(config)
        self.safe = {name: pump.safe for name, pump in config.actuators.items()}
        self.device = Device(self.rig, self.safe, config.rig.sample_time, math.inf)
        self.opened, self.silences = set(), []
        self.on_silence = lambda: None
        self._config, self._silent = config, False

    async def read(self):
        self._silent = False
        self.device.note_request(["all"])
        interlocks = tuple(name for name in self._config.interlocks if name in self.opened)
        return CycleInputs(0, tuple(self.device.read().values()), interlocks=interlocks)

    async def write(self, commands, *, enable):
        assert not self._silent, "a write broke the silence"
        for name, value in zip(self.safe, commands, strict=True):
            self.device.write(name, value)
            self.device.enable("supply" not in self.opened, name)
        return commands

    async def make_safe(self):
        self._silent = False
        await self.write(tuple(self.safe.values()), enable=False)
        return ""

    async def fall_silent(self):
        self.silences.append(dict(self.device.commands))
        self._silent = True
        self.on_silence()

    async def close(self):
        pass

    def set_stopping(self, stopping):
        pass


class Technician:
    """Does as the trial asks, a few cycles later. `deeds` has an answer, or what to open, for each switch."""

    def __init__(self, wire, deeds):
        self.present = bool(deeds)
        self._wire, self._deeds = wire, list(deeds)

    def ask(self, question):
        self._deed = self._deeds.pop(0) if "keep it open" in question else set()
        self._cycles = 0

    def answer(self):
        self._cycles += 1
        if isinstance(self._deed, Answer):
            return self._deed
        if self._cycles == 3:
            self._wire.opened = self._deed
        return Answer.DONE if self._cycles > 5 else None


def try_rig(folder, config, data, *, watchdog=None, deeds=(), speed=math.inf, prepare=lambda wire: None):
    """Run the trial. Return its results by name, the wire and the run's outcome."""
    # A watchdog that never expires makes time pass in a silence, as it does on a real rig that has none.
    config = replace(vary(config, sim={"watchdog": watchdog or 1e9}), path=folder / "rig.toml", rehearsal=True)
    wire = Wire(config)
    prepare(wire)
    trial = AcceptanceTest(config, data, Technician(wire, deeds), lockstep=True)
    with mock.patch("controller.daemon.run.RigLink", return_value=wire):
        outcome = run_rig(config, data, speed=speed, sequencer=trial)
    assert wire.device.commands == wire.safe
    assert not wire.rig.plant.spilled
    results = trial.conclude(str(outcome) if outcome.exit_status or not trial.done else "")
    return {result.name: result for result in results}, wire, outcome
