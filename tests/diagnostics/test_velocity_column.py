"""A velocity among the columns is noticed, and an overdamped rotation is not taken for one."""

import numpy as np
import pytest

import torchep
from torchep.config import load_config, runs
from torchep.exact import divergence_rate

OSCILLATOR = torchep.InertialLinearSystem([[-1]], velocities=True)
TRAP = torchep.InertialLinearSystem([[-1, -0.5], [0.5, -1]], 0.25, velocities=True)


def frames(system, dt, steps=10_000):
    return system.simulate(steps, dt)[0].double().numpy()


def warning(x, dt, **options):
    report = torchep.estimate(x, dt, fit="closed_form", kernel=False, folds=2, **options)
    found = [w.message for w in report.warnings if w.code == "velocity_column"]
    assert not found or report.verdict in ("doubtful", "none")
    return "".join(found)


@pytest.mark.parametrize("dt", [0.005, 0.4, 2.0])
def test_a_measured_velocity_in_any_units(dt):
    x = frames(TRAP, dt)[:, [2, 0, 1, 3]] * [1e6, 1e-3, 1, -5] + [0, 7, 0, 0]
    assert "parity=[-1, 1, 1, -1] (--parity -1 1 1 -1)" in warning(x, dt)
    assert "parity=[-1, 1, 1, -1]" in warning(x, dt, parity=[-1, 1, 1, 1])
    report = torchep.estimate(x, dt, parity=[-1, 1, 1, -1])
    assert (report.verdict, report.settings["dynamics"]) == ("lower_bound", "general")
    assert "change the sign of x1, x4." in report.methods()


def test_a_velocity_behind_noise_or_faster_than_the_frames():
    noise = 0.1 * np.random.default_rng(0).normal(size=(30_000, 2))
    assert "parity=[1, -1]" in warning(frames(OSCILLATOR, 0.05, 30_000) + noise, 0.05)
    damped = torchep.InertialLinearSystem([[-1]], friction=10, velocities=True)
    assert "parity=[1, -1]" in warning(frames(damped, 2.0), 2.0)


def test_finite_differences():
    x = frames(torchep.BeadSpring(t_cold=250.0), 0.02)
    backward = np.c_[x[1:], np.diff(x, axis=0)]
    for y in (backward, np.c_[x, np.gradient(x, axis=0)].round(3)):
        assert "parity=[1, 1, -1, -1]" in warning(y, 0.02)
    assert "computed from it" in warning(backward, 0.02, parity=[1, 1, -1, -1])


def test_a_marked_velocity_that_is_late_or_offset():
    x = frames(OSCILLATOR, 0.02, 100_000)
    assert "other moments" in warning(np.c_[x[1::10, 0], x[::10, 1]], 0.2, parity=[1, -1])
    assert "offset" in warning(np.add(x[::10], [0, 0.05]), 0.2, parity=[1, -1])


@pytest.mark.parametrize("dt", [0.01, 0.3])
@pytest.mark.parametrize(
    "system",
    [
        torchep.BeadSpring(t_cold=0.25),
        torchep.LinearSystem([[-1, -20], [20, -1]], 1),
        torchep.LinearSystem([[-1, 1], [0, -2]], [1, 8]),
        torchep.InertialLinearSystem([[-1, -0.5], [0.5, -1]], mass=[1, 0.01]),
    ],
)
def test_rotation_is_no_velocity(system, dt):
    assert not warning(frames(system, dt), dt)


def test_white_noise_is_no_velocity():
    noise = np.random.default_rng(0).normal(size=(40_000, 3))
    assert not warning(np.c_[frames(torchep.BeadSpring(), 0.002, 40_000), noise], 0.002)


def test_a_simulated_system_brings_its_parity():
    system = {"kind": "inertial", "force": [[-1, -0.5], [0.5, -1]]}
    document = {"system": system, "simulation": {"steps": 10_000, "dt": 0.4}}
    # Earlier run folders must still match their configs.
    assert "velocities" not in load_config(document).to_dict()["system"]
    assert "parity" not in load_config(document).to_dict()
    report = runs.run(load_config(document, {"system.velocities": "true"}))
    assert abs(report.entropy_production.value - 2 / 3) < 4 * report.entropy_production.stderr
    assert divergence_rate(TRAP, 0.05) == pytest.approx(2 / 3, rel=1e-3)
