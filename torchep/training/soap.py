"""Adam in the eigenbasis of each weight matrix's gradients: SOAP.

For a matrix with gradient G, let U and V be the eigenvectors of running means of G Gᵀ and Gᵀ G.
Adam steps on Uᵀ G V, where the entries are nearly uncorrelated, and the step is turned back. Small
networks then need less than half the steps. See Vyas et al., arXiv:2409.11321 (2024).
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from torchep.devices import factorable

# The bases are renewed every so many steps, from gradients with a memory of twice as many.
_RENEWAL, _MEMORY = 10, 0.95
# The eigenvectors of a larger side would cost more than they save.
_WIDEST = 512
# Adam's memories. The second is shorter than usual, as a fit has only some hundreds of steps.
BETAS = 0.9, 0.99


class Soap(torch.optim.Adam):
    """Takes Adam's options. Its state extends Adam's, so it can go on from one that Adam saved."""

    def __init__(self, parameters: Iterable[Tensor], **options: Any) -> None:
        parameters = list(parameters)
        super().__init__(parameters, fused=parameters[0].device.type == "cpu" or None, **options)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        with torch.no_grad():
            # Adam makes a parameter's state in its first step, which is therefore a plain one.
            matrices = [p for p in self.state if p.ndim == 2 and max(p.shape) <= _WIDEST]
            turned = [
                (p, p.clone(), p.grad, *self._bases(p, p.grad))
                for p in matrices
                if p.grad is not None
            ]
            for weight, _, gradient, left, right in turned:
                weight.grad = left.T @ gradient @ right
                weight.zero_()
            super().step()
            for weight, start, _, left, right in turned:
                weight.copy_(start.addmm_(left @ weight, right.T))
        return loss

    def _bases(self, weight: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        state, sides = self.state[weight], {"left": gradient, "right": gradient.T}
        for side, g in sides.items():
            if side not in state:
                state[side] = torch.eye(len(g), dtype=g.dtype, device=g.device)
                state[f"{side}_products"] = torch.zeros_like(state[side])
            state[f"{side}_products"].addmm_(g, g.T, beta=_MEMORY)
        if int(state["step"]) % _RENEWAL == 2:
            momentum = state["left"] @ state["exp_avg"] @ state["right"].T
            for side in sides:
                products = factorable(state[f"{side}_products"]).double().nan_to_num()
                state[side] = torch.linalg.eigh(products)[1].to(gradient.dtype).to(gradient.device)
            state["exp_avg"] = state["left"].T @ momentum @ state["right"]
        return state["left"], state["right"]
