"""Exact cumulants by one sparse solve, against the paper's two Arnoldi eigenvalues."""

import torch
from scipy.sparse.linalg import eigs

from benchmarks.speed.timing import medians, seconds, show
from torchep.exact import Lattice, exact_values, metropolis
from torchep.systems import BeadSpring, Swirl

_TILT = 1e-5


def run(device: torch.device) -> None:
    """The lattice is solved on the host; only the field is on ``device``."""
    system = BeadSpring()
    lattice = Lattice(system, 200, box=[(-50, 50), (-20, 20)])
    force = system.force().float().to(device)
    tops = []

    def arnoldi() -> None:
        for tilt in (_TILT, -_TILT):
            matrix = lattice.tilted_matrix(force, tilt)
            tops.append(eigs(matrix, 1, which="LR", return_eigenvectors=False)[0].real)

    # Arnoldi takes many seconds, so it runs once.
    (solve,), slow = medians(lambda: lattice.cumulants(force), repeats=21), seconds(arnoldi)
    name = "two Arnoldi eigenvalues / one more field, 200×200 sites"
    show(name, slow / solve, at_least=100, detail=f"{slow:.1f} s, {solve:.4f} s")
    mean = (tops[0] - tops[1]) / (2 * _TILT)
    show("their means' relative difference", abs(mean / lattice.cumulants(force).mean - 1), unit="")
    calls = {
        "building that lattice": lambda: Lattice(system, 200, box=[(-50, 50), (-20, 20)]),
        "500 Metropolis steps on it": lambda: metropolis(lattice, force),
        "exact_values of the swirl and a field": lambda: exact_values(Swirl(), force),
    }
    for name, taken in zip(calls, medians(*calls.values(), repeats=3, warm_up=False), strict=True):
        show(name, taken, unit="s")
