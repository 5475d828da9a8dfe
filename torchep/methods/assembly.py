"""Putting a result together: the rate, the warnings, the verdict and the settings."""

from dataclasses import asdict, replace
from typing import Any

from torchep.diagnostics import diagnose
from torchep.methods.method import CrossFit, Extras, Method
from torchep.methods.request import Request
from torchep.methods.shares import Parts, pooled_shares
from torchep.readers.names import SECONDS
from torchep.results import (
    Bound,
    DataSummary,
    EntropyProduction,
    InTime,
    Measured,
    Power,
    Ratio,
    Result,
)
from torchep.stats.interval import Rate

# In joules per kelvin, which is exact in the SI.
BOLTZMANN = 1.380649e-23
# These options say how to train a network. Whether one is trained may depend on the data.
_FOR_NETWORKS = ("training.", "field.hidden")


def assemble(request: Request, fit: CrossFit, extras: Extras, method: dict[str, Any]) -> Result:
    """Judge a ``fit`` by every check that applies to it. ``method`` begins the settings."""
    data, rate = request.outline, extras.evidence.rate
    used = {name for model in fit.models for name in model.used} | set(extras.used)
    unused = [name for name in request.given if name.startswith(_FOR_NETWORKS) and name not in used]
    evidence = replace(extras.evidence, unused=unused, parity=request.parity)
    warnings, verdict, stands_in = diagnose(evidence, partial=request.partial or extras.partial)
    figures: dict[str, Any] = _widened(extras.figures, fit.rate, rate) | {
        "entropy_production": EntropyProduction(rate.value, rate.stderr, rate.ci95),
        "witness": evidence.witness,
    }
    reasons, curves = {"exact": "the true system is not known"} | extras.reasons, extras.curves
    if verdict == "none":
        blanks = _withheld(figures)
        figures, curves = figures | blanks, replace(curves, entropies=None, image=None)
        reasons |= dict.fromkeys(blanks, f"cannot be trusted: see the warning {warnings[0].code}")
    elif stands_in:
        bound = evidence.witness
        figures["entropy_production"] = EntropyProduction(bound.value, bound.stderr, bound.ci95)
        method = method | {"headline": "witness", "replaced": [rate.value, rate.stderr]}
        if figures.pop("shares", None):
            reasons["shares"] = "the witness gives the rate, and is not a sum over coordinates"
    if request.temperature and request.time_unit:
        watts = BOLTZMANN * request.temperature / SECONDS[request.time_unit]
        figures["power"] = Power(*figures["entropy_production"]._times(watts))
    figures = {"tur_bound": Bound(), "tur_long": Ratio(), "kernel_temporal": Measured()} | figures
    return Result(
        **figures,
        verdict=verdict,
        p_value=evidence.p_value,
        data=DataSummary(
            data.tracks, data.steps, len(data.names), data.time_step, data.names, data.source
        ),
        warnings=warnings,
        reasons=reasons,
        settings=method | _options(request, used) | extras.settings,
        field=extras.saved,
        curves=curves,
    )


def with_shares(extras: Extras, method: Method, fit: CrossFit) -> Extras:
    """Add each coordinate's share of the tested rate, or the reason why there is none."""
    if refusals := [part for part in method.parts if isinstance(part, str)]:
        return replace(extras, reasons=extras.reasons | {"shares": refusals[0]})
    parts = [part for part in method.parts if isinstance(part, Parts)]
    # The folds of a movie may each find another number of coordinates.
    if len({part.entropy.shape[1] for part in parts}) != 1:
        return extras
    rest = not method.splits_networks and any(model.trained for model in fit.models)
    memory = fit.facts()["memory"]
    shares = pooled_shares(parts, fit.blocks, fit.held_out, extras.evidence.rate, memory, rest)
    return replace(extras, figures=extras.figures | {"shares": shares})


def _widened(figures: dict[str, Any], fitted: Rate, rate: Rate) -> dict[str, Any]:
    """Give the interval of the tested ``rate`` to the figures that are multiples of it."""

    def alike(figure: Any) -> Any:
        if isinstance(figure, InTime):
            return replace(figure, total=alike(figure.total))
        if not isinstance(figure, EntropyProduction) or figure.ci95 is None or rate == fitted:
            return figure
        factor = figure.ci95[1] / fitted.ci95[1]
        low, high = (factor * end for end in rate.ci95)
        return replace(figure, stderr=factor * rate.stderr, ci95=(low, high))

    return figures | {
        name: alike(figures[name]) for name in figures.keys() & {"in_time", "per_unit"}
    }


def _withheld(figures: dict[str, Any]) -> dict[str, Any]:
    """Return a blank for each of the ``figures`` that is a rate."""
    blanks = {name: f._withheld() for name, f in figures.items() if isinstance(f, Measured)}
    return blanks | dict.fromkeys(figures.keys() & {"in_time", "shares"})


def _options(request: Request, used: set[str]) -> dict[str, Any]:
    """Return the options that shaped the result, as plain values."""
    data, trained = request.outline, any(name.startswith("training.") for name in used)
    fitting = {
        "field": {"family": "module"} if request.family == "module" else asdict(request.spec),
        "components": request.components,
        "training": asdict(request.training) if trained else None,
        "seed": request.seed,
    }
    fitted = request.fit != "none"
    return {
        **(fitting if fitted else {}),
        "fit": "lightning" if request.lightning else "closed_form" if fitted else "none",
        "period": list(data.period),
        "folds": request.folds,
        "device": str(data.device),
        **{name: value for name in ("time_unit", "temperature") if (value := vars(request)[name])},
    }
