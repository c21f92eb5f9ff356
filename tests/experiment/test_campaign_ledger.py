"""campaign.json is a stored format, so a campaign that an earlier release began must be able to go on."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from controller.config.load import parse_config
from controller.errors import UserError
from controller.experiment.campaign import LedgerEntry, read_ledger, setup_digest

CONFIG = """\
[link]
type = "modbus-tcp"
host = "127.0.0.1"
[sensors.level]
range = [0, 90]
trip = 75
max = 70
setpoint = [[0, 10], [20, 14]]
register = { table = "input", address = 0, type = "float32" }
[actuators.pump]
range = [0, 22]
safe = 0
register = { table = "holding", address = 0, type = "float32" }
[campaign.ours]
preset = "paper"
horizon = 12
"""


def test_the_digest_of_a_setup_is_that_of_version_1():
    config = parse_config(CONFIG, Path("rig.toml")).entering("ours")
    data = SimpleNamespace(u=np.ones((3, 1)), y=np.zeros((3, 1)))
    assert setup_digest(config, data) == "5c5d8412231522f0"


def test_a_ledger_of_version_1_opens(tmp_path):
    run = '{"controller": "ours", "repeat": 2, "run": 7, "started": 1.5, "setup": "ab"}'
    (tmp_path / "campaign.json").write_text(f'{{"version": 1, "runs": [{run}]}}')
    assert read_ledger(tmp_path) == [LedgerEntry(controller="ours", repeat=2, run=7, started=1.5, setup="ab")]


@pytest.mark.parametrize("text", ["", "[]", '{"version": 1, "runs": [{}]}', '{"version": 2, "runs": []}'])
def test_a_damaged_or_newer_ledger_is_refused_by_name(tmp_path, text):
    (tmp_path / "campaign.json").write_text(text)
    with pytest.raises(UserError, match=r"campaign\.json"):
        read_ledger(tmp_path)
