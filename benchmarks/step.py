"""Measures the time of one step on the tour, for the presets and regularisers, the printed form and deepctools.

Each method solves its tour's 240 steps in order, and the methods take turns for several rounds. A step's time is its
least processor time over the rounds, which leaves out what the machine was doing besides. The rig preset's includes the
overflow filter: its model's step, and its test of the command.
"""

import time

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.peers import NOT_INSTALLED, Deepctools, PrintedForm, installed
from benchmarks.table import print_header, print_row
from controller.controllers.build import build_planner
from controller.guards import Guards
from controller.study.tasks import paper_rig, standard_data, tour, vary

# Every step is timed this many times.
ROUNDS = 4
PAPER, RIG, PRINTED, DEEPCTOOLS = "paper preset", "rig preset, with the filter", "printed form on OSQP", "deepctools"


def main() -> None:
    paper, rig = paper_rig(preset="paper"), paper_rig()
    data, rimmed = standard_data(paper), vary(rig, sensors={"level": {"rim": 80, "trip": 75}})
    planners = {PAPER: build_planner(paper, data), RIG: build_planner(rig, data)}
    for regulariser in ("spc", "l1"):
        variant = paper_rig(preset="paper", regulariser=regulariser)
        planners[f"{PAPER}, {regulariser}"] = build_planner(variant, data)
    if installed("deepctools"):
        planners[DEEPCTOOLS] = Deepctools(data)
    traces = {name: tour(rimmed if name == RIG else rig, data, planner) for name, planner in planners.items()}
    queries = {name: [query for query in trace.queries if query] for name, trace in traces.items()}
    guards = Guards(rimmed, data)
    printed = {
        PRINTED: PrintedForm(data, eps_abs=1e-5, eps_rel=1e-5, polishing=True, max_iter=20_000),
        "the same at OSQP's own tolerance": PrintedForm(data),
    }
    planners |= printed
    queries |= dict.fromkeys(printed, queries[PAPER])

    seconds = {name: np.full(len(asked), np.inf) for name, asked in queries.items()}
    inputs = {name: np.empty(len(asked)) for name, asked in queries.items()}
    for _ in range(ROUNDS):
        for name, planner in planners.items():
            for k, query in enumerate(queries[name]):
                began = time.thread_time()
                proposal = planner.plan(query, 0.5)
                if name == RIG:
                    state, commands = traces[RIG].rows[k].guards, tuple(proposal.u[0].tolist())
                    guards.limit(state, commands)
                    state.monitors[0].predict(commands, rimmed.rig.sample_time, maybe_stopped=False)
                seconds[name][k] = min(seconds[name][k], time.thread_time() - began)
                inputs[name][k] = proposal.u[0, 0]

    means = {name: 1e3 * times.mean() for name, times in seconds.items()}
    print_header("method", "mean, ms", "worst, ms", "over the paper preset", "over the rig preset")
    for name, mean in means.items():
        print_row(name, mean, 1e3 * seconds[name].max(), mean / means[PAPER], mean / means[RIG])
    print()
    for name in printed:
        print(f"{name}: the first input is within {np.abs(inputs[name] - inputs[PAPER]).max():.0e} V of ours")
    if DEEPCTOOLS not in planners:
        print(f"{DEEPCTOOLS}: {NOT_INSTALLED}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
