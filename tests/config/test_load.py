"""A configuration file reads the same however it was saved, and each mistake is refused with its key."""

import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.config.load import load_config, parse_config
from controller.errors import UserError
from tests.data.files import RIG

WHOLE = "# Behälter\n[rig]\nsample_time = 0.5\n" + RIG.replace('"cm"', '"°cm"')


def saved(folder, content):
    (folder / "rig.toml").write_bytes(content)
    return folder / "rig.toml"


def refusal(text):
    """Return the error for this text, after checking that each of its lines names the file."""
    with pytest.raises(UserError) as caught:
        parse_config(text, Path("rig.toml"))
    assert all(line.startswith("rig.toml: ") for line in str(caught.value).split("\n"))
    return str(caught.value)


def changed(old, new):
    assert old in RIG
    return RIG.replace(old, new, 1)


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_any_unicode_encoding_and_line_ending_reads_the_same(tmp_path, encoding, ending):
    config = load_config(saved(tmp_path, WHOLE.replace("\n", ending).encode(encoding)))
    assert config == parse_config(WHOLE, tmp_path / "rig.toml")
    assert (config.rig.sample_time, config.sensors["level"].unit) == (0.5, "°cm")


def test_a_windows_code_page_is_harmless_in_a_comment(tmp_path):
    content = f"# Behälter\n{RIG}\x1a".encode("cp1252")
    assert load_config(saved(tmp_path, content)).sensors == parse_config(RIG, tmp_path / "rig.toml").sensors


@pytest.mark.parametrize(
    ("text", "key"),
    [
        ('[rig]\nstate_dir = "Zustände"\n' + RIG, "rig.state_dir"),
        (changed("sensors.level", 'sensors."Höhe"'), "sensors.H"),
    ],
    ids=["value", "name"],
)
def test_a_windows_code_page_is_refused_where_a_lost_letter_would_matter(tmp_path, text, key):
    with pytest.raises(UserError, match=f"{key}.*UTF-8"):
        load_config(saved(tmp_path, text.encode("cp1252")))


def test_relative_paths_start_at_the_files_folder(tmp_path):
    config = load_config(saved(tmp_path, RIG.encode()))
    assert (config.data_paths, config.state_dir) == ([tmp_path / "data.csv"], tmp_path / "state")


@pytest.mark.parametrize(
    ("text", "key", "suggestion"),
    [
        (changed("trip", "tripp"), "sensors.level.tripp", "trip"),
        (changed("trip", "TRIP"), "sensors.level.TRIP", "trip"),
        (changed("address", "adress"), "sensors.level.register.adress", "address"),
        (changed("register", "registr"), "sensors.level.registr", "register"),
        (changed("port", "prot"), "link.prot", "port"),
        (changed("[link]", "[links]"), "links", "[link]"),
        (changed("[sensors.", "[sensor."), "sensor", "[sensors]"),
        (changed("modbus-tcp", "modbus_tcp"), "link.type", '"modbus-tcp"'),
        (RIG + "[controller]\nhorizen = 3", "controller.horizen", "horizon"),
        (RIG + '[[sim.faults]]\nkind = "nan"\nat = 1\nduraton = 2', "sim.faults[0].duraton", "duration"),
        (RIG + "[controller]\nsample_time = 2", "controller.sample_time", "[rig]"),
        ("sample_time = 2\n" + RIG, "sample_time", "[rig]"),
        (RIG + "trip = 2", "actuators.pump.trip", "[sensors.NAME]"),
        (changed("[sensors.level]", "[sensors]"), "sensors.unit", "[sensors.NAME]"),
    ],
    ids=range(14),
)
def test_an_unknown_key_gets_a_suggestion(text, key, suggestion):
    assert suggestion in refusal(text).partition(f"rig.toml: {key}: ")[2]


@pytest.mark.parametrize(
    ("old", "new", "key"),
    [
        ("safe = 0", "", "actuators.pump.safe"),
        ("safe = 0", "safe = 30", "actuators.pump: safe"),
        ("safe = 0", "safe = false", "actuators.pump.safe"),
        ("safe = 0", 'safe = "0"', "actuators.pump.safe"),
        ("safe = 0", "safe = nan", "actuators.pump.safe"),
        ("safe = 0", "safe = 0\nscale = 0", "actuators.pump.*scale"),
        ("safe = 0", "safe = 0\nscale = 5e-324", "actuators.pump.scale"),
        ("safe = 0", "safe = 0\ncolumn = 0", "actuators.pump.column"),
        ("safe = 0", 'safe = 0\ncolumn = "a\\nb"', "actuators.pump.column"),
        ("safe = 0", "safe = " + "{a.a.a.a.a.a.a.a = " * 200 + "0" + "}" * 200, "actuators.pump.safe"),
        ("[0, 22]", "[22, 0]", "actuators.pump.range"),
        ("[0, 22]", "22", "actuators.pump.range"),
        ("[0, 22]", "[0, inf]", "actuators.pump.range"),
        ("[0, 22]", f"[0, {10**400}]", "actuators.pump.range"),
        ("trip = 75", "trip = 95", "sensors.level: trip"),
        ("trip = 75", "trip = 75\nmax = 80", "sensors.level: max.*trip"),
        ("trip = 75", "trip = 75\nrim = 1e308", "sensors.level.rim"),
        ("trip = 75", "trip = 75\nruler = [1, 2]", "sensors.level.ruler"),
        ("trip = 75", "rim = 20", "sensors.level: setpoint.*rim"),
        ("setpoint = 20", "setpoint = 75", "sensors.level: setpoint.*trip"),
        ("setpoint = 20", "setpoint = [[5, 6], [0, 7]]", "sensors.level.setpoint"),
        ("setpoint = 20", "setpoint = [6, 7]", "sensors.level.setpoint"),
        ("setpoint = 20", "setpoint = [[0, 6], [1e300, 7]]", "sensors.level.setpoint"),
        ('"cm"', '"cm\\u001b[2J"', "sensors.level.unit"),
        ('type = "modbus-tcp"', "", "link.type"),
        ("sensors.level", "sensors.time", "sensors.time"),
        ("sensors.level", 'sensors." "', "sensors. :"),
        ("actuators.pump", "actuators.Level", "actuators.Level.*sensors.level"),
        ("actuators.pump", "actuators.level_ref", "actuators.level_ref"),
        ("[link]", "rig = 3\n[link]", "rig:"),
        ("[link]", "[rig]\nsample_time = 0\n[link]", "rig.sample_time"),
        ("[link]", '[rig]\nstate_dir = "a\\u0000"\n[link]', "rig.state_dir"),
        ("[link]", '[rig]\nname = "a\\u2028b"\n[link]', "rig.name"),
        ("[link]", "[controller]\ndeadline = 1\n[link]", "controller.deadline.*rig.sample_time"),
        ("[link]", "[controller]\ndata = []\n[link]", "controller.data"),
        ("[link]", '[controller]\ndata = ["a.csv", ""]\n[link]', "controller.data"),
        ("[link]", '[controller]\ndata = "logs\\tank.csv"\n[link]', "controller.data"),
        ("[link]", '[[sim.faults]]\nkind = "leak"\nat = 0\nsize = -0.2\n[link]', r"sim.faults\[0].size"),
        ("[link]", '[[test.a.faults]]\nkind = "pump-weak"\nat = 0\nsize = 20\n[link]', r"test.a.faults\[0].size"),
        ("[link]", '[links."a\\n\\u001b"]\n[link]', r"links.a\\n\\x1b"),
    ],
    ids=range(40),
)
def test_each_refusal_names_its_key(old, new, key):
    assert re.match(f"rig.toml: {key}", refusal(changed(old, new)))


def test_each_common_slip_in_toml_gets_its_line_and_a_remedy_of_its_own():
    slips = [
        "a = =",
        "a = 0,5",
        "a = .5",
        "a\u00a0= 0",
        "a = “cm”",
        "a = cm",
        "a = −1",
        'a = "C:\\Users"',
        "```",
        "b = 2",
    ]
    refusals = [refusal(f"b = 1\n{slip}\n{RIG}") for slip in slips]
    assert all("line 2" in text for text in refusals)
    assert len({text.partition("). ")[2] for text in refusals}) == len(slips)


@pytest.mark.parametrize(
    "line",
    [
        "a = " + "[" * 5000,
        "[" + "a." * 20_000 + "a]",
        '"a,b".' * 20_000 + "a = 1",
        "a = {" + "'=' . " * 20_000 + "a = 1}",
    ],
    ids=range(4),
)
def test_endless_nesting_is_refused_as_invalid_toml(line):
    assert "TOML" in refusal(f"{line}\n{RIG}")


def test_every_problem_is_named_at_once():
    assert len(refusal(changed("safe = 0", "sfe = 0").replace("trip = 75", "trip = true")).split("\n")) == 3


def test_a_recorded_run_opens_with_what_is_refused_today():
    text = changed('"cm"', '"c\\tm"\nrim = 1e30')
    assert refusal(text)
    assert parse_config(text, Path("rig.toml"), recorded=True).sensors["level"].rim == 1e30


def test_a_schedule_of_12000_points_is_within_the_size_limit(tmp_path):
    points = [[second * 10, 20.25] for second in range(12_000)]
    config = load_config(saved(tmp_path, changed("setpoint = 20", f"setpoint = {points}").encode()))
    assert len(config.sensors["level"].setpoint) == 12_000


def test_a_missing_file_a_folder_and_a_huge_file_are_refused(tmp_path):
    for path in (tmp_path / "absent.toml", tmp_path, saved(tmp_path, RIG.encode() + b"#" * (2 << 20))):
        with pytest.raises(UserError, match=f"^{path}: "):
            load_config(path)


ODD_VALUES = [
    "0",
    "-1",
    "1e400",
    "9" * 400,
    "nan",
    "true",
    '""',
    "[]",
    "[[]]",
    "{}",
    "[[0, 1e400]]",
    "[1, 2]",
    "2024-01-31",
]


@given(st.sampled_from(list(re.finditer(r"(?<= = )[^,\n{}\[]+|(?<= = )\[.*", WHOLE))), st.sampled_from(ODD_VALUES))
def test_any_value_is_taken_or_refused_by_name(place, value):
    text = WHOLE[: place.start()] + value + WHOLE[place.end() :]
    try:
        taken = parse_config(text, Path("rig.toml"))
    except UserError:
        assert refusal(text)
    else:
        assert taken.text == text
