"""Each comparison with a true rate allows four standard errors, and so errs once in 15,000."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import special

import torchep
from tests.tutorials import run_tutorial
from torchep import InputError, KineticIsing
from torchep.cli import main

SYSTEM = KineticIsing(8, inputs=4, seed=1)
J = SYSTEM.couplings


def estimate(x, **options):
    usual = {"layout": "raster", "field": "linear", "folds": 3, "progress": False}
    return torchep.estimate(x, 1, **usual | options)


def holds(report, truth, precision=0.1):
    rate = report.entropy_production
    return abs(rate.value - truth) < 4 * rate.stderr < 4 * precision * truth


def sign_of(report):
    return next(w.message for w in report.warnings if w.code == "hidden_units")


@cache
def frames(seed=0):
    return SYSTEM.simulate(500, 1, batch=20, seed=seed)


@cache
def plain():
    return estimate(frames())


def simulated(chance, steps, one_at_a_time=False, spins=8):
    """Flip with ``chance(s)``. Return the frames, and their mean of log p(s′|s) − log p(s|s′)."""
    generator = np.random.default_rng(0)
    s, track, total = generator.choice([-1.0, 1.0], (40, spins)), [], 0.0
    for t in range(-100, steps):
        picked = np.arange(spins) == generator.integers(spins, size=(40, 1))
        flips = (generator.random(s.shape) < chance(s)) & (picked | (not one_at_a_time))
        after = np.where(flips, -s, s)
        there, back = (np.where(flips, q, 1 - q) for q in map(chance, (s, after)))
        counted = flips | (not one_at_a_time)
        total += np.log(there[counted] / back[counted]).sum() * (t >= 0)
        track.append(s := after)
    return np.stack(track[100:], 1), total / (40 * steps)


@pytest.mark.parametrize("sequential", [False, True])
@pytest.mark.parametrize("beta", [1, 2])
def test_kinetic_ising_models(sequential, beta):
    system = KineticIsing(8, beta, 4, sequential=sequential, seed=beta)
    report = estimate(system.simulate(400 * (1 + 4 * sequential), 1, batch=20))
    assert report.verdict == "estimate"
    assert report.settings["updates"] == ("one at a time" if sequential else "together")
    assert holds(report, system.entropy_production)


@pytest.mark.parametrize(
    ("chance", "one_at_a_time"),
    [
        (lambda s: np.minimum(1, np.exp(-2 * s * (s @ J.T + 0.3))), True),
        (lambda s: 0.5 * special.expit(-2 * s * (s @ J.T)), False),
        (lambda s: special.expit(-s * (-2.5 + (s + 1) @ J.T)), False),
    ],
    ids=["Metropolis", "updates in half of the frames", "sparse spikes"],
)
def test_other_rules(chance, one_at_a_time):
    x, truth = simulated(chance, 1000, one_at_a_time)
    report = estimate(x)
    assert report.verdict == "estimate"
    assert holds(report, truth)


def test_the_fits_own_bias_is_taken_out_and_raises_no_doubt():
    """With 100 weights for each 1,500 flips, maximum likelihood alone is 5% high."""
    system = KineticIsing(100, 0.5, ring=True)
    report = estimate(system.simulate(250, 1, batch=20), folds=5)
    assert report.verdict == "estimate"
    assert report.field.scale < 0.98
    assert abs(report.entropy_production.value / system.entropy_production - 1) < 0.02


def test_shares_and_pairs_add_up_and_find_the_ring():
    report = estimate(KineticIsing(6, 0.5, ring=True).simulate(1000, 1, batch=20))
    pairs, shares = report.curves.pair_rates, list(report.shares.values())
    np.testing.assert_allclose(pairs.sum(1), [share.value for share in shares], rtol=1e-4)
    assert pairs.sum() == pytest.approx(report.entropy_production.value, 1e-4)
    assert all(abs(share.value - 0.231059) < 4 * share.stderr for share in shares)
    error = max(share.stderr for share in shares)
    np.testing.assert_allclose(pairs, 0.231059 * np.roll(np.eye(6), -1, 1), atol=4 * error)


@pytest.mark.parametrize("seen", [8, 5])
def test_equilibrium_shows_nothing_even_with_hidden_units(seen):
    report = estimate(KineticIsing(8, symmetric=True).simulate(500, 1, batch=20)[..., :seen])
    assert report.p_value > 0.001
    assert report.entropy_production.value < 4 * report.entropy_production.stderr + 1e-9


@pytest.mark.parametrize(
    ("change", "steps", "sign"),
    [
        (lambda x: x[..., :6], 1, "earlier frames"),
        (lambda x: x.repeat(1, 1, 4), 1, "flip together"),
        (lambda x: x[:, ::2], 2, "flip together"),
        (lambda x: x[:1, :120], 1, "too short"),
    ],
    ids=["hidden units", "copies", "skipped frames", "little data"],
)
def test_a_wrong_model_gives_a_bound_that_holds(change, steps, sign):
    report = estimate(change(frames()))
    assert report.verdict == "lower_bound"
    assert sign in sign_of(report)
    assert 0 < report.entropy_production.ci95[0] < steps * SYSTEM.entropy_production


def test_hidden_units_are_noticed_when_units_flip_one_at_a_time():
    system = KineticIsing(10, sequential=True)
    report = estimate(system.simulate(3000, 1, batch=20)[..., :7])
    assert "earlier frames" in sign_of(report)
    assert "dynamics='general'" in sign_of(report)
    assert 0 < report.entropy_production.ci95[0] < system.entropy_production


def test_tracks_that_relax_are_no_steady_state():
    x = KineticIsing(8, symmetric=True, sequential=True).simulate(30, 1, batch=3000)
    assert "end in other states" in sign_of(estimate(x[x[:, 0].sum(1) > 0]))


def test_a_delay_between_units_at_equilibrium_is_not_quoted():
    x = KineticIsing(4, 0.5, 2, symmetric=True, sequential=True).simulate(800, 1, batch=10)
    slow = x.repeat_interleave(5, 1)
    report = estimate(torch.cat([slow[:, 1:], slow[:, :-1]], 2))
    assert report.verdict == "doubtful"
    assert "thinning" in [warning.code for warning in report.warnings]


def test_a_network_is_added_only_where_pairs_are_not_enough(tmp_path):
    def chance(s):
        return special.expit(-s * (s @ J.T + np.roll(s, 1, 1) * np.roll(s, 3, 1)))

    x, truth = simulated(chance, 500)
    report = estimate(x, field="auto", folds=2)
    assert report.settings["model"] == "network"
    assert report.verdict == "lower_bound"
    assert holds(report, truth)
    assert not holds(estimate(x), truth)
    torchep.save_field(report.field, tmp_path / "field")
    s = torch.as_tensor(x[0])
    assert torch.equal(torchep.load_field(tmp_path / "field")(s), report.field(s))
    assert estimate(frames(), field="auto").settings["model"] == "linear"


@pytest.mark.parametrize(
    "recoded",
    [
        lambda x: x > 0,
        lambda x: (x > 0).numpy(),
        lambda x: (x + 3).double(),
        lambda x: list((x.numpy() > 0).astype(np.uint8)),
    ],
)
def test_any_two_values_will_do(recoded):
    assert estimate(recoded(frames())).entropy_production == plain().entropy_production


def test_gaps_and_silent_units():
    x = torch.cat([frames(), -torch.ones(20, 500, 2)], 2)
    x[:, 50::50, 0] = torch.nan
    report = estimate(x)
    assert report.data.steps == 20 * (499 - 2 * 9)
    assert report.verdict == "estimate"
    assert holds(report, SYSTEM.entropy_production)
    assert report.shares["unit 10"].value == 0


def test_binary_columns_are_recognised_or_refused_with_the_option():
    report = torchep.estimate(frames(), 1, folds=3, progress=False)
    assert report.entropy_production.value == plain().entropy_production.value
    assert torchep.estimate(frames(), 1, dynamics="general").settings["dynamics"] == "general"
    many = KineticIsing(20).simulate(200, 1)[0]
    for x, dynamics in (many, "discrete"), (many[None], "discrete"), (many.numpy() > 0, "auto"):
        with pytest.raises(InputError, match="layout='raster'"):
            torchep.estimate(x, 1, dynamics=dynamics)


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda x: x.index_fill(1, torch.tensor([400]), 2), {}, "just two values.* 2"),
        (lambda x: 0 * x, {}, "just two values"),
        (lambda x: x[0].T, {}, "Time must come before"),
        (lambda x: x[None], {}, r"\(time, unit\)"),
        (lambda x: x, {"period": 2}, "no period"),
        (lambda x: x, {"cycle": 4}, "cycle"),
    ],
)
def test_bad_input(change, options, cause):
    with pytest.raises(InputError, match=cause):
        estimate(change(frames()), **options)


def test_a_saved_model_measures_new_data_and_inflates_no_weak_current(tmp_path):
    plain().save(tmp_path, figures=False)
    loaded = torchep.Report.load(tmp_path)
    np.testing.assert_array_equal(loaded.curves.pair_rates, plain().curves.pair_rates)
    again = torchep.apply(loaded.field, frames(1), 1)
    assert again.verdict == "lower_bound"
    own, rate = plain().entropy_production, again.entropy_production
    # The model is that of one fold in three, and its error is not part of the new one.
    assert abs(rate.value - SYSTEM.entropy_production) < 4 * np.hypot(rate.stderr, 2 * own.stderr)
    weak = KineticIsing(couplings=J / 4)
    found = torchep.apply(loaded.field, weak.simulate(500, 1, batch=20), 1).entropy_production
    assert 0 < found.ci95[0] < weak.entropy_production
    with pytest.raises(InputError, match="units that it was fitted to"):
        torchep.apply(loaded.field, frames()[..., :5], 1)


def test_the_model_exports(tmp_path):
    torchep.export_field(plain().field, tmp_path / "model.pt2")
    program, x = torch.export.load(tmp_path / "model.pt2").module(), frames()[:2, :30]
    torch.testing.assert_close(program(x), plain().field(x), atol=1e-4, rtol=1e-4)


def test_the_stored_model_still_sees_its_ring():
    """It was fitted to five spins on a ring at β = 0.5, where h is β (s′ − s) · R (s′ + s)."""
    field = torchep.load_field(Path(__file__).parents[2] / "stored" / "field-v1-flips.safetensors")
    x = KineticIsing(5, 0.5, ring=True).simulate(2000, 1, batch=10, seed=5)
    exact = 0.5 * (x.diff(dim=1) * (x[:, 1:] + x[:, :-1]).roll(1, 2)).sum(2)
    assert (field(x) - exact).std() < 0.05 * exact.std()


def test_the_control_and_comparisons_take_rasters():
    control = torchep.reversible_control(frames(), 1, layout="raster")
    assert estimate(control).p_value > 0.001
    groups = {"all": [frames()[:5], frames()[5:10]]}
    table = torchep.compare(groups, 1, layout="raster", field="linear", workers=1).table
    assert (abs(table["value"] - SYSTEM.entropy_production) < 4 * table["stderr"]).all()


def test_the_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, _ = run_tutorial("rasters.md")
    assert holds(names["report"], 20 * 0.231059)


def test_a_weak_current_behind_thresholds_still_gets_a_bound():
    """The regression's own asymmetry would drown it."""
    beads = torchep.BeadSpring(4)
    rate = estimate(beads.simulate(4000, 0.05, batch=10) > 0).entropy_production
    assert 0 < rate.ci95[0] < 0.05 * beads.entropy_production


def test_a_sweep_takes_the_model_and_a_trainer_does_not(tmp_path):
    config = "{system: ising, simulation: {steps: 900, dt: 1}, field: linear, sweep: {seed: [0]}}"
    (tmp_path / "sweep.yaml").write_text(config)
    assert main(["sweep", str(tmp_path / "sweep.yaml"), "--out", str(tmp_path / "out")]) == 0
    with pytest.raises(InputError, match="nor has a raster"):
        torchep.CurrentData(frames(), 1, layout="raster")
