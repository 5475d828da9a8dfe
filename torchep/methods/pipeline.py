"""The path of one estimate, whatever the method."""

from torchep.data.blocks import Blocks
from torchep.data.trajectories import Trajectories
from torchep.methods.assembly import assemble
from torchep.methods.choice import chosen, planned
from torchep.methods.crossfit import cross_fit
from torchep.methods.movies.preparation import prepared
from torchep.methods.request import Request
from torchep.results import Result


def carry_out(request: Request, data: Trajectories) -> Result:
    """Estimate the rate of ``data`` as ``request`` asks."""
    plan, request = planned(request)
    plan.check(request, data)
    seen = prepared(request, Blocks(plan.split(request).holding(data)))
    method, reason = chosen(plan, seen.request, seen.blocks.training(0))
    fit = cross_fit(method, seen.blocks)
    extras = seen.restored(method.extras(fit))
    return assemble(request, fit, extras, {"dynamics": method.name, "dynamics_reason": reason})
