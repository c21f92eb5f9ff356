"""What `learn = true` gains on the paper's plant, and what it costs in time and memory over a month of cycles.

Every tour is a run of its own, which starts from the bytes that the one before it saved.
"""

import argparse
import resource
import time
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.control import jitter, offset
from controller.lab.rollout import rollout, simulated_rig
from controller.learning.learner import Learner
from controller.loop.build import build_loop
from controller.loop.cycle import Inputs
from controller.loop.modes import Mode
from controller.loop.state import SavedState
from controller.loop.step import Loop
from controller.records.learnt_file import pack_learnt, unpack_learnt
from controller.study import tasks
from sim.settings import Fault

WEAK_PUMP = Fault(kind="pump-weak", at=0, size=0.2)
LEAK = Fault(kind="leak", at=40, size=0.2)
DAY, REST = 86_400, 1000  # cycles
FIRST_SEED = 100  # no lower one is fresh: they chose the thresholds


class Runs:
    """One rig with its data, fitted once."""

    def __init__(self, config, data=None):
        self.config, self.data = config, data or tasks.standard_data(config)
        self.loop = build_loop(config, self.data)

    def learner(self, learnt=None):
        stored = learnt and unpack_learnt(pack_learnt(learnt, {}), "")[0]
        return Learner(self.config, self.loop.automatic.planner, stored)

    def run(self, learner, number, *faults, setpoint=tasks.TOUR, steps=tasks.TOUR_SECONDS, **options):
        """From rest. `number` chooses the noise, and `learner` is None for a run without learning."""
        config = tasks.vary(self.config, sim={"seed": self.config.sim.seed + 1000 * number})
        config = tasks.at_rest(config, setpoint, *faults)
        loop = Loop(config, self.loop._guards, self.loop.automatic)
        return rollout(config, self.data, steps, steady=True, loop=loop, learner=learner, **options)

    def after(self, learnt, number, *faults, **options):
        """The run, and what has been learnt by its end."""
        learner = self.learner(learnt)
        return self.run(learner, number, *faults, **options), learner.learnt


def costs(noise, seed, *, whole):
    runs, learnt, found = Runs(tasks.paper_rig(noise, seed)), None, {}
    found["third tour without learning"] = runs.run(None, 2).cost
    for number, name in enumerate(("first tour", "second tour", "third tour")):
        two, (trace, learnt) = learnt, runs.after(learnt, number)
        found[name] = trace.cost
    if not whole:
        return found
    rested = runs.after(two, 3, setpoint=((0, 20),), steps=REST)[1]
    found[f"third tour, after {REST} s at 20 cm"] = runs.after(rested, 2)[0].cost
    for name, learner in (("without learning", None), ("after three tours", runs.learner(learnt))):
        leak = runs.run(learner, 4, LEAK, setpoint=((0, 20),), steps=200)
        found |= {f"leak {name}: offset, cm": offset(leak), f"leak {name}: mean |Δu|, V": jitter(leak)}
    found["pump a fifth weaker, without learning"] = runs.run(None, 6, WEAK_PUMP).cost
    for number, name in ((5, "first"), (6, "second")):
        trace, learnt = runs.after(learnt, number, WEAK_PUMP)
        found[f"pump a fifth weaker, {name} tour"] = trace.cost
    for number, name in ((7, "first"), (2, "second")):
        trace, learnt = runs.after(learnt, number)
        found[f"pump mended, {name} tour"] = trace.cost
    return found


def month():
    """The learner alone, on recorded cycles: each day has a tour with fresh noise, and rests for the remainder."""
    runs = Runs(tasks.paper_rig(0.05, FIRST_SEED))
    learner, rest = runs.learner(), runs.run(None, 0, setpoint=((0, 6),), steps=REST).rows
    queries = [query for query in runs.run(None, 1).queries if query]
    state = runs.loop.start(SavedState())
    seen = runs.loop.observe(state, Inputs(0, tuple(simulated_rig(runs.config).read().values())))
    refit, refitted, off = 0.0, Inputs(0, (), refitted=True), replace(rest[0], mode=Mode.OFF)
    print(f"\n{'day':>4}{'samples':>9}{'file, kB':>10}{'peak, MB':>10}{'solve, ms':>11}{'longest refit, ms':>19}")
    for day in range(31):
        if day in (0, 1, 10, 20, 30):
            fresh, began = [replace(query, memory=None) for query in queries], time.process_time()
            for query in fresh:
                learner.planner.plan(query)
            solve, peak = (time.process_time() - began) / len(fresh), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
            size, samples = len(pack_learnt(learner.learnt, {})), len(learner.learnt.rows.ticks)
            print(f"{day:4}{samples:9}{size / 1e3:10.1f}{peak / 1e3:10.1f}{solve * 1e3:11.2f}{refit * 1e3:19.0f}")
        if day < 30:
            # The tour and the rest were recorded apart, so a cycle in `off` stands between them.
            for row in [off, *runs.run(None, 10 + day).rows, off, *rest * (DAY // REST + 1)][:DAY]:
                if learner.job:
                    began = time.process_time()
                    learner.begin(refitted)
                    refit = max(refit, time.process_time() - began)
                learner.end(seen, row)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    seeds = range(FIRST_SEED, FIRST_SEED + parser.parse_args().seeds)
    for noise in (0.05, 0.2):
        found = [costs(noise, seed, whole=noise == 0.05) for seed in seeds]
        print(f"\n{f'at {noise} cm of noise':44}{'mean':>9}{'worst':>9}")
        for name in found[0]:
            figures = [each[name] for each in found]
            print(f"{name:44}{np.mean(figures):9.3g}{max(figures):9.3g}", flush=True)
    month()


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
