"""A figure is quotable only if the witness, thinning and the other checks leave it standing."""

import warnings

import numpy as np
import pytest
from scipy import stats

import torchep
from benchmarks.accuracy import breaches, broken
from tests.calibration import FALSE_ALARMS, assert_no_excess_alarms
from torchep.data.conversion import as_trajectories


def estimated(case, **options):
    options = {"kernel": False, "fit": "closed_form", **case.options, **options}
    if options.get("dynamics") == "discrete":
        del options["fit"]
    return torchep.estimate(case.x, case.dt, **options)


def codes(report):
    return [warning.code for warning in report.warnings]


def seeded(seed=0):
    return np.random.default_rng(seed)


def assert_tight_bound(report, rate, share):
    """The bound is at most the ``rate``, and at least this ``share`` of it, within its errors."""
    found = report.entropy_production
    assert report.verdict == "lower_bound"
    assert found.ci95[0] > 0
    assert share * rate - 3 * found.stderr < found.value < rate + 3 * found.stderr


def test_the_washboard_has_the_rate_of_stratonovichs_formula():
    force, depth, x = 2, 3, np.linspace(0, 2 * np.pi, 2001)[:-1] + np.pi / 2000
    rise = depth * (np.cos(x[:, None] - x) - np.cos(x[:, None])) - force * x
    speed = -np.expm1(-2 * np.pi * force) / (2 * np.pi * np.exp(rise).mean())
    rate = broken.washboard(seeded(), force, depth, 2, 0.01)[1]
    assert rate == pytest.approx(force * speed, rel=0.005)


def test_the_witness_of_a_rotation_is_the_divergence_of_a_pair():
    """For Gaussian pairs with C(τ) = e^(−τ) R(ωτ), that is 4 e^(−2τ) sin²ωτ / (1 − e^(−2τ))."""
    x = broken.linear_path(seeded(), 2 * broken.TURN - np.eye(2), np.eye(2), 10**5, dt := 0.05)
    report = torchep.estimate(x, dt, kernel=False)
    witness, tau = report.witness, report.witness.window
    divergence = 4 * np.sin(2 * tau) ** 2 / np.expm1(2 * tau)
    assert report.verdict == "estimate"
    assert "headline" not in report.settings
    assert abs(witness.value - divergence / tau) < 4 * witness.stderr
    assert "witness" in str(report)


def test_the_witness_is_the_same_in_any_units_and_backwards():
    x = broken.linear_path(seeded(), broken.TURN - np.eye(2), np.eye(2), 50_000, 0.05)
    plain, scaled, back = (
        torchep.estimate(y, 0.05, kernel=False).witness for y in (x, x * [1e-6, 300] + 5, x[::-1])
    )
    assert scaled.value == pytest.approx(plain.value, rel=0.01)
    assert abs(back.value - plain.value) < 2 * plain.stderr


def test_smooth_motion_has_no_witness():
    trap = torchep.InertialLinearSystem([[-1, -0.5], [0.5, -1]], temperature=0.25)
    assert torchep.estimate(trap.simulate(20_000, 0.2), 0.2).witness.value is None


@pytest.mark.parametrize("wells", [26, 3])
def test_the_witness_stands_in_for_a_rotor(wells, tmp_path):
    case = breaches.rotor(seeded(), wells, 10**5)
    report = estimated(case)
    assert_tight_bound(report, case.rate, 0.85)
    assert report.settings["headline"] == "witness"
    assert report.entropy_production.ci95 == report.witness.ci95
    report.save(tmp_path, figures=False)
    assert torchep.Report.load(tmp_path).witness == report.witness


def test_counts_get_the_bound_that_their_steps_show():
    case = breaches.enzymes(seeded(), 50_000)
    assert_tight_bound(report := estimated(case), case.rate, 0.1)
    assert codes(report)[0] == "refuted"


@pytest.mark.parametrize("direction", [1, -1])
def test_a_motor_is_a_signal_and_a_moving_stage_is_named(direction):
    case = breaches.stepper(seeded(), wrapped=False, frames=50_000)
    report = estimated(case._replace(x=direction * case.x))
    assert_tight_bound(report, case.rate, 0.8)
    assert "moving stage" in report.warnings[codes(report).index("drift")].message


def test_a_motor_has_a_witness_under_the_general_method_too():
    case = breaches.washboard(seeded())
    assert_tight_bound(estimated(case, dynamics="general"), case.rate, 0.85)


def test_a_trap_on_a_moving_stage_is_no_motor():
    x = broken.linear_path(seeded(), -np.eye(1), np.eye(1), 50_000, 0.02)
    report = torchep.estimate(x + 0.01 * np.arange(len(x))[:, None], 0.02, dynamics="overdamped")
    assert report.verdict == "doubtful"
    assert "drift" in codes(report)


def test_jumps_leave_a_lower_bound():
    case = breaches.stepper(seeded(), wrapped=True, frames=50_000)
    assert_tight_bound(estimated(case), case.rate, 0.5)


@pytest.mark.parametrize(
    ("recording", "frames", "fit"),
    [
        (breaches.hopper, 60_000, "auto"),
        (breaches.levels, 60_000, "auto"),
        (breaches.filters, breaches.FRAMES, "closed_form"),
    ],
)
def test_what_an_instrument_adds_does_not_survive_thinning(recording, frames, fit):
    report = estimated(recording(seeded(), frames=frames), fit=fit, folds=2)
    assert report.p_value < 0.001
    assert report.verdict == "doubtful"
    assert "filter" in report.warnings[codes(report).index("thinning")].message


@pytest.mark.parametrize("width", [0.5, 1.5])
def test_a_filter_is_found_when_noise_hides_it_and_when_it_spans_frames(width):
    random = seeded()
    sites = broken.walk(random, 0.01, 0.01, 40_000 * broken.SUBSTEPS, 1 / broken.SUBSTEPS)
    x = broken.low_pass(sites % 2.0, width) + random.normal(0, 0.03, 40_000)
    report = torchep.estimate(x, 0.01, folds=2)
    assert report.p_value < 0.05
    assert report.verdict == "doubtful"
    assert "thinning" in codes(report)


def test_a_rolling_shutter_does_not_survive_thinning():
    """Its rate is faint, so the movie is long enough to tell the two figures apart."""
    report = estimated(breaches.shutter(seeded(), frames=24_000))
    assert report.entropy_production.ci95[0] == 0
    assert "rolling shutter" in report.warnings[codes(report).index("thinning")].message


def test_a_true_rate_behind_a_common_filter_survives_thinning():
    drift, noise = broken.TURN - np.eye(2), np.eye(2)
    x = broken.linear_path(seeded(), drift, noise, 10**6, 0.002)
    report = torchep.estimate(np.transpose([broken.low_pass(y, 1) for y in x.T]), 0.02)
    assert "thinning" not in codes(report)
    assert_tight_bound(report, 2.0, 0.97)


@pytest.mark.parametrize("stride", [2, 4])
def test_thinned_tracks_keep_their_frames_and_their_gaps(stride):
    x = np.c_[np.arange(300.0), seeded().normal(size=300)]
    x[[50, 101, 102]] = np.nan
    thin = as_trajectories(x, 0.1)._thinned(stride)
    assert thin.dt == 0.1 * stride
    for chunk in thin.chunks():
        runs = np.split(chunk.x[:, 0].numpy(), chunk.lengths.cumsum()[:-1])
        assert all((np.diff(run) == stride).all() for run in runs)
        assert [run[0] // 51 for run in runs] == [run[-1] // 51 for run in runs[:2]] + [2]


def test_the_interval_allows_for_jumps_between_frames():
    x = broken.walk(seeded(), 20, 2, 2 * 10**6, 0.001) % 3
    report = torchep.estimate(x, 0.001, dynamics="discrete")
    found, rate = report.entropy_production, broken.walk_rate(20, 2)
    assert report.verdict == "estimate"
    assert found.value + 2 * found.stderr < rate < found.ci95[1] < 1.05 * rate


@pytest.mark.parametrize(
    ("recording", "cause"), [(breaches.swimmers, "swimmer"), (breaches.species, "species")]
)
def test_a_hidden_drive_of_particles_is_named(recording, cause):
    report = estimated(recording(seeded()))
    assert report.verdict == "lower_bound"
    assert cause in report.warnings[codes(report).index("hidden_drive")].message


def test_passive_particles_have_no_hidden_drive():
    assert estimated(breaches.swimmers(seeded(), speed=0, frames=2000)).verdict == "estimate"


def test_a_grid_under_a_hidden_force_is_a_lower_bound():
    drift = np.kron([[-1, 4], [0, -1]], np.eye(8)) + np.diag(np.linspace(-0.2, 0, 16))
    x = broken.linear_path(seeded(), drift, np.eye(16), 20_000, 0.002)[:, :8]
    report = torchep.estimate(x[None, :, None], 0.002, layout="grid", fit="closed_form")
    assert report.verdict == "lower_bound"
    assert "hidden_drive" in codes(report)


def test_one_confined_coordinate_gives_no_upper_limit():
    x = broken.linear_path(seeded(), -np.eye(1), np.eye(1), 20_000, 0.02)
    report = torchep.estimate(x, 0.02)
    assert (report.verdict, codes(report)[0]) == ("lower_bound", "no_cycle")


def test_a_short_rhythm_is_reversible_and_steady():
    reports = [estimated(breaches.rhythm(seeded(seed))) for seed in range(100)]
    assert_no_excess_alarms([report.p_value for report in reports])
    alarms = sum("nonstationary" in codes(report) for report in reports)
    assert alarms <= stats.binom.isf(FALSE_ALARMS, len(reports), 0.05)


@pytest.mark.parametrize("direction", [1, -1])
def test_a_swell_of_the_amplitude_is_not_steady(direction):
    x = breaches.rhythm(seeded(), 20_000).x
    swell = 1 + 4 * np.exp(-(np.linspace(-7, 4, len(x)) ** 2))
    assert "nonstationary" not in codes(estimated(breaches.Case(x, 0.01, 0)))
    case = breaches.Case((x * swell[:, None])[::direction], 0.01, 0)
    assert "nonstationary" in codes(estimated(case))


def test_shuffled_rows_are_pointed_out():
    x = broken.linear_path(seeded(), broken.TURN - np.eye(2), np.eye(2), 5000, 0.02)
    report = torchep.estimate(seeded().permutation(x), 0.02)
    assert report.verdict in ("doubtful", "none")
    assert "unrelated" in codes(report)


@pytest.mark.parametrize("kind", range(len(broken.KINDS)))
def test_no_numpy_warning_reaches_the_caller_whatever_its_settings(kind):
    case = broken.KINDS[kind](seeded(), True, 3000)
    with warnings.catch_warnings(), np.errstate(all="raise"):
        warnings.simplefilter("error", RuntimeWarning)
        try:
            report = torchep.estimate(case.x, case.dt, period=any(case.period) * 2 * np.pi or None)
        except torchep.InputError as error:
            assert "Too little data" in str(error)  # noqa: PT017
        else:
            assert 0 <= report.p_value <= 1
        assert np.geterr()["under"] == "raise"
