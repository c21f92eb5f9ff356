"""Tests two libmodbus devices on one RS-485 bus, when one of them dies.

After an unanswered request to one device, the other takes the next frame for the missing reply, and ignores it.
"""

import os
import select
import threading
import tty
from contextlib import closing

from controller.daemon.link import RigLink
from tests.links.bench import in_loop
from tests.links.rigs import after_cycles, by_hand, recorded_rows, saved, side_by_side, status_when, stopped
from tests.support import launch, wait_for

RIG = """
[rig]
sample_time = {sample_time}
[link]
type = "modbus-rtu"
device = "{port}"
baudrate = 9600
[sensors.level]
range = [-1, 90]
trip = 75
register = {{ table = "input", address = 0, type = "float32" }}
[actuators.pump]
range = [0, 22]
safe = 0
scale = 0.01
register = {{ table = "holding", address = 0, type = "uint16", device_id = 2{coil} }}
{more}
"""
SENSOR = (
    '[sensors.upper]\nrange = [-1, 90]\nregister = { table = "input", address = 0, type = "float32", device_id = 2 }'
)
VALVE = '[actuators.valve]\nrange = [0, 9]\nsafe = 0\nregister = { table = "holding", address = 0, type = "uint16" }'
VARIANTS = {"coil": (", enable_coil = 0", ""), "sensor": ("", SENSOR)}


class Bus:
    """Whatever one end sends, all the others hear."""

    def __init__(self, program, folder):
        self._folder, self._ends, self._over = folder, [os.openpty() for _ in range(3)], threading.Event()
        for own, far in self._ends:
            tty.setraw(far)
            os.set_blocking(own, False)
        self.port, *ports = (os.ttyname(far) for _, far in self._ends)
        self.module, self.drive = (self._start(program, port, i + 1) for i, port in enumerate(ports))
        self._thread = threading.Thread(target=self._carry)
        self._thread.start()

    def _start(self, program, port, device_id):
        log = self._folder / f"device-{device_id}.log"
        with log.open("wb") as sink:
            device = launch(["rtu", port, 0, device_id], sink, sink, program=[program])
        device.output = log.read_text
        wait_for(lambda: "ready" in device.output(), "the device")
        return device

    def config(self, sample_time, coil, more):
        return saved(self._folder, RIG.format(sample_time=sample_time, port=self.port, coil=coil, more=more))

    def pump(self):
        """The drive's coil and its command, in counts."""
        return tuple(map(int, self.drive.output().split("\n")[-2].split()[1:3])) or (0, 0)

    def close(self):
        for device in (self.module, self.drive):
            device.kill()
            device.wait()
        self._over.set()
        self._thread.join()
        for end in sum(self._ends, ()):
            os.close(end)

    def _carry(self):
        ends = [own for own, _ in self._ends]
        while not self._over.is_set():
            for end in select.select(ends, [], [], 0.02)[0]:
                data = os.read(end, 4096)
                for other in set(select.select([], ends, [], 0)[1]) - {end}:
                    os.write(other, data)


def the_pump_stops(bus, variant):
    config = bus.config(1.0, *VARIANTS[variant])
    with by_hand(config, pump=7.2) as daemon:
        wait_for(lambda: bus.pump()[1] == 720, "the pump to run")
        bus.module.kill()
        tripped = status_when(config, lambda status: status["mode"] == "tripped")
        after_cycles(config, 1)
        assert (bus.pump(), "device id 1" in tripped["reason"]) == ((0, 0), True)
        assert stopped(daemon) == 3
    after = [row for row in recorded_rows(config) if row.mode == "tripped"]
    assert [row.written for row in after] == [(0.0,)] * len(after)
    assert variant == "coil" or after[-1].inputs.readings[1] == 12.5


@in_loop
async def a_fast_loop_keeps_serving_the_live_unit(bus, variant):
    link = RigLink(bus.config(0.25, *VARIANTS[variant]))
    await link.connect()
    while isinstance(await link.write((7.2,), enable=True), str):
        pass
    bus.module.kill()
    for _ in range(3):
        await link.read()
        await link.write((7.2,), enable=True)
    cycles = [(await link.read(), await link.write((0.0,), enable=False)) for _ in range(10)]
    await link.close()
    assert (0.0,) in [written for _, written in cycles[:2]]
    assert sum(written == (0.0,) for _, written in cycles) >= 8
    assert variant == "coil" or sum(inputs.readings[1] == 12.5 for inputs, _ in cycles) >= 8
    assert all("device id 1" in inputs.faults.get("level", inputs.link_fault) for inputs, _ in cycles)
    assert bus.pump() == (0, 0)


@in_loop
async def a_dead_actuator_keeps_no_other_from_its_safe_value(bus):
    config = bus.config(1.0, "", VALVE)
    config.actuators["pump"] = config.actuators.pop("pump")  # the valve is written first
    running, fresh = RigLink(config), RigLink(config)
    assert await running.write((1, 7.2), enable=True) == (1, 7.2)
    await running.close()
    bus.module.kill()
    failure = await fresh.make_safe(connect=True)
    await fresh.close()
    assert ("valve" in failure, "pump" in failure, bus.pump()) == (True, False, (0, 0))


def test_the_pump_is_made_safe_when_another_module_on_the_bus_dies(libmodbus, tmp_path):
    def on_a_bus(scenario, *arguments):
        def run(folder):
            with closing(Bus(libmodbus, folder)) as bus:
                scenario(bus, *arguments)

        return run

    side_by_side(
        tmp_path,
        *(on_a_bus(the_pump_stops, variant) for variant in VARIANTS),
        *(on_a_bus(a_fast_loop_keeps_serving_the_live_unit, variant) for variant in VARIANTS),
        on_a_bus(a_dead_actuator_keeps_no_other_from_its_safe_value),
    )
