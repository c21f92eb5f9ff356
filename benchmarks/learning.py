"""Measures what `learn = true` gains on the paper's plant, and its time and memory over a month of cycles.

Every tour is a run of its own, which starts from the bytes that the one before it saved.
"""

import argparse
import resource
import time
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from controller.lab.rollout import rollout, simulated_rig
from controller.loop.cycle import CycleInputs, Refit
from controller.loop.modes import Mode
from controller.loop.runner import Learner
from controller.loop.state import SavedState
from controller.loop.step import Loop, build_loop
from controller.records.learnt_file import pack_learnt, unpack_learnt
from controller.study import tasks
from controller.study.tasks import final_mean_move, offset
from sim.settings import ScheduledFault

WEAK_PUMP = ScheduledFault(kind="pump-weak", at=0, size=0.2)
LEAK = ScheduledFault(kind="leak", at=40, size=0.2)
# A day and a long rest last this many cycles.
DAY = 86_400
REST = 1000
# The rows after those of the third tour are means of this many seeds.
WHOLE_SEEDS = 3
# Lower seeds than this took part in choosing the thresholds.
FIRST_SEED = 100


class Runs:
    """Makes runs on one rig, whose data is fitted only once."""

    def __init__(self, config):
        self.config, self.data = config, tasks.standard_data(config)
        self.loop = build_loop(config, self.data)

    def learner(self, learnt=None):
        stored = learnt and unpack_learnt(pack_learnt(learnt, {}), "")[0]
        return Learner(self.config, self.loop.automatic.planner, stored)

    def run(self, learner, number, *faults, setpoint=tasks.TOUR, steps=tasks.TOUR_SECONDS, **options):
        """Run from rest. `number` chooses the noise, and `learner` is None for a run without learning."""
        config = tasks.vary(self.config, sim={"seed": self.config.sim.seed + 1000 * number})
        config = tasks.at_rest(config, setpoint, *faults)
        loop = Loop(config, self.loop.guards, self.loop.automatic)
        return rollout(config, self.data, steps, steady=True, loop=loop, learner=learner, **options)

    def after(self, learnt, number, *faults, **options):
        """Run with what is `learnt`. Return the run, and what has been learnt by its end."""
        learner = self.learner(learnt)
        return self.run(learner, number, *faults, **options), learner.learnt


def costs(noise, seed, *, whole):
    """For each row of the table, return the figure without learning and with it. `whole` asks for all the rows."""
    runs = Runs(tasks.paper_rig(noise, seed))
    two = runs.after(runs.after(None, 0)[1], 1)[1]
    (third, learnt), alone = runs.after(two, 2), runs.run(None, 2).cost
    found = {f"third tour, {noise} cm of noise": (alone, third.cost)}
    if not whole:
        return found
    rested = runs.after(two, 3, setpoint=((0, 20),), steps=REST)[1]
    found[f"its change by a rest of {REST} s"] = 0, runs.after(rested, 2)[0].cost - third.cost
    leaks = [runs.run(each, 4, LEAK, setpoint=((0, 20),), steps=200) for each in (None, runs.learner(learnt))]
    found |= {
        "leak: offset, cm": tuple(map(offset, leaks)),
        "leak: mean pump move, V": tuple(map(final_mean_move, leaks)),
    }
    weak, learnt = runs.after(learnt, 5, WEAK_PUMP)
    found["first tour with a pump a fifth weaker"] = runs.run(None, 5, WEAK_PUMP).cost, weak.cost
    found["first tour once it is mended"] = alone, runs.after(learnt, 2)[0].cost
    return found


def month():
    """Feed the learner a month of recorded cycles. Each day has one tour with fresh noise, and otherwise rests."""
    runs = Runs(tasks.paper_rig(0.05, FIRST_SEED))
    learner, rest = runs.learner(), runs.run(None, 0, setpoint=((0, 6),), steps=REST).rows
    queries = [query for query in runs.run(None, 1).queries if query]
    state = runs.loop.start(SavedState())
    seen = runs.loop.observe(state, CycleInputs(0, tuple(simulated_rig(runs.config).read().values())))
    refit, refitted, off = 0.0, CycleInputs(0, (), refitted=(Refit.LEARNING,)), replace(rest[0], mode=Mode.OFF)
    print("\n| day | samples | file, kB | peak memory, MB | solve, ms | longest refit, ms |\n" + "|---" * 6 + "|")
    for day in range(31):
        if day in (0, 10, 30):
            fresh, began = [replace(query, memory=None) for query in queries], time.process_time()
            for query in fresh:
                learner.planner.plan(query)
            solve, peak = (time.process_time() - began) / len(fresh), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
            size, samples = len(pack_learnt(learner.learnt, {})), len(learner.learnt.rows.ticks)
            cells = day, samples, round(size / 1e3), round(peak / 1e3), f"{solve * 1e3:.2f}", round(refit * 1e3)
            print(f"| {' | '.join(map(str, cells))} |")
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
    parser.add_argument("--seeds", type=int, default=8)
    seeds, rows = parser.parse_args().seeds, {}
    for noise in (0.2, 0.05):
        for i in range(seeds):
            for name, pair in costs(noise, FIRST_SEED + i, whole=noise == 0.05 and i < WHOLE_SEEDS).items():
                rows.setdefault(name, []).append(pair)
    print("| cost | without | with learning |\n|---|---|---|")
    for name, pairs in rows.items():
        print(f"| {name} | {' | '.join(f'{mean:.3g}' for mean in np.mean(pairs, axis=0))} |", flush=True)
    month()


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
