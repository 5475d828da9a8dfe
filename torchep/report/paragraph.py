"""The paragraph of ``Report.methods``, from nothing but what report.json holds.

A setting that an earlier release did not store gives no sentence.
"""

import re
from collections.abc import Iterator

from torchep.report import facts, wording
from torchep.report.formatting import finite, number, printable, spelled
from torchep.results import NONLINEAR, Result, undetected

# A sentence cites with keys in ⟦brackets⟧, which become numbers in the order of their first use.
_REFERENCES = {
    "li": "Li, Horowitz, Gingrich and Fakhri, Nat. Commun. 10, 1666 (2019)",
    "manikandan": "Manikandan, Gupta and Krishnamurthy, Phys. Rev. Lett. 124, 120603 (2020)",
    "otsubo": "Otsubo, Ito, Dechant and Sagawa, Phys. Rev. E 101, 062106 (2020)",
    "driven": "Otsubo, Manikandan, Sagawa and Krishnamurthy, Commun. Phys. 5, 11 (2022)",
    "vu": "Van Vu, Vo and Hasegawa, Phys. Rev. E 101, 042138 (2020)",
    "berglund": "Berglund, Phys. Rev. E 82, 011917 (2010)",
    "kim": "Kim, Bae, Lee and Jeong, Phys. Rev. Lett. 125, 140604 (2020)",
    "folds": "Chernozhukov et al., Econometrics Journal 21, C1 (2018)",
    "bishop": "Bishop, Mixture density networks (1994)",
    "roldan": "Roldán and Parrondo, Entropy production and Kullback-Leibler divergence between "
    "stationary trajectories of discrete systems (2012)",
}
_CITED = re.compile(f"⟦((?:(?:{'|'.join(_REFERENCES)}) ?)+)⟧")
_DIVERGENCE = (
    "The rate is the mean log ratio of the data's probability forwards and backwards in time"
)
_TUR = (
    "The rate is the mean current of a field that approximates the thermodynamic force, by the "
    "short-time limit of the thermodynamic uncertainty relation (TUR) ⟦li manikandan otsubo⟧"
)
_METHODS = {
    "overdamped": f"The motion was modelled as stationary overdamped diffusion. {_TUR}.",
    "driven": f"The motion was modelled as driven overdamped diffusion. {_TUR}, with a field that "
    "may depend on time ⟦driven⟧. The figure is its mean over time.",
    "general": "The data was modelled as a stationary series with memory. "
    f"{_DIVERGENCE}, which bounds the entropy production from below.",
    "discrete": "The data was modelled as stationary jumps between states. "
    f"{_DIVERGENCE} ⟦roldan⟧.",
}
_FAMILIES = {
    "linear": "linear",
    "gaussian": "linear plus Gaussians",
    "mlp": "a neural network",
    "module": "a custom module",
    "pairs": "a sum of features of neighbouring particles",
    "stencil": "a sum of features of neighbouring sites",
}
_MODELS = {
    "linear": "a Gaussian autoregression",
    "network": "an autoregression with a mixture density network ⟦bishop⟧",
    "module": "an autoregression with a mixture density ⟦bishop⟧ over a custom module's features",
}
_CORRECTIONS = {
    0: "No correction was made for the camera or for the time between frames.",
    1: "Several lags were used to correct for localisation noise and motion blur ⟦berglund⟧.",
    2: "Moments were extrapolated to zero lag, to correct for localisation noise, motion blur "
    "⟦berglund⟧ and the time between frames.",
}
_RESULTS = {
    "estimate": "The rate was {rate} (standard error; {evidence}).",
    "lower_bound": "The result is only a lower bound: the rate was at least {least}, the lower "
    "end of the 95% interval.",
    "doubtful": "The figure of {rate} (standard error) failed the checks, and may be off either "
    "way by more than its error.",
    "none": "The checks allowed no rate to be given.",
}


def methods(report: Result) -> str:
    """Return the paragraph, a blank line, and its references, one to a line."""
    cited: dict[str, int] = {}

    def numbered(keys: re.Match[str]) -> str:
        return str(sorted(cited.setdefault(key, len(cited) + 1) for key in keys[1].split()))

    sentences = (s for part in (_data, _method, _errors, _result) for s in part(report) if s)
    text = _CITED.sub(numbered, printable(" ".join(sentences)))
    return "\n".join([text, "", *(f"[{n}] {_REFERENCES[key]}." for key, n in cited.items())])


def _data(report: Result) -> Iterator[str]:
    get, source = report.settings.get, report.data.source
    package = f"torchep {report.versions.get('torchep', '')}".rstrip()
    yield f"Entropy production was estimated with {package}, from {facts.size(report, True)}."
    if notes := facts.listed_items(source.get("preparation")):
        yield f"(On reading the data: {' '.join(map(str, notes))})"
    if source.get("dropped"):
        yield "Parts of the input were left out, which the report lists."
    if periods := [p for p in facts.listed_items(get("period")) if isinstance(p, int | float)]:
        what = "The box was" if get("layout") else "Angles were"
        yield f"{what} taken as periodic ({', '.join(map(number, periods))})."
    if any(warning.code == "bleaching" for warning in report.warnings):
        yield "Bleaching was taken out of the frames."
    if get("static_pattern"):
        yield "A static pattern was subtracted from the frames."
    if count := get("components"):
        yield f"Only the first {count} principal components of the training data were kept."
    if count := get("hidden_coordinates"):
        yield f"Frames were reduced to hidden coordinates, of which the first fold had {count}."
    if count := get("repeats"):
        kind = "repeats of a protocol"
        if isinstance(cycle := get("cycle"), int | float):
            kind = f"cycles of {wording.duration(report, cycle, 6, typeset=True)}"
        yield f"The data held {count} {kind}."


def _method(report: Result) -> Iterator[str]:
    get = report.settings.get
    # Release 0.1.0 had only one method, and did not name it.
    yield _METHODS.get(str(get("dynamics", "overdamped")), "")
    if get("dynamics") == "general":
        signs = zip(report.data.columns, facts.listed_items(get("parity")), strict=False)
        odd = ", ".join(name for name, sign in signs if sign == -1)
        yield f"Time reversal was taken to change the sign of {odd or 'no coordinate'}."
    if (reason := get("dynamics_reason")) and not str(reason).endswith(("given", "asked for")):
        yield f"This method was chosen because {reason}."
    if report.per_unit:
        yield f"One field was shared by every {report.per_unit.unit}."
    if get("fit") == "none":
        yield f"The {'model' if get('model') else 'field'} was given; only its scale was fitted."
    elif get("updates"):
        yield f"Flips were modelled, by maximum likelihood, with {facts.raster_model(report)}."
        yield "Where that model failed a test, its entropy was scaled down to a TUR bound." * any(
            warning.code == "hidden_units" for warning in report.warnings
        )
    elif model := _MODELS.get(str(get("model"))):
        yield (
            f"In the first fold, the model for each direction of time was {model}, fitted by "
            f"maximum likelihood, with a memory of {_frames(get('memory_frames'))}."
        )
    elif get("order"):
        model = f"a Markov chain of order {get('order')}"
        if (hidden := get("hidden_states", 1)) != 1:
            model = f"a hidden Markov model with {hidden} states behind each observed one"
        yield f"The model that the folds chose most often was {model}."
    else:
        yield from _field(report)
    if get("averaged_frames", 1) != 1:
        yield f"The first fold was fitted to means of {_frames(get('averaged_frames'))}."
    if isinstance(order := get("correction_order"), int):
        yield _CORRECTIONS.get(order, "")


def _field(report: Result) -> Iterator[str]:
    get = report.settings.get
    name, _, added = str(get("chosen_field")).partition(" ")
    if not (family := _FAMILIES.get(name)):
        return
    spec, training = (v if isinstance(v := get(key), dict) else {} for key in ("field", "training"))
    window = get("window")
    long = isinstance(window, int | float) and window > 1.5 * report.data.dt
    family = family.replace("Gaussians", f"{get('gaussians') or 'some'} Gaussians")
    family += " plus a neural network" * bool(added)
    family += ", odd about the mean position" * bool(spec.get("antisymmetric"))
    family += ", in coordinates learned to make the noise uniform" * bool(get("straightened"))
    how = "solved for in closed form ⟦vu⟧" if not long else "fitted"
    if get("fit") == "lightning" or added or name == "mlp":
        neep = training.get("objective") == "neep"
        how = f"trained by gradient descent{' on the NEEP objective ⟦kim⟧' * neep}"
    if long:
        span = wording.duration(report, window, 3, typeset=True)  # type: ignore[arg-type]
        yield f"For the TUR bound over a window of {span}, a second field was {how}."
        yield f"In the first fold it was {family}."
    else:
        yield f"In the first fold, the field was {family}, and was {how}."


def _errors(report: Result) -> Iterator[str]:
    get = report.settings.get
    if folds := get("folds"):
        yield (
            f"The data was cut into {folds} folds, and each was measured with what was fitted to "
            "other folds ⟦folds⟧. Errors are based on the scatter between blocks of data."
        )
    if any(warning.code == "thinning" for warning in report.warnings):
        yield "The rate changed when frames were dropped, and its error allows for that."
    if finite(report.kernel_temporal.value) is not None:
        yield "The kernel temporal estimator ⟦li⟧ was run for comparison."
    witness = "a held-out lower bound from pairs of raw frames ⟦kim⟧"
    if get("headline") == "witness":
        yield f"That rate failed the checks, so {witness} is given in its place."
    elif finite(report.witness.value) is not None:
        yield f"The rate was checked against {witness}."
    if report.shares and len(report.shares) > 1:
        part = "its term in the held-out current"
        if get("updates"):
            part = "the log ratio of its own flips"
        elif get("dynamics") == "general":
            part = "its term in the Gaussian log-likelihood of the prediction errors"
        rest = ", and what the network adds is given apart" * (NONLINEAR in report.shares)
        yield f"Each coordinate's share of the rate is {part}{rest}."


def _result(report: Result) -> Iterator[str]:
    unit, evidence = wording.rate_unit(report, typeset=True), wording.evidence(report, typeset=True)
    rate, least = wording.best(report, typeset=True), wording.least(report.entropy_production, True)
    if report.verdict == "lower_bound" and not least:
        yield "The result is only a lower bound, and sets none above zero."
    else:
        words = {"rate": f"{rate} {unit}", "least": f"{least} {unit}"}
        yield _RESULTS[report.verdict].format(**words, evidence="; ".join(evidence))
    if report.verdict == "lower_bound" and finite(report.p_value) is not None:
        yield f"The data gave {evidence[-1]}."
    if report.verdict != "none" and undetected(report.p_value):
        yield "Irreversibility was not detected."
    if power := wording.power(report, typeset=True):
        yield f"The dissipated power was {power}."
    if codes := [spelled(warning.code) for warning in report.warnings]:
        yield f"The checks warned of: {', '.join(codes)}."


def _frames(count: object) -> str:
    return f"{count} frame{'s' * (count != 1)}"
