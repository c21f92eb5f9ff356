"""The paper's plant, and two tours of it that the tests share."""

from functools import cache

from controller.lab.rollout import rollout
from controller.loop.runner import Learner
from controller.loop.step import Loop, build_loop
from controller.study import tasks
from tests.rigs import recorded


class Runs:
    """Makes runs from rest on one rig. Each run's `number` chooses its noise."""

    def __init__(self, config, data):
        self.config, self.data, self.loop = config, data, build_loop(config, data)

    def learner(self, learnt=None):
        return Learner(self.config, self.loop.automatic.planner, learnt)

    def run(self, learner, number, *faults, setpoint=tasks.TOUR, steps=tasks.TOUR_SECONDS):
        config = tasks.at_rest(tasks.vary(self.config, sim={"seed": 1000 * number}), setpoint, *faults)
        loop = Loop(config, self.loop.guards, self.loop.automatic)
        return rollout(config, self.data, steps, steady=True, loop=loop, learner=learner)

    def after(self, learnt, number, *faults, **options):
        """Run with what is `learnt`. Return the run, and what has been learnt by its end."""
        learner = self.learner(learnt)
        return self.run(learner, number, *faults, **options), learner.learnt


@cache
def runs():
    return Runs(*recorded())


@cache
def toured(count):
    """Return the last of so many tours, and what has been learnt by its end."""
    return runs().after(toured(count - 1)[1] if count > 1 else None, count)


def told(trace, kind="learning"):
    return " ".join(event.text for _, event in trace.events if event.kind == kind)
