"""The loop: what a fit may see, and whether its interval and p-value keep their promises."""

from dataclasses import dataclass
from unittest.mock import patch

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import torchep
from tests.calibration import assert_no_excess_alarms
from torchep import FieldSpec
from torchep.data.blocks import Blocks
from torchep.data.conversion import as_trajectories
from torchep.data.splits import split
from torchep.methods.crossfit import cross_fit
from torchep.methods.method import Model
from torchep.methods.overdamped.method import Overdamped
from torchep.methods.request import Request
from torchep.stats.interval import Scores

BEADS = torchep.BeadSpring(beads=2, t_hot=250.0, t_cold=25.0)
SYSTEMS = {
    "beads": BEADS,
    "three": torchep.BeadSpring(3),
    "swirl": torchep.Swirl(),
    "ring": torchep.Ring(),
}


def estimate(x, dt, **options):
    return torchep.estimate(x, dt, dynamics="overdamped", kernel=False, **options)


@dataclass(frozen=True, kw_only=True)
class Remembered(Model):
    seen: set


def solved(x, dt, family="auto", period=None):
    """Cross-fit the closed form alone, with none of the report's other figures."""
    blocks = Blocks(split(as_trajectories(x, dt, period=period), 5))
    request = Request(outline=blocks.data._outline(), field=FieldSpec(family), fit="closed_form")
    return cross_fit(Overdamped(request, blocks.training(0)), blocks)


def test_each_block_is_scored_once_by_a_model_that_never_saw_it():
    class Remembering:
        rings = False

        def fit_folds(self, trainings):
            seen = [{float(v) for x in part.data.tensors() for v in x[:, 0]} for part in trainings]
            return [Remembered(seen=each, in_sample=0.0, memory=1.0) for each in seen]

        def score(self, model, blocks):
            frames = [part[:, 0].tolist() for part in blocks.data.tensors()]
            assert model.seen.isdisjoint(v for part in frames for v in part)
            scored.extend(v for part in frames for v in part[:-1])
            return Scores(*np.ones((3, len(blocks))))

        def odd_sums(self, model, blocks):
            return [np.zeros((len(blocks), 1))]

    scored, parts = [], split(as_trajectories(np.arange(1001.0), 1.0), 4)
    assert cross_fit(Remembering(), Blocks(parts)).p_value == 1
    assert scored == list(range(1000))


@settings(max_examples=8)
@given(
    st.sampled_from(list(SYSTEMS)),
    st.sampled_from([0.001, 0.004, 0.02]),
    st.sampled_from([(40, 600), (10, 1500), (300, 60)]),
    st.sampled_from(["auto", "linear", "gaussian"]),
    st.integers(0, 4),
)
def test_held_out_frames_leave_their_folds_field_bit_for_bit(name, dt, shape, family, fold):
    system = SYSTEMS[name]
    x = system.simulate(shape[1], dt, shape[0])
    parts = split(as_trajectories(x, dt), 5)
    held_out, changed = parts.select(parts.held_out(fold)), x.clone()
    rows = changed.flatten(0, 1)[held_out.starts[0] : held_out.stops[-1]]
    # Other data, with other scales, another stride and a nonlinear current.
    rows.copy_(
        3 * (2 * rows.flip(0)).sin()
        + torch.randn(rows.shape, generator=torch.Generator().manual_seed(1))
    )
    fit, leads = Overdamped.fit, []

    def led_alike(method, training, number, lead):
        """Later folds share the first one's normalisation, and get the same in both runs."""
        if lead is not None:
            leads.append(lead)
        return fit(method, training, number, lead and leads[0])

    with patch.object(Overdamped, "fit", led_alike):
        runs = [solved(y, dt, family, system.period).models for y in (x, changed)]
    fields = [[model.field.state_dict() for model in models] for models in runs]
    torch.testing.assert_close(fields[0][fold], fields[1][fold], rtol=0, atol=0)
    assert not torch.equal(*(found[fold - 1]["weight"] for found in fields))


@settings(max_examples=8)
@given(
    st.sampled_from(["beads", "three", "swirl"]),
    st.sampled_from([0.004, 0.02]),
    st.sampled_from([(100, 1000), (1000, 120)]),
    st.sampled_from(["auto", "gaussian"]),
    st.sampled_from(["reverse", "tracks", "coordinates", "rotate"]),
)
def test_a_change_of_viewpoint_keeps_the_rate_and_the_verdict(name, dt, shape, family, change):
    x = SYSTEMS[name].simulate(shape[1], dt, shape[0])
    rotation = x.new_tensor(stats.special_ortho_group.rvs(x.shape[-1], random_state=0))
    order = torch.randperm(len(x), generator=torch.Generator().manual_seed(0))
    y = {"reverse": x.flip(1), "tracks": x[order], "coordinates": x.flip(2), "rotate": x @ rotation}
    first, second = (estimate(z, dt, field=family) for z in (x, y[change]))
    # The data is the same, so the two must agree better than two recordings would.
    rates = first.entropy_production, second.entropy_production
    assert abs(rates[0].value - rates[1].value) < np.hypot(*(rate.stderr for rate in rates))
    assert first.verdict == second.verdict == "estimate"


def test_no_part_of_the_data_decides_for_the_rest():
    x = BEADS.simulate(200_000, 0.01)[0]
    x[116_000:, 1] = x[116_000, 1]
    forwards, backwards = (estimate(y, 0.01, field="linear") for y in (x, x.flip(0)))
    for report in (forwards, backwards):
        assert report.p_value < 1e-4
        assert report.verdict == "doubtful"
        assert "collinear" not in [warning.code for warning in report.warnings]
    rates = forwards.entropy_production, backwards.entropy_production
    assert abs(rates[0].value - rates[1].value) < rates[0].stderr < rates[0].value / 2


def test_the_interval_covers():
    """A true 95% fails this once in 1,000 seeds, and a true 85% passes it once in 120."""
    runs, weak = 250, torchep.BeadSpring(beads=2, t_hot=250.0, t_cold=60.0)
    truth = 190**2 / (4 * 250 * 60)
    rates = [solved(y, 0.04) for y in weak.simulate(6000, 0.04, runs)]
    misses = sum(not fit.rate.ci95[0] <= truth <= fit.rate.ci95[1] for fit in rates)
    assert misses <= stats.binom.isf(1e-3, runs, 0.05) < stats.binom.ppf(0.01, runs, 0.15)
    scatter = np.std([fit.rate.value for fit in rates]) / np.mean(
        [fit.rate.stderr for fit in rates]
    )
    assert scatter == pytest.approx(1, abs=4 / np.sqrt(2 * runs))


def test_noisy_equilibrium_raises_no_more_alarms_than_chance():
    """A true 5% fails this once in 1,000 seeds, and a true 15% fails it 99 times in 100."""
    x = torchep.BeadSpring(t_hot=1.0, t_cold=1.0).simulate(2000, 0.04, 100)
    x += x.diff(dim=1).std() * torch.randn(x.shape, generator=torch.Generator().manual_seed(10**6))
    assert_no_excess_alarms([solved(y, 0.04).p_value for y in x])
