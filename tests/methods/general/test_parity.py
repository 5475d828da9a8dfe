"""Odd coordinates. Each statistical check allows four standard errors."""

import math
from unittest.mock import patch

import numpy as np
import pytest
import torch

import torchep
from examples.memory import Recurrent
from tests.calibration import assert_no_excess_alarms
from tests.methods.general.test_result import STORED, assert_finds, estimate, normal
from tests.shares import assert_shares
from torchep import InputError, Training
from torchep.data.conversion import as_trajectories
from torchep.series.windows import fitted_past

PARITY = [1, 1, -1, -1]
TRAP, STILL = (
    torchep.InertialLinearSystem([[-1, -turn], [turn, -1]], 0.25, velocities=True)
    for turn in (0.5, 0.0)
)


@pytest.fixture(scope="module")
def x():
    return TRAP.simulate(30_000, 0.2, dtype=torch.float64)[0]


@pytest.fixture(scope="module")
def report(x):
    return estimate(x, parity=PARITY)


def reverse(x):
    return x.flip(-2) * x.new_tensor(PARITY)


def assert_is_odd(model, x):
    h = model(x[:200])
    assert h.std() > 0.1
    torch.testing.assert_close(model(reverse(x[:200])).flip(0), -h, rtol=0, atol=1e-4)


def test_the_simulated_velocities_are_those_of_the_positions():
    options = {"force": [[-2.0]], "temperature": 3.0, "friction": 0.5, "mass": 4.0}
    both = torchep.InertialLinearSystem(**options, velocities=True)
    z = both.simulate(3, 1e-3, batch=20_000, dtype=torch.float64)
    alone = torchep.InertialLinearSystem(**options).simulate(3, 1e-3, 20_000, dtype=torch.float64)
    assert both.parity == (1, -1)
    torch.testing.assert_close(z[..., :1], alone)
    assert z[:, 0].var(0).tolist() == pytest.approx([3 / 2, 3 / 4], rel=4 * math.sqrt(2 / 20_000))
    # The velocity diffuses by 0.014 in a step.
    torch.testing.assert_close((z[:, 2, 0] - z[:, 0, 0]) / 2e-3, z[:, 1, 1], rtol=0, atol=0.04)


def test_the_inertial_trap(report):
    assert_finds(report, 2 / 3, 0.08)
    assert (report.verdict, report.warnings) == ("lower_bound", [])
    assert report.settings["parity"] == PARITY
    assert report.witness.value is None
    assert "odd" in report.reasons["witness"]
    spectrum, fitted = report.curves.spectrum, report.curves.against_memory.y[-1]
    assert np.trapezoid(spectrum.y, spectrum.x) == pytest.approx(fitted, rel=0.03)


def test_fine_frames_give_each_velocity_the_heat_of_its_bath():
    assert_shares(
        estimate(TRAP.simulate(300_000, 0.02), 0.02, parity=PARITY), [0, 0, 1 / 3, 1 / 3], 0.1
    )


def test_equilibrium_raises_no_more_alarms_than_it_should():
    runs = STILL.simulate(2000, 0.3, batch=40)
    assert_no_excess_alarms([estimate(y, 0.3, parity=PARITY).p_value for y in runs])


def test_an_odd_force():
    """Of dx = (f − x) dt + √2 dW, only −x is then irreversible: S = ⟨x²⟩ − 1, and ⟨x²⟩ = 7/3."""
    x = torchep.LinearSystem([[-1, 1], [0, -2]], [1, 8]).simulate(100_000, 0.05)
    assert_finds(estimate(x, 0.05, parity=[1, -1]), 4 / 3, 0.08)


def test_the_mean_of_an_odd_coordinate_dissipates():
    """A free particle under the force F has S = F² / γT, with its angle or without."""
    free = torchep.InertialLinearSystem([[-1e-7]], velocities=True)
    z = free.simulate(40_000, 0.2, dtype=torch.float64)[0].numpy()
    z = np.c_[(z[:, 0] + 0.7 * 0.2 * np.arange(len(z))) % 5, z[:, 1] + 0.7]
    assert_finds(estimate(z[:, 1], parity=[-1]), 0.49, 0.08)
    assert_finds(estimate(z, parity=[1, -1], period=[5, None], fit="closed_form"), 0.49, 0.08)


def mixed(x):
    return x @ torch.block_diag(*(x.new_tensor(normal(2, n)) for n in (4, 3)))


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (reverse, {}),
        (lambda x: x * x.new_tensor([1e-9, 1, -1e6, 2]) + x.new_tensor([0, 1e3, 0, 0]), {}),
        (lambda x: torch.cat([x, 0 * x[:, :1] + 0.1, x[:, 2:3]], 1), {"parity": [*PARITY, -1, -1]}),
        (mixed, {"parity": np.repeat([1, -1], [4, 3]), "components": 4}),
    ],
)
def test_units_copies_and_the_direction_of_time_change_nothing(x, report, change, options):
    found = estimate(change(x), **{"parity": PARITY} | options).entropy_production
    assert abs(found.value - report.entropy_production.value) < found.stderr / 4


def test_the_reversed_recording_has_the_same_origin_and_components(x):
    tracks = x[:5000] + x.new_tensor([1, 2, 3, 4])
    a, b = (
        fitted_past(as_trajectories(y, 0.2), 3, 2, (1, 1, -1, -1))
        for y in (tracks, reverse(tracks))
    )
    torch.testing.assert_close(a.origin, b.origin)
    torch.testing.assert_close(a.directions @ a.directions.T, b.directions @ b.directions.T)


def test_the_model_keeps_its_parity(x, report, tmp_path):
    report.save(tmp_path / "run", figures=False)
    loaded = torchep.Report.load(tmp_path / "run")
    assert loaded.to_dict() == report.to_dict()
    assert_is_odd(loaded.field, x)
    torchep.export_field(loaded.field, tmp_path / "model.pt2")
    program = torch.export.load(tmp_path / "model.pt2").module()
    torch.testing.assert_close(program(x[None, :100]), report.field(x[None, :100]))


def test_the_stored_model_still_measures_its_system(x):
    model = torchep.load_field(STORED / "autoregression-v1-parity.safetensors")
    report = torchep.apply(model, x, 0.2)
    assert report.settings["parity"] == PARITY
    assert_finds(report, 2 / 3, 0.08)


def test_your_own_module_reads_the_reversed_frames_with_their_signs(x, tmp_path):
    torch.manual_seed(0)
    options = {"field": Recurrent(4), "folds": 2, "training": Training(max_epochs=1)}
    with patch("torchep.training.loaders.EPOCH_BATCHES", 3):
        report = estimate(x, parity=PARITY, **options)
    assert_finds(report, 2 / 3, 0.1)
    model = torchep.build_field(Recurrent(4), x, 0.2, parity=PARITY)
    torch.nn.init.normal_(model.network.weight, std=0.3)
    torchep.save_field(model, tmp_path / "own")
    assert_is_odd(torchep.load_field(tmp_path / "own", module=Recurrent(4)), x)


def test_a_trainer_of_your_own_uses_the_parity_of_its_data(x):
    import lightning

    data = torchep.CurrentData(x, 0.2, parity=PARITY)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    options = {"max_steps": 2, "accelerator": "cpu", "enable_checkpointing": False} | quiet
    module = torchep.CurrentModule(Recurrent(4))
    lightning.Trainer(**options).fit(module, data)
    assert_is_odd(module.field, x)
    even = torchep.CurrentModule(torchep.build_field("mlp", data.train, dynamics="general"))
    with pytest.raises(InputError, match="another parity"):
        lightning.Trainer(**options).fit(even, data)


def test_controls_and_comparisons_use_the_parity(x):
    for piece in torchep.reversible_control(x, 0.2, parity=PARITY).tensors():
        assert torch.corrcoef(torch.stack([piece[:, 0].diff(), piece[1:, 2]]))[0, 1] > 0.8
    options = {"dynamics": "general", "fit": "closed_form", "parity": PARITY, "control": True}
    table = torchep.compare(list(x.chunk(2)), 0.2, **options).table
    assert (abs(table["value"] - 2 / 3) < 4 * table["stderr"]).all()
    assert (table["control_value"] < 4 * table["control_stderr"]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parity": [1, -1]}, "2 entries for the 4 coordinates"),
        ({"parity": [1, 1, 1]}, "3 entries for the 4 coordinates"),
        *(
            ({"parity": wrong}, "parity must list 1 for each")
            for wrong in (-1, "++--", [1, 1, 0, 0], [1, 1, -1, math.nan], [True] * 4, [PARITY])
        ),
        ({"parity": PARITY, "dynamics": "overdamped"}, "cannot go with"),
        ({"parity": PARITY, "cycle": 2.0}, "cannot go with"),
    ],
)
def test_a_wrong_parity_is_refused(x, options, message):
    for use in (torchep.estimate, torchep.CurrentData):
        with pytest.raises(InputError, match=message) as refusal:
            use(x, 0.2, **options)
        assert "parity" in str(refusal.value)


def test_a_movie_has_no_parity():
    with pytest.raises(InputError, match="parity is for tracks"):
        estimate(normal(1, 500, 1, 2, 2), layout="grid", components=2, parity=PARITY)
