"""Exact shares of the rate, derived apart from the package."""

import numpy as np
import torch
from scipy import linalg


def matrices(system):
    """Return the drift, the diffusion and the covariance of a linear system."""
    drift, diffusion = (np.asarray(m, float) for m in (system.drift_matrix, system.diffusion))
    return drift, diffusion, linalg.solve_continuous_lyapunov(drift, -2 * diffusion)


def products(system):
    """Return ⟨F νᵀ⟩, with ν = (A + D C⁻¹) x and F = D⁻¹ν. Its diagonal holds the shares."""
    drift, diffusion, covariance = matrices(system)
    velocity = drift + diffusion @ np.linalg.inv(covariance)
    return np.linalg.solve(diffusion, velocity @ covariance @ velocity.T)


def mapped_shares(system, function, points=400_000):
    """Return the shares of y = function(x), where ν becomes J ν and F becomes J⁻ᵀ F."""
    drift, diffusion, covariance = matrices(system)
    x = np.random.default_rng(0).multivariate_normal(0 * drift[0], covariance, points)
    jacobians = torch.vmap(torch.func.jacfwd(function))(torch.from_numpy(x)).numpy()
    velocity = (drift + diffusion @ np.linalg.inv(covariance)) @ x[..., None]
    force = np.linalg.solve(jacobians.mT, np.linalg.solve(diffusion, velocity))
    return (force * (jacobians @ velocity)).mean((0, 2))


def series_shares(system, dt, observed, frames=30):
    """Return the general method's shares, from the exact covariances of the ``observed`` ones."""
    drift, _, covariance = matrices(system)
    pick, n = np.ix_(observed, observed), len(observed)
    lagged = [(linalg.expm(drift * dt * k) @ covariance)[pick] for k in range(frames)]
    times = range(frames)
    forwards = np.block(
        [[lagged[s - t] if s >= t else lagged[t - s].T for t in times] for s in times]
    )
    backwards = forwards.reshape(frames, n, frames, n)[::-1, :, ::-1].reshape(forwards.shape)
    shares = np.zeros(n)
    for own, other in ((forwards, backwards), (backwards, forwards)):
        residual = np.hstack([-np.linalg.solve(own[:-n, :-n], own[:-n, -n:]).T, np.eye(n)])
        right, wrong = (residual @ gram @ residual.T for gram in (own, other))
        shares += np.diag(np.linalg.solve(right, wrong - right)) / (4 * dt)
    return shares


def assert_shares(report, truth, precision):
    """The shares lie within four errors, which are at most ``precision`` of the whole rate."""
    value, error = np.array([(s.value, s.stderr) for s in report.shares.values()]).T
    assert np.isclose(value.sum(), report.entropy_production.value, 1e-9, 0)
    assert np.all(abs(value - truth) <= 4 * error), (value, error, truth)
    assert error.max() < precision * np.sum(truth)
