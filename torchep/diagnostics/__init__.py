"""The warnings, and the verdict that follows from them.

A check is one module of this package, whose name is the warning's code, and one line of ``CHECKS``.
Its function ``check`` returns a ``Finding`` or None. The annotation of its argument says what it
needs: one that takes ``Evidence`` runs for every method, and one that takes a subclass runs for the
methods that give that subclass.
"""

from collections.abc import Sequence
from importlib import import_module
from typing import get_type_hints

from torchep.diagnostics.evidence import Evidence, Finding
from torchep.results import Caution, Verdict, worst

# These concern the recording itself, and are worth reading even without a rate.
_RECORDING = (
    "velocity_column",
    "unrelated",
    "drift",
    "nonstationary",
    "separate_tracks",
    "unlike_tracks",
    "short_recording",
    "outliers",
    "few_components",
    "bleaching",
)
# These leave the witness in doubt too. All others concern the method's own figure.
_AGAINST_WITNESS = (
    "unrelated",
    "drift",
    "nonstationary",
    "no_noise",
    "predictable",
    "narrow_line",
    "velocity_column",
)
# These ask whether the steps show diffusion. The choice of method asks them of training data too.
DIFFUSION = (
    "no_noise",
    "smooth_motion",
    "pixelated",
    "coarse_sampling",
    "uncorrected",
    "unresolved_direction",
)
# Of those, these can tell from a sample of the frames alone that no field will do.
SAMPLING = ("pixelated", "coarse_sampling", "unresolved_direction")
# Warnings appear in this order.
CHECKS = (
    "few_repeats",
    "unlike_repeats",
    "unsteady_jumps",
    "refuted",
    "thinning",
    *_RECORDING,
    *DIFFUSION,
    "jumps",
    "too_fast",
    "uneven_noise",
    "localisation_noise",
    "one_way",
    "hidden_states",
    "hidden_units",
    "missed_jumps",
    "no_cycle",
    "model_mismatch",
    "predictable",
    "narrow_line",
    "memory_cut",
    "not_gaussian",
    "collinear",
    "common_drift",
    "hidden_drive",
    "shared_noise",
    "uneven",
    "too_little_data",
    "overfitting",
    "underfitting",
    "unused_option",
)


def findings(evidence: Evidence, codes: Sequence[str]) -> dict[str, Finding]:
    """Run those of the checks named by ``codes`` that take this kind of ``evidence``."""
    checks = {code: import_module(f"{__name__}.{code}").check for code in codes}
    return {
        code: found
        for code, check in checks.items()
        if isinstance(evidence, next(iter(get_type_hints(check).values())))
        and (found := check(evidence))
    }


def diagnose(evidence: Evidence, partial: bool = False) -> tuple[list[Caution], Verdict, bool]:
    """Run every check, and say too whether the witness must stand in for the method's figure.

    ``partial`` says that the rate is at best a lower bound. If the method's figure is not shown,
    the reason comes first, and other warnings about that figure are dropped.
    """
    found = findings(evidence, CHECKS)
    verdict = worst(
        [*(f.verdict for f in found.values()), "lower_bound" if partial else "estimate"]
    )
    sound = all(f.quotable for code, f in found.items() if code in _AGAINST_WITNESS)
    stands_in = sound and evidence.proven > 0 and not all(f.quotable for f in found.values())
    shown = list(found)
    if verdict == "none" or stands_in:
        fatal = next(code for code in shown if found[code].verdict == verdict)
        shown = [fatal, *(code for code in shown if code in _RECORDING and code != fatal)]
    cautions = [Caution(code, found[code].message) for code in shown]
    return cautions, "lower_bound" if stands_in else verdict, stands_in
