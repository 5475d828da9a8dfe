"""The cross-fitted kernel estimator, and the sums under it."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from torchep import BeadSpring, InputError, Ring, Swirl, estimate
from torchep.data import trajectories
from torchep.data.averaging import Averaging
from torchep.data.conversion import as_trajectories
from torchep.data.scales import measure_scales
from torchep.data.splits import split
from torchep.exact import Lattice
from torchep.kernels import force, held_out, hybrid, kernel_temporal
from torchep.kernels.direct import DirectSum
from torchep.kernels.grid import Box, GridSum, epanechnikov_taps
from torchep.kernels.hybrid import HybridSum

DT, CPU = 0.02, torch.device("cpu")


def beads(count, frames, seed=0, **options):
    return BeadSpring(count, **options).simulate(frames, DT, seed=seed, dtype=torch.float64)[0]


def estimated(x, dt=DT, folds=2, period=None, components=None):
    parts = split(as_trajectories(x, dt, period=period), folds)
    scales = components and measure_scales(parts.select(parts.training(0)), components)
    return kernel_temporal(parts, scales)


def kernel(points, sources, turns=None):
    """The (points, sources) matrix of weights, straight from the definition."""
    weights = np.ones((len(points), len(sources)))
    for axis in range(points.shape[1]):
        apart = np.abs(points[:, axis, None] - sources[:, axis])
        if turns is not None:
            apart = np.minimum(apart, turns[axis] - apart)
        weights *= np.maximum(1 - apart**2, 0)
    return weights


def filled(sums, sources, values):
    for z, part in zip(sources.chunk(2), values.chunk(2), strict=True):
        sums.add(z.T, part.T)
    sums.finish()
    return sums


@pytest.mark.parametrize("turns", [(np.inf,), (7.0,), (np.inf, 6.5), (np.inf,) * 3])
def test_every_kind_of_sum_matches_the_definition(turns, device):
    turns, generator = np.array(turns), torch.Generator().manual_seed(0)
    spread = torch.tensor(np.where(np.isfinite(turns), turns, 5.0)).float()
    sources, points = (
        (torch.rand(n, len(turns), generator=generator) - 0.5) * spread for n in (3000, 400)
    )
    values = 1 + torch.rand(3000, 2, generator=generator)
    expected = kernel(points.numpy(), sources.numpy(), turns) @ values.numpy()
    box = Box(-spread.numpy() / 2, spread.numpy() / 2, turns)
    kinds = [(DirectSum(turns), 1e-5), (GridSum(box, 12, 2, device), 0.01)]
    for sums, tolerance in kinds:
        filled(sums, sources.to(device), values.to(device))
        found = sums(points.T.to(device)).T.cpu().numpy()
        assert np.linalg.norm(found - expected) < tolerance * np.linalg.norm(expected)


def test_data_wider_than_any_grid_is_summed_exactly_in_its_fringe(monkeypatch):
    sources = 3 * torch.randn(4000, 2, generator=torch.Generator().manual_seed(0))
    values, box = torch.ones(4000, 3), Box(np.full(2, -13), np.full(2, 13), np.full(2, np.inf))
    sums = filled(HybridSum(box, 100**2, 12, CPU), sources, values)
    points = sources[:500]
    assert 0.2 < (points.abs().amax(1) > sums.reach).float().mean() < 0.8
    expected = kernel(points.numpy(), sources.numpy()).sum(1)
    assert sums(points.T)[0].numpy() == pytest.approx(expected, rel=0.02)

    monkeypatch.setattr(hybrid, "_MOST_EXACT_SOURCES", 1000)
    with pytest.raises(InputError, match="Raise bandwidth_scale"):
        filled(HybridSum(box, 100**2, 12, CPU), sources, values)


@pytest.mark.parametrize("resolution", [2.0, 2.7, 4.0, 16.0])
def test_the_filter_keeps_the_kernels_area_and_variance(resolution):
    half = epanechnikov_taps(1 / resolution)
    taps = np.concatenate([half[:0:-1], half])
    z = (np.arange(len(taps)) - len(half) + 1) / resolution
    assert taps.min() >= 0
    assert taps.sum() / resolution == pytest.approx(4 / 3, rel=1e-3)
    assert taps @ z**2 / taps.sum() + 1 / (3 * resolution**2) == pytest.approx(1 / 5, rel=0.02)


@pytest.mark.parametrize("nearest", [False, True])
def test_the_coarsest_grid_in_five_dimensions_smooths_as_the_kernel_does(nearest):
    """Regressing z on z under a normal density shrinks it, by the same matrix in both."""
    generator = torch.Generator().manual_seed(0)
    sources, points = (torch.randn(n, 5, generator=generator) for n in (20_000, 300))
    values = torch.cat([torch.ones(20_000, 1), sources], 1)
    box = Box(np.full(5, -3.3), np.full(5, 3.3), np.full(5, np.inf))
    found = filled(GridSum(box, 2.0, 6, CPU, nearest), sources, values)(points.T).T.numpy()
    expected = kernel(points.numpy(), sources.numpy()) @ values.numpy()
    seen = expected[:, 0] > 1
    slopes = [
        np.linalg.lstsq(points.numpy()[seen], (s[:, 1:] / s[:, :1])[seen], rcond=None)[0]
        for s in (found, expected)
    ]
    assert np.trace(slopes[1]) / 5 < 0.9
    assert np.abs(slopes[0] - slopes[1]).max() < 0.02


def test_a_grid_makes_no_tensor_on_the_host(other_device):
    box = Box(np.full(2, -2.0), np.full(2, 2.0), np.array([np.inf, 5.0]))
    z = torch.zeros(10, 2, device=other_device)
    assert filled(GridSum(box, 4, 2, other_device), z, z)(z.T).device == other_device


@pytest.mark.parametrize(
    ("count", "period", "kind"), [(2, None, GridSum), (2, 400.0, GridSum), (5, None, DirectSum)]
)
def test_the_estimate_is_within_two_percent_of_the_direct_sum(count, period, kind):
    """With a period, the beads keep crossing the seam of a circle that they never go round."""
    frames = 3000
    x = beads(count, frames, t_cold=10.0)
    parts = split(as_trajectories(x % period if period else x, DT, period=period), 2)
    total = 0.0
    for fold in range(2):
        training = parts.select(parts.training(fold))
        fitted = held_out.fit_force(training)
        assert isinstance(fitted.sums, kind)
        z = (x @ fitted.bandwidths.projection).numpy()
        a, b = (z[s.starts[0] : s.stops[0]] for s in (training, parts.select(parts.held_out(fold))))
        weights = kernel((b[1:] + b[:-1]) / 2, (a[1:] + a[:-1]) / 2)
        velocity = weights @ np.diff(a, axis=0) / DT / (weights.sum(1) + fitted.prior)[:, None]
        diffusion = np.cov(np.diff(a, axis=0).T) / (2 * DT)
        total += (np.linalg.solve(diffusion, velocity.T).T * np.diff(b, axis=0)).sum()
    assert kernel_temporal(parts)[0] == pytest.approx(total / ((frames - 1) * DT), rel=0.02)


def test_two_beads_are_within_a_fifth_of_the_true_rate(device):
    x = BeadSpring().simulate(120_000, 0.01, device=device)
    assert estimated(x, 0.01, folds=5)[0] == pytest.approx(2.025, rel=0.2)


@pytest.mark.parametrize("t_cold", [25.0, 250.0])
def test_the_standard_error_matches_the_scatter_of_runs(t_cold):
    runs = 40
    tracks = BeadSpring(t_cold=t_cold).simulate(6000, 0.05, batch=runs)
    values, errors = np.transpose([estimated(x, 0.05) for x in tracks])
    # Three standard errors of a standard deviation; the scatter of J alone would be half.
    ratio = np.sqrt(np.mean(errors**2)) / values.std(ddof=1)
    assert abs(math.log(ratio)) < 3 / math.sqrt(2 * runs)
    if t_cold == 250:
        assert abs(values.mean()) < 3 * values.std() / math.sqrt(runs)


def test_held_out_data_does_not_reach_its_folds_force(monkeypatch):
    forces, fit = [], held_out.fit_force
    monkeypatch.setattr(held_out, "fit_force", lambda *a: forces.append(fit(*a)) or forces[-1])
    x = beads(2, 8000)
    changed = torch.cat([3 * beads(2, 4000, seed=1), x[4000:]])
    assert estimated(x) != estimated(changed)
    assert torch.equal(forces[0](x), forces[2](x))
    assert not torch.equal(forces[1](x), forces[3](x))


@pytest.mark.parametrize("system", [BeadSpring(), Swirl()], ids=["beads", "swirl"])
def test_averaging_frames_leaves_the_estimate_within_half_of_its_error(system):
    """The swirl's current would add a tenth to a D that was taken from the averaged steps."""
    parts = split(as_trajectories(system.simulate(2000, 0.002, batch=150), 0.002), 2)
    scales = measure_scales(parts.select(parts.training(0)))
    plain, averaged = (
        kernel_temporal(parts, replace(scales, averaging=Averaging(1, stride)))
        for stride in (1, 16)
    )
    assert averaged != plain
    assert averaged[0] == pytest.approx(plain[0], abs=plain[1] / 2)


def test_a_report_fits_the_forces_with_the_scales_of_the_first_folds_training_data(monkeypatch):
    calls, fit = [], held_out.fit_force
    monkeypatch.setattr(held_out, "fit_force", lambda *a: calls.append((*a, fit(*a))) or fit(*a))
    estimate(x := BeadSpring().simulate(100_000, 0.001)[0], 0.001, folds=2)
    assert len(calls) == 2
    (data, scales, _, found), later = calls
    assert scales.averaging.stride > 1
    assert later[1] is scales
    assert torch.equal(found(x), fit(data)(x))


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x * 1e-9,
        lambda x: (x * 1e-9).float(),
        lambda x: x * torch.tensor([1e6, 1.0]),
        lambda x: (x + 1e5).float(),
        lambda x: torch.cat([x, torch.full_like(x[:, :1], 7)], 1),
    ],
)
def test_units_offsets_and_constant_columns_change_nothing(change):
    x = beads(2, 10_000)
    assert estimated(change(x)) == pytest.approx(estimated(x), rel=2e-3)


def test_the_unit_of_time_only_rescales():
    x = beads(2, 10_000)
    assert np.array(estimated(x, DT * 1e3)) * 1e3 == pytest.approx(estimated(x), rel=1e-5)


def test_collinear_columns_and_components_see_the_same_plane():
    x = beads(2, 10_000)
    wide = x @ torch.randn(2, 8, generator=torch.Generator().manual_seed(0), dtype=x.dtype)
    value, error = estimated(x)
    # The kernel's box turns with the axes, which moves the noise a little.
    assert estimated(wide)[0] == pytest.approx(value, abs=error / 4)
    more = torch.cat([x, beads(6, 10_000, seed=1) / 100], 1)
    assert estimated(more, components=2)[0] == pytest.approx(value, abs=error / 4)


def test_an_angle_gives_the_rings_rate_wrapped_or_not():
    ring, turn = Ring(), 2 * math.pi
    x = ring.simulate(300, 0.01, batch=400, dtype=torch.float64)
    value, error = estimated(x % turn, 0.01, period=turn)
    # An error of sqrt(8 S / τ) = 0.10 is expected, so a wild one cannot excuse a wrong value.
    assert error < 0.2
    assert value == pytest.approx(ring.entropy_production, abs=3 * error)
    unwrapped = np.unwrap(x.numpy(), axis=1)
    assert estimated(unwrapped, 0.01, period=turn)[0] == pytest.approx(value, rel=1e-3)


def test_many_short_tracks_of_unequal_length():
    x = BeadSpring().simulate(8, DT, batch=20_000).numpy()
    x[::2, 5:] = np.nan
    value, error = estimated(x)
    assert error < 0.2
    assert value == pytest.approx(2.025, abs=3 * error + 0.1 * 2.025)


def test_the_size_of_a_chunk_changes_nothing(monkeypatch):
    x = beads(2, 10_000)
    whole = estimated(x)
    monkeypatch.setattr(trajectories, "CHUNK_VALUES", 600)
    monkeypatch.setattr(force, "ROWS", 100)
    assert estimated(x) == pytest.approx(whole, rel=1e-5)


@pytest.mark.parametrize("frames", [1000, 100_000])
def test_the_force_is_a_field(frames):
    x = beads(2, frames)
    field = held_out.fit_force(as_trajectories(x, DT))
    assert field(x[:12].reshape(3, 4, 2)).shape == (3, 4, 2)
    assert field(x[:0]).shape == (0, 2)
    assert field(x[:3].float()).dtype == torch.float32
    assert field(torch.tensor([math.nan, 0.0])).isnan().all()
    assert field(torch.tensor([1e4, 0.0])).abs().max() < 1e-6
    with pytest.raises(InputError, match="takes 2 coordinates"):
        field(torch.zeros(3))
    bound = Lattice(BeadSpring(), 60).cumulants(field).bound
    assert (1.1 if frames > 1000 else 0) < bound < 1.57


def test_what_cannot_be_estimated_is_refused():
    with pytest.raises(InputError, match="at most 5 independent coordinates, and the data has 6"):
        estimated(beads(6, 2000))
    x = beads(2, 2000)
    with pytest.raises(InputError, match="without noise"):
        estimated(torch.cat([x, torch.arange(2000.0)[:, None]], 1))
    with pytest.raises(InputError, match="at least 2 folds"):
        estimated(x, folds=1)
