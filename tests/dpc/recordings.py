"""Seeded recordings to build controllers on."""

import numpy as np

from sim.plant import SimulatedPlant
from sim.settings import SimTable


def tanks(noise=0.01, seed=0, samples=1000):
    """The paper's experiment, as 1-D arrays."""
    random = np.random.default_rng(seed)
    u = np.interp(np.arange(samples) / samples, [0.3, 0.35, 0.65, 0.7], [5, 10, 10, 15])
    u += random.choice([-2, 2], samples)
    plant, y = SimulatedPlant(SimTable(start_input=5)), np.empty(samples)
    for k in range(samples):
        y[k] = plant.levels["lower"]
        plant.drive([u[k]])
        plant.advance(1)
    return u, y + noise * random.normal(size=samples)


def linear(inputs=1, outputs=1, noise=0.0, seed=0, samples=200):
    """A random stable system of order 3."""
    random = np.random.default_rng(seed)
    a, b, c = (random.normal(size=shape) for shape in ((3, 3), (3, inputs), (outputs, 3)))
    a *= 0.85 / np.abs(np.linalg.eigvals(a)).max()
    u, y, x = random.normal(size=(samples, inputs)), np.empty((samples, outputs)), np.zeros(3)
    for k in range(samples):
        y[k], x = c @ x, a @ x + b @ u[k]
    return u, y + noise * random.normal(size=y.shape)
