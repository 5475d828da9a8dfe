"""What the default tries, and what it finds. Rates are allowed four standard errors."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.stats import special_ortho_group

import torchep
from tests.methods.overdamped.test_calibration import frames_of
from tests.shares import assert_shares, mapped_shares
from torchep import FieldSpec, Training
from torchep.methods.overdamped.nonlinearity import nonlinearity_of

BEADS = torchep.BeadSpring(beads=2, t_hot=250.0, t_cold=25.0)
SWIRL, STORED = torchep.Swirl(), Path(__file__).parents[2] / "stored"


def estimate(x, dt, **options):
    return torchep.estimate(x, dt, **{"kernel": False, "progress": False, **options})


def assert_finds(report, truth, precision):
    rate = report.entropy_production
    assert abs(rate.value - truth) < 4 * rate.stderr < 4 * precision * truth
    assert report.verdict == "estimate"


def among_idle(x, dt, idle):
    traps = torchep.LinearSystem(-np.eye(idle), 1.0).simulate(x.shape[1], dt, len(x), seed=99)
    y = torch.cat([x, traps], -1)
    return y @ y.new_tensor(special_ortho_group.rvs(y.shape[-1], random_state=0))


def codes(report):
    return [warning.code for warning in report.warnings]


@pytest.fixture(scope="module")
def needle():
    return among_idle(SWIRL.simulate(500, 0.02, 200), 0.02, 3)


@pytest.fixture(scope="module")
def found(needle):
    return estimate(needle, 0.02, folds=3)


@pytest.fixture(scope="module")
def sheared():
    x = torchep.BeadSpring(3).simulate(1000, 0.02, 120, dtype=torch.float64)
    x /= x.std((0, 1))
    x[..., 1:] += 0.6 * x[..., :-1].sin()
    return x, estimate(x, 0.02, folds=2)


def test_linear_data_passes_the_test_whatever_the_camera():
    """Each of the twelve data sets raises a false alarm once in 2,000 seeds."""
    for beads in (2, 5, 12):
        x = torchep.BeadSpring(beads).simulate(60_000, 0.01)
        noise = x.diff(dim=1).std((0, 1)) * torch.randn(
            x.shape, generator=torch.Generator().manual_seed(7)
        )
        for y in (x, x + noise, x.unflatten(1, (-1, 4)).mean(2), x.reshape(-1, 20, beads)):
            assert not nonlinearity_of(frames_of(y, 0.01)).found


def test_wells_among_many_coordinates_and_heavy_tails_fail_it():
    wells = torchep.LangevinSystem(lambda x: 2 * x - 2 * x**3, 0.5, 1, burn_in=5.0)
    assert nonlinearity_of(
        frames_of(among_idle(wells.simulate(500, 0.02, 200), 0.02, 11), 0.02)
    ).found
    x = BEADS.simulate(100_000, 0.005)[0] / 10
    assert nonlinearity_of(frames_of(x.sinh(), 0.005)).variation > 0.1


def test_a_current_among_idle_coordinates_gets_a_network(found):
    assert_finds(found, SWIRL.entropy_production, 0.05)
    assert found.settings["chosen_field"] == "mlp"
    assert found.settings["tried"]["mlp"] > 2 * found.settings["tried"]["linear"]
    assert "Tried on training data" in " ".join(str(found).split())


def test_a_network_that_is_still_improving_gives_a_lower_bound(needle):
    report = estimate(needle[:100], 0.02, folds=2, training=Training(max_epochs=4))
    assert (report.verdict, "underfitting" in codes(report)) == ("lower_bound", True)


def test_an_mlp_with_its_last_layer_in_closed_form_resumes(needle, tmp_path):
    def field(**options):
        training = Training(batch_size=512, **options)
        return estimate(needle[:30], 0.02, field="mlp", folds=2, training=training).field

    field(max_epochs=1, folder=tmp_path)
    resumed, whole = field(max_epochs=2, folder=tmp_path, resume=True), field(max_epochs=2)
    assert whole.family == "network"
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)


def test_the_closed_form_alone_trains_nothing(needle):
    report = estimate(needle[:80], 0.02, fit="closed_form")
    assert "mlp" not in report.settings["tried"]
    assert (report.verdict, "underfitting" in codes(report)) == ("lower_bound", True)


def test_curved_coordinates_are_straightened(sheared):
    assert sheared[1].settings["straightened"]
    assert_finds(sheared[1], torchep.BeadSpring(3).entropy_production, 0.12)


def test_a_straightened_fields_shares_are_those_of_the_recorded_coordinates(sheared):
    beads = torchep.BeadSpring(3)
    spread = torch.tensor(beads.covariance.diagonal() ** 0.5)

    def recorded(x):
        return x / spread + torch.nn.functional.pad(0.6 * (x / spread)[:-1].sin(), (1, 0))

    assert_shares(sheared[1], mapped_shares(beads, recorded, 20_000), 0.15)


def test_a_straightened_fields_current_is_that_of_its_inner_field(sheared):
    x, field = sheared[0][0], sheared[1].field
    jacobian = torch.func.vmap(
        torch.func.jacrev(lambda p: field.straightening(field.coordinates(p))[0])
    )(x)
    inner = field.inner(field.straightening(field.coordinates(x))[0])
    torch.testing.assert_close(field(x), (inner[:, None] @ jacobian)[:, 0], rtol=1e-3, atol=1e-4)


def test_both_kinds_of_field_save_load_export_and_apply(found, needle, sheared, tmp_path):
    for name, x, report in (("network", needle, found), ("straightened", *sheared)):
        report.save(tmp_path / name, figures=False)
        field = torchep.Report.load(tmp_path / name).field
        assert field.family == name
        assert torch.equal(field(x[0]), report.field(x[0]))
        torchep.export_field(field, tmp_path / f"{name}.pt2")
        exported = torch.export.load(tmp_path / f"{name}.pt2").module()
        torch.testing.assert_close(exported(x[0]), field(x[0]), rtol=1e-3, atol=1e-3)
        assert torchep.apply(field, x[:40], 0.02).p_value < 1e-3


@pytest.mark.parametrize("family", ["network", "straightened"])
def test_the_stored_samples_give_the_values_that_were_saved_with_them(family):
    path = STORED / f"field-v1-{family}.safetensors"
    info = torchep.fields.storage.field_info(path)
    values = torchep.load_field(path)(torch.tensor(info["x"]))
    torch.testing.assert_close(values, torch.tensor(info["d"]), rtol=1e-4, atol=1e-5)


def test_strong_local_dissipation():
    """With a constant D, the rate is the mean of force ∘ dx / D along the tracks."""
    ring = torchep.LangevinSystem(
        lambda x: 0.92 + 0.88 * x.sin(), 0.015, 1, period=2 * math.pi, burn_in=40.0
    )
    x = ring.simulate(1500, 1 / 150, 150)
    heat = torchep.step_currents(ring.drift, x, period=ring.period).mean() * 150 / 0.015
    assert estimate(x, 1 / 150, period=ring.period).entropy_production.value == pytest.approx(
        float(heat), rel=0.05
    )


def test_neep_gives_the_rate_and_each_steps_entropy():
    x = BEADS.simulate(200_000, 0.01)
    report = estimate(x, 0.01, field="linear", training=Training(max_epochs=8, objective="neep"))
    assert report.settings["fit"] == "lightning"
    assert_finds(report, 2.025, 0.06)
    learned, exact = (torchep.step_currents(f, x) for f in (report.field, BEADS.force()))
    assert 1 - (learned - exact).square().mean() / exact.var() > 0.98


@pytest.mark.parametrize("options", [{}, {"fit": "lightning", "training": Training(max_epochs=1)}])
def test_a_window_does_not_change_the_field_that_gives_the_rate(options):
    x = SWIRL.simulate(300, 0.01, 100)
    one, two = (
        estimate(x, 0.01, field="linear"),
        estimate(x, 0.01, field="linear", window=0.02, **options),
    )
    assert two.entropy_production.value == pytest.approx(one.entropy_production.value, rel=0.2)
    assert two.verdict == "lower_bound"


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"training": Training(folder="unused")}, "training.folder"),
        ({"field": "gaussian", "training": Training(max_epochs=7)}, "training.max_epochs"),
        ({"field": FieldSpec("linear", hidden=(5,))}, "field.hidden"),
    ],
)
def test_an_option_without_effect_is_named(options, named):
    report = estimate(BEADS.simulate(20_000, 0.02), 0.02, **options)
    assert [named in w.message for w in report.warnings if w.code == "unused_option"] == [True]
    assert report.verdict == "estimate"
