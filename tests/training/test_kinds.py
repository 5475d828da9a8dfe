"""A user's own module, and the one trainer, on repeats, cycles, particles, grids and memory."""

import os
import subprocess
import sys
from functools import cache
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
import torch
from torch import nn

import torchep
from examples import grid, memory, particles, repeats, tracks, tune_coupling
from tests.devices.cases import seeded
from tests.training import kinds
from tests.training.kinds import KINDS, figures, fit, module_for, recording
from torchep import CurrentData, CurrentModule, InputError, Training
from torchep.training.containment import contained, quiet_trainer
from torchep.training.objectives import Objective

STORED = Path(__file__).parents[1] / "stored"
every_kind = pytest.mark.parametrize("kind", KINDS)
alone = cache(fit)


def inputs(kind):
    x = recording(kind)[0][:2, :12]
    return (x, torch.rand(x.shape[:2], dtype=x.dtype)) if kind in ("repeats", "cycles") else (x,)


def own_trainer(module, data, epochs=1):
    with contained(torch.device("cpu")), patch("torchep.training.loaders.EPOCH_BATCHES", 4):
        trainer = quiet_trainer(max_epochs=epochs, accelerator="cpu", enable_checkpointing=False)
        trainer.fit(module, data)
        return trainer.test(module, data, verbose=False)[0]


@every_kind
def test_a_fit_that_is_cut_short_resumes_to_the_same_figures(kind, tmp_path):
    def interrupt(module, *_, end=CurrentModule.on_train_batch_end):
        if module.global_step == 6:
            raise KeyboardInterrupt
        end(module, *_)

    with (
        patch.object(CurrentModule, "on_train_batch_end", interrupt),
        pytest.raises(KeyboardInterrupt),
    ):
        fit(kind, folder=tmp_path)
    assert len((tmp_path / "fold-0" / "metrics.csv").read_text().splitlines()) == 2
    resumed = fit(kind, folder=tmp_path, resume=True)
    assert figures(resumed) == figures(alone(kind))
    assert resumed.entropy_production == alone(kind).entropy_production
    assert "unused_option" not in [warning.code for warning in resumed.warnings]


def test_two_ranks_give_the_figures_of_one_process(tmp_path):
    environment = os.environ | {"MASTER_ADDR": "127.0.0.1", "OMP_NUM_THREADS": "1"}
    environment["PYTHONPATH"] = str(Path(__file__).parents[2])
    done = subprocess.run(
        [sys.executable, "-m", kinds.__name__], cwd=tmp_path, env=environment, capture_output=True
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")
    for rank in (0, 1):
        for kind, shared in torch.load(tmp_path / f"result-{rank}.pt").items():
            # Features and densities are in float32.
            np.testing.assert_allclose(shared, figures(alone(kind)), rtol=1e-4, err_msg=kind)


@every_kind
def test_the_report_opens_again_and_its_field_knows_its_kind(kind, tmp_path):
    report, arguments = alone(kind), inputs(kind)
    torchep.save_field(report.field, tmp_path / "field.safetensors")
    loaded = torchep.load_field(tmp_path, module=module_for(kind))
    assert torch.equal(loaded(*arguments), report.field(*arguments))
    period = KINDS[kind][2].get("period")
    again = torchep.apply(loaded, *recording(kind), period=period)
    assert again.settings["dynamics"] == report.settings["dynamics"]
    assert abs(figures(report)[0] - again.entropy_production.value) < (
        4 * again.entropy_production.stderr
    )


@pytest.mark.parametrize("kind", ["grid", "repeats", "memory"])
def test_stored_modules_of_version_1_open(kind):
    field = torchep.load_field(STORED / f"field-v1-own-{kind}.safetensors", module=module_for(kind))
    assert field.options() == KINDS[kind][2]
    assert field(*inputs(kind)).abs().sum() > 0


def test_a_report_on_particles_is_drawn_without_a_pair_field(tmp_path):
    alone("particles").save(tmp_path / "run")
    opened = torchep.Report.load(tmp_path / "run")
    assert (opened.field, opened.curves.pair_field) == (None, None)
    assert opened.per_unit == alone("particles").per_unit


@pytest.mark.parametrize("built_in", [False, True])
@every_kind
def test_your_own_trainer_trains_what_apply_measures(kind, built_in, tmp_path):
    options = KINDS[kind][2]
    data = CurrentData(*recording(kind), batch_size=512, **options)
    assert next(iter(options)) in str(data)
    assert f"held_out={data.held_out.steps} steps" in repr(data)
    field = torchep.build_field("mlp", data.train, **options) if built_in else module_for(kind)
    module = CurrentModule(field)
    before = [parameter.clone() for parameter in field.parameters()]
    assert np.isfinite(own_trainer(module, data)["test_ratio"])
    assert not all(map(torch.equal, before, field.parameters()))
    given = {} if built_in or kind == "memory" else options
    report = torchep.apply(module.field, data.held_out, **given)
    assert "model_mismatch" not in [warning.code for warning in report.warnings]
    assert report.entropy_production.stderr > 0
    if built_in:
        torchep.save_field(field, tmp_path / "field.safetensors")
        arguments = inputs(kind)
        assert torch.equal(torchep.load_field(tmp_path)(*arguments), field(*arguments))


class Wrong(nn.Module):
    frames = 3

    def __init__(self, function):
        super().__init__()
        self.function, self.weight = function, nn.Parameter(torch.ones(7, 7))

    def forward(self, x, *_):
        return self.function(x, self.weight)


@pytest.mark.parametrize(
    "function",
    [lambda x, w: x @ w, lambda x, w: x.sum(-1)[..., None, None] * w, lambda x, w: (x, w)],
    ids=["inputs", "outputs", "tuple"],
)
@every_kind
def test_a_module_of_the_wrong_shape_is_refused_before_training(kind, function):
    data = CurrentData(*recording(kind), **KINDS[kind][2])
    with patch.object(CurrentModule, "on_fit_start", side_effect=AssertionError):
        with pytest.raises(InputError, match="must map"):
            fit(kind, Wrong(function))
        with pytest.raises(InputError, match="must map"):
            own_trainer(CurrentModule(Wrong(function)), data)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: fit("repeats", nn.Linear(1, 1)), r"as in field\(x, t\)"),
        (lambda: fit("memory", nn.Linear(2, 2)), "needs the attribute frames"),
        (lambda: fit("memory", objective="neep"), "which has no field"),
        (lambda: torchep.apply(module_for("memory"), *recording("memory")), "that whole model"),
        (lambda: CurrentData(*recording("cycles"), cycle=0.2, window=0.1), "window cannot go"),
        (lambda: CurrentData(*recording("grid"), layout="grid", cycle=0.1), "cannot go with cycle"),
        (lambda: torchep.apply(alone("cycles").field, *recording("cycles"), cycle=1), "another cy"),
    ],
)
def test_what_cannot_work_names_its_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_batches_of_particles_hold_every_step_of_those_present():
    """The sums equal a direct one, for a module that would spread any NaN to all particles."""
    x, dt = recording("particles")
    x = x.clone()
    x[:, 10:30, 3], x[:, 25:50, 7] = torch.nan, torch.nan
    data = CurrentData(x, dt, **KINDS["particles"][2])
    field = data._task.wrapped(nn.Module())
    field.module.forward = lambda y: y - y.mean(1, keepdim=True)
    found = sum(Objective("tur").sums(field, batch) for batch in data.test_dataloader())
    [frames] = (part.reshape(-1, 16, 2) for part in data.held_out.tensors())
    d, steps = frames - frames.nanmean(1, keepdim=True), (frames.diff(dim=0) + 2) % 4 - 2
    currents = ((d[1:] + d[:-1]) * steps).sum(-1) / 2
    expected = [(~currents.isnan()).sum(), currents.nansum(), currents.square().nansum()]
    assert expected[0] == currents.numel() - 21 - 26
    np.testing.assert_allclose(found[:3], expected, rtol=1e-4)


def test_each_step_is_given_the_time_of_its_middle_in_the_cycle():
    # The position is the frame's number, and some noise that gives it a scale.
    x = torch.arange(2000.0, dtype=torch.float64)[:, None] + 1e-6 * recording("memory")[0][0]
    data = CurrentData(x, 0.5, cycle=3.7)
    for batch in data.test_dataloader():
        middles = (batch.before + batch.after)[..., 0] / 4
        np.testing.assert_allclose(batch.times[batch.opens], middles[batch.opens] % 3.7, atol=1e-4)


def test_a_field_that_only_changes_in_time_finds_no_current_at_equilibrium():
    """Taken at each frame's own time, d = t x would give every step the mean current D dt²/2."""

    class Ramp(nn.Module):
        def forward(self, x, t):
            return x * (t[:, None] - 0.4)

    x = torchep.DrivenTrap().simulate(5, 0.2, 100_000)
    assert torchep.apply(Ramp(), x, 0.2, time_resolved=True).p_value > 0.01


def test_a_given_module_of_time_finds_the_rate_of_a_quench():
    """The variance is 1 + 8 exp(−2t), and the force x (1/variance − 1)."""

    class Force(nn.Module):
        def forward(self, x, t):
            return 3 * x * (1 / (1 + 8 * torch.exp(-2 * t[:, None])) - 1)

    system = torchep.DrivenTrap(variance=9.0)
    x = system.simulate(100, 0.02, 2000)
    report = torchep.apply(Force(), x, 0.02, time_resolved=True).compared_with(system)
    rate = report.entropy_production
    assert abs(rate.value - report.exact.entropy_production) < 3 * rate.stderr
    scale = report.field(x[0], 0.3) / Force()(x[0], torch.full((100,), 0.3))
    assert scale.mean().item() == pytest.approx(1 / 3, rel=3 * rate.stderr / rate.value)


@pytest.mark.parametrize(
    ("example", "size"),
    [
        (grid, {"frames": 100}),
        (particles, {"frames": 200, "particles": 36}),
        (repeats, {"repeats": 50}),
        (memory, {"frames": 1000}),
    ],
)
def test_each_example_runs_at_a_small_size(example, size):
    brief = {"training": Training(max_epochs=1, batch_size=512), "folds": 2, "progress": False}
    report = seeded(lambda: example.run(**size, **brief))
    assert report.settings["fit"] == "lightning"
    assert 0 <= report.entropy_production.ci95[0] < report.exact.entropy_production


def test_the_example_with_its_own_trainer_runs():
    with contained(torch.device("cpu")):
        report = seeded(tracks.run, 300, 0, 2)
    assert 0 <= report.entropy_production.ci95[0] < report.exact.entropy_production


def test_descent_through_the_ratio_tunes_a_coupling():
    # One step's ratio is 4% below the rate, and a round measures it to 6%.
    assert 2 * tune_coupling.run(target=2.0, rounds=100) ** 2 == pytest.approx(2.08, rel=0.1)
