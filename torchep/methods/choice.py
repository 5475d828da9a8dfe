"""Which method serves a request, and why. The choice is made once, and on training data alone."""

from dataclasses import replace

from torchep.data.blocks import Blocks
from torchep.data.raster import as_raster, two_valued
from torchep.data.trajectories import Trajectories
from torchep.errors import InputError
from torchep.methods.crossfit import trial
from torchep.methods.discrete.method import Discrete
from torchep.methods.driven.method import Driven
from torchep.methods.general.given import GivenModel
from torchep.methods.general.method import General
from torchep.methods.method import Method
from torchep.methods.overdamped.method import Overdamped
from torchep.methods.raster.method import Flips
from torchep.methods.request import Request
from torchep.methods.units.method import Units

# The first one that takes the kind of data, and that answers to the options, serves.
METHODS: tuple[type[Method], ...] = (
    Driven,
    Overdamped,
    GivenModel,
    General,
    Units,
    Discrete,
    Flips,
)
# These say where checkpoints go if there are any, so no method refuses them.
_ANYWHERE = ("training.folder", "training.resume")
# With one of these, the default is the overdamped method whatever the data shows.
_SELECTING = ("field", "fit=lightning", "window", "training.objective")
_FOLDS, _FOLDS_IF_TRAINED, _STEPS_FOR_PROGRESS = 5, 3, 10**7


def recognised(request: Request, data: Trajectories) -> tuple[Request, Trajectories]:
    """Take columns of two values for a raster, unless an option asks for something else."""
    open_choice = request.dynamics == "auto" and not request.given
    if not (open_choice and data.dimensions <= data.steps and two_valued(data)):
        return request, data
    raster = as_raster(data, None, device=data.device)
    return replace(request, outline=raster._outline()), raster


def planned(request: Request) -> tuple[type[Method], Request]:
    """Return the method that the options call for, and the request with that method's defaults.

    An option that the method cannot use is refused here, before any work.
    """
    given, kind = request.given, request.kind
    serving = (
        method
        for method in METHODS
        if kind in method.kinds
        and request.dynamics in ("auto", *method.answers)
        and (not method.needs or set(method.needs) & set(given))
    )
    if (method := next(serving, None)) is None:
        others = {name for m in METHODS if kind in m.kinds for name in m.answers}
        raise InputError(
            f"dynamics={request.dynamics!r} cannot go with {_KINDS[kind]}. Leave it out, or use "
            f"{' or '.join(map(repr, sorted(others)))}{_REMEDIES.get(kind, '')}."
        )
    if request.parity and request.dynamics == "auto" and method is Overdamped:
        method = General
    allowed = {*method.options, *_ANYWHERE}
    if refused := [_spelled(o) for o in given if not {o, o.partition("=")[0]} & allowed]:
        raise InputError(
            f"{' and '.join(refused)} cannot go with {method.described}. Leave that out"
            f"{_REMEDIES.get(kind, '')}."
        )
    trains = request.lightning or (request.trains and not method.solves_networks)
    if trains and request.fit == "closed_form":
        raise InputError(
            "Only linear fields and Gaussians with fixed centres have a closed form, and only for "
            "the objective 'tur'. Leave out fit."
        )
    folds = request.folds or (_FOLDS_IF_TRAINED if trains else _FOLDS)
    slow = trains or request.outline.steps >= _STEPS_FOR_PROGRESS
    progress = slow if request.progress is None else request.progress
    return method, replace(request, folds=folds, progress=progress)


def chosen(plan: type[Method], request: Request, first: Blocks) -> tuple[Method, str]:
    """Return the method to run, and a clause that follows "because".

    Where the options leave it open, the ``first`` fold's training blocks decide. That fold's model
    is the one that is saved, so its held-out data has no say.
    """
    method = plan(request, first)
    if reason := _settled(plan, request):
        return method, reason
    if not General.affords(request):
        return method, "the data has too many coordinates for the general method"
    assert isinstance(method, Overdamped)

    def rival(trains: bool) -> float:
        found = trial(
            General, request if trains else replace(request, fit="closed_form"), first.data
        )
        return found.rate.ci95[0] if found else 0.0

    if obstacle := method.obstacle(first, rival):
        return General(request, first), obstacle
    return method, "no memory was found beyond that of a camera"


def _settled(plan: type[Method], request: Request) -> str | None:
    """Return the reason, if the options or the kind of data leave no choice."""
    selecting = (name for name in _SELECTING if any(o.startswith(name) for o in request.given))
    reasons = {
        "a cycle was given": request.cycle,
        "the tracks are repeats of a protocol": request.time_resolved,
        f"the layout {request.kind!r} has no other method": plan is Units,
        "the data is a raster of two-valued units": plan is Flips,
        "its model was given": plan is GivenModel,
        "a parity was given": request.parity,
        "it was asked for": request.dynamics != "auto",
        "the data is a sequence of states": plan is Discrete,
        "a field was given": request.fit == "none",
        **{f"the option {name.partition('=')[0]} was given": True for name in selecting},
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def _spelled(option: str) -> str:
    name, _, value = option.partition("=")
    if value == "module":
        return "Your own module as the field"
    return f"{name}={value!r}" if value else name


_KINDS = {
    "positions": "positions",
    "states": "a sequence of states, which have no positions",
    "grid": "layout='grid'",
    "particles": "layout='particles'",
    "raster": "layout='raster'",
}
_REMEDIES = {"grid": ", or give components too", "particles": ", or leave out the layout"}
