"""A raster is not a Markov chain whose units flip independently, or its model falls short."""

from torchep.diagnostics.evidence import Finding, RasterEvidence

_SIGNS = {
    "memory": "earlier frames help to predict flips, as with hidden units, delays or a stimulus",
    "shared noise": "units flip together more than their inputs explain, as with a hidden common "
    "input or frames that span several updates",
    "relaxation": "the tracks end in other states than they begin in",
    "nonlinearity": "the flips do not depend on the inputs as the model has it",
    "network": "a network adds to the pair couplings, and may not have found everything",
    "shrinkage": "the data is too short to fix so many couplings",
}


def check(evidence: RasterEvidence) -> Finding | None:
    if not (signs := [sign for doubt, sign in _SIGNS.items() if doubt in evidence.doubts]):
        return None
    remedy = "Quote the lower bound, or record more units, faster or for longer."
    if "memory" in evidence.doubts:
        remedy += " With long memory, dynamics='general' in place of a layout may prove more."
    return Finding(
        "lower_bound",
        f"The model of the flips is incomplete: {'; '.join(signs)}. The true rate may be far "
        f"higher. {remedy}",
    )
