"""One pass over the data for the moments of every basis current, in every fold.

A basis current is feature a times whitened step i. Its mean m is extrapolated to zero lag. Its
covariance Σ is the features' Gram matrix times the diffusion matrix that remains once localisation
noise and blur are removed. Where diffusion depends on position, Σ is measured whole from single steps
and reshaped to that same mean. The best weights are proportional to Σ⁻¹m.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import linalg

from torchep.devices import to_host
from torchep.estimators.blocks import Blocks, pair_weights, usable_steps
from torchep.estimators.designs import Design
from torchep.estimators.extrapolation import USUAL_ORDER, mean_weights, variance_weights

# An error in Σ costs only its square, so a subsample of the steps is enough.
_LEAST_ROWS, _ROWS_PER_WEIGHT = 50_000, 100


@dataclass(frozen=True)
class NormalEquations:
    """Σ and m of one fold, in coordinates where diffusion is the identity.

    Attributes:
        covariance: (p, p) Σ per step, from the fold's training blocks.
        sums: (blocks, p, c) each block's summed currents, extrapolated to zero lag.
        one_step_sums: the same for single steps.
        rows_per_feature: p per feature: the number of outputs if Σ is whole (c = 1), or else 1.
        whitening: (outputs, outputs) turns solved weights into the field's own.
        rows: the number of steps in Σ.
        diffusive_share: diffusion's share of a step's variance.
    """

    covariance: np.ndarray
    sums: np.ndarray
    one_step_sums: np.ndarray
    rows_per_feature: int
    whitening: np.ndarray
    rows: float
    diffusive_share: float

    def field_weight(self, solution: np.ndarray) -> np.ndarray:
        return solution.reshape(-1, len(self.whitening)) @ self.whitening


class BasisMoments:
    """Sums over each block, and Σ over the training blocks of each of a design's folds."""

    def __init__(self, design: Design, blocks: Blocks) -> None:
        split, stride = blocks.split, design.group.scales.stride
        features, outputs = design.basis.weight.shape
        self.design, self.whole = design, design.local_noise
        size = features * outputs if self.whole else features
        self.lags = blocks.longest_lag(stride, USUAL_ORDER + 1)
        self.training = {fold: split.training(fold) for fold in design.group.folds}
        self.steps = np.zeros(split.blocks)
        self.rows = np.zeros(split.blocks)
        self.currents = np.zeros((split.blocks, 2, features, outputs))
        self.shifts = np.zeros((split.blocks, self.lags, outputs))
        self.squares = np.zeros((split.blocks, self.lags, outputs, outputs))
        self.products = {fold: np.zeros((size, size)) for fold in design.group.folds}
        wanted = max(_LEAST_ROWS, _ROWS_PER_WEIGHT * size)
        self.skip = int(np.clip(split.data.steps // (stride * wanted), 1, 16 if self.whole else 4))
        self.unit = np.sqrt(2 * design.group.scales.rate * stride * split.data.time_step)
        with torch.no_grad():
            self._accumulate(design, blocks)

    def _accumulate(self, design: Design, blocks: Blocks) -> None:
        basis = design.basis
        to_steps = basis.coordinates.output.T / self.unit
        for block, chunk in blocks.stream(design.group.scales.stride, "Fitting"):
            steps = usable_steps(chunk, self.lags)
            if steps == 0:
                continue
            x = chunk.x
            features = basis.features(basis.coordinates(x).float())
            # Each frame gathers half of every step that begins or ends at it: the trapezoid rule.
            gathered = features.new_zeros(2, len(x), to_steps.shape[1])
            for lag in range(1, self.lags + 1):
                moves = ((x[lag:] - x[:-lag]) @ to_steps).float()
                weights = pair_weights(chunk, lag, self.lags, moves.dtype)
                weighted = moves * weights[:, None]
                self.shifts[block, lag - 1] += to_host(weights @ moves)
                self.squares[block, lag - 1] += to_host(weighted.T @ moves)
                if lag <= 2:
                    gathered[lag - 1, :-lag] += weighted
                    gathered[lag - 1, lag:] += weighted
                if lag == 1:
                    self._add_products(block, features, moves, weights)
            self.steps[block] += steps
            self.currents[block] += to_host(features.T @ gathered) / 2

    def _add_products(
        self, block: int, features: torch.Tensor, moves: torch.Tensor, weights: torch.Tensor
    ) -> None:
        skip = self.skip
        rows, kept = features[:-1:skip], weights[::skip, None]
        if self.whole:
            halves = moves[::skip] * (kept / 2)
            rows = ((rows + features[1::skip])[:, None, :] * halves[:, :, None]).flatten(1)
        else:
            rows = rows * kept
        products = to_host(rows.T @ rows)
        self.rows[block] += float(weights[::skip].sum())
        for fold, training in self.training.items():
            if training[block]:
                self.products[fold] += products

    def equations(self, fold: int) -> NormalEquations:
        training = self.training[fold]
        blocks, _, features, outputs = self.currents.shape
        steps, rows = max(self.steps[training].sum(), 1), max(self.rows[training].sum(), 1)
        squares, shifts = (
            self.squares[training].sum(0) / steps,
            self.shifts[training].sum(0) / steps,
        )
        spreads = squares - shifts[:, :, None] * shifts[:, None, :]
        # Higher orders amplify the scatter of so many matrix elements.
        order = min(self.lags - 1, USUAL_ORDER if steps > 2000 * outputs else 1)
        diffusion = np.tensordot(variance_weights(order, self.lags), spreads, 1)
        one_step = squares[0] + 1e-9 * np.eye(outputs) * max(np.trace(squares[0]), 1e-9)
        share, axes = linalg.eigh(diffusion, one_step)
        whitening = (axes / np.sqrt(share.clip(max(0.01, 2 / np.sqrt(steps)), None))).T
        covariance = self.products[fold] / rows
        if self.whole:
            turned = axes.T @ covariance.reshape(outputs, -1)
            turned = np.swapaxes(turned.reshape(outputs, features, outputs, features), 2, 3) @ axes
            covariance = turned.transpose(1, 0, 2, 3).reshape(covariance.shape)
        shape = (blocks, -1, 1 if self.whole else outputs)
        whitened = self.currents @ whitening.T
        sums = np.tensordot(mean_weights(self.lags - 1, 2), whitened, (0, 1))
        return NormalEquations(
            covariance,
            sums.reshape(shape),
            whitened[:, 0].reshape(shape),
            outputs if self.whole else 1,
            whitening,
            rows,
            float(share.mean()),
        )
