"""Time per step on the tour: both presets beside OSQP on the printed form and deepctools.

Each method solves its tour's 240 steps in order, and the methods take turns for several rounds. A step's time is its
least processor time over the rounds, which leaves out what the machine was doing besides. The rig preset's includes the
overflow filter: its model's step, and its test of the command.
"""

import time

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.peers import NOT_INSTALLED, Deepctools, PrintedForm, installed
from controller.guards import Guards, track
from controller.loop.build import build_planner
from controller.study.tasks import paper_rig, standard_data, tour, vary

ROUNDS = 4
PAPER, RIG, PRINTED, DEEPCTOOLS = "paper preset", "rig preset", "printed form, 1e-5, polished", "deepctools, svd=True"


def main() -> None:
    paper, rig = paper_rig(preset="paper"), paper_rig()
    data, rimmed = standard_data(paper), vary(rig, sensors={"level": {"rim": 80, "trip": 75}})
    planners = {PAPER: build_planner(paper, data), RIG: build_planner(rig, data)}
    if installed("deepctools"):
        planners[DEEPCTOOLS] = Deepctools(data)
    traces = {name: tour(rimmed if name == RIG else rig, data, planner) for name, planner in planners.items()}
    queries, guards = {name: [q for q in trace.queries if q] for name, trace in traces.items()}, Guards(rimmed, data)
    printed = {
        PRINTED: PrintedForm(data, eps_abs=1e-5, eps_rel=1e-5, polishing=True, max_iter=20_000),
        "printed form, OSQP's defaults": PrintedForm(data),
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
                    track.coast(state.tracks[0], commands, doubtful=False)
                seconds[name][k] = min(seconds[name][k], time.thread_time() - began)
                inputs[name][k] = proposal.u[0, 0]

    print(f"{'ms per step':32}{'mean':>8}{'median':>8}{'worst':>8}   first input's distance from the paper preset's")
    for name, times in seconds.items():
        distance = f"up to {np.abs(inputs[name] - inputs[PAPER]).max():.0e} V" if name in printed else ""
        print(f"{name:32}{1e3 * times.mean():8.3f}{1e3 * np.median(times):8.3f}{1e3 * times.max():8.3f}   {distance}")
    if DEEPCTOOLS not in planners:
        print(f"{DEEPCTOOLS:32}{NOT_INSTALLED}")
    print()
    for ours in (PAPER, RIG):
        for peer in (name for name in (PRINTED, DEEPCTOOLS) if name in seconds):
            print(f"{ours} is {seconds[peer].mean() / seconds[ours].mean():.1f} times as fast as {peer}")
    print(f"{RIG} takes {seconds[RIG].mean() / seconds[PAPER].mean():.2f} times as long as {PAPER}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
