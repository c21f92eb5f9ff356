"""A plug-in that does something wrong at the steps that its options name."""

import ctypes
import os
import random
import subprocess
import sys
import time
from pathlib import Path

import numpy as np


class Unruly:
    past, horizon = 2, 1

    def __init__(self, u, y, **deeds):
        assert u.ndim == y.ndim == 1
        self.deeds, self.steps = {step: deed for deed, step in deeds.items()}, 0
        self.do()

    def step(self, u_past, y_past, reference):
        self.steps += 1
        return self.do() or 8.8 + (reference[0] - y_past[-1]) + 0.1 * random.random()

    def do(self):
        match self.deeds.get(self.steps):
            case "divide":
                return 1 / 0
            case "quit":
                sys.exit(4)
            case "exit":
                os._exit(7)
            case "crash":
                ctypes.string_at(0)
            case "nan":
                return np.nan
            case "shape":
                return [[1, 2, 3], [4, 5, 6]]
            case "text":
                return "5"
            case "talk":
                print("hello\x1b[2J")
            case "flood":
                print("more\n" * 50_000)
            case "dawdle":
                while not Path("go-on").exists():
                    time.sleep(0.01)
                return 21.0
            case "hang":
                helper = subprocess.Popen(["sleep", "600"], start_new_session=True)
                Path("pids").write_text(f"{os.getpid()} {os.getppid()} {helper.pid}")
                ctypes.PyDLL(None).sleep(600)  # no other thread of this process can run meanwhile
        return None
