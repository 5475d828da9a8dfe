import numpy as np
import pytest
from scipy import signal

import torchep
from torchep.comparison.choice import Model, settled

LINEAR, GAUSSIAN = Model("overdamped", "linear", 0), Model("overdamped", "gaussian", 0)


def general(memory, family="linear"):
    return Model("general", family, memory)


def figures(model):
    return vars(model) | {"error": None}


@pytest.mark.parametrize(
    ("votes", "elected", "runs"),
    [
        ([LINEAR] * 4, LINEAR, 0),
        ([LINEAR] * 7 + [general(3)], LINEAR, 1),
        ([LINEAR] * 6 + [general(2), general(4)], general(4), 1),
        ([LINEAR] * 3 + [GAUSSIAN], GAUSSIAN, 1),
        ([general(n) for n in (1, 1, 2, 2, 3, 3, 4, 12)], general(4), 1),
        ([general(2)] * 3, general(2), 1),
    ],
)
def test_the_richest_model_that_a_quarter_call_for_serves_in_any_order(votes, elected, runs):
    for ordered in votes, votes[::-1]:
        asked = []

        def run(model, asked=asked):
            asked.append(model)
            return [figures(model)] * len(votes)

        assert settled(list(map(figures, ordered)), run)[0] == elected
        assert len(asked) == runs


@pytest.mark.parametrize("refusal", [{"error": "Too little"}, figures(general(12))])
def test_no_recording_gets_a_network_or_a_memory_that_one_cannot_afford(refusal):
    def run(model):
        assert ("field" in model.options({})) == (model.family == "linear")
        short = figures(general(min(model.memory, 6)))
        return [figures(model), refusal if model.family == "network" else short]

    model, found = settled([figures(general(12, "network")), figures(general(2))], run)
    assert [model, *map(Model.of, found)] == [general(6)] * 3


def test_filtered_and_plain_recordings_get_one_method_and_memory_whatever_their_groups():
    x = [torchep.BeadSpring().simulate(6000, 0.05, seed=seed)[0].numpy() for seed in range(4)]
    x[2:] = [signal.lfilter([1], [1, -0.7], each, axis=0) for each in x[2:]]
    options = {"dt": 0.05, "fit": "closed_form", "kernel": False}
    alone = [torchep.estimate(each, **options).settings["dynamics"] for each in x[1:3]]
    assert alone == ["overdamped", "general"]
    first = torchep.compare({"a": x[:2], "b": x[2:]}, **options)
    second = torchep.compare({"a": x[:1], "b": x[1:]}, **options)
    [model] = set(first.table["model"])
    assert model == first.settings["model"]
    assert model.startswith("general, linear, memory of")
    assert first.table["value"].equals(second.table["value"])
    assert first.differences["verdict"].tolist() == ["between_bounds"]


def test_states_get_one_order():
    steps = np.random.default_rng(0).random((2, 4000))
    plain = np.where(steps[0] < 0.6, 1, -1).cumsum() % 3
    persistent = np.where(steps[1] < 0.15, -1, 1).cumprod().cumsum() % 3
    options = {"dt": 1, "dynamics": "discrete", "fit": "closed_form"}
    assert torchep.estimate(plain, **options).settings["order"] == 1
    table = torchep.compare([plain, persistent], **options).table
    assert table["model"].tolist() == ["discrete, chain, memory of 2 jumps"] * 2
