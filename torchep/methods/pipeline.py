"""The path of one estimate, whatever the method."""

from dataclasses import replace

from torchep.data.blocks import Blocks
from torchep.data.trajectories import Trajectories
from torchep.methods.assembly import assemble, with_shares
from torchep.methods.choice import chosen, planned, recognised
from torchep.methods.crossfit import cross_fit
from torchep.methods.movies.preparation import prepared
from torchep.methods.request import Request
from torchep.methods.thinning import tested
from torchep.methods.witness.bound import witnessed
from torchep.progress import shown_if_slow
from torchep.results import Result


def carry_out(request: Request, data: Trajectories) -> Result:
    """Estimate the rate of ``data`` as ``request`` asks."""
    with shown_if_slow(request.progress):
        return _carried_out(request, data)


def _carried_out(request: Request, data: Trajectories) -> Result:
    request, data = recognised(request, data)
    plan, request = planned(request)
    plan.check(request, data)
    seen = prepared(request, Blocks(plan.split(request).holding(data)))
    method, reason = chosen(plan, seen.request, seen.blocks.training(0))
    fit = cross_fit(method, seen.blocks)
    extras = method.extras(fit)
    # Each fold of a movie has coordinates of its own, so no function of a pair serves them all.
    parts = () if seen.components else method.paired(fit)
    evidence = tested(method, fit, witnessed(parts, extras.evidence))
    extras = with_shares(replace(extras, evidence=evidence), method, fit)
    settings = {"dynamics": method.name, "dynamics_reason": reason}
    result = assemble(request, fit, seen.restored(extras), settings)
    # A witness that may have to serve as the headline is worth a closer look.
    if result.witness.ci95 and ("headline" in result.settings or result.verdict == "doubtful"):
        extras = replace(extras, evidence=witnessed(parts, evidence, thorough=True))
        result = assemble(request, fit, seen.restored(extras), settings)
    return result
