"""`make test-service`: installs the product as docs/service.md says, and boots it under a real systemd in QEMU.

The steps that need no running system are done in a chroot, at full speed. The machine has no network. Its clock counts
instructions, one to a nanosecond, so a busy host changes neither the result nor the times that are printed. Only its
real-time clock follows the host's, because instructions stand still during a suspend, and that clock must wake it.
"""

import hashlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from tests.support import ROOT, WDPC, free_port

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "weight-dpc"
PACKAGES = "systemd,systemd-sysv,udev,dbus,sudo,python3,python3-venv,linux-image-amd64"
INSIDE = {"PATH": "/usr/sbin:/usr/bin", "USER": "olga", "PIP_NO_INDEX": "1", "PIP_FIND_LINKS": "/wheels"}
ALERTS = '\n[alerts]\nurl = "http://127.0.0.1:8080/hook"\ncommand = ["tee", "-a", "alerts.log"]\n'
UNIT = """[Service]
ExecStart=/usr/bin/python3 -u /checkout/tests/service/trial.py
ExecStopPost=/usr/bin/systemctl poweroff --force
StandardOutput=tty
StandardError=tty
TTYPath=/dev/ttyS0
"""
TIMEOUT_SECONDS = 3600  # The virtual machine is ended after this long, by the host's clock.


def run(*words, **options):
    subprocess.run(list(map(str, words)), check=True, **options)


def inside(root, script):
    """Run a shell script in a chroot."""
    run(shutil.which("chroot"), root, "bash", "-ec", script, env=INSIDE)


def cached(name, build):
    """Return the cache's folder of this name. If it is not there yet, `build(folder)` makes it first."""
    if not (CACHE / name).exists():
        partial = CACHE / f"{name}.partial"
        shutil.rmtree(partial, ignore_errors=True)
        CACHE.mkdir(parents=True, exist_ok=True)
        build(partial)
        partial.rename(CACHE / name)
    return CACHE / name


def base():
    """Return the cached root folder of a Debian system that has the product's libraries in /opt/wdpc."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    libraries = project["project"]["dependencies"]

    def add_libraries(root):
        run("cp", "-al", debian, root)
        wheels = ["--only-binary=:all:", "--python-version=3.11", "--dest", root / "wheels"]
        run(sys.executable, "-m", "pip", "download", "-q", *wheels, *libraries, *project["build-system"]["requires"])
        (root / "wheels/libraries.txt").write_text("\n".join(libraries))
        inside(root, "python3 -m venv /opt/wdpc; /opt/wdpc/bin/pip install -q -r /wheels/libraries.txt")

    debian = cached(
        "debian", lambda root: run("debootstrap", "--variant=minbase", f"--include={PACKAGES}", "bookworm", root)
    )
    return cached(f"base-{hashlib.sha256(repr(libraries).encode()).hexdigest()[:12]}", add_libraries)


def bring_up(rig):
    """Make the rig's folder as a user has it before installing the service, with a configuration and data."""
    run(*WDPC, "init", rig, stdout=subprocess.DEVNULL)
    config = rig / "rig.toml"
    text = config.read_text()
    config.write_text(text.replace("5020", str(free_port())))
    with subprocess.Popen([*WDPC, "sim", config, "--lockstep"]) as simulator:
        try:
            run(*WDPC, "collect", config, "--lockstep", stdout=subprocess.DEVNULL)
        finally:
            simulator.terminate()
    # `trip` lies well below the rim, or the overflow filter would keep full power from ever tripping the rig.
    text = re.sub(r"(?m)^max = \S+", "max = 35", re.sub(r"(?m)^trip = \S+", "rim = 200\ntrip = 40", text))
    config.write_text(text + ALERTS)


def install(root):
    """Copy the base system to `root`, and run the manual's steps in it as far as they need no running systemd."""
    run("cp", "-al", base(), root)
    shutil.copytree(ROOT, root / "checkout", ignore=shutil.ignore_patterns(".*", "node_modules", "__pycache__"))
    bring_up(root / "checkout/myrig")
    steps = re.search(r"(?s)```sh\n(.*?)```", (ROOT / "docs/service.md").read_text())[1]
    before, enable, after = steps.partition("sudo systemctl")
    (root / "enable.sh").write_text(enable + after)
    for name, content in {"hostname": "localhost\n", "hosts": f"127.0.0.1 localhost {os.uname().nodename}\n"}.items():
        (root / "etc" / name).unlink(missing_ok=True)  # It is a hard link, so writing to it would change the cache.
        (root / "etc" / name).write_text(content)
    # sudo drops the variables that keep pip off the network.
    (root / "etc/pip.conf").write_text("[global]\nno-index = true\nfind-links = /wheels\nquiet = 1\n")
    inside(root, f"useradd --create-home $USER; cd /checkout\n{before}")
    (root / "etc/systemd/system/trial.service").write_text(UNIT)
    inside(
        root, "systemctl add-wants multi-user.target trial.service; systemctl mask serial-getty@ttyS0; rm -r /wheels"
    )


def boot(root, disk):
    """Boot the system in QEMU, show its console, and return whether the trial passed."""
    run("mke2fs", "-q", "-t", "ext4", "-d", root, disk, "3G")
    (kernel,), (initrd,) = root.glob("boot/vmlinuz-*"), root.glob("boot/initrd.img-*")
    machine = [
        "timeout", str(TIMEOUT_SECONDS), "qemu-system-x86_64", "-accel", "tcg", "-icount", "shift=0,sleep=off",
        "-cpu", "Nehalem", "-m", "2G", "-rtc", "clock=host", "-nic", "none", "-nographic", "-no-reboot",
        "-kernel", kernel, "-initrd", initrd,
        "-drive", f"file={disk},format=raw,if=virtio,cache=unsafe",
        "-append", "root=/dev/vda rw console=ttyS0 quiet panic=-1 systemd.show_status=0",
    ]  # fmt: skip
    passed = False
    with subprocess.Popen(
        machine, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True, errors="replace"
    ) as qemu:
        for line in qemu.stdout:
            print(re.sub(r"\x1b(c|\[[?\d;]*\w)", "", line), end="", flush=True)
            passed |= line.strip() == "PASSED"
    return passed


def main():
    missing = [name for name in ("debootstrap", "qemu-system-x86_64", "mke2fs") if not shutil.which(name)]
    if missing or os.geteuid():
        sys.exit("This needs root, and: apt-get install debootstrap qemu-system-x86 e2fsprogs")
    CACHE.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
        install(Path(scratch, "root"))
        sys.exit(0 if boot(Path(scratch, "root"), Path(scratch, "disk")) else "The trial of the service failed.")


if __name__ == "__main__":
    main()
