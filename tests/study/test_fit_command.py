import json

import numpy as np
import pytest
from pymodbus.client import ModbusTcpClient

from controller.cli.main import main
from controller.study.tune import Tuned
from tests.rigs import bench, record, volts
from tests.support import free_port, wait_for, wdpc

RIG = """\
[rig]
sample_time = 2.0
[link]
type = "modbus-tcp"
host = "127.0.0.1"
port = {port}
[sensors.level]
unit = "mm"
range = [-10, 320]
rim = 300
setpoint = 100
register = {{ table = "input", address = 0, type = "float32" }}
[actuators.pump]
unit = "%"
range = [0, 100]
safe = 0
register = {{ table = "holding", address = 0, type = "float32" }}"""


def prepared(folder, port=5020):
    rig = bench(2.0, level_scale=10.0, pump_scale=5.0, delay=3.0)
    for name, seed, rows in (("data.csv", 1, 700), ("unseen.csv", 2, 200)):
        data = record(rig, volts(seed, rows), seed)
        np.savetxt(
            folder / name, np.c_[2 * np.arange(rows), data.u, data.y], "%g", ",", header="time,pump,level", comments=""
        )
    (folder / "rig.toml").write_text(RIG.format(port=port))
    return folder / "rig.toml", data


def test_with_the_table_appended_the_served_simulator_is_the_rig(tmp_path, start):
    path, unseen = prepared(tmp_path, port := free_port())
    done = wdpc("fit", path)
    assert done.returncode == 0
    assert "30 %" in done.stderr
    assert "warning" not in done.stderr
    path.write_text(path.read_text() + done.stdout)
    simulator = start("sim", path, "--lockstep")
    wait_for(lambda: "serving" in simulator.output())
    readings = []
    with ModbusTcpClient("127.0.0.1", port=port) as client:
        for value in unseen.u[:, 0].tolist():
            words = client.read_input_registers(0, count=2).registers
            readings.append(client.convert_from_registers(words, client.DATATYPE.FLOAT32))
            client.write_registers(0, client.convert_to_registers(value, client.DATATYPE.FLOAT32))
    assert np.sqrt(np.mean((readings - unseen.y[:, 0]) ** 2)) < 1  # mm, where each side's noise is 0.5


def test_json_gives_the_table_and_the_error_on_another_file(tmp_path, capsys):
    path, _ = prepared(tmp_path)
    assert main(["fit", str(path), "--validate", str(tmp_path / "unseen.csv"), "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert 0.4 < result["rmse"]["level"] < 0.65
    assert abs(result["sim"]["delay"] - 3) < 0.3
    assert (result["validated_on"].endswith("unseen.csv"), result["warnings"]) == (True, [])


def test_without_a_sim_table_tune_searches_on_the_fitted_rig(tmp_path, monkeypatch, capsys):
    searched = []
    monkeypatch.setattr(
        "controller.study.tune.tune",
        lambda config, *_, **__: searched.append(config) or Tuned({}, []),
    )
    assert main(["tune", str(prepared(tmp_path)[0]), "--sim"]) == 0
    assert searched[0].sim.delay == pytest.approx(3, abs=0.3)
    assert "`wdpc fit`" in capsys.readouterr().err
