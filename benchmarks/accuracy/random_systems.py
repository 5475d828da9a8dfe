"""Random systems with known rates, seen through random cameras.

For a potential U and an antisymmetric matrix field Q(x), the force −∇U + Q∇U − ∇·Q with D = 1 keeps
the density e^(−U), and the rate is ⟨|v|²⟩ for v = Q∇U − ∇·Q. Here up to four coordinates are
active, and the others are idle traps. U is a sum of one term for each coordinate: a trap, several
wells, or a hill on a circle. Q is a sum of eddies, each a constant, a bump or a wave that turns one
pair of coordinates. Everything about a case follows from its seed.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.stats import special_ortho_group

TRACKS = 200
# Integration steps for each unit of the fastest rate. The rate's own error is then under 1%.
STEPS_PER_TIME_SCALE = 25


@dataclass(frozen=True)
class Draw:
    """Positions ``x`` with the true ``rate``. ``traits`` says what is hard."""

    x: np.ndarray
    dt: float
    period: list[float | None]
    rate: float
    traits: list[str]


class Flow:
    """The active coordinates. Positions are (active, tracks)."""

    def __init__(self, random: np.random.Generator, kinds: list[str], eddies: int) -> None:
        self.angle = np.array([kind == "angle" for kind in kinds])[:, None]
        wells = np.array([kind == "wells" for kind in kinds])[:, None]
        size = (len(kinds), 1)
        self.stiffness = np.where(self.angle, 0, np.where(wells, 0.5, random.uniform(0.7, 2, size)))
        self.depth = np.where(
            wells, random.uniform(0.5, 1.5, size), self.angle * random.uniform(0, 1, size)
        )
        self.wavenumber = np.where(wells, random.uniform(1.5, 2.5, size), 1.0)
        self.phase = random.uniform(0, 2 * np.pi, size)
        self.strength = 1.0
        self.eddies = [self._eddy(random) for _ in range(eddies if len(kinds) > 1 else 0)]
        # On a line, the only steady current is a constant flux round a circle.
        self.flux = float(eddies > 0 and kinds == ["angle"])

    def _eddy(self, random: np.random.Generator) -> tuple:
        count, kind = len(self.angle), random.choice(["constant", "broad", "narrow", "wave"])
        width = {"broad": random.uniform(1, 2), "narrow": random.uniform(0.5, 0.8)}.get(
            kind, np.inf
        )
        pair = random.choice(count, 2, replace=False)
        # A bump lies in its own plane, and half of them depend on the other coordinates too.
        precision = np.full((count, 1), random.choice([0, 0.3]) / width**2)
        precision[pair] = width**-2
        wave = random.normal(size=(count, 1)) * (kind == "wave") * 1.8 / math.sqrt(count)
        wave = np.where(self.angle, wave.round(), wave)
        phase = random.uniform(0, 2 * np.pi) * (kind == "wave")
        amplitude = random.choice([-1, 1]) * random.uniform(0.5, 1)
        return kind, *pair, amplitude, 0.7 * random.normal(size=(count, 1)), precision, wave, phase

    def potential(self, x: np.ndarray) -> np.ndarray:
        return self.stiffness * x**2 / 2 + self.depth * np.cos(self.wavenumber * x + self.phase)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        slope = self.depth * self.wavenumber * np.sin(self.wavenumber * x + self.phase)
        return self.stiffness * x - slope

    def velocity(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        v = self.flux * np.exp(self.potential(x)) if self.flux else np.zeros_like(x)
        for _, i, j, amplitude, centre, precision, wave, phase in self.eddies:
            away = x - centre
            # On a circle, the squared distance is that of the chord.
            squares = np.where(self.angle, 2 - 2 * np.cos(away), away**2)
            bump = amplitude * np.exp(-(precision * squares).sum(0) / 2)
            argument = (wave * x).sum(0) + phase
            q = bump * np.cos(argument)
            slope = -q * precision * np.where(self.angle, np.sin(away), away)
            push = q * gradient - slope + bump * np.sin(argument) * wave
            v[i] += push[j]
            v[j] -= push[i]
        return self.strength * v

    def force(self, x: np.ndarray) -> np.ndarray:
        gradient = self.gradient(x)
        return self.velocity(x, gradient) - gradient

    def steady(self, random: np.random.Generator, count: int) -> np.ndarray:
        """Draw from e^(−U), one coordinate at a time."""
        grid = np.where(self.angle, np.pi, 8) * np.linspace(-1, 1, 4001)
        density = np.exp(-self.potential(grid))
        mass = np.cumsum(density, 1) - (density + density[:, :1]) / 2
        draws = zip(random.random((len(grid), count)), mass / mass[:, -1:], grid, strict=True)
        return np.array([np.interp(*arguments) for arguments in draws])


def draw(seed: int) -> Draw:
    random = np.random.default_rng([seed, 2019])
    dimensions = int(random.choice([1, 2, 2, 2, 3, 3, 4, 5, 6, 8, 12, 16]))
    active = min(dimensions, int(random.integers(2, 5)))
    equilibrium = random.random() < 0.2
    kinds = [
        str(kind) for kind in random.choice(["trap", "wells", "angle"], active, p=[0.6, 0.25, 0.15])
    ]
    kinds = ["angle"] if dimensions == 1 and not equilibrium else kinds
    flow = Flow(random, kinds, 0 if equilibrium else int(random.integers(1, 4)))
    sample = flow.steady(random, 400_000)
    rate = float(np.square(flow.velocity(sample, flow.gradient(sample))).sum(0).mean())
    if rate > 0:
        flow.strength = math.sqrt((target := log_uniform(random, 0.5, 8)) / rate)
        rate = target

    # The fastest rate is the root mean square of the force's derivative.
    near, nudge = sample[:, :20_000], 1e-4 * random.normal(size=(active, 20_000))
    fastest = max(
        np.linalg.norm(flow.force(near + nudge) - flow.force(near)) / np.linalg.norm(nudge), 2
    )
    dt = log_uniform(random, 0.01, 0.1) / fastest
    frames = int(log_uniform(random, 10**5, 6 * 10**5)) // TRACKS
    blur, noise = random.random() < 0.25, random.uniform(0.2, 1) * (random.random() < 0.25)
    substeps = max(math.ceil(STEPS_PER_TIME_SCALE * fastest * dt), 4 if blur else 1)
    path = _simulate(flow, random, dimensions - active, frames * substeps, dt / substeps)

    period = [2 * np.pi if kind == "angle" else None for kind in kinds] + [None] * (
        dimensions - active
    )
    straight = np.array([p is None for p in period])
    curved = straight.any() and random.random() < 0.2
    path[..., straight] = _observed(path[..., straight], random, curved)
    exposures = path.reshape(TRACKS, frames, substeps, dimensions)
    x = exposures.mean(2) if blur else exposures[:, :, 0]
    x = x + noise * np.diff(x, axis=1).std((0, 1)) * random.normal(size=x.shape)
    x[..., ~straight] %= 2 * np.pi
    flags = {
        "equilibrium": equilibrium,
        "wells": "wells" in kinds,
        "angles": "angle" in kinds,
        "narrow currents": any(eddy[0] == "narrow" for eddy in flow.eddies),
        "idle coordinates": dimensions > active,
        "curved coordinates": curved,
        "noise": noise > 0,
        "blur": blur,
    }
    size = "1-2" if dimensions <= 2 else "3-5" if dimensions <= 5 else "6-16"
    traits = [f"{size} dimensions", *(name for name, present in flags.items() if present)]
    return Draw(x.astype(np.float32), dt, period, rate, traits)


def _simulate(
    flow: Flow, random: np.random.Generator, idle: int, steps: int, h: float
) -> np.ndarray:
    """Return (tracks, steps, dim) positions: Heun's scheme for the flow, and exact idle traps."""
    x, active = flow.steady(random, TRACKS), len(flow.angle)
    stiffness = random.uniform(0.7, 2, (idle, 1))
    y, memory = random.normal(size=(idle, TRACKS)) / np.sqrt(stiffness), np.exp(-stiffness * h)
    path = np.empty((steps, active + idle, TRACKS))
    for step in range(steps):
        kick, force = math.sqrt(2 * h) * random.normal(size=x.shape), flow.force(x)
        x = x + kick + h * (force + flow.force(x + kick + h * force)) / 2
        y = memory * y + np.sqrt((1 - memory**2) / stiffness) * random.normal(size=y.shape)
        path[step, :active], path[step, active:] = x, y
    return path.transpose(2, 0, 1)


def _observed(x: np.ndarray, random: np.random.Generator, curved: bool) -> np.ndarray:
    """Turn the coordinates, bend them by a one-to-one map if ``curved``, and give them units."""
    count = x.shape[-1]
    if count > 1:
        x = x @ special_ortho_group.rvs(count, random_state=random)
    if curved:
        shear = random.uniform(0.2, 0.7, count - 1) * np.sin(
            random.uniform(0.5, 1.5, count - 1) * x[..., :-1]
        )
        x = x + random.uniform(-0.4, 0.4, count) * np.sin(x)
        x[..., 1:] += shear
    return (x + random.normal(size=count)) * 10 ** random.uniform(-3, 3, count)


def log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))
