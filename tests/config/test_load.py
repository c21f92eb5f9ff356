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
    ("text", "message"),
    [
        (changed("trip", "tripp"), "sensors.level.tripp: unknown key; did you mean trip?"),
        (changed("trip", "TRIP"), "did you mean trip?"),
        (changed("address", "adress"), "sensors.level.register.adress: unknown key; did you mean address?"),
        (changed("register", "registr"), "did you mean register?"),
        (changed("port", "prot"), "link.prot: unknown key; did you mean port?"),
        (changed("[link]", "[links]"), "did you mean [link]?"),
        (changed("[sensors.", "[sensor."), "did you mean [sensors]?"),
        (changed("modbus-tcp", "modbus_tcp"), 'did you mean "modbus-tcp"?'),
        (RIG + "[controller]\nhorizen = 3", "did you mean horizon?"),
        (RIG + '[[sim.faults]]\nkind = "nan"\nat = 1\nduraton = 2', "faults[0].duraton: unknown key; did you"),
        (RIG + "[controller]\nsample_time = 2", "it belongs in [rig]"),
        ("sample_time = 2\n" + RIG, "it belongs in [rig]"),
        (RIG + "trip = 2", "it belongs in [sensors.NAME]"),
    ],
    ids=range(13),
)  # fmt: skip
def test_an_unknown_key_gets_a_suggestion(text, message):
    assert message in refusal(text)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("safe = 0", "", "actuators.pump.safe: missing"),
        ("safe = 0", "safe = 30", "safe = 30 is outside range"),
        ("safe = 0", "safe = false", "actuators.pump.safe: must be a valid number"),
        ("safe = 0", 'safe = "0"', "not '0'"),
        ("safe = 0", "safe = nan", "finite"),
        ("safe = 0", "safe = 0,5", "decimal point"),
        ("safe = 0", "safe = 0\nscale = 0", "must not be 0"),
        ("safe = 0", "safe = 0\nsafe = 1", "once"),
        ("safe = 0", "safe\u00a0= 0", "invisible"),
        ("safe = 0", "safe = 0\ncolumn = 0", "count from 1"),
        ("[0, 22]", "[22, 0]", "[lowest, highest]"),
        ("[0, 22]", "22", "two numbers"),
        ("[0, 22]", "[0, inf]", "finite"),
        ("[0, 22]", f"[0, {10**400}]", "actuators.pump.range"),
        ("trip = 75", "trip = 95", "could never be read"),
        ("trip = 75", "trip = 75\nmax = 80", "max = 80 must be below trip = 75"),
        ("setpoint = 20", "setpoint = 75", "at or above trip"),
        ("setpoint = 20", "setpoint = [[5, 6], [0, 7]]", "never go back"),
        ("setpoint = 20", "setpoint = [6, 7]", "[seconds, value] points"),
        ('"cm"', "“cm”", "curly quotes"),
        ('"cm"', "cm", "in quotes"),
        ('type = "modbus-tcp"', "", "link.type: missing"),
        ("sensors.level", "sensors.time", "already a column of every export"),
        ("actuators.pump", "actuators.Level", "already that of sensors.level"),
        ("actuators.pump", "actuators.level_ref", "already the column of level's setpoint"),
        ("sensors.level", 'sensors." "', "printable"),
        ("[sensors.level]", "[sensors]", "[sensors.NAME]"),
        ("[link]", "rig = 3\n[link]", "rig: must be a table"),
        ("[link]", "[rig]\nsample_time = 0\n[link]", "rig.sample_time: must be greater"),
        ("[link]", "[controller]\ndeadline = 1\n[link]", "keep it below rig.sample_time"),
        ("[link]", "[controller]\ndata = []\n[link]", "controller.data: name a file"),
        ("[link]", '[controller]\ndata = "C:\\Users\\a.csv"\n[link]', "Write a path with /"),
        ("[link]", '[controller]\ndata = "logs\\tank.csv"\n[link]', "Write a path with /"),
        ("[link]", '[rig]\nstate_dir = "a\\u0000"\n[link]', "rig.state_dir"),
        ("[link]", "a = " + "[" * 5000 + "\n[link]", "nest too deeply"),
        ("[link]", "[" + "a." * 20_000 + "a]\n[link]", "nest too deeply"),
        ("[link]", '"a,b".' * 20_000 + "a = 1\n[link]", "nest too deeply"),
        ("[link]", "a = {b = 1, " + "'=' . " * 20_000 + "a = 1}\n[link]", "nest too deeply"),
        ("trip = 75", "trip = 75\nrim = 1e308", "sensors.level.rim: holds a number beyond"),
        ("setpoint = 20", "setpoint = [[0, 6], [1e300, 7]]", "sensors.level.setpoint: holds a number beyond"),
        ("safe = 0", "safe = 0\nscale = 5e-324", "actuators.pump.scale: holds a number within"),
        ('"cm"', '"cm\\u001b[2J"', "sensors.level.unit: holds a line break or a control character"),
        ("safe = 0", 'safe = 0\ncolumn = "a\\nb"', "actuators.pump.column: holds a line break"),
        ("[link]", '[rig]\nname = "a\\u2028b"\n[link]', "rig.name: holds a line break"),
        ("[link]", '[links."a\\n\\u001b"]\n[link]', "links.a\\n\\x1b: a name must be printable"),
        ("safe = 0", "safe = " + "{a.a.a.a.a.a.a.a = " * 200 + "0" + "}" * 200, "nest too deeply"),
    ],
    ids=range(46),
)
def test_each_refusal_names_its_cause(old, new, message):
    assert message in refusal(changed(old, new))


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
    for path, message in [
        (tmp_path / "absent.toml", "wdpc init"),
        (tmp_path, "directory"),
        (saved(tmp_path, b"#" * (2 << 20)), "too long"),
    ]:
        with pytest.raises(UserError, match=message):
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
