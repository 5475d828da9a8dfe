"""Σ and m of ``diffusion.equations`` for many like units, each of which adds a term:

    m = ⟨Σ_u f_u ∘ Δx_u⟩,    Σ = ⟨Σ_u f_u f_uᵀ⟩ ⊗ 2D.

m comes from single steps, over which fast modes have already faded. So ⟨f fᵀ⟩ is taken between
successive frames, where they have faded alike and where a camera's noise is absent too.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import linalg
from torch import Tensor
from torch.nn.functional import pad

from torchep.data.blocks import Blocks
from torchep.fields.units import UnitField
from torchep.methods.diffusion.equations import Equations
from torchep.methods.diffusion.extrapolation import zero_lag_weights
from torchep.methods.diffusion.growth import Levels
from torchep.methods.units.frames import Reading, Stretch
from torchep.stats.delta import Sums
from torchep.stats.jackknife import mean_rate
from torchep.stats.linear_algebra import cholesky, matrix_power, whitened
from torchep.stats.tolerances import SIGMAS, TINY

# Σ comes from about so many units' steps. With 100 features, that costs 0.01% of the rate.
_ROWS = 2**20
# The least share of a step's variance that counts as diffusion, however noisy the camera.
_LEAST_DIFFUSION = 0.05
# The same for a feature's variance. A rough feature that fades within a frame would otherwise get a
# weight that is all noise: with a twentieth here, the odd particles lost a tenth of their rate.
_LEAST_KEPT = 0.5
# A bump that fewer rows than this have met is damped.
_RIDGE_ROWS = 100
# So many units have their currents kept apart.
_FOLLOWED = 128


def basis_sums(blocks: Blocks, basis: UnitField, reading: Reading) -> Sums:
    """Return each block's sums for the normal equations.

    They are the (features, components) "currents"; the (2, features, features) "grams" within a
    frame and between two, from so many "rows"; and for lags 1 and 2, and each kind of unit, the
    (components, components) "squares" of displacements with their "counts". Some units have their
    "own" (units, features, components) currents of the least features, and steps as each kind. The
    sums of Δf Δx at those lags, which time reversal leaves alone, show the "forces" on the units.
    """
    units = blocks.data.dimensions // len(basis.step)
    skip = max(blocks.data.steps // reading.stride * units // _ROWS, 1)
    passed, followed = 0, slice(None, None, -(-units // _FOLLOWED))
    least = torch.as_tensor(basis.indices(basis.least), device=blocks.data.device)

    def measure(stretch: Stretch, _block: int) -> dict[str, Tensor]:
        nonlocal passed
        f, (steps, exists) = basis.features(stretch.x), stretch.steps
        # The trapezoid rule gives each frame half of the step before it and of the one after it.
        around = pad(steps, (0, 0, 1, 0)) + pad(steps, (0, 0, 0, 1))
        some = slice(-passed % skip, None, skip)
        passed += len(exists)
        early, late = ((part[:, some] * exists[some]).flatten(1) for part in (f[:, :-1], f[:, 1:]))
        # The first features are the constant one, and so mark the units of each kind.
        kinds, squares, counts, forces = f[: basis.kinds], [], [], []
        for earlier, later, moves, whole in stretch.lagged(2):
            marks = kinds[:, earlier] * whole
            squares.append((marks[:, None] * moves).flatten(2) @ moves.flatten(1).T)
            counts.append(marks.sum((1, 2)))
            last, first = (f[:, ends].flatten(1) @ moves.flatten(1).T for ends in (later, earlier))
            forces.append(last - first)
        own = f[..., followed].index_select(0, least).permute(2, 0, 1)
        return {
            "forces": torch.stack(forces),
            "own": own @ around[..., followed].permute(2, 1, 0) / 2,
            "own_steps": (kinds[:, :-1, followed] * exists[:, followed]).sum(1).T,
            "currents": f.flatten(1) @ around.flatten(1).T / 2,
            "grams": torch.stack([early @ early.T + late @ late.T, 2 * early @ late.T]) / 2,
            "rows": exists[some].sum(),
            "squares": torch.stack(squares),
            "counts": torch.stack(counts),
        }

    return reading.sums(blocks, measure, len(basis.weight), 1)


@dataclass(frozen=True, kw_only=True)
class UnitEquations(Equations):
    """The equations of a ``basis``, on some training blocks.

    Attributes:
        noise: (kinds, components, components) 2D for each kind of unit.
        whitening: (features, components, components) (2D)^(-1/2) for each feature's kind.
        forces: (features, components) the whitened ⟨Δf Δx⟩ / 2 of a step, at zero lag.
    """

    basis: UnitField
    noise: np.ndarray
    whitening: np.ndarray
    forces: np.ndarray

    @classmethod
    def of(cls, basis: UnitField, training: Blocks, reading: Reading) -> "UnitEquations":
        sums = training.shared(basis_sums, basis, reading)
        rows = max(sums["rows"].sum(), 1)
        within, between = sums["grams"].sum(0) / rows
        within += np.diag(_RIDGE_ROWS / rows * basis.bumps())
        counts = np.maximum(sums["counts"].sum(0), 1)[..., None, None]
        one, two = sums["squares"].sum(0) / counts
        noise = np.stack(
            [_signal(a, b - a, _LEAST_DIFFUSION) for a, b in zip(one, two, strict=True)]
        )
        whitening = matrix_power(noise, -0.5)[np.arange(len(within)) % basis.kinds]
        forces = np.tensordot(
            zero_lag_weights(2, 1) / counts.sum((1, 2, 3)), sums["forces"].sum(0), 1
        )
        return cls(
            least=_in_order(basis.least, basis),
            most=_in_order(basis.levels, basis),
            covariance=_signal(within, (between + between.T) / 2, _LEAST_KEPT),
            ridge=np.zeros(len(within)),
            sums=_whitened(sums, whitening),
            steps=sums["steps"],
            pairs=training.pairs,
            basis=basis,
            noise=noise,
            whitening=whitening,
            forces=np.einsum("fc,fcd->fd", forces / 2, whitening),
        )

    def kept(self, levels: Levels) -> np.ndarray:
        return self.basis.indices(_in_order(levels, self.basis))

    def last_steps(self, chain: int) -> Sequence[int]:
        """Symmetry empties every other local degree, and polynomials converge slowly."""
        top = self.most[chain]
        return top // 2 if chain == _in_order(range(3), self.basis)[0] else top - 1, top

    def field(self, levels: Levels) -> UnitField:
        """Return the field of these ``levels``, with its best weights."""
        weights, whitening = self.solve(levels).weights, self.whitening[self.kept(levels)]
        return self.basis.with_weight(
            _in_order(levels, self.basis), np.einsum("fc,fcd->fd", weights, whitening)
        )

    def beyond(self, levels: Levels) -> float:
        """Return how much the rate exceeds that of these ``levels``, as a share, where that shows.

        Swimmers that jam share their speed, which no sum over pairs describes. But their drift b is
        such a sum, and so the field g, which is the true one projected on the features, has
        ⟨g · b⟩ equal to the whole rate. That exceeds its current by −⟨Δg · Δx⟩ / 2.
        """
        kept = self.kept(levels)
        (factor, z), found = self._whitened(kept), self.validated(levels)
        if not (self.basis.oriented and found > 0):
            return 0.0
        force = whitened(factor, self.forces[None, kept])[0]
        gap, error = mean_rate(-2 * np.tensordot(z, force, 2), self.steps)
        return min(gap / found, 1.0) if gap > SIGMAS * error else 0.0

    def tested_currents(self, blocks: Blocks, reading: Reading) -> list[np.ndarray]:
        """Return the whitened currents of the least features and of all, on other ``blocks``."""
        sums = _whitened(blocks.shared(basis_sums, self.basis, reading), self.whitening)
        return [self.currents(levels, sums) for levels in (self.least, self.most)]

    def own_currents(self, blocks: Blocks, reading: Reading) -> list[np.ndarray]:
        """Return single units' (blocks, units, n) whitened currents, less their kind's mean.

        The first has only the current along the common force, and the second has them all.
        """
        sums, kept = blocks.shared(basis_sums, self.basis, reading), self.kept(self.least)
        own = np.concatenate([sums["forces"][:, :1, kept].sum(0), *sums["own"]])
        z = whitened(self._whitened(kept)[0], np.einsum("ufc,fcd->ufd", own, self.whitening[kept]))
        force, z, steps = z[0].ravel(), z[1:].reshape(*sums["own"].shape[:2], -1), sums["own_steps"]
        z = z - steps @ (np.linalg.pinv(steps) @ z)
        return [z @ force[:, None] / max(np.linalg.norm(force), TINY), z]


def _in_order(levels: Sequence[int], basis: UnitField) -> Levels:
    """Swap the first two chains: neighbours grow first, as they may explain a local term.

    With headings they come second, or hundreds of their weights would mimic a trap or a wall.
    """
    return tuple(levels) if basis.oriented else (levels[1], levels[0], levels[2])


def _whitened(sums: Sums, whitening: np.ndarray) -> np.ndarray:
    return np.einsum("bfc,fcd->bfd", sums["currents"], whitening)


def _signal(measured: np.ndarray, clean: np.ndarray, least: float) -> np.ndarray:
    """Return the covariance ``clean``, raised to the ``least`` share of the ``measured`` one."""
    factor = cholesky(measured)
    inverse = linalg.solve_triangular(factor, np.eye(len(factor)), lower=True)
    shares, axes = np.linalg.eigh(inverse @ clean @ inverse.T)
    axes = factor @ axes
    return axes * np.maximum(shares, least) @ axes.T
