"""Saved fields: exact reloading, refusal of bad files, and export."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from torch import nn

from torchep import FieldSpec, InputError, build_field, export_field, load_field, save_field
from torchep.fields import ScaledField, storage
from torchep.fields.storage import field_info

SPECS = [
    FieldSpec("linear"),
    FieldSpec("gaussian", centres=5),
    FieldSpec("gaussian", centres=4, trainable_centres=True, antisymmetric=True),
    FieldSpec("mlp", hidden=(5, 7, 3), antisymmetric=True),
]


def walk(dtype=torch.float32):
    steps = torch.randn(400, 3, generator=torch.Generator().manual_seed(0), dtype=dtype)
    return 0.2 * steps.cumsum(0)


def random_field(spec=SPECS[1], dtype=torch.float32, period=(None, 3.0, None)):
    field = build_field(spec, walk(dtype), 0.1, period=period)
    generator = torch.Generator().manual_seed(1)
    for parameter in field.parameters():
        parameter.data.normal_(generator=generator)
    return field


def rewrite(path, change, *, resign=True):
    """Edit a file's document and tensors, as another program might."""
    tensors = {k: v.clone() for k, v in safetensors.torch.load_file(path).items()}
    with safetensors.safe_open(path, "pt") as file:
        document = json.loads(file.metadata()["torchep_field"])
    change(document, tensors)
    if resign:
        document["sha256"] = storage._checksum(document, tensors)
    path.write_bytes(safetensors.torch.save(tensors, {"torchep_field": json.dumps(document)}))


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "field.safetensors"
    save_field(random_field(), path, info={"columns": ["x", "θ", "z"], "dt": 0.1})
    return path


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("period", [None, 3.0, (None, 3.0, None)])
@pytest.mark.parametrize("spec", SPECS)
def test_reloaded_field_gives_identical_outputs(tmp_path, spec, period, dtype):
    field, x = random_field(spec, dtype, period), walk(dtype)
    save_field(field, tmp_path / "f")
    state = torch.get_rng_state()
    loaded = load_field(tmp_path / "f")
    assert torch.equal(torch.get_rng_state(), state)
    assert type(loaded) is type(field)
    assert loaded(x).dtype == dtype
    assert torch.equal(loaded(x), field(x))
    trainable = [[p.requires_grad for p in f.parameters()] for f in (field, loaded)]
    assert trainable[0] == trainable[1]


def test_field_loads_onto_the_chosen_device(saved, other_device):
    field = load_field(saved, device=other_device)
    assert field(walk().to(other_device)).device == other_device


def test_info_comes_back(saved):
    assert field_info(saved) == {"columns": ["x", "θ", "z"], "dt": 0.1}


def test_own_module_keeps_its_precision_scale_and_tied_weights(tmp_path):
    def tied():
        layer = nn.Linear(3, 3)
        return nn.Sequential(layer, nn.Tanh(), layer)

    path, x = tmp_path / "f", walk(torch.float64)
    field = ScaledField(tied().double(), torch.tensor(np.pi, dtype=torch.float64))
    save_field(field, path)
    blank = tied()
    loaded = load_field(path, module=blank)
    assert torch.equal(loaded(x), field(x))
    assert loaded.module[0].weight is loaded.module[2].weight
    assert blank[0].weight.dtype == torch.float32
    with pytest.raises(InputError, match="module=YourModule"):
        load_field(path)
    with pytest.raises(InputError, match="does not match"):
        load_field(path, module=nn.Linear(3, 3))


def test_scaled_copy_of_our_field_needs_no_module(tmp_path):
    field = ScaledField(random_field(), torch.tensor(2.5))
    save_field(field, tmp_path / "f")
    assert torch.equal(load_field(tmp_path / "f")(walk()), field(walk()))
    with pytest.raises(InputError, match="Leave out module"):
        load_field(tmp_path / "f", module=nn.Linear(3, 3))


def test_saving_refuses_to_overwrite_or_to_store_nan(saved):
    before, field = saved.read_bytes(), random_field(SPECS[0])
    with pytest.raises(InputError, match="already exists"):
        save_field(field, saved)
    with pytest.raises(InputError, match="JSON"):
        save_field(field, saved, overwrite=True, info={"dt": float("nan")})
    field.weight.data[0] = torch.nan
    with pytest.raises(InputError, match="not finite"):
        save_field(field, saved, overwrite=True)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d, t: d.update(format_version=2), "Upgrade torchep"),
        (lambda d, t: d.update(format_version="1"), "no format version"),
        (lambda d, t: d.update(family="os.system"), "unknown"),
        (lambda d, t: d.update(family=["mlp"]), "unknown"),
        (lambda d, t: d.update(family="mlp"), "shape"),
        (lambda d, t: d.update(antisymmetric=None), "true nor false"),
        (lambda d, t: d.update(info=3), "info"),
        (lambda d, t: t.pop("coordinates.origin"), "missing"),
        (lambda d, t: t.update(extra=torch.ones(1)), "extra"),
        (lambda d, t: t.update(weight=t["weight"][1:]), "shape"),
        (lambda d, t: t.update(centres=torch.empty(2**40, 0)), "shape"),
        (lambda d, t: t["weight"].fill_(torch.inf), "not finite"),
        (lambda d, t: t["widths"].zero_(), "no width"),
        (lambda d, t: t.update(weight=t["weight"].int()), "type"),
        (lambda d, t: t.update(weight=t["weight"].double()), "precision"),
    ],
)
def test_inconsistent_file_is_refused(saved, change, message):
    rewrite(saved, change)
    with pytest.raises(InputError, match=message):
        load_field(saved)


def test_every_truncation_or_changed_byte_is_refused_or_harmless(saved):
    content, expected = saved.read_bytes(), load_field(saved)(walk())
    for place in range(0, len(content), 11):
        saved.write_bytes(content[:place])
        with pytest.raises(InputError):
            load_field(saved)
        saved.write_bytes(content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :])
        try:
            assert torch.equal(load_field(saved)(walk()), expected)
        except InputError:
            continue


def test_foreign_missing_and_oversized_files_are_refused(tmp_path, saved, monkeypatch):
    path = tmp_path / "other"
    (tmp_path / "empty").mkdir()
    for absent in (path, tmp_path / "empty"):
        with pytest.raises(InputError, match="no field file"):
            load_field(absent)
    header = json.dumps({"w": {"dtype": "F32", "shape": [2**40], "data_offsets": [0, 2**42]}})
    for content in (
        len(header).to_bytes(8, "little") + header.encode(),
        safetensors.torch.save({"w": torch.ones(1)}),
        safetensors.torch.save({"w": torch.ones(1)}, {"torchep_field": "[" * 10**5}),
    ):
        path.write_bytes(content)
        with pytest.raises(InputError, match="not a torchep field"):
            load_field(path)
    monkeypatch.setattr(storage, "MAX_FIELD_BYTES", 100)
    with pytest.raises(InputError, match="too large"):
        load_field(saved)


def test_stored_sample_of_version_1_opens():
    field = load_field(Path(__file__).parents[1] / "stored" / "field-v1.safetensors")
    # The sample is a quarter turn plus one unit Gaussian along x, centred on the origin.
    x = torch.tensor([[1.0, 2.0]], dtype=torch.float64)
    assert field(x)[0].tolist() == pytest.approx([-2 + np.exp(-2.5), 1])


def test_loading_needs_no_lightning_and_an_export_needs_no_torchep(tmp_path, saved):
    fields = [random_field(SPECS[2], torch.float64), random_field(SPECS[3], torch.float64)]
    x = walk(torch.float64)
    for index, field in enumerate(fields):
        export_field(field, tmp_path / f"{index}.pt2")
        assert b"fields/coordinates.py" not in (tmp_path / f"{index}.pt2").read_bytes()
    torch.save([x, [field(x).detach() for field in fields]], tmp_path / "expected.pt")
    script = """
import sys, torch
x, expected = torch.load("expected.pt")
for index, d in enumerate(expected):
    program = torch.export.load(f"{index}.pt2").module()
    for rows in (1, 2, 400):
        torch.testing.assert_close(program(x[:rows]), d[:rows], rtol=1e-4, atol=1e-4)
assert "torchep" not in sys.modules
import torchep
torchep.load_field("field.safetensors")
assert "lightning" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


def test_own_module_exports_with_an_example(tmp_path):
    field, path = ScaledField(nn.Linear(3, 3), torch.tensor(2.0)), tmp_path / "f.pt2"
    with pytest.raises(InputError, match="example="):
        export_field(field, path)
    export_field(field, path, example=walk()[0])
    torch.testing.assert_close(torch.export.load(path).module()(walk()), field(walk()))
    with pytest.raises(InputError, match="already exists"):
        export_field(field, path, example=walk())
