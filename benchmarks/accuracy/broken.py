"""Random recordings that each break an assumption of overdamped diffusion, with known rates.

Each kind is a function of a random generator, of whether the system is driven, and of the number
of frames. Everything about a recording follows from its seed. The rate is that of the whole system,
hidden parts included.
"""

import math
from bisect import bisect
from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy import linalg, signal

from benchmarks.accuracy.random_systems import Draw, log_uniform

# A filter or an exposure sees so many positions in each frame.
SUBSTEPS = 10
TURN = np.array([[0.0, -1.0], [1.0, 0.0]])


def linear_path(
    random: Generator, drift: np.ndarray, noise: np.ndarray, frames: int, dt: float
) -> np.ndarray:
    """Return an exact (frames, dim) path of dx = ``drift`` x dt, with the diffusion ``noise``."""
    spread, step = linalg.solve_continuous_lyapunov(drift, -2 * noise), linalg.expm(drift * dt)
    zero = np.zeros(len(drift))
    kicks = random.multivariate_normal(zero, spread - step @ spread @ step.T, frames, method="eigh")
    kicks[0] = random.multivariate_normal(zero, spread, method="eigh")
    values, modes = np.linalg.eig(step)
    parts = zip(values, np.linalg.solve(modes, kicks.T), strict=True)
    return (modes @ [signal.lfilter([1], [1, -value], kick) for value, kick in parts]).real.T


def linear_rate(drift: np.ndarray, noise: np.ndarray) -> float:
    spread = linalg.solve_continuous_lyapunov(drift, -2 * noise)
    velocity = drift + noise @ np.linalg.inv(spread)
    return float(np.trace(np.linalg.solve(noise, velocity @ spread @ velocity.T)).round(12))


def washboard(
    random: Generator, force: float, depth: float, frames: int, dt: float, sites: int = 128
) -> tuple[np.ndarray, float]:
    """Return a path of dφ = (force − depth sin φ) dt + √2 dW on a fine lattice, and its rate."""
    spacing, places = 2 * np.pi / sites, np.arange(-3 * sites, 4 * sites)
    fall = force * spacing + depth * np.diff(np.cos(places * spacing))
    forward, backward = np.exp(fall / 2) / spacing**2, np.exp(-fall / 2) / spacing**2
    rates = np.diag(forward, 1) + np.diag(backward, -1)
    moves = linalg.expm((rates - np.diag(rates.sum(1))) * dt)[3 * sites : 4 * sites]
    values, vectors = np.linalg.eig(moves.reshape(sites, -1, sites).sum(1).T)
    density = np.abs(vectors[:, values.real.argmax()])
    density /= density.sum()
    speed = density @ (moves @ places - np.arange(sites)) * spacing / dt
    tables, path = moves.cumsum(1).tolist(), [int(random.choice(sites, p=density))]
    for chance in random.random(frames - 1).tolist():
        site = path[-1] % sites
        path.append(path[-1] - site + bisect(tables[site], chance) - 3 * sites)
    return (path + random.uniform(-0.5, 0.5, frames)) * spacing, force * speed


def walk(random: Generator, forward: float, backward: float, frames: int, dt: float) -> np.ndarray:
    """Return the net number of jumps at each frame."""
    return (random.poisson(forward * dt, frames) - random.poisson(backward * dt, frames)).cumsum()


def walk_rate(forward: float, backward: float) -> float:
    return (forward - backward) * math.log(forward / backward)


def counts(
    random: Generator, enzymes: int, backward: float, frames: int, dt: float
) -> tuple[np.ndarray, float]:
    """Return the (frames, 2) numbers of cycling enzymes in two of their three states."""
    changes = np.zeros((frames, 3))
    for _ in range(enzymes):
        jumps = random.poisson((1 + backward) * frames * dt)
        times = np.sort(random.integers(frames, size=jumps))
        moves = np.where(random.random(jumps) < 1 / (1 + backward), 1, -1)
        states = np.append(random.integers(3), moves).cumsum() % 3
        np.add.at(changes, (np.append(0, times), states), 1)
        np.add.at(changes, (times, states[:-1]), -1)
    return changes.cumsum(0)[:, :2], enzymes * walk_rate(1, backward)


def low_pass(x: np.ndarray, frames: float) -> np.ndarray:
    """Filter a path of ``SUBSTEPS`` positions a frame, and keep one of those in each frame."""
    keep = math.exp(-1 / (frames * SUBSTEPS))
    return signal.lfilter([1 - keep], [1, -keep], x, zi=[keep * x[0]])[0][::SUBSTEPS]


def _plane(random: Generator, driven: bool) -> tuple[np.ndarray, np.ndarray, float]:
    """Return a drift, a diffusion matrix that correlates the channels, and a time step."""
    shared = random.uniform(0.2, 0.7)
    noise = np.array([[1, shared], [shared, 1]])
    stiffness = np.diag(random.uniform(0.7, 2, 2))
    drift = -(noise + driven * random.uniform(0.3, 1.2) * TURN) @ stiffness
    return drift, noise, log_uniform(random, 0.004, 0.03)


def _turning(random: Generator, turns: np.ndarray, dt: float, rate: float) -> Draw:
    """Show a motor that has made so many ``turns``, as an angle or unwrapped."""
    if random.random() < 0.6:
        return Draw(turns[:, None] % 1 * 2 * np.pi, dt, [2 * np.pi], rate, [])
    return Draw(turns[:, None], dt, [None], rate, [])


def wells(random: Generator, driven: bool, frames: int) -> Draw:
    depth, count = random.uniform(1, 3), random.integers(3, 30)
    dt = log_uniform(random, 0.05, 2.5) / depth
    phase, rate = washboard(random, driven * log_uniform(random, 0.15, 1.5), depth, frames, dt)
    return _turning(random, phase / (2 * np.pi * count), dt, rate)


def steps(random: Generator, driven: bool, frames: int) -> Draw:
    backward, dt = log_uniform(random, 0.03, 0.7) if driven else 1, log_uniform(random, 0.01, 0.3)
    x = walk(random, 1, backward, frames, dt) + random.normal(0, random.uniform(0.02, 0.4), frames)
    return _turning(random, x / random.integers(8, 40), dt, walk_rate(1, backward))


def enzymes(random: Generator, driven: bool, frames: int) -> Draw:
    backward, dt = log_uniform(random, 0.05, 0.7) if driven else 1, log_uniform(random, 0.003, 0.03)
    x, rate = counts(random, int(log_uniform(random, 5, 200)), backward, frames, dt)
    return Draw(x, dt, [None] * 2, rate, [])


def activity(random: Generator, driven: bool, frames: int) -> Draw:
    """Each axis of a trap feels a hidden force. At equilibrium, the force feels it back."""
    (seen, noise, dt), axes = _plane(random, driven and random.random() < 0.5), np.eye(2)
    speed, coupling = log_uniform(random, 0.3, 10), log_uniform(random, 0.5, 3)
    if driven:
        drift = np.block([[seen, coupling * axes], [0 * axes, -speed * axes]])
        noise = linalg.block_diag(noise, speed * axes)
    else:
        noise = linalg.block_diag(noise, speed * axes)
        drift = -noise @ (np.diag([1, 1.5, 0, 0]) + coupling * np.kron([[1, -1], [-1, 1]], axes))
    x = linear_path(random, drift, noise, frames, dt)[:, : random.integers(1, 3)]
    return Draw(x, dt, [None] * x.shape[1], linear_rate(drift, noise), [])


def inertia(random: Generator, driven: bool, frames: int) -> Draw:
    """A trap with a turning force, and with a friction and a temperature of 1."""
    mass, axes = log_uniform(random, 0.01, 1), np.eye(2)
    force = driven * random.uniform(0.3, 0.7) * TURN - axes
    drift = np.block([[0 * axes, axes], [force / mass, -axes / mass]])
    noise, dt = np.diag([0, 0, 1, 1]) / mass**2, log_uniform(random, 0.02, 0.4)
    power = np.trace(force @ linalg.solve_continuous_lyapunov(drift, -2 * noise)[:2, 2:])
    x = linear_path(random, drift, noise, frames, dt)[:, :2]
    return Draw(x, dt, [None] * 2, float(power) * driven, [])


def filters(random: Generator, driven: bool, frames: int) -> Draw:
    """Two channels have unequal filters, or one of them is read later."""
    drift, noise, dt = _plane(random, driven)
    first, second = linear_path(random, drift, noise, (frames + 1) * SUBSTEPS, dt / SUBSTEPS).T
    if random.random() < 0.5:
        width = log_uniform(random, 0.2, 1.5)
        x = [low_pass(first, width), low_pass(second, width * random.uniform(1.1, 2))]
    else:
        x = [first[::SUBSTEPS], second[random.integers(1, SUBSTEPS) :: SUBSTEPS]]
    return Draw(np.transpose(x)[:frames], dt, [None] * 2, linear_rate(drift, noise), [])


def levels(random: Generator, driven: bool, frames: int) -> Draw:
    """A molecule hops between levels behind a slow detector, and may be idealised to states."""
    backward, dt = log_uniform(random, 0.1, 0.5) if driven else 1, log_uniform(random, 0.005, 0.03)
    states = random.random() < 0.5
    heights = np.array([0, random.uniform(0.25, 0.75), 1])
    heights = heights if driven or states or random.random() < 0.5 else heights[::2]
    x = heights[walk(random, 1, backward, frames * SUBSTEPS, dt / SUBSTEPS) % len(heights)]
    x = low_pass(x, log_uniform(random, 0.3, 1.5)) + random.normal(0, 0.03, frames)
    if states:
        x = np.array(list("abc"))[np.abs(x[:, None] - heights).argmin(1)]
    return Draw(x[:, None], dt, [None], walk_rate(1, backward), [])


def ring(random: Generator, driven: bool, frames: int) -> Draw:
    """States in frames, between which some jumps are missed."""
    backward, dt = log_uniform(random, 0.05, 0.7) if driven else 1, log_uniform(random, 0.005, 0.2)
    x = np.array(list("abcde"))[walk(random, 1, backward, frames, dt) % random.integers(3, 6)]
    return Draw(x[:, None], dt, [None], walk_rate(1, backward), [])


def heavy_tails(random: Generator, driven: bool, frames: int) -> Draw:
    """The camera's errors have heavy tails, or the whole motion speeds up and slows down."""
    drift, noise, dt = _plane(random, driven)
    if random.random() < 0.5:
        errors = random.standard_t(random.uniform(2, 5), (frames, 2)) * random.uniform(0.2, 1)
        x = linear_path(random, drift, noise, frames, dt) + errors * math.sqrt(2 * dt)
    else:
        fast = walk(random, 0.5, 0.5, frames, 1 / log_uniform(random, 3, 300)) % 4 == 0
        clock = np.where(fast, random.integers(4, 20), 1).cumsum()
        x = linear_path(random, drift, noise, clock[-1], dt * frames / clock[-1])[clock - 1]
    return Draw(x, dt, [None] * 2, linear_rate(drift, noise), [])


def lost_frames(random: Generator, driven: bool, frames: int) -> Draw:
    """Lost frames are marked, or hold the last position, or are filled in by a straight line."""
    drift, noise, dt = _plane(random, driven)
    x, time = linear_path(random, drift, noise, frames, dt), np.arange(frames)
    lost = (random.random(frames) < random.uniform(0.03, 0.4)) & (time > 0)
    ways = (
        np.where(lost[:, None], np.nan, x),
        x[np.maximum.accumulate(time * ~lost)],
        np.transpose([np.interp(time, time[~lost], column[~lost]) for column in x.T]),
    )
    return Draw(ways[random.integers(3)], dt, [None] * 2, linear_rate(drift, noise), [])


KINDS = (wells, steps, enzymes, activity, inertia, filters, levels, ring, heavy_tails, lost_frames)


def draw(seed: int) -> Draw:
    random, kind = np.random.default_rng([seed, 1666]), KINDS[seed % len(KINDS)]
    driven = random.random() < 0.7
    found = kind(random, driven, int(log_uniform(random, 5 * 10**4, 2 * 10**5)))
    traits = [kind.__name__.replace("_", " "), *["equilibrium"] * (not driven)]
    return replace(found, rate=found.rate * driven, traits=traits)
