import numpy as np
import pandas as pd
import pytest
import torch

import torchep
from benchmarks.accuracy.comparison import driven
from torchep.data.trajectories import counting


def steps_of(data):
    """Every step as its two frames, in an order that does not know the direction of time."""
    pairs = [torch.stack([x[:-1], x[1:]], 1).tolist() for x in data.tensors()]
    return sorted(sorted(pair) for some in pairs for pair in some)


def test_every_step_is_kept_forwards_or_backwards_and_the_seed_decides(device):
    x = torchep.BeadSpring().simulate(700, 0.02, batch=3, device=device)
    x[1, 300] = float("nan")
    before = x.clone()
    control, again, other = (torchep.reversible_control(x, 0.02, seed=s) for s in (0, 0, 1))
    assert steps_of(control) == steps_of(torchep.read(x, dt=0.02))
    assert (control.tracks, control.dt, control.frames.device) == (3, 0.02, x.device)
    assert torch.equal(control.frames, again.frames)
    assert not torch.equal(control.frames, other.frames)
    assert torch.equal(x.nan_to_num(), before.nan_to_num())


@pytest.mark.parametrize(
    "name", ["two_beads", "inertial_trap", "three_states", "two_fields", "shaken trap"]
)
def test_the_control_of_a_driven_system_is_reversible(name):
    """Each fails by chance once in 1,000."""
    x, kind, options = driven(name, 0)
    options |= kind | {"kernel": False, "fit": "closed_form"}
    control = torchep.reversible_control(x, **kind)
    assert (
        torchep.estimate(x, **options).p_value < 1e-3 < torchep.estimate(control, **options).p_value
    )


def test_repeats_show_no_current_and_no_trend_at_any_time():
    """Each repeat is the ramp t². Four standard errors at 78 times fail once in 200."""
    x = np.tile(np.arange(40.0)[:, None] ** 2, (2000, 1, 1))
    control = torchep.reversible_control(x, 1.0, time_resolved=True)
    frames = np.repeat(control.first_frame, control.lengths) + counting(control.lengths)
    values, within = control.frames[:, 0].numpy(), counting(control.lengths)[1:] > 0
    for figure, mean in (np.diff(values), 0), (values[:-1], x.mean()):
        at = pd.Series(figure[within]).groupby(frames[:-1][within])
        assert list(at.groups) == list(range(39))
        assert (abs(at.mean() - mean) < 4 * at.sem()).all()


def test_an_event_keeps_its_wait():
    states = np.arange(900) % 3
    table = pd.DataFrame({"state": np.array(list("abc"))[states], "dwell": 1.0 + states})
    control = torchep.reversible_control(torchep.read(table, state_column="state"))
    waits, inner = control.waits * control.dt, control.waits > 0
    assert waits[inner] == pytest.approx(1 + control.frames[inner, 0])
    assert inner.mean() > 0.99


@pytest.mark.parametrize(
    ("frames", "options", "message"),
    [(50, {}, "Too little"), (500, {"seed": -1}, "seed"), (500, {"cycle": 0}, "cycle")],
)
def test_bad_input_is_refused(frames, options, message):
    with pytest.raises(torchep.InputError, match=message):
        torchep.reversible_control(np.arange(float(frames)), 1.0, **options)
