"""Li et al.'s Metropolis search for a current with a tight bound.

    d(x) = start(x) + Σ weight · [exp(−|(x − centre) / width|²) − the same at the mirrored centre]

The mean is linear and the variance quadratic in the weights. Both forms are computed once, so a
step needs neither an eigenvalue nor a solve.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchep.currents import FieldFunction
from torchep.errors import positive, whole
from torchep.exact.cumulants import Cumulants
from torchep.exact.lattice import Lattice
from torchep.limits import MAX_SEED


@dataclass(frozen=True)
class Search:
    """A chain's TUR bound at each step, in the (steps + 1,) ``bounds``, and its last ``field``."""

    bounds: np.ndarray
    field: FieldFunction


def metropolis(
    lattice: Lattice,
    start: FieldFunction | None = None,
    *,
    steps: int = 500,
    pairs: int = 50,
    beta: float = 5000.0,
    stride: float | None = None,
    seed: int = 0,
) -> Search:
    """Search for a current with a tight bound, as Li et al. do in Nat. Commun. 10, 1666 (2019).

    The field is ``start`` plus a sum of Gaussians with vector weights. A Metropolis chain moves the
    weights, and so samples fields in proportion to exp(beta × their exact TUR bound). The result
    holds the (steps + 1,) ``bounds`` along the chain, and its last ``field``.
    ``Lattice.best_bound`` gives the bound that no chain can pass.

    Args:
        lattice: the Gaussians' centres are uniform in its box, their widths a tenth of its sides.
        start: the field to perturb, such as the system's force. By default the weights start
            uniform in ±1.
        steps: the number of proposals.
        pairs: the number of antisymmetric pairs of Gaussians.
        beta: in units of time.
        stride: each proposal moves every weight by up to this much: by default 0.5 from random
            weights and 0.05 from a field. The defaults are the paper's, and suit its units.
        seed: for the centres and the chain.

    >>> import torchep
    >>> system = torchep.BeadSpring()
    >>> lattice = torchep.exact.Lattice(system, sites=40)
    >>> bounds = torchep.exact.metropolis(lattice, system.force(), steps=200).bounds
    >>> print(bounds[0] < bounds[-1] <= lattice.best_bound())
    True
    """
    steps, pairs = whole("steps", steps, 0, 10**8), whole("pairs", pairs, 1, 1000)
    beta, random = positive("beta", beta), np.random.default_rng(whole("seed", seed, 0, MAX_SEED))
    stride = (0.5 if start is None else 0.05) if stride is None else positive("stride", stride)
    dim, (low, high) = len(lattice._axes), lattice._box.T
    # In units of the widths, from the middle of the box.
    scale = np.linalg.inv(lattice._axes).T / (0.1 * (high - low))
    middle, centres = lattice._axes @ (low + high) / 2, random.uniform(-5, 5, (pairs, dim))

    def features(x: Tensor) -> Tensor:
        z, c = (x - x.new_tensor(middle)) @ x.new_tensor(scale), x.new_tensor(centres)
        base, cross = -z.square().sum(-1, keepdim=True) - c.square().sum(-1), 2 * z @ c.T
        return (base + cross).exp() - (base - cross).exp()

    basis = features(torch.tensor(lattice._midpoints)).numpy()[:, :, None] * lattice._jumps[:, None]
    fixed = np.zeros(len(basis)) if start is None else lattice.edge_weights(start)
    mean, covariance = lattice._moments(np.column_stack([fixed, basis.reshape(len(basis), -1)]))

    def bound(weights: np.ndarray) -> float:
        w = np.append(1, weights)
        return Cumulants(mean @ w, w @ covariance @ w).bound

    weights = random.uniform(-1, 1, (pairs, dim)) * (start is None)
    bounds = [bound(weights)]
    for _ in range(steps):
        proposal = weights + random.uniform(-stride, stride, weights.shape)
        proposed = bound(proposal)
        accepted = beta * (bounds[-1] - proposed) < random.standard_exponential()
        weights = proposal if accepted else weights
        bounds.append(proposed if accepted else bounds[-1])

    def field(x: Tensor) -> Tensor:
        gaussians = features(x) @ x.new_tensor(weights)
        return gaussians if start is None else gaussians + start(x)

    return Search(np.array(bounds), field)
