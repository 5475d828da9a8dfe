"""Small estimates that between them take every path of every method.

Each runs on the host and on a GPU, and the two must agree. A new method needs a row in ``CASES``.
"""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cache
from typing import Any
from unittest.mock import patch

import torch

import torchep
from examples import grid, memory, particles
from examples.repeats import OfTime
from torchep import FieldSpec, Training


@dataclass(frozen=True, eq=False)
class Case:
    """One call of ``estimate``.

    Attributes:
        method: the name of the method that must serve.
        data: returns a tensor on the host, the same each time.
        options: for ``estimate``.
        settings: entries of the report's settings, which show that the intended path was taken.
        constants: other values for the package's constants, to cut training short.
        agreement: how far a device's rate may lie from the host's, in standard errors. Descent
            magnifies rounding, so a trained field is allowed more than a solved one.
    """

    method: str
    data: Callable[[], torch.Tensor]
    dt: float
    options: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    constants: dict[str, Any] = field(default_factory=dict)
    agreement: float = 0.02

    def estimate(self, x, **options):
        common = {"folds": 2, "kernel": False, "progress": False}
        with ExitStack() as stack:
            for name, value in self.constants.items():
                stack.enter_context(patch(f"torchep.{name}", value))
            return torchep.estimate(x, self.dt, **common | self.options | options)


@cache
def beads():
    return torchep.BeadSpring().simulate(20_000, 0.01)


@cache
def spins(sequential=False):
    system = torchep.KineticIsing(6, inputs=3, sequential=sequential)
    return system.simulate(600 * (1 + 2 * sequential), 1, 4).to(torch.int8)


@cache
def swirl():
    x = torchep.Swirl().simulate(300, 0.02, 100)
    x[::7, 100] = math.nan
    return x


@cache
def ring():
    return torchep.Ring().simulate(300, 0.01, 50)


@cache
def sheared():
    x = torchep.BeadSpring(3).simulate(400, 0.02, 60)
    x /= x.std((0, 1))
    x[..., 1:] += 0.6 * x[..., :-1].sin()
    return x


@cache
def inertial():
    return torchep.InertialLinearSystem([[-1, 1], [-1, -1]], friction=2.0).simulate(20_000, 0.2)


@cache
def sawtooth():
    generator = torch.Generator().manual_seed(0)
    back = torch.rand(40, 500, 1, generator=generator) < 0.25
    return (1 - 4 * back + 1.5 * torch.randn(back.shape, generator=generator)).cumsum(1)


@cache
def ratchet():
    return torchep.FlashingRatchet().simulate(5000, 0.1).long()


@cache
def two_fields():
    return torchep.TwoFields((16, 15), 0.3).simulate(60, 0.003)


@cache
def odd_particles():
    x = torchep.OddParticles(64, epsilon=2.0).simulate(60, 0.003)
    x[:, 10:30, 3] = math.nan
    return x


@cache
def bleaching_movie():
    x, generator = beads()[:, :4000], torch.Generator().manual_seed(0)
    patterns = torch.randn(2, 24, generator=generator)
    brightness = 200 + 10 * torch.arange(24) + x @ (patterns - patterns.mean(1, keepdim=True))
    fading = torch.linspace(1, 0.7, 4000)[:, None]
    return (fading * brightness + torch.randn(4000, 24, generator=generator)).view(1, -1, 1, 4, 6)


@cache
def repeats():
    x = torchep.Swirl().simulate(30, 0.02, 400)
    x[::7, 10] = math.nan
    return x + torch.linspace(0, 1, 30)[:, None]


@cache
def shaken():
    return torchep.DrivenTrap(amplitude=2, frequency=2).simulate(800, 0.04)


@cache
def shaken_movie():
    generator = torch.Generator().manual_seed(0)
    x = torchep.DrivenTrap(amplitude=2, frequency=2).simulate(2000, 0.04)
    pixels = x @ torch.randn(1, 12, generator=generator)
    return (pixels + 0.01 * torch.randn(pixels.shape, generator=generator)).view(1, -1, 1, 3, 4)


_BRIEF = Training(max_epochs=1, batch_size=512)
_FEW_BATCHES = {"training.loaders.EPOCH_BATCHES": 6}
_FEW_STEPS = _FEW_BATCHES | {"methods.overdamped.straightening._LAYERS": 2}
_TRAINED = 0.5


def seeded(module, *arguments):
    """A user's own module, the same each time."""
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return module(*arguments)


def _recurrent():
    """The stand-ins lack the fused cell that a GRU uses on a GPU."""
    module = memory.Recurrent(1)
    module.gru = torch.nn.RNN(1, 16, batch_first=True)
    return module


def _own(method, data, dt, module, **options):
    options |= {"field": module, "training": _BRIEF}
    return Case(method, data, dt, options, {"fit": "lightning"}, _FEW_BATCHES, _TRAINED)


CASES = {
    "linear": Case("overdamped", beads, 0.01, {"kernel": True}, {"chosen_field": "linear"}),
    "window": Case("overdamped", beads, 0.01, {"window": 0.2, "field": "linear"}),
    "gaussian": Case(
        "overdamped", swirl, 0.02, {"fit": "closed_form"}, {"chosen_field": "gaussian"}
    ),
    "angle": Case("overdamped", ring, 0.01, {"period": 2 * math.pi, "kernel": True}),
    "straightened network": Case(
        "overdamped",
        sheared,
        0.02,
        {"dynamics": "overdamped", "training": _BRIEF},
        {"straightened": True},
        _FEW_STEPS,
        _TRAINED,
    ),
    "mlp": Case(
        "overdamped",
        swirl,
        0.02,
        {"field": FieldSpec("mlp", hidden=(16,)), "training": _BRIEF},
        {"chosen_field": "mlp"},
        _FEW_BATCHES,
        _TRAINED,
    ),
    "gaussian with Lightning": Case(
        "overdamped",
        beads,
        0.01,
        {"field": FieldSpec("gaussian", 4, True), "window": 0.05, "training": _BRIEF},
        {"fit": "lightning"},
        _FEW_BATCHES,
        _TRAINED,
    ),
    "autoregression": Case("general", inertial, 0.2, {}, {"model": "linear"}),
    "parity": Case("general", inertial, 0.2, {"parity": [1, -1]}, {"parity": [1, -1]}),
    "density network": Case(
        "general",
        sawtooth,
        1.0,
        {"dynamics": "general", "training": Training(max_epochs=1)},
        {"model": "network"},
        agreement=_TRAINED,
    ),
    "particles": Case("overdamped", odd_particles, 0.003, {"layout": "particles", "period": 8}),
    "grid network": Case(
        "overdamped",
        two_fields,
        0.003,
        {
            "layout": "grid",
            "period": [4.8, None],
            "field": FieldSpec("mlp", hidden=(8,)),
            "training": _BRIEF,
        },
        {"chosen_field": "stencil network"},
        _FEW_BATCHES,
        _TRAINED,
    ),
    "movie": Case(
        "overdamped",
        bleaching_movie,
        0.01,
        {"layout": "grid", "components": 4, "field": "linear"},
        {"hidden_coordinates": 2},
        agreement=0.1,
    ),
    "movie, cycle": Case(
        "driven",
        shaken_movie,
        0.04,
        {"layout": "grid", "components": 3, "cycle": math.pi},
        {"hidden_coordinates": 1},
        agreement=0.1,
    ),
    "cycle": Case("driven", shaken, 0.04, {"cycle": math.pi}, {"chosen_field": "linear"}),
    "driven network": Case(
        "driven",
        repeats,
        0.02,
        {"time_resolved": True, "field": FieldSpec("mlp", hidden=(8,)), "training": _BRIEF},
        {"chosen_field": "mlp"},
        _FEW_BATCHES | {"data.repeats.BLOCKS": 10},
        _TRAINED,
    ),
    "own convolution": _own(
        "overdamped",
        lambda: two_fields()[..., 0].contiguous(),
        0.003,
        seeded(grid.Convolution),
        layout="grid",
    ),
    "own messages": _own(
        "overdamped",
        lambda: odd_particles()[:, :, :16],
        0.003,
        seeded(particles.Messages, 8.0),
        layout="particles",
        period=8,
    ),
    "own field of time": _own("driven", shaken, 0.04, seeded(OfTime), cycle=math.pi),
    "own recurrent": _own("general", sawtooth, 1.0, seeded(_recurrent), dynamics="general"),
    "raster": Case("discrete", spins, 1.0, {"layout": "raster", "field": "linear"}),
    "raster network": Case(
        "discrete",
        lambda: spins(sequential=True),
        1.0,
        {"layout": "raster", "field": FieldSpec("mlp", hidden=(8,)), "training": _BRIEF},
        {"updates": "one at a time"},
        _FEW_BATCHES,
        _TRAINED,
    ),
    "states": Case("discrete", ratchet, 0.1, {"dynamics": "discrete"}),
}
