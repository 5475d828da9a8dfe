"""One pass over the data for the moments of every basis current, in every fold.

A basis current is feature a times whitened step i. Its mean m is extrapolated to zero lag. Its
covariance Σ is the features' Gram matrix times the diffusion matrix that remains once localisation
noise and blur are removed. Where diffusion depends on position, Σ is measured whole from single
steps and reshaped to that same mean. The best weights are proportional to Σ⁻¹m.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from torchep.devices import to_host
from torchep.estimators.blocks import Batch, Blocks
from torchep.estimators.designs import Design
from torchep.estimators.extrapolation import USUAL_ORDER, slope_weights, value_weights
from torchep.estimators.linear_model import LinearModel, fit_linear_model
from torchep.fields.coordinates import step_map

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
        to_steps = basis.coordinates.output / self.unit
        width = max(len(basis.weight), 2 * len(to_steps))
        for batch in blocks.stream(design.group.scales.stride, width, "Fitting"):
            x = batch.x
            features = basis.features(basis.coordinates(x.mT).float()).mT
            # Each frame gathers half of every step that begins or ends at it: the trapezoid rule.
            gathered = features.new_zeros(len(x), 2, len(to_steps), x.shape[-1])
            for lag in range(1, self.lags + 1):
                moves = (to_steps @ (x[..., lag:] - x[..., :-lag])).float()
                weights = batch.weights(lag, self.lags).float()[:, None]
                weighted = moves * weights
                batch.add_to(self.shifts[:, lag - 1], weighted.sum(-1))
                batch.add_to(self.squares[:, lag - 1], weighted @ moves.mT)
                if lag <= 2:
                    gathered[:, lag - 1, :, :-lag] += weighted
                    gathered[:, lag - 1, :, lag:] += weighted
                if lag == 1:
                    batch.add_to(self.steps, weights.sum((1, 2)))
                    self._add_products(batch, features, weighted, weights)
            currents = (gathered.flatten(1, 2) @ features.mT).unflatten(1, (2, -1))
            batch.add_to(self.currents, currents.mT / 2)

    def _add_products(self, batch: Batch, features: Tensor, moves: Tensor, weights: Tensor) -> None:
        """``weights`` are 0 or 1 for single steps, and ``moves`` carry them already."""
        skip = self.skip
        rows = features[..., :-1:skip]
        if self.whole:
            sums = rows + features[..., 1::skip]
            rows = (sums[:, None] * (moves[:, :, None, ::skip] / 2)).flatten(1, 2)
        else:
            rows = rows * weights[..., ::skip]
        products = rows @ rows.mT
        batch.add_to(self.rows, weights[..., ::skip].sum((1, 2)))
        used = products.new_tensor(
            np.array([mask[batch.blocks] for mask in self.training.values()])
        )
        for fold, total in zip(self.training, to_host(used @ products.flatten(1)), strict=True):
            self.products[fold] += total.reshape(products.shape[1:])

    def _linear_model(
        self, gram: np.ndarray, spreads: np.ndarray, currents: np.ndarray
    ) -> LinearModel | None:
        if self.whole or self.design.group.scales.angles or self.lags < 2:
            return None
        linear = slice(1, self.design.sizes[0])
        to_steps = step_map(self.design.group.scales) / self.unit
        mean = gram[0, linear]
        spread = to_steps.T @ (gram[linear, linear] - np.outer(mean, mean)) @ to_steps
        areas = (currents[:, linear] - mean[:, None] * currents[:, :1]).mT @ to_steps
        return fit_linear_model(spread, list(spreads), list(areas), self.lags)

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
        covariance = self.products[fold] / rows
        model = self._linear_model(covariance, spreads, self.currents[training].sum(0) / steps)
        if model and order:
            # The surrogate's trick: take away the error that extrapolation makes on the model.
            diffusion = model.diffusion + np.tensordot(
                slope_weights(order, self.lags), spreads - model.steps, 1
            )
        else:
            diffusion = np.tensordot(slope_weights(order, self.lags), spreads, 1)
        # The floor covers rounding in float32.
        one_step = squares[0] + 1e-6 * np.eye(outputs) * max(np.trace(squares[0]), 1e-6)
        share, axes = linalg.eigh(diffusion, one_step)
        whitening = (axes / np.sqrt(share.clip(max(0.01, 2 / np.sqrt(steps)), None))).T
        if self.whole:
            turned = axes.T @ covariance.reshape(outputs, -1)
            turned = np.swapaxes(turned.reshape(outputs, features, outputs, features), 2, 3) @ axes
            covariance = turned.transpose(1, 0, 2, 3).reshape(covariance.shape)
        shape = (blocks, -1, 1 if self.whole else outputs)
        whitened = self.currents @ whitening.T
        sums = np.tensordot(value_weights(max(self.lags - 1, 1), 2) / [1, 2], whitened, (0, 1))
        return NormalEquations(
            covariance,
            sums.reshape(shape),
            whitened[:, 0].reshape(shape),
            outputs if self.whole else 1,
            whitening,
            rows,
            float(share.mean()),
        )
