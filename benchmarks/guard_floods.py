"""Whether a sensor that fails during `wdpc collect` can flood a tank: python -m benchmarks.guard_floods"""

import argparse
import copy
import random
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from benchmarks.guard_rigs import CATALOGUE, rig
from controller.config.collect import CollectTable
from controller.config.model import Config
from controller.experiment.excitation import Excitation
from controller.lab.rollout import simulated_rig
from controller.loop.build import build_loop
from controller.loop.cycle import Inputs, Request
from controller.loop.modes import Mode
from controller.loop.state import SavedState
from controller.study.tasks import vary
from sim.settings import Fault

KINDS = ("frozen", "blocked", "zero")
# The paper's plant and its experiment, with tanks of 30 cm and these changes.
SMALL = {
    "30 cm": {},
    "30 cm, strong pump": {"pump_gain": 0.8},
    "30 cm, strong and late": {"pump_gain": 0.65, "delay": 4.0},
    "30 cm, strong with a dead band": {"pump_gain": 0.8, "dead_band": 4.0},
    "30 cm, slow": {"slowdown": 10.0},
    "30 cm, coarse": {"resolution": 0.5},
    "30 cm, noise-free": {"noise": 0.0},
}


def configured(name: str, levels: bool) -> Config:
    if name in SMALL:
        config = vary(rig("paper-30cm").config, sim=SMALL[name], sensors={"level": {"max": 26.0, "trip": 28.0}})
        config = vary(config, collect={"levels": [5.0, 10.0, 15.0], "amplitude": 2.0})
    else:
        config = rig(name).config
    return config if levels else replace(config, collect=CollectTable())


class Flight:
    """An experiment through the daemon's step, which can be forked at any cycle."""

    def __init__(self, config: Config) -> None:
        self.config, self._loop, self._rig = config, build_loop(config, None), simulated_rig(config)
        self.excitation, self._state = Excitation(config), self._loop.start(SavedState(Mode.MANUAL))
        self._requests: tuple[Request, ...] | None = ()
        self.tick, self.peak = 0, 0.0  # the highest true level of a tank with a sensor, as a share of its rim

    @property
    def trip(self) -> str:
        return self._state.saved.trip

    def step(self) -> bool:
        """False once it has ended."""
        if self._requests is None or self.trip:
            return False
        loop, pumps = self._loop, self.config.actuators
        seen = loop.observe(self._state, Inputs(self.tick, tuple(self._rig.read().values()), requests=self._requests))
        decision = loop.decide(seen, None)
        self._state, row, _ = loop.confirm(decision, decision.commands)
        values = self.excitation.next(row)
        self._requests = values and tuple(Request("set", *pair) for pair in zip(pumps, values, strict=True))
        self._pump(decision.commands)
        return True

    def failing(self, kind: str, sensor: str) -> "Flight":
        """How it ends if the sensor fails from this cycle on."""
        shared = (self.config, self._loop, self._state)
        fork = copy.deepcopy(self, {id(part): part for part in shared})
        fault = Fault(kind=kind, at=fork._rig.time, channel=sensor)
        fork._rig.table = fork._rig.table.model_copy(update={"faults": [fault]})
        while fork.step():
            pass
        # The upper tank goes on draining into the lower.
        for _ in range(round(20 * self.config.sim.slowdown)):
            fork._pump(self._loop.bounds.safe)
        return fork

    def _pump(self, commands: tuple[float, ...]) -> None:
        tanks, sim = self._rig, self.config.sim
        tanks.write(dict(zip(self.config.actuators, commands, strict=True)))
        tanks.advance(self.config.rig.sample_time)
        self.tick += 1
        for tank in tanks.tanks.values():
            rim = sim.lower_height if tank.startswith("lower") else sim.upper_height
            self.peak = max(self.peak, tanks.plant.levels[tank] / rim)


def failures(config: Config, draw: random.Random, count: int) -> Iterator[tuple[str, Flight]]:
    """At the start, at cycles early on, and at `count` cycles spread over the rest."""
    flight, stride = Flight(config), (config.collect.samples + 100) / count
    moments = {0, draw.randrange(2, 8), draw.randrange(8, 25), draw.randrange(25, 80)}
    moments |= {round((part + draw.random()) * stride) for part in range(count)}
    while True:
        if flight.tick in moments:
            # A blocked tube is the hardest to see.
            for kind in KINDS if flight.tick == 0 else draw.choices(KINDS, (1, 4, 1)):
                sensor = draw.choice(config.controlled * 2 + tuple(config.sensors))
                yield f"{sensor} {kind} at {flight.tick}", flight.failing(kind, sensor)
        if not flight.step():
            return


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rigs", nargs="*", default=[*CATALOGUE, *SMALL], help="of the catalogue, or small ones")
    parser.add_argument("--moments", type=int, default=10, help="at which a sensor fails, after the first 80 cycles")
    parser.add_argument("--seed", type=int, default=0, help="of the moments")
    args = parser.parse_args()
    endings, highest = Counter(), 0.0
    for name in args.rigs:
        for levels in (True, False):
            draw, peak = random.Random(f"{name} {levels} {args.seed}"), 0.0
            for label, flight in failures(configured(name, levels), draw, args.moments):
                ending = "tripped" if flight.trip else "doubted" if flight.excitation.doubt() else "unnoticed"
                endings[ending] += 1
                peak = max(peak, flight.peak)
                if flight.peak > 0.95 or not flight.trip:
                    print(f"  - {label}: {ending} at {flight.tick}, {flight.peak:.0%} of the rim")
            print(f"{name}, {'with' if levels else 'without'} levels: {peak:.0%} of the rim", flush=True)
            highest = max(highest, peak)
    print(f"{endings.total()} faults, {dict(endings)}; the highest true level is {highest:.0%} of the rim")


if __name__ == "__main__":
    main()
