"""Movies of two beads, whose rate and places are known, through ``components``."""

import re
import tracemalloc
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch

import torchep
from benchmarks.accuracy.movies import Microscope
from torchep import InputError

DT, RATE = 0.02, 2.025
CAMERA = Microscope(rows=2, pixel=5.0)
QUICK = {"layout": "grid", "fit": "closed_form", "folds": 2}


@pytest.fixture(scope="module")
def beads():
    return torchep.BeadSpring().simulate(200_000, DT, seed=0)


@pytest.fixture(scope="module")
def movie(beads):
    return CAMERA(beads, torch.Generator().manual_seed(1))


@pytest.fixture(scope="module")
def report(movie):
    return torchep.estimate(movie, DT, components=16, **QUICK)


def codes(report):
    return [warning.code for warning in report.warnings]


def holds_the_rate(report):
    """Four standard errors, which a sound estimate misses once in 10,000 or so.

    The error is under 7%, so a rate that is 40% off fails 19 times in 20.
    """
    rate = report.entropy_production
    return abs(rate.value - RATE) < 4 * rate.stderr and rate.stderr < 0.07 * RATE


def test_a_noisy_movie_has_the_rate_of_its_beads(report):
    assert holds_the_rate(report)
    assert report.p_value < 1e-3
    assert report.verdict != "estimate"
    assert (report.settings["hidden_coordinates"], report.data.dimensions) == (2, 1)
    assert not {"bleaching", "few_components"} & set(codes(report))
    assert "2 hidden coordinates" in str(report)


def test_the_map_lies_on_the_beads_in_their_true_shares(report, beads):
    image, system = report.curves.image, torchep.BeadSpring()
    assert image.shape == (2, 40)
    assert image.sum() == pytest.approx(report.entropy_production.value, rel=1e-4)
    # Bead i carries D_i ⟨F_i²⟩, and D is its temperature.
    shares = system.force()(beads[0]).square().mean(0).numpy() * [250, 25]
    found = image.reshape(2, 2, 20).sum((0, 2))
    np.testing.assert_allclose(found / found.sum(), shares / shares.sum(), atol=0.1)
    far = np.abs(np.arange(40) % 20 - 9.5) > 8
    assert np.abs(image[:, far]).sum() < 0.1 * image.sum()


def test_too_few_components_say_so(movie):
    found = torchep.estimate(movie[:, :4000], DT, components=2, **QUICK)
    assert "few_components" in codes(found)
    assert found.verdict != "estimate"


def test_every_fold_has_components_of_its_own_training_frames(movie, monkeypatch):
    from torchep.methods.movies import preparation as result

    seen, fit = [], result.principal_components
    monkeypatch.setattr(
        result, "principal_components", lambda data, count: seen.append(data) or fit(data, count)
    )
    torchep.estimate(movie[:, :2000], DT, components=4, **QUICK)
    assert [(data.starts[0] > 1000, data.stops[-1] < 1000) for data in seen] == [
        (True, False),
        (False, True),
    ]


def test_the_saved_field_applies_to_a_new_movie(report, tmp_path):
    report.save(tmp_path / "run", figures=False)
    loaded = torchep.Report.load(tmp_path / "run")
    np.testing.assert_array_equal(loaded.curves.image, report.curves.image)
    new = CAMERA(
        torchep.BeadSpring().simulate(200_000, DT, seed=2), torch.Generator().manual_seed(3)
    )
    applied = torchep.apply(loaded.field, new, DT)
    assert holds_the_rate(applied)
    flat = torchep.apply(loaded.field, new[0].flatten(1), DT)
    assert flat.entropy_production.value == pytest.approx(applied.entropy_production.value)
    with pytest.raises(InputError, match="same pixels"):
        torchep.apply(loaded.field, new[..., :30], DT)


def test_the_field_gives_the_current_of_the_pixels(report, movie):
    flat = movie[0].flatten(1).float()
    rate = torchep.step_currents(report.field, flat).mean() / DT
    # On its own data, and with no correction for the time between frames.
    assert abs(rate - report.entropy_production.value) < 2 * report.entropy_production.stderr
    frames = movie[0, :3].float()
    torch.testing.assert_close(report.field(frames).flatten(1), report.field(flat[:3]))


def test_the_general_method_serves_a_movie_with_inertia(tmp_path):
    """Taken for independent, the components would count the current several times."""
    system = torchep.InertialLinearSystem([[-1, 0.5], [-0.5, -1]], friction=1.0, temperature=0.25)
    x = system.simulate(60_000, 0.2, seed=0)
    camera = Microscope(rows=1, pixel=0.5, photons=1e5, offset=0)
    movie = camera(x, torch.Generator().manual_seed(1))
    found = torchep.estimate(
        movie, 0.2, layout="grid", components=16, folds=2, training=torchep.Training(max_epochs=1)
    )
    rate = found.entropy_production
    assert (found.settings["dynamics"], found.settings["hidden_coordinates"]) == ("general", 2)
    assert abs(rate.value - 2 / 3) < 4 * rate.stderr < 0.12
    assert found.curves.image.sum() == pytest.approx(rate.value, rel=1e-4)
    torchep.save_field(found.field, tmp_path / "field")
    again = torchep.apply(torchep.load_field(tmp_path / "field"), movie, 0.2)
    assert abs(again.entropy_production.value - rate.value) < 2 * rate.stderr


def test_rows_wider_than_the_limit_are_streamed(monkeypatch):
    """A covariance of these 6,000 columns would take 288 MB, and the rows as floats 96 MB."""
    monkeypatch.setattr("torchep.methods.movies.components._SAMPLE_VALUES", 2**20)
    random = np.random.default_rng(0)
    x = torchep.BeadSpring().simulate(2000, 0.05, seed=4)[0].numpy()
    rows = (x @ random.uniform(-1, 1, (2, 6000)) + 128).astype(np.uint8)
    tracemalloc.start()
    found = torchep.estimate(rows, 0.05, components=4, field="linear", folds=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 48e6
    plain = torchep.estimate(x, 0.05, field="linear", folds=2, kernel=False).entropy_production
    assert abs(found.entropy_production.value - plain.value) < plain.stderr


@pytest.mark.parametrize(
    ("frames", "count", "message"), [(60, 2, "Too little data"), (200, 20, "at most 7 components")]
)
def test_too_few_frames(movie, frames, count, message):
    with pytest.raises(InputError, match=message):
        torchep.estimate(movie[:, :frames], DT, layout="grid", components=count)


def test_the_tutorial_runs(in_scratch, capsys):
    page = (Path(__file__).parents[3] / "docs/movies.md").read_text("utf-8")
    code = "\n".join(re.findall(r"```python\n(.*?)```", page, re.S))
    exec(code.replace("40_000", "4000").replace("=16", "=16, folds=2, fit='closed_form'"), {})
    plt.close("all")
    printed = " ".join(capsys.readouterr().out.split())
    assert "a picture of 2 hidden coordinates" in printed
    assert "[bleaching]" in printed


def test_a_still_movie_is_refused():
    with pytest.raises(InputError, match="No pixel changes"):
        torchep.estimate(np.ones((1, 200, 1, 4, 4)), DT, layout="grid", components=2)


def test_the_stored_sample_opens():
    """It holds z = (a − 1, b − 2) for a frame of three pixels, and the field (−z₂, z₁)."""
    field = torchep.load_field(Path(__file__).parents[2] / "stored/field-v1-projected.safetensors")
    found = field(torch.tensor([[[4.0, 7.0, 9.0]]]))
    torch.testing.assert_close(found, torch.tensor([[[-5.0, 3.0, 0.0]]]))
