"""No command destroys a file that it did not write, and each may replace its own."""

import resource
import shutil

import pytest

from controller.cli.campaign import open_campaign
from controller.cli.demo import prepare_folder
from controller.config.load import load_config
from controller.errors import UserError
from controller.files import claim, writing
from tests.daemon.bench import Bench
from tests.records.made import make_rig, record
from tests.support import wdpc


def write(path, command, text):
    with writing(path, command) as partial:
        partial.write_text(text)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def config(tmp_path):
    record(rig := make_rig(tmp_path / "rig"))
    return rig


@pytest.mark.parametrize(("command", "name"), [("export", "run.csv"), ("export", "run.mat"), ("report", "run.html")])
def test_a_result_is_replaced_until_someone_changes_it(config, command, name):
    file = config.folder / name
    file.touch()
    assert [wdpc(command, config.path, file).returncode for _ in range(2)] == [0, 0]
    file.write_bytes(edited := file.read_bytes() + b"my notes")
    done = wdpc(command, config.path, file)
    assert (done.returncode, str(file) in done.stderr, file.read_bytes() == edited) == (2, True, True)


@pytest.mark.parametrize("typo", ["", "tripp = 1\n", "= =\n"])
def test_an_export_replaces_no_recording_whatever_the_configuration_says(config, typo):
    assert wdpc("export", config.path, config.folder / "chosen.csv").returncode == 0
    shutil.copy(config.folder / "data.csv", config.folder / "monday.csv")
    config.path.write_text(f'{config.text}{typo}[campaign.other]\ndata = "chosen.csv"\n')
    record(config, 10)
    before = contents(config.folder)
    for name in ("data.csv", "monday.csv", "chosen.csv"):
        assert wdpc("export", config.path, config.folder / name).returncode == 2
    assert contents(config.folder) == before


@pytest.mark.parametrize(
    ("command", "name"),
    [
        *(("demo", name) for name in ("demo.toml", "demo-data.csv", "run.csv", "report.html", "demo-state/state.json")),
        *(("compare", name) for name in ("table.csv", "selector.html")),
    ],
)
def test_a_folder_with_a_users_file_is_refused_untouched(tmp_path, command, name):
    (file := tmp_path / name).parent.mkdir(exist_ok=True)
    file.write_text("mine")
    done = wdpc(command, "--out", tmp_path)
    assert (done.returncode, "--out" in done.stderr, contents(tmp_path)) == (2, True, {file: b"mine"})


def test_an_interrupted_demo_starts_again_but_an_edited_one_is_refused(tmp_path):
    prepare_folder(tmp_path).data_paths[0].write_text("half a recording")
    config = prepare_folder(tmp_path)
    assert (tmp_path / "demo-data.earlier-1.csv").read_text() == "half a recording"
    config.path.write_text(config.text + "seed = 4\n")
    with pytest.raises(UserError, match=config.path.name):
        prepare_folder(tmp_path)


def test_a_campaign_refuses_a_users_results_and_keeps_edits_to_its_own(tmp_path, start):
    bench = Bench(tmp_path, start, '[campaign.ours]\npreset = "rig"\n').plug()
    bench.path.write_text(bench.path.read_text().replace("setpoint = 20", "setpoint = [[0, 10], [5, 11]]"))
    (out := tmp_path / "campaign").mkdir()
    for file in (out / "scores.csv", out / "report.html", out / "campaign.json"):
        file.write_text("mine")
        with pytest.raises(UserError, match="--out"):
            open_campaign(load_config(bench.path), 1, out)
        assert contents(out) == {file: b"mine"}
        file.unlink()
    assert bench.wdpc("campaign", "--lockstep", "--repeats", 1).returncode == 0
    bench.unplug()
    (out / "scores.csv").write_text("edited")
    assert "scores.earlier-1.csv" in bench.wdpc("campaign", "--lockstep", "--repeats", 1).stderr
    assert {file.name: file.read_text() for file in out.glob("*.earlier-*")} == {"scores.earlier-1.csv": "edited"}


def test_only_the_demos_samples_are_another_commands_to_replace(tmp_path):
    write(file := tmp_path / "run.csv", "demo", "a sample")
    write(file, "export", "a real run")
    (link := tmp_path / "link.csv").symlink_to(tmp_path / "absent")
    for path in (file, link):
        with pytest.raises(UserError, match=path.name):
            claim(path, "demo")
    assert not list(tmp_path.glob("*earlier*"))


def test_a_full_disk_leaves_nothing_that_blocks_the_next_try(config, tmp_path):
    def no_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))

    for words in (["init", tmp_path / "new"], ["export", config.path, tmp_path / "run.csv"]):
        before = contents(tmp_path)
        assert wdpc(*words, preexec_fn=no_room).returncode == 1
        assert contents(tmp_path) == before
        assert wdpc(*words).returncode == 0


def test_forget_removes_only_what_was_learnt(config):
    for name in ("learnt.npz", "learnt-0123456789abcdef.npz", "learnt-by-hand.npz"):
        (config.state_dir / name).write_text("rows")
    assert wdpc("forget", config.path).returncode == 0
    assert [file.name for file in config.state_dir.glob("*.npz")] == ["learnt-by-hand.npz"]
