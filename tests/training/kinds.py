"""A small fit of a user's module for each kind of data. As a script, it runs them on two ranks."""

import os
from functools import cache
from unittest.mock import patch

import torch

import torchep
from examples import grid, memory, particles, repeats
from tests.devices.cases import seeded
from torchep import Training

TRAP = torchep.InertialLinearSystem([[-1, -0.5], [0.5, -1]], 0.25)
# The system, the frames, the time step and the tracks; the module; and the options that say so.
KINDS = {
    "grid": ((torchep.TwoFields(16, 0.3), 300, 0.003, 2), [grid.Convolution], {"layout": "grid"}),
    "particles": (
        (torchep.OddParticles(16, epsilon=2.0), 400, 0.003, 1),
        [particles.Messages, 4.0, 2.0],
        {"layout": "particles", "period": 4.0},
    ),
    "repeats": (
        (torchep.DrivenTrap(variance=9.0), 20, 0.04, 200),
        [repeats.OfTime, 1, 8],
        {"time_resolved": True},
    ),
    "cycles": ((torchep.Swirl(), 400, 0.02, 10), [repeats.OfTime, 2, 8], {"cycle": 0.21}),
    "memory": ((TRAP, 2000, 0.8, 8), [memory.Recurrent, 2, 4], {"dynamics": "general"}),
}


@cache
def recording(kind):
    system, frames, dt, tracks = KINDS[kind][0]
    return system.simulate(frames, dt, tracks).double(), dt


def module_for(kind):
    return seeded(*KINDS[kind][1]).double()


def fit(kind, field=None, x=None, **training):
    options = KINDS[kind][2] | {"folds": 2, "progress": False}
    options["training"] = Training(**{"max_epochs": 3, "batch_size": 512} | training)
    with patch("torchep.training.loaders.EPOCH_BATCHES", 4):
        data, dt = recording(kind)
        return torchep.estimate(
            data if x is None else x, dt, field=field or module_for(kind), **options
        )


def figures(report):
    rate = report.settings.get("replaced", [report.entropy_production.value])[0]
    return [rate, *report.curves.train.y.tolist(), *report.curves.validation.y.tolist()]


if __name__ == "__main__":
    found = {kind: figures(fit(kind, devices=2, folder=kind)) for kind in KINDS}
    torch.save(found, f"result-{os.environ.get('LOCAL_RANK', 0)}.pt")
    torch.distributed.barrier()
