"""Every option against every kind of data: it has an effect, or it is refused before any work."""

import inspect
from dataclasses import fields
from functools import cache
from unittest.mock import patch

import pytest
import torch

import torchep
from tests.devices import cases
from torchep import FieldSpec, InputError, Training
from torchep.methods import pipeline

TINY = FieldSpec("mlp", hidden=(4,))
BRIEF = {"max_epochs": 2, "batch_size": 128}


@cache
def swirls(tracks, frames):
    """A nonlinear current, which a linear field does not serve."""
    return torchep.Swirl().simulate(frames, 0.02, tracks)


def movie():
    x, generator = swirls(16, 120), torch.Generator().manual_seed(0)
    pixels = x @ torch.randn(2, 6, generator=generator)
    return (pixels + 0.01 * torch.randn(pixels.shape, generator=generator)).view(16, -1, 1, 2, 3)


def inertia():
    x = torchep.InertialLinearSystem([[-1, 1], [-1, -1]], friction=2.0).simulate(1200, 0.04, 16)
    return x + 0.1 * x**3


# For each kind of data: a function that returns it, its time step, and the options that say so.
KINDS = {
    "tracks": (lambda: swirls(16, 500), 0.02, {}),
    "memory": (inertia, 0.04, {"dynamics": "general"}),
    "states": (lambda: cases.ratchet(), 0.1, {"dynamics": "discrete"}),
    "repeats": (lambda: swirls(400, 12), 0.02, {"time_resolved": True}),
    "cycles": (lambda: swirls(16, 300), 0.02, {"cycle": 0.2}),
    "particles": (lambda: cases.odd_particles()[:, :, :16], 0.003, {"layout": "particles"}),
    "grid": (
        lambda: torchep.TwoFields((4, 4), 0.3).simulate(120, 0.003),
        0.003,
        {"layout": "grid"},
    ),
    "raster": (cases.spins, 1.0, {"layout": "raster"}),
    "movie": (movie, 0.02, {"layout": "grid", "components": 3}),
}
# For each option: values other than its default, and the options that it is tried beside.
OPTIONS = {
    "dynamics": (["overdamped", "general", "discrete"], {}),
    "layout": (["particles", "grid", "raster"], {}),
    "time_resolved": ([True], {}),
    "cycle": ([0.4], {}),
    "field": (["linear", "gaussian", TINY, torch.nn.Linear(2, 2)], {}),
    "fit": (["closed_form", "lightning"], {}),
    "window": ([0.2], {}),
    "period": ([20.0], {}),
    "parity": ([[1, -1]], {}),
    "components": ([1], {}),
    "folds": ([3], {}),
    "kernel": ([True], {}),
    "seed": ([1], {"field": TINY}),
    "field.centres": ([5], {"field": FieldSpec("gaussian")}),
    "field.trainable_centres": ([True], {"field": FieldSpec("gaussian", 4)}),
    "field.antisymmetric": ([True], {}),
    "field.hidden": ([(3, 3)], {"field": TINY}),
    "training.max_epochs": ([1], {"field": TINY}),
    "training.batch_size": ([256], {"field": TINY}),
    "training.learning_rate": ([0.003], {"field": TINY}),
    "training.objective": (["neep"], {}),
}
# These read the array in another way, which its shape or its values may not allow.
RESHAPING = {"dynamics": ["state", "shape"], "layout": ["too little data", "shape", "raster"]}
# These change how a fit runs or when it gives up, and not what it finds here. Their own tests are
# in tests/training, tests/devices and tests/test_progress.py. The units only add figures, which
# tests/report/test_units.py checks.
ELSEWHERE = {
    "device",
    "progress",
    "time_unit",
    "temperature",
    *(f"training.{n}" for n in ("patience", "devices", "nodes", "folder", "resume")),
}


def options_for(kind, beside, name=None, value=None):
    options = {"folds": 2, "kernel": False, "progress": False} | KINDS[kind][2] | beside
    if kind == "memory" and options.get("field") == TINY:
        options["field"] = FieldSpec("mlp")
    if name is not None:
        group, _, member = name.partition(".")
        if member:
            usual = options.get(group, Training() if group == "training" else FieldSpec())
            value = type(usual)(**vars(usual) | {member: value})
        options[group] = "mlp" if kind == "memory" and value == TINY else value
    field, training = options.get("field", FieldSpec()), options.get("training", Training())
    solved = field in ("linear", "gaussian") or getattr(field, "family", "") in ("auto", "gaussian")
    if (
        not solved
        or options.get("fit") == "lightning"
        or training.objective != "tur"
        or getattr(field, "trainable_centres", False)
    ):
        changed = {k: v for k, v in vars(training).items() if v != getattr(Training, k)}
        options["training"] = Training(**BRIEF | changed)
    return options


def outcome(kind, options):
    """Return the report, or the refusal. Nothing is refused once a method has been built."""
    data, dt, _ = KINDS[kind]
    with (
        patch("torchep.training.loaders.EPOCH_BATCHES", 3),
        patch.object(pipeline, "cross_fit", side_effect=pipeline.cross_fit) as work,
    ):
        try:
            return torchep.estimate(data(), dt, **options)
        except InputError as error:
            assert not work.called, error  # noqa: PT017
            return error


@cache
def without(kind, name):
    return outcome(kind, options_for(kind, OPTIONS[name][1]))


def figures(report):
    rates = report.entropy_production, report.tur_bound, report.kernel_temporal
    curve = report.curves.train
    return [(rate.value, rate.stderr) for rate in rates], curve and curve.y.tolist()


def already_holds(name, value, report):
    """Whether a ``report`` shows that the default was what the option asks for."""
    settings = report.settings
    shown = {
        "dynamics": settings["dynamics"].replace("driven", "overdamped"),
        "layout": settings.get("layout"),
        "time_resolved": settings.get("time_resolved"),
        "field": settings.get("chosen_field", settings.get("model")),
        "fit": settings["fit"],
    }
    # The kernel estimator is on by default, so it is only ever left out, and then with no figure.
    return (
        shown.get(name) == value
        or (name == "kernel" and "window" not in settings)
        or (name == "kernel" and "layout" in settings)
    )


def test_no_option_is_left_out():
    nested = {
        f"{n}.{f.name}"
        for n, c in (("field", FieldSpec), ("training", Training))
        for f in fields(c)
    }
    names = set(inspect.signature(torchep.estimate).parameters) - {"x", "dt", "training"}
    assert OPTIONS.keys() | ELSEWHERE == names | nested - {"field.family"}


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize("kind", KINDS)
def test_an_option_has_an_effect_or_is_refused_with_its_name(kind, name):
    values, beside = OPTIONS[name]
    for value in values:
        found = outcome(kind, options_for(kind, beside, name, value))
        if isinstance(found, InputError):
            causes = {name.rpartition(".")[2], *beside, *RESHAPING.get(name, ())}
            assert any(cause in str(found).lower() for cause in causes | {"your own module"}), found
            continue
        assert "unused_option" not in [warning.code for warning in found.warnings]
        plain = without(kind, name if beside else "folds")
        assert figures(found) != figures(plain) or already_holds(name, value, found)


@pytest.mark.parametrize("kind", ["memory", "repeats", "grid"])
def test_several_processes_for_a_network_ask_for_lightning(kind):
    options = KINDS[kind][2] | {"field": "mlp", "training": Training(nodes=2)}
    with pytest.raises(InputError, match="A fit on several nodes must be started on each"):
        torchep.estimate(KINDS[kind][0](), KINDS[kind][1], progress=False, **options)


def test_the_closed_form_trains_no_network_for_a_series():
    x, options = cases.sawtooth(), {"dynamics": "general", "folds": 2}
    with patch("torchep.training.descent.Descent.maximise", side_effect=AssertionError):
        report = torchep.estimate(x, 1.0, fit="closed_form", **options)
    assert (report.settings["model"], report.settings["fit"]) == ("linear", "closed_form")
    # The linear model cannot see the asymmetry of a single coordinate, and the witness does.
    assert report.settings["headline"] == "witness"
    assert report.entropy_production.ci95[0] > report.settings["replaced"][0]
