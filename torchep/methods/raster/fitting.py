"""Fitting a ``FlipModel`` by maximum likelihood: first its couplings, and then a network."""

from copy import deepcopy
from functools import cached_property

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from torchep.data.raster import Stays
from torchep.data.trajectories import CHUNK_VALUES
from torchep.devices import piece_size, to_host
from torchep.fields.flips import FlipModel
from torchep.fields.units import zero_perceptron
from torchep.methods.request import Request
from torchep.progress import tracked
from torchep.results import Curves
from torchep.stats.delta import differentiable
from torchep.stats.tolerances import SIGMAS, SINGLE
from torchep.training.descent import Descent, Examples

# If units flip one at a time, the frames hardly change, and so many for each flip of a unit will do
# to sum the chances that were not taken.
_FRAMES_PER_FLIP = 16
# A fit ends when a step adds less than this to the log-likelihood, or at this many steps.
_SETTLED, _MOST_STEPS = 0.05, 100
# A prior of about ±4 on each coupling keeps it finite, and biases none that the data can fix.
LEAST_SHRINKAGE = 1 / 16
# More is tried once validation shows less than this share of the gain on the fitted data,
# which is when a quarter of the couplings' square is noise. It then grows by this factor.
_KEPT, _STRONGER = 0.6, 8
# A network's batch holds about so many values.
_BATCH_VALUES = 2**15


class Likelihood:
    """The log-likelihood of some ``stays``, as a function of the model.

    Attributes:
        flips, mean: each unit's number of flips, and its mean value.
        rows: the arguments of ``log_likelihood``.
    """

    def __init__(self, stays: list[Stays], exclusive: bool) -> None:
        frames, flips, steps = (torch.cat(part) for part in zip(*stays, strict=True))
        self.units, self.steps, self.stays = frames.shape[1], float(steps.sum()), stays
        sums = [torch.stack([p.flips.float().sum(0), p.steps @ p.frames.float()]) for p in stays]
        self.flips, total = torch.stack(sums).sum(0)
        self.mean, self.exclusive = total / self.steps, exclusive
        if exclusive:
            flipped, unit = flips.to(torch.uint8).max(1)
            flips = unit.where(flipped > 0, -1)
        self.rows: Examples = frames, flips, steps

    @property
    def relaxation(self) -> float:
        """The steps in which a typical unit forgets its state: 1 / (rate up + rate down)."""
        times = to_host(self.steps * (1 - self.mean**2) / (2 * self.flips + 1))
        return max(float(np.median(times)), 1.0)

    def __call__(self, model: FlipModel) -> float:
        with torch.no_grad():
            return float(sum(to_host(log_likelihood(model, *part)) for part in self.pieces()))

    def pieces(self) -> list[Examples]:
        size = piece_size(self.flips.device, CHUNK_VALUES) // self.units
        return list(zip(*(part.split(size) for part in self.rows), strict=True))

    def uncoupled(self, curved: bool) -> FlipModel:
        """Return the model in which each unit has its own two rates, and no input."""
        model = FlipModel(self.units, self.exclusive, curved, self.flips.device)
        time = self.steps * (1 + torch.stack([-self.mean, self.mean])) / 2
        chance = ((self.flips + 1) / 2 / (time + 1)).clamp(max=1 - 1 / self.steps)
        off, on = chance.log() if self.exclusive else chance.logit()
        model.bias.copy_((off - on) / 2)
        model.base.copy_((off + on) / 2 + curved * model.bias.cosh().log())
        return model

    @cached_property
    def spectrum(self) -> tuple[Tensor, Tensor]:
        """Return the eigenvalues and vectors of the frames' covariance, from a sample of them."""
        every = max(len(self.rows[0]) // (_FRAMES_PER_FLIP**2 * self.units), 1)
        parts = ((p.frames[::every] - self.mean, p.steps[::every, None]) for p in self.stays)
        sums = sum(to_host(x.T @ (x * steps)) for x, steps in parts)
        values, vectors = np.linalg.eigh(sums * every / self.steps)
        return self.flips.new_tensor(values.clip(0)), self.flips.new_tensor(vectors)


def log_likelihood(model: FlipModel, frames: Tensor, flips: Tensor, steps: Tensor) -> Tensor:
    """Sum it over stays. If the model is exclusive, ``flips`` numbers the unit, or is −1."""
    s = frames.float()
    if not model.exclusive:
        each = model.propensity(s)
        return ((flips * each).sum(1) - steps * torch.nn.functional.softplus(each).sum(1)).sum()
    every = max(s.shape[1] // _FRAMES_PER_FLIP, 1)
    # Far beyond a probability of one, where only a trial step goes, this must not overflow.
    expected = steps[::every] @ model.propensity(s[::every]).clamp(max=SIGMAS**2).exp().sum(1)
    taken = (model.propensity(s, flips.clamp(min=0)) * (flips >= 0)).sum()
    return taken - expected * len(s) / len(steps[::every])


@differentiable()
def fitted(start: FlipModel, data: Likelihood, shrinkage: float) -> FlipModel:
    """Return the model that maximises the log-likelihood less ``shrinkage`` × Σ W² / 2.

    The search is scipy's L-BFGS, in variables that whiten the frames and weigh each unit by its
    flips. Its first step is then nearly Newton's.
    """
    model, units, (variances, axes) = deepcopy(start), data.units, data.spectrum
    size = ((data.flips + 1) * (1 - data.flips / (2 * data.steps))).rsqrt()
    ranges = (variances + shrinkage * size[:, None] ** 2).rsqrt() * size[:, None]
    others = 1 - torch.eye(units, dtype=torch.float32, device=size.device)

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        moves = size.new_tensor(point, requires_grad=True)
        turn, gain, bias, base, offset, sharpness = moves.split([units**2, *[units] * 4, 1])
        turn = (turn.view(units, units) * ranges) @ axes.T * others
        # The likelihood is flattest along a unit's own couplings, so their size may move by itself.
        turn = turn * (1 + gain * size)[:, None]
        values = {
            "couplings": start.couplings + turn,
            "bias": start.bias + bias * size - turn @ data.mean,
            "base": start.base + base * size,
            "offset": start.offset + offset * size * (not start.exclusive),
            # κ may have to grow without end, and the likelihood depends on it only weakly.
            "sharpness": (start.sharpness.asinh() + 4 * sharpness[0] / (1 / size).norm()).sinh(),
        }
        for name, value in values.items():
            setattr(model, name, value.detach().requires_grad_())
        terms = [shrinkage * model.couplings.square().sum() / 2]
        terms[0].backward()
        for part in tracked(data.pieces(), "Fitting couplings"):
            terms.append(-log_likelihood(model, *part))
            terms[-1].backward()
        pulled = [(v, g) for n, v in values.items() if (g := getattr(model, n).grad) is not None]
        torch.stack([(value * slope).sum() for value, slope in pulled]).sum().backward()
        assert moves.grad is not None
        return float(to_host(torch.stack(terms)).sum()), to_host(moves.grad)

    first, slope = loss(origin := np.zeros(units * (units + 4) + 1))
    # The search's first step has unit length, so that is made the length of Newton's.
    length = max(float(np.linalg.norm(slope)), 1.0)

    def scaled(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = loss(point * length) if point.any() else (first, slope)
        return (value - first) / length**2, gradient / length

    ending = {"maxiter": _MOST_STEPS, "gtol": 0, "ftol": max(_SETTLED / length**2, SINGLE)}
    optimize.minimize(scaled, origin, jac=True, method="L-BFGS-B", options=ending)
    # The model holds the last point that was tried, which is where the search ended.
    for buffer in model.buffers():
        buffer.requires_grad_(False).grad = None
    return model


def shrunk(model: FlipModel, data: Likelihood, validation: Likelihood) -> tuple[FlipModel, float]:
    """Shrink noisy couplings for as long as ``validation`` gains. Return the shrinkage too."""
    null, best, shrinkage = data.uncoupled(False), validation(model), LEAST_SHRINKAGE
    gain = (data(model) - data(null)) / data.steps
    if best - validation(null) > _KEPT * gain * validation.steps:
        return model, shrinkage
    # The first steps may be too weak to matter, so the search ends only where validation loses.
    trial, stronger = model, shrinkage
    while stronger < data.steps:
        stronger *= _STRONGER
        if (score := validation(trial := fitted(trial, data, stronger))) < best - 1:
            break
        if score > best + 1:
            model, best, shrinkage = trial, score, stronger
    return model, shrinkage


def with_network(
    pairs: FlipModel, data: Likelihood, validation: Likelihood, request: Request
) -> tuple[FlipModel, Curves]:
    """Add a network to the ``pairs`` model, and keep it if it clearly gains on ``validation``."""
    model, count = deepcopy(pairs), len(validation.rows[0])
    widths = data.units, *request.spec.hidden, data.units
    model.network = zero_perceptron(widths, request.seed).to(data.flips.device)
    before = validation(pairs) / count

    def gain(frames: Tensor, flips: Tensor, steps: Tensor) -> Tensor:
        return log_likelihood(model, frames, flips, steps) / len(frames) - before

    batch = max(_BATCH_VALUES // data.units, _FRAMES_PER_FLIP**2)
    descent = Descent(request.training, request.seed, batch, 1, optional=True, likelihood=True)
    progress = descent.maximise(gain, model.network, lambda: data.rows, validation.rows, -np.inf)
    # n stays measure a gain δ in log-likelihood to √(2δ/n).
    clear = 2 * (validation(model) - before * count) > SIGMAS**2
    return model if clear else pairs, progress.history
