"""The default estimate against StochasticForceInference's linear fit and entropy production."""

from functools import partial
from importlib.util import find_spec

import numpy as np
import torch

import torchep
from benchmarks.accuracy import sfi
from benchmarks.speed.timing import medians, peak_memory, show

FRAMES, DT = 1_200_000, 1e-3


def run(device: torch.device) -> None:
    if find_spec("SFI") is None:
        print("  Skipped: install the extra 'benchmarks' for StochasticForceInference.")
        return
    for beads, default_target, linear_target in ((2, 3, 15), (5, 10, 50)):
        x = _data(beads)
        here = torch.as_tensor(x, device=device)
        calls = partial(_peer, x), partial(_ours, here), partial(_ours, here, field="linear")
        peer, default, linear = medians(*calls, repeats=15 if beads == 2 else 3)
        for name, ours, target in (
            ("default", default, default_target),
            ("linear", linear, linear_target),
        ):
            detail = f"{peer:.1f} s against {ours:.2f} s"
            show(f"{beads} beads, SFI / {name}", peer / ours, at_least=target, detail=detail)
        theirs, ours = (peak_memory(call, beads, setup=_data) for call in (_peer, _ours))
        detail = f"{ours / 1e6:.0f} MB against {theirs / 1e6:.0f} MB"
        show(
            f"{beads} beads, peak memory, default / SFI", ours / theirs, at_most=0.5, detail=detail
        )
    wide = torchep.BeadSpring(32).simulate(10**6, 0.01, device=device)
    (ours,) = medians(partial(torchep.estimate, wide, 0.01, kernel=False), repeats=3, warm_up=False)
    show("32 beads, 10^6 frames / SFI's five beads", ours / peer, at_most=1, detail=f"{ours:.1f} s")


def _data(beads: int) -> np.ndarray:
    return torchep.BeadSpring(beads).simulate(FRAMES, DT).numpy()


def _peer(x: np.ndarray) -> object:
    return sfi.entropy_production(x, DT)


def _ours(x: object, field: str = "auto") -> object:
    return torchep.estimate(x, DT, field=field, kernel=False)
