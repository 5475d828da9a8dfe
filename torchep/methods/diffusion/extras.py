"""What every method for diffusion reports of its folds' fields, and of the camera."""

from statistics import median_low
from typing import Any

import numpy as np

from torchep.diagnostics.evidence import FieldEvidence
from torchep.methods.method import CrossFit
from torchep.results import Measured, Measurement
from torchep.stats.tolerances import MATERIAL, NEGLIGIBLE


def field_facts(fit: CrossFit) -> dict[str, Any]:
    """Return what ``FieldEvidence`` holds of a ``fit`` whose models are each a ``FieldModel``."""
    return fit.facts() | {
        "order": median_low(model.order for model in fit.models),
        "missed": float(np.mean([model.missed for model in fit.models])),
        "too_simple": any(model.too_simple for model in fit.models),
    }


def measurement_of(evidence: FieldEvidence, uncorrected: Measured = Measured()) -> Measurement:  # noqa: B008
    """Return what sampling and the camera were seen to do."""
    motion, entropy = evidence.motion, evidence.per_step(evidence.rate.ci95[0])
    found = {
        "finite_sampling": motion.relaxation > NEGLIGIBLE or entropy > MATERIAL,
        "localisation_noise": motion.noise.any(),
        "motion_blur": motion.blurred.any(),
    }
    noise = tuple(motion.noise.tolist()) if motion.noise.any() else None
    return Measurement(uncorrected, tuple(name for name, seen in found.items() if seen), noise)
