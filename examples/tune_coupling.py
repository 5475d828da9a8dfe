"""Dissipation as a term of a loss: tune a coupling until a simulation dissipates at a target rate.

The system dx = (−x + ε R x) dt + √2 dW, with R the quarter turn, has the rate 2ε². The loss knows
only the trajectories. A field learns their current while the coupling moves, so that its ratio
follows the rate.
"""

import torch

import torchep

DT = 0.02


def simulate(coupling, steps, batch, generator):
    """Return (batch, steps + 1, 2) positions that are differentiable in the ``coupling``."""
    noise = torch.randn(steps + 1, batch, 2, generator=generator)
    turn = torch.tensor([[0.0, 1.0], [-1.0, 0.0]])
    step = torch.linalg.matrix_exp(DT * (coupling * turn - torch.eye(2)))
    kick = (1 - torch.exp(torch.tensor(-2 * DT))).sqrt()
    x = [noise[0]]
    for draw in noise[1:]:
        x.append(x[-1] @ step + kick * draw)
    return torch.stack(x, 1)


def run(target=2.0, rounds=300, seed=0):
    """Return the coupling that was found, which should be √(target / 2)."""
    generator = torch.Generator().manual_seed(seed)
    coupling = torch.tensor(0.4, requires_grad=True)
    field = torch.nn.Linear(2, 2, bias=False)
    torch.nn.init.normal_(field.weight, generator=generator)
    tuner, learner = torch.optim.Adam([coupling], 0.03), torch.optim.Adam(field.parameters(), 0.1)
    slowing = [torch.optim.lr_scheduler.LinearLR(o, 1, 0.01, rounds) for o in (tuner, learner)]
    for number in range(rounds):
        ratio = torchep.tur_ratio(field, simulate(coupling, 50, 1000, generator), DT)
        (field.weight.grad,) = torch.autograd.grad(-ratio, [field.weight], retain_graph=True)
        (coupling.grad,) = torch.autograd.grad((ratio - target) ** 2, [coupling])
        learner.step()
        # The ratio says little until the field has found the current.
        coupling.grad *= number > rounds // 10
        tuner.step()
        for schedule in slowing:
            schedule.step()
    return coupling.item()


if __name__ == "__main__":
    found = run()
    print(f"At the coupling {found:.3f}, the rate is {2 * found**2:.3f} for a target of 2.")
