"""Each coordinate's share of the rate. A bound of four errors fails once in 15,000 comparisons."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchep
from tests.devices import cases
from tests.shares import assert_shares, matrices, products, series_shares
from torchep.data.blocks import Blocks
from torchep.data.conversion import as_trajectories
from torchep.data.splits import split
from torchep.methods.crossfit import cross_fit
from torchep.methods.general.method import General
from torchep.methods.overdamped.method import Overdamped
from torchep.methods.overdamped.shares import coordinate_parts
from torchep.methods.request import Request
from torchep.methods.shares import pooled_shares

TWO, FIVE = torchep.BeadSpring(2), torchep.BeadSpring(5)
# Without a nonlinear field to try, an estimate is quicker.
LINEAR = {"field": "linear", "kernel": False}


@pytest.mark.parametrize(
    ("system", "truth"),
    [(TWO, [0.596577, 1.428423]), (FIVE, [0.007491, 0.032825, 0.080042, 0.283181, 0.226279])],
)
def test_the_shares_of_beads(system, truth):
    assert products(system).diagonal() == pytest.approx(truth, abs=1e-6)
    report = torchep.estimate(system.simulate(100_000, 0.04), 0.04, kernel=False)
    assert tuple(report.shares) == report.data.columns
    assert_shares(report, truth, 0.05)


def test_coarse_sampling_with_noise_as_large_as_a_step():
    x = TWO.simulate(400_000, 0.1)
    x += torch.tensor([0.0, 2.0]) * torch.randn(x.shape, generator=torch.Generator().manual_seed(1))
    assert_shares(torchep.estimate(x, 0.1, **LINEAR), products(TWO).diagonal(), 0.03)


def test_a_gradient_in_the_field_changes_the_shares_only_by_its_square():
    """The gradient of εxy has no mean current, yet moves each coordinate's in proportion to ε."""
    drift, diffusion, covariance = matrices(TWO)
    velocity, error = drift + diffusion @ np.linalg.inv(covariance), 0.002 * (1 - np.eye(2))
    field = torch.nn.Linear(2, 2, bias=False).requires_grad_(False)
    field.weight.copy_(torch.tensor(np.linalg.solve(diffusion, velocity) + error))
    blocks = Blocks(split(as_trajectories(TWO.simulate(200_000, 0.05), 0.05), 2))
    request = Request(outline=blocks.data._outline(), fit="none", field=field)
    model = Overdamped(request, blocks).fit_folds([blocks])[0]
    parts = coordinate_parts(model, blocks, model.gauge.sums(blocks))
    force, rate = np.linalg.solve(diffusion, velocity), TWO.entropy_production
    scale = rate / (rate + np.trace(error @ covariance @ error.T @ diffusion))
    left = scale * (force + error) - force
    exact = products(TWO).diagonal() - (left @ covariance @ left.T @ diffusion).diagonal()
    plain = ((force + error) @ covariance @ velocity.T).diagonal()
    # The first coordinate's part of the whole is far steadier than either.
    found, total = parts.entropy[:, 0].sum() / parts.entropy.sum(), parts.entropy.sum()
    stderr = np.linalg.norm(parts.effect[:, 0] - found * parts.effect.sum(1)) / total
    assert abs(found - exact[0] / exact.sum()) < 4 * stderr < abs(found - plain[0] / rate)


def test_correlated_noise_follows_the_stated_convention():
    mixing = np.array([[1.0, 0.6], [-0.2, 1.0]])
    truth = np.linalg.solve(mixing.T, products(TWO) @ mixing.T).diagonal()
    x = TWO.simulate(60_000, 0.04).numpy() @ mixing.T
    assert_shares(torchep.estimate(x, 0.04, **LINEAR), truth, 0.05)


def test_a_driven_angle_has_all_of_the_rate():
    ring, trap = torchep.Ring(), torchep.LinearSystem([[-1.0]], 1.0)
    x = torch.cat([trap.simulate(300, 0.02, 200, seed=1), ring.simulate(300, 0.02, 200)], -1)
    report = torchep.estimate(x, 0.02, period=[None, 2 * np.pi], kernel=False, folds=2)
    assert_shares(report, [0, ring.entropy_production], 0.15)


def test_a_nonlinear_field_in_unlike_units():
    swirl = torchep.Swirl()
    x = swirl.simulate(300, 0.01, 200) * torch.tensor([1.0, 50.0])
    report = torchep.estimate(x, 0.01, field="gaussian", kernel=False, folds=2)
    assert_shares(report, np.full(2, swirl.entropy_production / 2), 0.1)


@pytest.mark.parametrize("dynamics", ["overdamped", "general"])
@pytest.mark.parametrize("components", [None, 2])
def test_copies_divide_a_share_and_a_constant_has_none(dynamics, components):
    a, b = TWO.simulate(20_000, 0.04)[0].double().T
    x = torch.stack([a, b, a] if components else [a, b, a, 0 * a], 1)
    report = torchep.estimate(x, 0.04, dynamics=dynamics, components=components, **LINEAR)
    exact = series_shares(TWO, 0.04, [0, 1]) if dynamics == "general" else products(TWO).diagonal()
    assert_shares(report, [exact[0] / 2, exact[1], exact[0] / 2, 0][: x.shape[1]], 0.1)


def test_the_general_convention_tends_to_that_of_diffusion():
    assert series_shares(FIVE, 1e-5, range(5), 2) == pytest.approx(products(FIVE).diagonal(), 1e-3)


def test_channels_with_memory():
    x = FIVE.simulate(100_000, 0.05)[..., [0, 3, 4]]
    report = torchep.estimate(x, 0.05, dynamics="general")
    assert_shares(report, series_shares(FIVE, 0.05, [0, 3, 4], 100), 0.1)


@pytest.mark.parametrize("method", [Overdamped, General])
def test_the_errors_match_the_scatter_between_runs(method):
    """The test fails once in 1,000 seeds. Errors that left out a block's part in the other folds'
    fits would be half as large, and would pass less than once in 20 times.
    """
    scores, general = [], method is General
    truth = series_shares(TWO, 0.05, [0, 1]) if general else products(TWO).diagonal()
    for x in TWO.simulate(6000, 0.05, batch=24):
        data = as_trajectories(x, 0.05)
        request = Request(outline=data._outline(), fit="closed_form", folds=3, progress=False)
        blocks = Blocks(split(data, 3))
        fit = cross_fit(fitter := method(request, blocks.training(0)), blocks)
        shares = pooled_shares(fitter.parts, fit.blocks, fit.held_out, fit.rate, 1.0, False)
        scores.append(
            [(s.value - t) / s.stderr for s, t in zip(shares.values(), truth, strict=True)]
        )
    low, high = stats.chi2.ppf([0.00025, 0.99975], len(scores))
    assert np.all((low < np.square(scores).sum(0)) & (np.square(scores).sum(0) < high))


def test_at_equilibrium_the_shares_add_up_to_a_rate_that_is_never_negative():
    still = torchep.BeadSpring(3, t_hot=1.0, t_cold=1.0).simulate(3000, 0.05, batch=3)
    reports = [torchep.estimate(x, 0.05, **LINEAR) for x in still]
    assert any(report.entropy_production.value == 0 for report in reports)
    for report in reports:
        value, error = np.array([(s.value, s.stderr) for s in report.shares.values()]).T
        assert value.sum() == pytest.approx(report.entropy_production.value, abs=1e-12)
        assert np.all(abs(value) < 4 * error)


def test_missing_shares_have_a_reason():
    x = TWO.simulate(3000, 0.02)
    walk = torch.arange(2000.0)[:, None] * torch.tensor([0.01, 0.017])
    reports = {
        "given field": torchep.apply(TWO.force(), x, 0.02),
        "witness": torchep.estimate(cases.sawtooth(), 1.0, dynamics="general", fit="closed_form"),
        "cannot be trusted": torchep.estimate(walk.sin(), 0.02, **LINEAR),
    }
    for reason, report in reports.items():
        assert report.shares is None
        assert reason in report.reasons["shares"]
