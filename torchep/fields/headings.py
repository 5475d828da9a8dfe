"""The angular terms of a pair of particles with headings, which ``PairField`` weights by distance.

Vectors in the plane are multiplied as complex numbers, and a bar marks the conjugate.
"""

import torch
from torch import Tensor

# With headings, a bump has so many sums over the neighbours, and so many features in all.
HEADING_SUMS, HEADING_TERMS = 11, 16


def of_neighbour(n: Tensor, u: Tensor) -> Tensor:
    """Return 1, n², u, n²ū, n³ū and u², for a neighbour with the direction n and the heading u.

    Those are (pairs, 2, frames) vectors, which multiply as complex numbers do.
    """
    axis = _times(n, n)
    mirrored = _times(axis, u, -1)
    terms = [axis, u, mirrored, _times(mirrored, n), _times(u, u)]
    return torch.cat([torch.ones_like(n[:, :1]), *terms], 1)


def with_headings(vectors: Tensor, turned: Tensor, e: Tensor) -> Tensor:
    """Return each bump's features, from its sums of n and ``of_neighbour``, and the heading e.

    Swimmers gather in front of each other. To first order in their speed, that adds
    f(r) (e − u) · n to the logarithm of the density. Its gradient is made of the vectors e, n²ē, u
    and n²ū, and of the torque e × n. Head-on meetings give the largest terms of the second order,
    n³ūē and e × n²ū. Two more torques align e with u, or with its axis.
    """
    n, e, sums = vectors.unflatten(0, (-1, 2)), e[None, :, None], (-1, HEADING_SUMS)
    count, axis, u, mirrored, third, nematic = turned.unflatten(0, sums).split([1, *[2] * 5], 1)
    forces = [n, count * e, _times(axis, e, -1), u, mirrored, _times(third, e, -1)]
    pairs = (n, e), (mirrored, e), (u, e), (nematic, _times(e, e))
    torques = [a[:, 1:] * b[:, :1] - a[:, :1] * b[:, 1:] for a, b in pairs]
    return torch.cat([*forces, *torques], 1).flatten(0, 1)


def _times(a: Tensor, b: Tensor, sign: int = 1) -> Tensor:
    """Multiply complex numbers, whose parts lie along axis 1. A ``sign`` of -1 conjugates b."""
    (p, q), (r, s) = a.unbind(1), b.unbind(1)
    return torch.stack([(p * r).addcmul(q, s, value=-sign), (q * r).addcmul(p, s, value=sign)], 1)
