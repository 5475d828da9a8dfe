"""StochasticForceInference's linear estimator, with its default settings."""

import warnings

import numpy as np


def entropy_production(x: np.ndarray, dt: float, order: int = 1) -> tuple[float, float]:
    """The bias-subtracted rate and its error for (tracks, frames, dim) data, from monomials."""
    from SFI import OverdampedLangevinInference, TrajectoryCollection
    from SFI.bases import monomials_up_to

    positions = x[0] if len(x) == 1 else x.swapaxes(0, 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        inference = OverdampedLangevinInference(
            TrajectoryCollection.from_arrays(X=positions, dt=dt)
        )
        inference.compute_diffusion_constant()
        inference.infer_force_linear(monomials_up_to(order=order, dim=x.shape[-1], rank="vector"))
        result = inference.compute_entropy_production()
    return result["Sdot_debiased"], result["Sdot_error"]
