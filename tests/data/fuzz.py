"""Damages good files at random, under a cap on memory and time. Each must be read soundly, or refused by name.

The kinds are text, lvm, xlsx, mat, toml, and shape for any of tests.data.saved.

python -m tests.data.fuzz FIRST_SEED KIND=COUNT...
"""

import random
import re
import resource
import signal
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

import numpy as np

from controller.config.load import load_config
from controller.errors import UserError
from tests.data.files import RIG, read, stamps, text, write
from tests.data.saved import WRITERS, Run
from tests.data.test_formats import SHEETS, VECTORS, U, Y, matlab, repacked, workbook
from tests.data.test_loggers import labview
from tests.data.test_text import TWINS

PIECES = [
    *(bytes([byte]) for byte in b"\0\n\r\t ,;|\"'.-+eE:/#%([_09\xff\x1a"),
    *(b"", b"nan", b"inf", b"1e308", b"-1e308", b"1e-320", b"1e14", b"9" * 400, b"9" * 5000, b"0,000", b"1.000", b"0"),
    *(
        b"time",
        b"pump",
        b"Ts",
        b"X_Value",
        b"2024-02-30",
        b"25:61",
        b"1:1",
        b"9999-12-31 23:59:59",
        b"\xff\xff\xff\x7f",
    ),
    *(b"(" * 9000, b" " * 9000, b"," * 9000, b"1-" * 9000, "٣²５\ufeff\u2028".encode()),
]


def damaged(content, dice):
    for _ in range(dice.choice([1, 1, 2, 5, 20])):
        at = dice.randrange(dice.choice([min(60, len(content)), len(content)]) + 1)
        piece, way = dice.choice(PIECES), dice.randrange(7)
        if way == 0:
            content = content[:at] + content[at + dice.choice([1, 10, 1000, 10**6]) :]
        elif way == 1:
            content = content[:at] + content[at : at + 200] * dice.choice([2, 50]) + content[at:]
        elif way == 2 and len(piece) < 30:
            content = content.replace(content[at : at + dice.choice([1, 2])] or b"\n", piece)
        elif way == 3:
            content = content[:at] + re.sub(
                rb"[\d.]+", lambda _, new=piece: new, content[at:], count=dice.choice([1, 9])
            )
        else:
            content = content[:at] + piece + content[at + (len(piece) if way < 6 else 0) :]
    return content[:500_000]


def sample(kind, folder, dice):
    if kind == "xlsx":
        path = workbook(folder, Log=dice.choice(list(SHEETS.values()))[:40])
        if dice.random() < 0.8:
            return repacked(path, lambda xml: xml[:600] + damaged(xml[600:], dice))
        content = path.read_bytes()
    elif kind == "mat":
        variables = dice.choice([VECTORS, {"log": VECTORS}, {**VECTORS, "time": np.array(stamps("%X"), object)}])
        content = matlab(folder, variables, do_compression=dice.random() < 0.2).read_bytes()
        return write(folder, content[:128] + damaged(content[128:], dice), "data.mat")
    elif kind == "shape":
        path = WRITERS[dice.choice(list(WRITERS))](Run(folder, U, Y))[0]
        return write(folder, damaged(path.read_bytes(), dice), path.name)
    elif kind == "lvm":
        content = labview(dice.choice(["No", "One", "Multi"]), [(0, 20, 0, 0), (20, 50, 20, 0)])
    elif kind == "toml":
        content = RIG + '[controller]\ndata = ["a.csv"]\nq = [[1]]\n[[sim.faults]]\nkind = "nan"\nat = 1\n'
    elif dice.random() < 0.3:
        content = text(U, Y, stamps(dice.choice(["%F %T", "%x,%X", "%d %b %Y %H:%M", "%M:%S"])))
        content = content.replace("time", "date,time") if content.count(",") > 500 else content
    else:
        content = dice.choice(list(TWINS.values()))
    return write(folder, damaged(content if isinstance(content, bytes) else content.encode(), dice), f"data.{kind}")


def trial(kind, seed, folder):
    dice = random.Random(seed)
    path = sample(kind, folder, dice)
    options = dice.choice([{}, {}, {"given": 1.0}, {"expected": 2.5}, {"pump": 2, "level": 3}])
    refusal = str(path)
    try:
        if kind == "toml":
            load_config(path)
            return
        data = read(path, **options)
        assert np.array_equal(np.isnan(data.u), np.isnan(data.y))
        assert np.isfinite(data.y[[0, -1]]).all()
        assert not np.isinf([data.u, data.y]).any()
        assert 0 < data.sample_time < np.inf
    except UserError as error:
        refusal = str(error)
    assert str(path) in refusal


def too_slow(*_):
    raise SystemExit("over 5 s of processor time")


def main(first, counts):
    resource.setrlimit(resource.RLIMIT_DATA, (1 << 30, resource.getrlimit(resource.RLIMIT_DATA)[1]))
    signal.signal(signal.SIGVTALRM, too_slow)
    warnings.simplefilter("error", RuntimeWarning)
    failures = 0
    with tempfile.TemporaryDirectory() as folder:
        for kind, seed in ((kind, first + i) for kind, count in counts.items() for i in range(int(count))):
            signal.setitimer(signal.ITIMER_VIRTUAL, 5)
            try:
                trial(kind, seed, Path(folder))
            except (Exception, SystemExit):
                failures += 1
                print(kind, "seed", seed, traceback.format_exc(-2))
    signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    print(f"{sum(map(int, counts.values()))} files, {failures} failures")
    return min(failures, 1)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]), dict(word.split("=") for word in sys.argv[2:])))
