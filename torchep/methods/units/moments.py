"""The moments of a shared field's current, for ``diffusion.calibration``.

At lag k, unit u has the current J_u = ½ [g_u(t) + g_u(t + k)] · [x_u(t + k) − x_u(t)]. The mean m
and the variance v, per unit and per frame, are the slopes at zero lag of ⟨J_u⟩ and of Var J_u.

The whole system may dissipate many k_B in a frame, but the part of J that could have been foreseen
adds to its variance only as k². So the slope holds just the noise, in which units are independent,
and every unit is a sample of v. Noise may also be shared by neighbours, as through a fluid or a
microscope's blur. So v is measured again with the currents summed over ever larger cells, and those
replace the units where they clearly differ.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchep.currents import not_finite
from torchep.data.blocks import Blocks
from torchep.fields import Field
from torchep.fields.units import unit_values
from torchep.methods.diffusion.calibration import LagMoments
from torchep.methods.diffusion.extrapolation import (
    decay_of,
    exposure_of,
    levelling_weights,
    weighted,
    zero_lag_weights,
)
from torchep.methods.units.frames import LAGS, Reading, Stretch
from torchep.methods.units.places import Places
from torchep.stats.delta import Sums, differentiable
from torchep.stats.tolerances import NEGLIGIBLE, TINY

# A lag counts if this share of the steps have a displacement that long.
_LEAST_PAIRS = 0.3
# Larger cells are taken if their variance differs by so many errors, and by this share. Chance does
# that once in a thousand runs, and the extrapolation alone gives up to half of the share.
_SIGMAS, _LEAST_CHANGE = 3.5, 0.04
_OF_ALL = ("steps", "frames", "pairs", "moves", "crowds")
_OF_EACH = ("currents", "overlaps", "squares", "mixed")


def field_sums(blocks: Blocks, fields: Sequence[Field], reading: Reading, places: Places) -> Sums:
    """Measure several ``fields`` of the same features in one pass, and return each block's sums.

    For each lag there are the number of "pairs" and their squared "moves", and for each field the
    "currents". For each size of cell too, with J the current in a cell and n its number of pairs,
    there are the "squares" J², the "mixed" J n and the "crowds" n². "overlaps" are those of g at
    lags 1 and 2, and "shifts" the summed steps.
    ``places`` adds where the field that holds the block out finds its current.
    """

    def measure(stretch: Stretch, block: int) -> dict[str, Tensor]:
        g, own = unit_values(fields, stretch.data, stretch.x, reading.step), places.fold[block]
        rows, overlaps = [], []
        for lag, (earlier, later, moves, exists) in enumerate(stretch.lagged(LAGS), 1):
            first, last = g[:, :, earlier], g[:, :, later]
            currents = sum((first[:, c] + last[:, c]) * half for c, half in enumerate(moves / 2))
            if lag <= 2:
                overlaps.append((first * last).sum(1).flatten(1) @ exists.flatten())
            both = torch.cat([torch.as_tensor(currents), exists[None]])
            cells = places.cells(both, stretch, earlier, moves)
            flat = [values.flatten(1) for values in (both, *places.ever_larger(cells))]
            # Rows are the fields and then n, so these hold J², J n and n² for each size of cell.
            squares = torch.stack([torch.linalg.vector_norm(v, dim=1) ** 2 for v in flat], 1)
            mixed = torch.stack([values @ values[-1] for values in flat], 1)
            row = {
                "pairs": mixed[-1, 0],
                "moves": moves.square().sum(),
                "crowds": mixed[-1],
                "currents": mixed[:-1, 0],
                "squares": squares[:-1],
                "mixed": mixed[:-1],
                "map": places.mapped(cells[own]),
            }
            rows.append(row)
            if lag == 1:
                noise = places.cells(both[own : own + 1].square(), stretch, earlier, moves)[0]
                once = {"noise_map": places.mapped(noise), "density": places.mapped(cells[-1])}
                once["shifts"] = moves.sum((1, 2))
        sums = {name: torch.stack([row[name] for row in rows]) for name in rows[0]}
        return sums | once | places.spectrum(g[own], stretch) | {"overlaps": torch.stack(overlaps)}

    width = max(fields[0].width, 4 * len(fields) * len(reading.step))
    sums = reading.sums(blocks, measure, width, LAGS)
    if not np.isfinite(sums["squares"]).all():
        raise not_finite()
    return sums


def sums_of(sums: Sums, field: int) -> Sums:
    """Return the sums that calibrate one of the fields."""
    return {n: sums[n] for n in _OF_ALL} | {n: sums[n][:, :, field] for n in _OF_EACH}


class UnitMoments(LagMoments):
    """The moments of ``sums_of`` one field, for means of ``stride`` frames.

    Attributes:
        size: that of the cells which hold all shared noise, where 0 is the units themselves.
        shared_noise: v in those cells, over what it would be if the units' noise were independent.
    """

    @differentiable()
    def __init__(self, sums: Sums, stride: int) -> None:
        super().__init__(sums)
        means, counts = self.means, sums["pairs"].sum(0)
        self.lags = max(int((counts >= max(_LEAST_PAIRS * counts[0], 1)).sum()), 1)
        pairs = means["pairs"].clamp(min=TINY)
        self.currents = means["currents"] / pairs
        m = self.currents[:, None]
        about_mean = means["squares"] - 2 * m * means["mixed"] + m**2 * means["crowds"]
        self.variances = about_mean / pairs[:, None]
        self.decay = decay_of((means["overlaps"] / pairs[:2]).detach().numpy()[: self.lags])
        self.exposure = exposure_of((means["moves"] / pairs).detach().numpy()[: self.lags], stride)
        # A variance levels off as fast as the steps decorrelate, which may far outrun the field.
        self.bending = decay_of(np.diff(self.variances[: self.lags, 0].detach().numpy()))
        self.size = 0
        self.size, self.shared_noise = self._cell_size()

    def mean(self, lags: int) -> Tensor:
        return weighted(zero_lag_weights(lags, 1, self.decay, self.exposure), self.currents)

    def variance(self, lags: int) -> Tensor:
        return self._in_cells(lags)[self.size]

    def finished(self, mean_lags: int, variance_lags: int) -> tuple[Tensor, float]:
        # The mean counts twice in the rate, and the basis stops growing at a negligible gain.
        left = 2 * self._left(self.mean, mean_lags), self._left(self.variance, variance_lags)
        return self.variance(variance_lags), float(np.linalg.norm([*left, NEGLIGIBLE]))

    def _in_cells(self, lags: int) -> Tensor:
        """Return v from the cells of each size."""
        return weighted(levelling_weights(lags, self.bending, self.exposure), self.variances)

    def _cell_size(self) -> tuple[int, float]:
        """Return ``size`` and ``shared_noise``, from few lags, which have the least scatter."""
        v, size = self._in_cells(self.sure_lags(min(self.lags, 3))), 0
        for larger in range(1, len(v)):
            change = v[larger] - v[size]
            least = max(_SIGMAS * self.error(change), _LEAST_CHANGE * v[size].item())
            if v[larger] > 0 and abs(change.item()) > least:
                size = larger
        # A cell misses what is shared across its edges, and the next size misses a quarter as much.
        if 0 < size < len(v) - 1 and self.is_sure(v[size + 1]):
            size += 1
        return size, v[size].item() / v[0].item() if v[0] > 0 else 1.0

    def _left(self, quantity: Callable[[int], Tensor], lags: int) -> float:
        """Return the share by which the nearest other number of lags differs, beyond chance."""
        other = lags + 1 if lags < self.lags else lags - 1
        if other == 0 or (value := quantity(lags)).item() == 0:
            return 0.0
        change = quantity(other) - value
        clear = max(change.item() ** 2 - 4 * self.error(change) ** 2, 0.0)
        return min(float(np.sqrt(clear)) / abs(value.item()), 1.0)
