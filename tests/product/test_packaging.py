"""The package works when it is installed outside the checkout, from a wheel or from a git URL."""

import csv
import shutil
import subprocess
import sys
import sysconfig

import pytest

from tests.support import ROOT, need_program


def run(*words, **options):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.sweep(1)
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_demo_and_init_work_when_installed(tmp_path, source):
    copy, home = tmp_path / "source", tmp_path / "home"
    shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "tests", "wdpc-demo", "__pycache__"))
    if source == "wheel":
        run(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, copy)
        (package,) = tmp_path.glob("*.whl")
    else:
        git = [need_program("git"), "-C", copy, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for words in (["init"], ["add", "."], ["commit", "-m", "Test"]):
            run(*git, *words)
        package = f"git+{copy.as_uri()}"
    # The dependencies are borrowed, so that the test needs no network. A plain path does not bring the checkout along.
    run(sys.executable, "-m", "venv", "--without-pip", home)
    (next(home.glob("lib/*/site-packages")) / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    flags = ["--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed"]
    run(home / "bin/python", "-m", "pip", "install", *flags, package, cwd=home)
    shutil.rmtree(copy)
    assert str(home) in run(home / "bin/python", "-c", "import controller; print(controller.__file__)", cwd=home)

    run(home / "bin/wdpc", "init", "rig", cwd=tmp_path)
    assert sorted(path.name for path in (tmp_path / "rig").iterdir()) == ["rig.toml", "wdpc@.service"]
    printed = run(home / "bin/wdpc", "demo", "--out", "out", "--speed", 100, cwd=tmp_path)
    assert all(words in printed for words in ("http://127.0.0.1:", "cost", "report.html"))
    with (tmp_path / "out/run.csv").open() as file:
        errors = [float(row["level"]) - float(row["level_ref"]) for row in csv.DictReader(file)]
    assert len(errors) == 240
    assert sum(error**2 for error in errors) < 20
    assert "plotly.js v" in (tmp_path / "out/report.html").read_text()
    (licence,) = home.glob("lib/*/site-packages/weight_dpc_plotly/LICENSE.txt")
    assert "Plotly" in licence.read_text()
