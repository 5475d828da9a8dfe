"""What the plots of a layout draw: where the held-out current arises, and the pair field."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy.ndimage import gaussian_filter

from torchep.devices import to_host
from torchep.fields import Field
from torchep.fields.pairs import PairField
from torchep.methods.diffusion.calibration import Calibration
from torchep.methods.units.places import Places, merged
from torchep.results import Curve, Curves, DissipationMap
from torchep.stats.delta import Sums
from torchep.stats.interval import Scores
from torchep.stats.jackknife import mean_rate
from torchep.stats.tolerances import TINY

# The regions along each of 1, 2 or 3 axes in which a field is checked.
_REGIONS = (8, 4, 2)
_DISTANCES = 200
# The widths, in bins, by which a map may be blurred.
_BLURS = (0.0, 0.7, 1.4, 2.8)


def pictures(
    places: Places,
    sums: Sums,
    held_out: Scores,
    calibrations: Sequence[Calibration],
    folds: np.ndarray,
    field: Field,
) -> Curves:
    """Return the curves of all blocks' ``sums``. ``folds`` says which fold holds each one out."""
    # The same weights of the lags that give the rate, so that a picture adds up to it.
    weights = [each.scale * each.mean.weights["currents"] for each in calibrations]
    time, curves = held_out.time, Curves(accumulated=Curve(*held_out.accumulated()))
    lags, duration = np.array(weights)[folds], max(time.sum(), TINY)
    halves = [np.tensordot(lags[i::2], sums["map"][i::2], 2) / duration for i in (0, 1)]
    if isinstance(field, PairField):
        distances = np.linspace(float(field.lengths[:2].sum()), field.reach, _DISTANCES)
        curves = replace(curves, pair_distances=distances, pair_field=field.profiles(distances))
    if places.data.kind == "particles":
        return replace(curves, map=_over_space(places, np.add(*halves), sums["density"].sum(0)))
    by_block = np.einsum("bk,bks->sb", lags, sums["spectrum"])
    spectrum = np.array([mean_rate(shell, time) for shell in by_block]).T
    return replace(
        curves,
        image=_by_site(places, _smoothed(places, *halves)),
        by_wavenumber=Curve(places.shells[0], *spectrum),
    )


def regions(
    sums: Sums, scales: Sequence[float], folds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (blocks, regions) sums of one step's entropy and of its square."""
    scale = np.array(scales)[folds][:, None]
    axes = sums["noise_map"].ndim - 1
    size = -(-max(sums["noise_map"].shape[1:]) // _REGIONS[axes - 1])
    currents, noise = (
        to_host(merged(torch.from_numpy(values), size, axes).flatten(1))
        for values in (sums["map"][:, 0], sums["noise_map"])
    )
    return scale * currents, scale**2 * noise


def _smoothed(places: Places, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Add the maps of two halves of the data, blurred so that each best predicts the other."""
    modes = ["wrap" if length else "reflect" for length in places.data.box]

    def misfit(width: float) -> float:
        orders = (first, second), (second, first)
        return sum(np.square(gaussian_filter(a, width, mode=modes) - b).sum() for a, b in orders)

    return gaussian_filter(first + second, min(_BLURS, key=misfit), mode=modes)


def _by_site(places: Places, rates: np.ndarray) -> np.ndarray:
    """Share the rate in each bin among its sites."""
    for axis, sites in enumerate(places.shape):
        bins = np.arange(sites) // places.binning
        rates = (rates.swapaxes(axis, -1) / np.bincount(bins))[..., bins].swapaxes(axis, -1)
    return rates


def _over_space(places: Places, rates: np.ndarray, counts: np.ndarray) -> DissipationMap:
    shown = min(len(places.shape), 2)
    edges = [np.linspace(a, b, places.shape[0] + 1) for a, b in places.ends[:shown]]
    area = np.prod([e[1] - e[0] for e in edges])
    rates, counts = (v.sum(tuple(range(shown, v.ndim))) / area for v in (rates, counts))
    density = counts / max(counts.sum() * area, TINY)
    return DissipationMap(tuple(range(shown)), tuple(edges), density, rates)
