"""A network of your own under a Trainer of your own, on a nonlinear current in the plane."""

from lightning.pytorch import Trainer
from torch import nn

import torchep


def run(frames=2000, seed=0, max_epochs=20):
    system = torchep.Swirl()
    x = system.simulate(frames, dt=0.01, batch=100, seed=seed)
    field = nn.Sequential(
        nn.Linear(2, 32), nn.SiLU(), nn.Linear(32, 32), nn.SiLU(), nn.Linear(32, 2)
    )
    # With layout, time_resolved, cycle or dynamics="general", this serves the other kinds too.
    data, module = torchep.CurrentData(x, dt=0.01), torchep.CurrentModule(field)
    Trainer(max_epochs=max_epochs, logger=False, enable_checkpointing=False).fit(module, data)
    return torchep.apply(module.field, data.held_out).compared_with(system)


if __name__ == "__main__":
    print(run())
