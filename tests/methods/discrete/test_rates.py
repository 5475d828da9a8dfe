"""Statistical tests allow four standard errors, so each fails by chance once in 15,000."""

import itertools

import numpy as np
import pandas as pd
import pytest

import torchep
from tests.calibration import assert_covers
from torchep.data.states import as_states
from torchep.data.visits import Visits
from torchep.methods.discrete.chain import Chain
from torchep.methods.discrete.forward import expected_uses, log_chances
from torchep.methods.discrete.words import Alphabet, Words

CYCLE = [[0, 2, 1], [1, 0, 2], [2, 1, 0]]
# Per jump at V = 1.5, computed apart from the package: with all states, and with the site alone.
RATCHET, MERGED = 0.130566, 0.0420


def near(measured, truth):
    precise = truth == 0 or measured.stderr < 0.08 * truth
    return precise and abs(measured.value - truth) < 4 * measured.stderr


def codes(report):
    return {warning.code for warning in report.warnings}


def discrete(x, dt=1.0, **options):
    return torchep.estimate(x, dt, dynamics="discrete", **options)


def from_events(table):
    return torchep.estimate(torchep.read(table, state_column="state"))


@pytest.fixture(scope="module")
def ratchet():
    return torchep.FlashingRatchet().events(100_000, seed=0)


def test_a_cycle_has_its_rate_fluxes_and_affinities():
    report = from_events(torchep.MarkovJump(CYCLE).events(50_000, seed=0))
    assert near(report.entropy_production, np.log(2))
    assert (report.verdict, report.settings["order"], report.warnings) == ("estimate", 1, [])
    assert {(p.source, p.target) for p in report.markov.pairs} == {
        ("0", "1"), ("1", "2"), ("2", "0"),
    }  # fmt: skip
    assert all(near(p.flux, 1 / 3) and near(p.affinity, np.log(2)) for p in report.markov.pairs)


def test_the_ratchet_has_its_rate_as_events_and_as_a_list(ratchet):
    listed = discrete(ratchet.state.to_numpy())
    assert near(listed.entropy_production, RATCHET)
    per_time = from_events(ratchet).entropy_production.value
    assert per_time * ratchet.time.iloc[-1] / 100_000 == pytest.approx(
        listed.entropy_production.value, rel=1e-4
    )


def test_a_hidden_markov_model_recovers_the_merged_ratchet(ratchet):
    report = discrete(ratchet.state.to_numpy()[:50_000] % 3, folds=2)
    assert near(report.entropy_production, MERGED)
    assert report.entropy_production.ci95[0] > 5 * report.markov.value
    assert (report.verdict, report.settings["hidden_states"]) == ("lower_bound", 2)
    assert "hidden_states" in codes(report)


def test_dwell_times_show_a_rate_where_no_current_flows():
    # A walk on a ring keeps its direction after a short stay more often if it runs forwards.
    generator = np.random.default_rng(0)
    steps = generator.choice([1, -1], 20_000)
    forwards, backwards = (steps[:-1] + steps[1:] == total for total in (2, -2))
    waits = generator.exponential(np.where(forwards, 0.5, np.where(backwards, 2.0, 1.0)))
    table = pd.DataFrame({"time": np.append(0, waits.cumsum()), "state": steps.cumsum() % 3})
    report = from_events(table)
    # Each direction has a quarter of the visits. The two divergences add up to 4 + 1/4 − 2.
    truth = 2.25 / 4 / waits.mean()
    rate = report.entropy_production
    assert 0.8 * truth - 4 * rate.stderr < rate.value < truth + 4 * rate.stderr
    assert report.markov.value < 0.01 * truth
    assert report.verdict == "lower_bound"


def test_a_reversible_process_with_memory_gives_zero():
    rates = np.random.default_rng(0).exponential(size=(6, 6)) ** 2
    system = torchep.MarkovJump((rates + rates.T) * np.logspace(0, 1, 6)[:, None], [0, 1, 2] * 2)
    report = discrete(system.simulate(10_000, 0.02, seed=0), 0.02, folds=2)
    assert report.p_value > 1e-4
    assert near(report.entropy_production, 0)
    assert report.verdict == "lower_bound"


def test_intervals_cover_the_rate():
    """A true 95% fails this once in 1,000 seeds, and a true 82% fails it 96 times in 100."""
    system = torchep.MarkovJump(CYCLE)
    reports = [discrete(system.events(1500, seed).state, folds=2) for seed in range(80)]
    low, high = np.transpose([report.entropy_production.ci95 for report in reports])
    assert_covers([report.entropy_production for report in reports], np.log(2) / 3)
    assert np.median(high - low) < 0.7 * np.log(2) / 3


def test_a_jump_without_its_reverse_gives_a_finite_bound():
    report = discrete(np.arange(3000) % 3)
    assert report.verdict == "lower_bound"
    assert "one_way" in codes(report)
    # A reverse count of zero rules out a mean above 3, at 95%.
    assert 3 < report.entropy_production.ci95[0] < np.log(1000 / 3)
    assert all(p.backward == 0 and np.isfinite(p.affinity.value) for p in report.markov.pairs)


def test_what_may_be_hidden_is_named():
    two = torchep.MarkovJump([[0, 1], [2, 0]]).simulate(50_000, 0.005, seed=0)
    coarse = torchep.MarkovJump(CYCLE).simulate(5000, 0.2, seed=0)
    aged = torchep.MarkovJump(CYCLE).events(3000, seed=0)
    aged["time"] = np.random.default_rng(0).gamma(3, size=len(aged)).cumsum()
    for report, code in (
        (discrete(two, 0.005), "no_cycle"),
        (discrete(coarse, 0.2), "missed_jumps"),
        (discrete(coarse.reshape(-1, 2, 1), 0.2), "missed_jumps"),
        (from_events(aged), "hidden_states"),
    ):
        assert report.verdict == "lower_bound"
        assert code in codes(report)


def test_short_tracks_are_no_memory_unless_they_relax():
    x = torchep.MarkovJump(CYCLE).simulate(100, 0.005, batch=4000, seed=0)
    assert discrete(x, 0.005).verdict == "estimate"
    relaxing = discrete(x[x[:, 0, 0] == 0], 0.005)
    assert relaxing.verdict == "doubtful"
    assert "unsteady_jumps" in codes(relaxing)


def test_one_burst_of_jumps_is_doubtful(ratchet):
    report = discrete(np.append(np.zeros(50_000), ratchet.state[:300]))
    assert report.verdict == "doubtful"
    assert "unsteady_jumps" in codes(report)


def test_the_chain_s_entropy_changes_sign_with_time(ratchet):
    tracks = np.array_split(ratchet.state.to_numpy() % 3, 500)
    visits, backwards = (
        Visits.of(as_states(x)) for x in (tracks, [track[::-1] for track in tracks[::-1]])
    )
    assert np.array_equal(visits.reversed().remaining, backwards.remaining)
    alphabet = Alphabet.fitted(visits, 3)
    chain = Chain.fitted(Words(visits, alphabet), 3)
    forward = chain.sums(Words(visits, alphabet))[0]
    assert forward > 100
    assert chain.sums(Words(backwards, alphabet))[0] == pytest.approx(-forward)


def test_the_passes_match_a_sum_over_all_hidden_paths():
    generator = np.random.default_rng(0)
    table, letters = generator.random((2, 2, 3)), generator.integers(3, size=6)
    total, uses = 0.0, np.zeros_like(table)
    for path in itertools.product(range(2), repeat=7):
        chance = table[path[:-1], path[1:], letters].prod() / 2
        total += chance
        np.add.at(uses, (path[:-1], path[1:], letters), chance)
    likelihood, found = expected_uses(table, letters[:, None])
    assert likelihood == pytest.approx(np.log(total))
    assert found == pytest.approx(uses / total)


def test_cutting_a_sequence_into_pieces_changes_no_chance():
    generator = np.random.default_rng(0)
    table, letters = generator.random((3, 3, 4)), generator.integers(4, size=2000)
    alpha, expected = np.ones(3) / 3, []
    for letter in letters:
        alpha = alpha @ table[..., letter]
        expected.append(np.log(alpha.sum()))
        alpha /= alpha.sum()
    assert log_chances(table, letters)[50:] == pytest.approx(expected[50:], abs=1e-5)
