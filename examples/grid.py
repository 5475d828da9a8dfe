"""A convolutional network of your own, on two fields that turn into each other."""

from torch import nn

import torchep


class Convolution(nn.Module):
    """Maps (n, channel, site) frames on a ring to the field at each site."""

    def __init__(self, channels=2, width=16):
        super().__init__()
        self.direct = nn.Conv1d(channels, channels, 1)
        self.layers = nn.Sequential(
            nn.Conv1d(channels, width, 3, padding=1, padding_mode="circular"),
            nn.SiLU(),
            nn.Conv1d(width, channels, 1),
        )

    def forward(self, x):
        return self.direct(x) + self.layers(x)


def run(frames=20_000, seed=0, **options):
    system = torchep.TwoFields()
    x = system.simulate(frames, dt=1e-3, batch=5, seed=seed)
    report = torchep.estimate(
        x, dt=1e-3, layout="grid", period=system.period, field=Convolution(), **options
    )
    return report.compared_with(system)


if __name__ == "__main__":
    print(run())
