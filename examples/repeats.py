"""A network d(x, t) of your own, on repeats of a quench. With ``cycle``, it serves cycles too."""

import torch
from torch import nn

import torchep


class OfTime(nn.Module):
    """Maps (n, dim) positions and (n,) times to the (n, dim) field."""

    def __init__(self, dim=1, width=32):
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(dim + 1, width),
            nn.SiLU(),
            nn.Linear(width, width),
            nn.SiLU(),
            nn.Linear(width, dim),
        )

    def forward(self, x, t):
        return self.layers(torch.cat([x, t[..., None]], -1))


def run(repeats=10_000, seed=0, **options):
    system = torchep.DrivenTrap(variance=9.0)
    x = system.simulate(100, dt=0.02, batch=repeats, seed=seed)
    report = torchep.estimate(x, dt=0.02, time_resolved=True, field=OfTime(), **options)
    return report.compared_with(system)


if __name__ == "__main__":
    print(run())
