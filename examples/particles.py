"""A message-passing network of your own, on particles whose repulsion also pushes sideways."""

import torch
from torch import nn

import torchep


class Messages(nn.Module):
    """Maps (n, particle, 2) positions in a periodic box to the field at each particle."""

    def __init__(self, box, reach=3.0, width=8):
        super().__init__()
        self.box, self.reach = box, reach
        self.message = nn.Sequential(nn.Linear(1, width), nn.SiLU(), nn.Linear(width, 2))

    def forward(self, x):
        count, axes = x.shape[1], x.permute(2, 0, 1).contiguous() / self.box
        r = axes[..., None] - axes[..., None, :]
        r = r - r.round()
        near = (r[0] ** 2 + r[1] ** 2 < (self.reach / self.box) ** 2).triu(1)
        frame, i, j = near.nonzero().T
        r = self.box * r[:, frame, i, j]
        distance = torch.hypot(r[0], r[1])
        along, across = self.message(distance[:, None]).T * (1 - distance / self.reach)
        push = along * r + across * torch.stack([-r[1], r[0]])
        i, j = ((frame * count + k).expand(2, -1) for k in (i, j))
        d = torch.zeros_like(axes).flatten(1).scatter_add(1, i, push).scatter_add(1, j, -push)
        return d.T.reshape(x.shape)


def run(frames=10_000, particles=100, seed=0, **options):
    system = torchep.OddParticles(particles)
    x = system.simulate(frames, dt=0.002, seed=seed)
    field = Messages(box=system.period[0])
    report = torchep.estimate(
        x, dt=0.002, layout="particles", period=system.period, field=field, **options
    )
    return report.compared_with(system)


if __name__ == "__main__":
    print(run())
