"""A recurrent network of your own, on the positions of a particle with inertia."""

from torch import nn

import torchep


class Recurrent(nn.Module):
    """Maps the last (n, frames, dim) positions to (n, width) features."""

    frames = 4

    def __init__(self, dim=2, width=16):
        super().__init__()
        self.gru = nn.GRU(dim, width, batch_first=True)

    def forward(self, x):
        return self.gru(x)[0][:, -1]


def run(frames=10_000, seed=0, **options):
    system = torchep.InertialLinearSystem([[-1, -0.5], [0.5, -1]], 0.25)
    x = system.simulate(frames, dt=0.1, batch=20, seed=seed)
    report = torchep.estimate(x, dt=0.1, dynamics="general", field=Recurrent(), **options)
    return report.compared_with(system)


if __name__ == "__main__":
    print(run())
