"""Particles, against exact rates. Four errors of tolerance fail once in 16,000."""

import json

import numpy as np
import pandas as pd
import pytest
import torch

import torchep
from tests.methods.units.test_grids import holds
from torchep import InputError
from torchep.cli import main

DT = 0.004
ODD = torchep.OddParticles(49, epsilon=1.5)


def estimate(x, dt=DT, **options):
    return torchep.estimate(x, dt, layout="particles", folds=2, **options)


def force(x):
    """−ε R ∇U, from all pairs at once."""
    r = x[..., :, None, :] - x[..., None, :, :]
    r = r - 7 * (r / 7).round()
    push = (4 * r * (-r.square().sum(-1, keepdim=True) / 2).exp()).sum(-2)
    return 1.5 * torch.stack([-push[..., 1], push[..., 0]], -1)


@pytest.fixture(scope="module")
def x():
    return ODD.simulate(1500, DT)


@pytest.fixture(scope="module")
def truth(x):
    return float(force(x[0, ::5]).square().sum((1, 2)).mean())


@pytest.fixture(scope="module")
def report(x):
    return estimate(x, period=7)


def test_the_rate_in_all_and_per_particle(report, truth):
    assert holds(report, truth)
    assert (report.per_unit.unit, report.per_unit.count) == ("particle", 49)
    grid = report.curves.map
    assert grid.dissipation.mean() * 49 == pytest.approx(report.entropy_production.value, 1e-2)


def test_the_pair_field_is_the_odd_force(report):
    r, (away, around) = report.curves.pair_distances, report.curves.pair_field[0, 0]
    met = (r > 0.6) & (r < 2.5)
    assert np.abs(around - 6 * r * np.exp(-(r**2) / 2))[met].max() < 0.8
    assert np.abs(away)[met].max() < 0.3


def test_order_wrapping_and_units_do_not_matter(x, report):
    y = x.double().flip(2) * 1e-6 + 7e-6 * torch.arange(49)[:, None]
    rate = estimate(y, period=7e-6).entropy_production
    assert abs(rate.value - report.entropy_production.value) < 0.5 * rate.stderr


def test_a_table_with_particles_that_come_and_go(x, truth, tmp_path, capsys):
    frame, particle = np.indices(x.shape[1:3]).reshape(2, -1)
    # Each track breaks every 40 frames, loses a frame, and goes on under a new number.
    piece, phase = np.divmod(frame + 7 * particle, 40)
    table = pd.DataFrame(x[0].flatten(0, 1).numpy(), columns=["x", "y"])
    table = table.assign(frame=frame, particle=particle + 49 * piece)[phase > 0]
    table.to_csv(tmp_path / "spots.csv", index=False)
    options = f"--dt {DT} --layout particles --period 7 --folds 2 --json --out {tmp_path / 'run'}"
    assert main(["estimate", str(tmp_path / "spots.csv"), *options.split()]) == 0
    each = json.loads(capsys.readouterr().out)["per_unit"]
    assert each["count"] == pytest.approx(49 * 38 / 40, 0.01)
    # A lost neighbour hides a part of the force.
    assert 4 * each["stderr"] < 0.25 * truth / 49
    assert 0.7 * truth / 49 < each["value"] < truth / 49 + 4 * each["stderr"]
    assert (tmp_path / "run/figures/pair_field.png").exists()

    table[table.frame < 400].to_csv(tmp_path / "new.csv", index=False)
    command = f"apply {tmp_path / 'run'} {tmp_path / 'new.csv'} --dt {DT} --period 7 --json"
    for columns, warned in (("x y", False), ("y x", True)):
        assert main([*command.split(), "--columns", *columns.split()]) == 0
        codes = [warning["code"] for warning in json.loads(capsys.readouterr().out)["warnings"]]
        assert ("field_mismatch" in codes) == warned


@pytest.mark.parametrize("dim", [1, 3])
def test_two_species_that_are_driven_against_each_other(dim):
    """The rate is Σ v²/D. With an error under 4%, one that is a quarter off fails 98 in 100."""
    generator = torch.Generator().manual_seed(0)
    drive, diffusion = torch.tensor([8.0, -4.0]).repeat(10), torch.tensor([1.0, 0.25]).repeat(10)
    steps = torch.randn(2000, 20, dim, generator=generator) * (2 * diffusion[:, None] * DT).sqrt()
    steps[..., 0] += drive * DT
    y = steps.cumsum(0) + 5 * torch.rand(20, dim, generator=generator)
    data = torchep.read(y, layout="particles", species=["big", "small"] * 10)
    report = estimate(data, period=5)
    rate = report.entropy_production
    assert abs(rate.value - 1280) < 4 * rate.stderr < 0.16 * 1280
    assert report.curves.pair_field.shape[:3] == (2, 2, 2)
    with pytest.raises(InputError, match="species big, small"):
        torchep.apply(report.field, y, DT, period=5)


def test_particles_in_an_open_trap_that_turns():
    trap = torchep.LinearSystem([[-1, -2], [2, -1]], 1)
    report = estimate(trap.simulate(3000, 0.01, 12).transpose(0, 1) + 100, 0.01)
    assert holds(report, 12 * trap.entropy_production)


def test_misfits_are_refused(x, report):
    with pytest.raises(InputError, match="several particles"):
        estimate(x[:, :, :1])
    with pytest.raises(InputError, match="period"):
        torchep.apply(report.field, x, DT)
    with pytest.raises(InputError, match="2 dimensions"):
        torchep.apply(report.field, x[..., :1], DT, period=7)
