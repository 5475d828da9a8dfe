"""The model and the extrapolation, on exact moments."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import linalg

from torchep.methods.diffusion.extrapolation import exposure_of, zero_lag_weights
from torchep.methods.overdamped.linear_model import diffusion, fit_linear_model, odd
from torchep.stats.delta import Means

DRIFT, DIFFUSION = np.array([[-2.0, 3.0], [-1.0, -1.0]]), np.array([[2.0, 0.3], [0.3, 0.5]])
SPREAD = linalg.solve_continuous_lyapunov(DRIFT, -2 * DIFFUSION)
STRAIGHT = SimpleNamespace(angles=[])


def exact_motion(dt, noise):
    seen, centre = SPREAD + noise * np.diag([1.0, 3.0]), np.array([1.0, 4.0, -7.0])
    lagged = np.array([linalg.expm(DRIFT * k * dt) @ SPREAD for k in (1, 2, 3, 4)])
    sums = {
        "steps": np.ones(()),
        "gram": np.outer(centre, centre) + linalg.block_diag(0, seen),
        "areas": np.pad(lagged - seen, ((0, 0), (0, 0), (1, 0))),
        "squares": 2 * seen - lagged - lagged.mT,
    }
    return Means({name: values[None] for name, values in sums.items()})


@pytest.mark.parametrize("noise", [0.0, 0.2])
@pytest.mark.parametrize("dt", [1e-4, 0.05, 0.8])
def test_the_model_recovers_a_linear_system_at_any_sampling(dt, noise):
    motion = exact_motion(dt, noise)
    model = fit_linear_model(motion, STRAIGHT)
    circulation = (DRIFT @ SPREAD - SPREAD @ DRIFT.T) / 2
    np.testing.assert_allclose(odd(model.derivative).detach(), circulation * dt, atol=1e-5 * dt)
    np.testing.assert_allclose(model.covariances[0].detach(), SPREAD, rtol=1e-6)
    for lags in (2, 3, 4):
        found = diffusion(motion, model, lags).detach()
        np.testing.assert_allclose(found, 2 * DIFFUSION * dt, rtol=1e-4)


def test_there_is_no_model_of_frames_that_forget_each_other_or_of_angles():
    assert fit_linear_model(exact_motion(3.0, 0.0), STRAIGHT) is None
    assert fit_linear_model(exact_motion(0.1, 0.0), SimpleNamespace(angles=[0])) is None


@pytest.mark.parametrize("exposure", [0.0, 1.0])
def test_extrapolation_undoes_decay_an_offset_and_an_exposure(exposure):
    times = (np.arange(200) + 0.5) / 200 * exposure
    lags = np.arange(1, 5)[:, None] + np.subtract.outer(times, times).ravel()
    decay = 0.1
    mean, growth = (
        (7 * lags * np.exp(-decay * lags)).mean(1),
        (70 * -np.expm1(-decay * lags)).mean(1),
    )
    # The first term that three leave out is about 2 (decay / 2)³ k⁴, which their weights make 6.
    assert zero_lag_weights(3, 1, decay, exposure) @ mean[:3] == pytest.approx(
        7, rel=6 * (decay / 2) ** 3 * 2
    )
    slope = zero_lag_weights(4, 1, decay, exposure, offset=True) @ (100 + growth)
    # Here it is decay³ k⁴ / 48, and four weights make k⁴ into 50.
    assert 1 - slope / 7 == pytest.approx(50 / 48 * decay**3, rel=2 * decay)


def test_the_exposure_is_read_from_the_offset_and_is_at_least_that_of_the_averaging():
    variances = 3 * (np.arange(1, 5) - 0.6 / 3)
    assert exposure_of(variances, 1) == pytest.approx(0.6)
    assert exposure_of(variances + 10, 2) == pytest.approx(np.sqrt(3 / 4))
