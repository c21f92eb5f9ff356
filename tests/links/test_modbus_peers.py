"""The driver and the probe against libmodbus, and the simulator against mbpoll."""

import re
import subprocess

import pytest

from controller.config.load import load_config
from tests.links.bench import AMPLE, connected, in_loop, link_table, rig_text, values
from tests.links.rigs import command
from tests.support import free_port, need_program, wait_for

both = pytest.mark.parametrize("kind", ["modbus-tcp", "modbus-rtu"])
LEVEL = 'table = "input", address = 0, type = "float32"'
PUMP = 'table = "holding", address = 0, type = "float32"'


@pytest.fixture
def peer(libmodbus, start, tmp_path):
    def begin(kind, only=0):
        near = far = free_port()
        if kind == "gateway":  # socat passes the bytes on as they are, as a serial gateway does
            far = tmp_path / "far.tty"
            ends = f"pty,raw,echo=0,link={far}", f"tcp-listen:{near},bind=127.0.0.1"
            gateway = start("-d", "-d", *ends, program=[need_program("socat")])
            wait_for(lambda: "listening" in gateway.output(), "socat")
        if kind == "modbus-rtu":
            near, far = tmp_path / "near.tty", tmp_path / "far.tty"
            start(*(f"pty,raw,echo=0,link={end}" for end in (near, far)), program=[need_program("socat")])
            wait_for(lambda: near.exists() and far.exists(), "socat")
        process = start("tcp" if kind == "modbus-tcp" else "rtu", far, only, program=[libmodbus])
        wait_for(lambda: "ready" in process.output(), "the libmodbus device")
        process.link = (
            link_table("modbus-tcp", near) + 'framer = "rtu"' if kind == "gateway" else link_table(kind, near)
        )
        process.writes = lambda: [list(map(int, line.split())) for line in process.output().split("\n")[1:-1]]
        return process

    return begin


def write_rig(folder, link, level=LEVEL, pump=PUMP, sensors=None, more=""):
    sensors = sensors or f"[sensors.level]\nrange = [-1, 90]\nregister = {{ {level} }}\n"
    path = folder / "rig.toml"
    path.write_text(f"{link}\n{sensors}[actuators.pump]\nrange = [0, 22]\nsafe = 0\nregister = {{ {pump} }}\n{more}")
    return path


@pytest.mark.parametrize("kind", ["modbus-tcp", "modbus-rtu", "gateway"])
@in_loop
async def test_every_type_is_read(peer, tmp_path, kind):
    expected = {
        'address = 0, type = "float32"': 12.5,
        'address = 2, type = "float32", word_order = "little"': 12.5,
        'address = 4, type = "int16"': -1234,
        'address = 5, type = "uint16"': 54321,
        'address = 6, type = "int32"': -123456789,
        'address = 8, type = "uint32"': 3123456789,
        'address = 10, type = "float64"': 1 / 3,
        'address = 14, type = "uint16", byte_order = "little"': 0x1234,
    }
    sensors = "".join(
        f'[sensors.s{index}]\nrange = [-1e10, 1e10]\nregister = {{ table = "input", {place} }}\n'
        for index, place in enumerate(expected)
    )
    async with connected(load_config(write_rig(tmp_path, peer(kind).link, sensors=sensors))) as driver:
        assert list((await values(driver)).values()) == list(expected.values())


@both
@pytest.mark.parametrize(
    ("only", "layout", "scaling", "words"),
    [
        *((only, 'type = "float32"', "", [0x4148, 0]) for only in (6, 16)),
        (16, 'type = "float64", word_order = "little"', "", [0, 0, 0, 0x4029]),
        *((only, 'type = "uint16"', "scale = 0.01", [1250]) for only in (6, 16)),
        (6, 'type = "int16", byte_order = "little"', "scale = 0.5\noffset = 13.5", [0xFEFF]),
        (6, 'type = "uint32"', "scale = 0.001", [0, 12500]),
        (16, 'type = "uint32", word_order = "little"', "scale = 0.0001", [0xE848, 1]),
    ],
)
@in_loop
async def test_writes_reach_a_device_that_knows_one_function(peer, tmp_path, kind, only, layout, scaling, words):
    device = peer(kind, only)
    pump = f'table = "holding", address = 1, enable_coil = 0, {layout}'
    async with connected(load_config(write_rig(tmp_path, device.link, pump=pump, more=scaling))) as driver:
        assert await driver.write({"pump": 12.5}, enable=True, timeout=AMPLE) == {"pump": 12.5}
    *before, last = wait_for(lambda: (writes := device.writes()) and writes[-1][0] == 5 and writes, "the coil")
    assert {write[0] for write in before} == {only}
    assert last == [5, 1, 0, *words, *[0] * (7 - len(words))]


@pytest.mark.parametrize("kind", ["modbus-tcp", "modbus-rtu", "gateway"])
@in_loop
async def test_interlocks_are_read_and_a_run_word_goes_on_last_and_off_first(peer, tmp_path, kind):
    device = peer(kind)
    more = 'enable = { on = 18, off = 1, register = { table = "holding", address = 2 } }\n'
    for name, table, address in (("a", "discrete", 2), ("b", "discrete", 3), ("c", "coil", 3), ("d", "input", 5)):
        more += f'[interlocks.{name}]\nok = 1\nregister = {{ table = "{table}", address = {address} }}\n'
    async with connected(load_config(write_rig(tmp_path, device.link, more=more))) as driver:
        assert await values(driver) == {"level": 12.5, "a": 0, "b": 1, "c": 0, "d": 54321}
        await driver.write({"pump": 12.5}, enable=True, timeout=AMPLE)
        await driver.write({"pump": 0}, enable=False, timeout=AMPLE)
    writes = wait_for(lambda: len(writes := device.writes()) == 4 and writes, "the writes")
    assert [(write[2], write[4]) for write in writes] == [(0x4148, 0), (0x4148, 18), (0x4148, 1), (0, 1)]


@both
@pytest.mark.usefixtures("brief_probe")
def test_probe_passes_a_sound_rig_and_writes_nothing(peer, tmp_path, capsys, kind):
    device = peer(kind)
    status, said = command(capsys, "probe", write_rig(tmp_path, device.link + "heartbeat = { address = 9 }"))
    assert status == 0
    assert re.search(r"level +12.5 +12.5 +0 ", said)
    assert re.search(r"pump +0 +0 ", said)
    assert re.search(r"round trip.*\n.*sample_time.* 1000 ms", said)
    assert re.search("not tried: .*actuators.pump, link.heartbeat", said)
    assert device.writes() == []


@pytest.mark.parametrize(
    ("level", "pump", "says"),
    [
        (LEVEL.replace("0,", "2,"), PUMP, 'with word_order = "little" it reads 12.5'),
        (LEVEL.replace("0,", '1, word_order = "little",').replace("1,", "3,"), PUMP, "with address = 2 it reads 12.5"),
        (LEVEL.replace("0,", "200,"), PUMP, "0-based"),
        (LEVEL.replace("0,", "30001, zero_based = true,"), PUMP, 'table = "input", address = 0 it reads 12.5'),
        ('table = "input", address = 5, type = "uint16"', PUMP, "outside its range [-1, 90]. Check scale"),
        (LEVEL, PUMP.replace("0,", "64,"), "actuators.pump: reading back holding address 64"),
    ],
)
@pytest.mark.usefixtures("brief_probe")
def test_probe_names_a_wrong_register(peer, tmp_path, capsys, level, pump, says):
    device = peer("modbus-tcp")
    status, said = command(capsys, "probe", write_rig(tmp_path, device.link, level, pump))
    assert status == 1
    assert says in said
    assert device.writes() == []


@in_loop
async def test_a_float_with_its_words_swapped_is_a_sensor_fault(peer, tmp_path):
    path = write_rig(tmp_path, peer("modbus-tcp").link, LEVEL + ', word_order = "little"')
    async with connected(load_config(path)) as driver:
        assert "word_order" in (await driver.read(AMPLE))["level"].fault


@both
def test_mbpoll_reads_and_drives_the_simulator(start, tmp_path, kind):
    place = free_port() if kind == "modbus-tcp" else tmp_path / "rig.tty"
    (tmp_path / "rig.toml").write_text(rig_text(kind, place) + "[sim]\nnoise = 0\nstart_input = 10\n")
    simulator = start("sim", tmp_path / "rig.toml", "--lockstep")
    wait_for(lambda: "serving" in simulator.output(), "the simulator")
    link = ["-p", place, "127.0.0.1"] if kind == "modbus-tcp" else ["-m", "rtu", "-P", "none", place]

    def mbpoll(table, *written):
        words = [need_program("mbpoll"), "-0", "-r", 0, "-t", f"{table}:float", "-B", "-1", "-o", 10, *link, *written]
        output = subprocess.run(list(map(str, words)), capture_output=True, text=True, check=True).stdout
        return None if written else float(re.search(r"\[0\]:\s+(\S+)", output)[1])

    at_rest = (0.258 * 10 / 0.508) ** 2
    assert mbpoll(3) == pytest.approx(at_rest, abs=1e-3)
    mbpoll(4, 20.5)
    assert mbpoll(4) == 20.5
    assert mbpoll(3) > at_rest + 0.1
