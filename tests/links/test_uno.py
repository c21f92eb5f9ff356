"""The sketch as an Uno gets it: built by the AVR compiler and run by simavr, under the real commands."""

import json
import re
import signal
import subprocess
from pathlib import Path

import pytest

from tests.links.rigs import by_hand, command, saved
from tests.support import ROOT, need, need_program, wait_for, wdpc

SKETCH = ROOT / "drivers/line/arduino/wdpc_rig/wdpc_rig.ino"
ARDUINO = Path("/usr/share/arduino/hardware/arduino/avr")
CORE = "hooks.c wiring.c wiring_analog.c wiring_digital.c abi.cpp main.cpp HardwareSerial.cpp HardwareSerial0.cpp"
FLASH, RAM, STACK = 32256, 2048, 512  # bytes that an Uno has for a sketch, and that are to be left for its stack
TIME_OUT = 5000  # the sketch's, in milliseconds
RIG = """
[rig]
sample_time = 6
[link]
type = "serial"
device = "{port}"
[sensors.level]
range = [-1, 90]
trip = 75
[actuators.pump]
range = [0, 22]
safe = 0
"""


def output_of(*words):
    return subprocess.run([need_program(words[0]), *words[1:]], check=True, stdout=subprocess.PIPE, text=True).stdout


def build_firmware(path, sketch, hertz):
    need(ARDUINO.exists(), "arduino-core-avr")
    core = ARDUINO / "cores/arduino"
    flags = ["-mmcu=atmega328p", f"-DF_CPU={hertz}L", "-DARDUINO=10800", "-DDECIMAL_DIG=9", "-Os", "-w"]
    flags += ["-ffunction-sections", "-fdata-sections", "-Wl,--gc-sections", "-fno-exceptions", "-std=gnu++11"]
    sources = [*(core / name for name in [*CORE.split(), "Print.cpp"]), "-x", "c++", "-I", SKETCH.parent, sketch]
    output_of("avr-gcc", *flags, "-I", core, "-I", ARDUINO / "variants/standard", *sources, "-o", path)
    code, data, zeroed = map(int, output_of("avr-size", path).splitlines()[1].split()[:3])
    assert code + data <= FLASH
    assert data + zeroed <= RAM - STACK


def start_uno(start, tmp_path, sketch=SKETCH, hertz=16_000_000, speed=None):
    """With `speed`, the board runs that much faster than real time, and its pump fills a tank."""
    build_firmware(tmp_path / "firmware.elf", sketch, hertz)
    need(Path("/usr/include/simavr").exists(), "libsimavr-dev")
    source, program = ROOT / "tests/peers/arduino/uno.c", tmp_path / "uno"
    output_of("cc", "-O2", "-I/usr/include/simavr", source, "-o", program, "-l:libsimavr.a", "-lelf")
    board = start(tmp_path / "firmware.elf", *([hertz, speed] if speed else []), program=[program])
    board.port = wait_for(lambda: re.search(r"port (\S+)\n", board.output()), "the board")[1]
    board.told = lambda what: [tuple(map(int, e)) for e in re.findall(rf"(?m)^{what} (\d+) (\d+)\n", board.output())]
    return board


@pytest.mark.usefixtures("brief_probe")
def test_probe_a_slow_run_a_reset_the_time_out_and_safe(start, tmp_path, capsys):
    uno = start_uno(start, tmp_path)
    config = saved(tmp_path, RIG.format(port=uno.port))
    status, said = command(capsys, "probe", config.path)
    assert (status, len(uno.told("reset")), uno.told("pump")) == (0, 1, []), said
    assert float(re.search(r"level +(\S+)", said)[1]) == pytest.approx(25, abs=0.2)

    with by_hand(config, pump=11):
        ((began, _),) = wait_for(lambda: uno.told("pump"), "the pump to start")
        wait_for(lambda: uno.told("set")[-1][0] > began + TIME_OUT, "longer than the time-out")
        assert uno.told("pump") == [(began, 127)]
        uno.send_signal(signal.SIGUSR1)
        wait_for(lambda: [duty for _, duty in uno.told("pump")] == [127, 0, 127], "a command after the reset")
    wait_for(lambda: len(uno.told("pump")) == 4, "the time-out, once the daemon is killed")
    assert uno.told("pump")[-1] == (pytest.approx(uno.told("set")[-1][0] + TIME_OUT, abs=20), 0)
    assert command(capsys, "safe", config.path) == (0, "pump is at its safe value, 0\n")


@pytest.mark.sweep(0)
@pytest.mark.parametrize(("time_out", "verdict"), [(TIME_OUT, "PASS"), (10**9, "FAIL")])
def test_the_trial_tells_a_sketch_with_a_time_out_from_one_without(start, tmp_path, time_out, verdict):
    sketch = tmp_path / "sketch.ino"
    sketch.write_text(SKETCH.read_text().replace(f"_MS = {TIME_OUT};", f"_MS = {time_out};"))
    uno = start_uno(start, tmp_path, sketch, hertz=2_000_000, speed=4)
    config = saved(tmp_path, RIG.format(port=uno.port).replace("sample_time = 6", "sample_time = 1"))
    done = wdpc("hil", config.path, "--yes", "--speed", 4, "--json")
    watchdog = json.loads(done.stdout)["results"][3]
    assert (watchdog["name"], watchdog["verdict"], done.returncode) == ("watchdog", verdict, verdict == "FAIL"), (
        watchdog
    )
    if verdict == "PASS":
        assert watchdog["figures"]["stop_seconds"] == pytest.approx(TIME_OUT / 1000, abs=2)
    assert uno.told("pump")[-1][1] == 0
