import numpy as np
import pytest
import torch

from torchep import InputError, KineticIsing, exact_values


def heat(system, x):
    """Each track's mean heat for each frame, from the couplings alone."""
    odd = torch.tensor(system.couplings - system.couplings.T)
    each = torch.einsum("bti,ij,btj->bt", x[:, 1:].double(), odd, x[:, :-1].double())
    return each.mean(1).numpy() / (1 + system.sequential)


@pytest.mark.parametrize("sequential", [False, True])
def test_the_simulated_heat_is_the_rate_that_was_summed_over_states(sequential):
    system = KineticIsing(7, 1.5, inputs=3, sequential=sequential, seed=2)
    found = heat(system, system.simulate(1000, 1, batch=100))
    assert abs(found.mean() - system.entropy_production) < 4 * found.std() / 10
    assert found.std() / 10 < 0.02 * system.entropy_production


def test_the_sum_over_states_gives_the_closed_forms_of_the_ring():
    assert KineticIsing(6, 0.5, ring=True).entropy_production == pytest.approx(6 * 0.231059, 1e-5)
    one_at_a_time = KineticIsing(10, 0.5, ring=True, sequential=True)
    assert one_at_a_time.entropy_production == pytest.approx(0.108599, 1e-4)


def test_sequential_updates_change_one_spin_and_dt_skips_frames():
    system = KineticIsing(8, sequential=True)
    x = system.simulate(400, 1, batch=2)
    assert set(x.unique().tolist()) == {-1, 1}
    assert (x.diff(dim=1) != 0).sum(2).max() == 1
    assert torch.equal(system.simulate(100, 4, batch=2), x[:, 3::4])


def test_rates_that_are_zero_or_unknown():
    assert KineticIsing(50, symmetric=True).entropy_production == 0
    values = exact_values(KineticIsing(50))
    assert values.entropy_production is None
    assert "closed form" in values.reasons["entropy_production"]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: KineticIsing(4), "inputs"),
        (lambda: KineticIsing(couplings=np.eye(3)), "diagonal"),
        (lambda: KineticIsing().simulate(10, 0.5), "counts the updates"),
    ],
)
def test_bad_arguments(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
