"""The upper bound, against the exhaustive search, a closed form and every method."""

import json
import math

import numpy as np
import pytest
from commands import invoke
from maths_helpers import solve
from random_networks import networks

import cobeam
from cobeam_maths import exhaustive
from cobeam_maths.bound import Budget, upper_bound
from cobeam_maths.methods.registry import METHODS
from cobeam_maths.utility import mean_rate

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    ("beta", "snr_db", "kind"), [(1.0, 0, "paper"), (0.0, 25, "diagonal"), (1.0, 50, "spread")]
)
def test_at_two_stations_it_closes_on_the_exhaustive_search(beta, snr_db, kind):
    Q, weights = networks(1, 2, 3, snr_db, kind=kind, seed=1), np.array([0.35, 0.65])
    best = mean_rate(exhaustive.search(Q, weights, 0.1, beta)[1], weights, beta)[0]
    # It is told of poor beams only, so it has to find the level of the best by itself.
    most = upper_bound(Q[0], weights, np.full(2, 0.1), beta, best / 2, Budget(math.inf, 120))
    assert best <= most < 1.01 * best


@pytest.mark.parametrize("utility", ["sum", "geometric"])
def test_no_method_beats_it(utility):
    Q = networks(1, 3, 4, snr_db=15, eta=0.8, rank=1 + (utility == "sum"))
    found = cobeam.bound(cobeam.Scenario(Q[0]), utility=utility, boxes=60)
    assert found.found <= found.bound <= found.bound_with_slots
    assert found.found <= found.found_with_slots <= found.bound_with_slots
    assert found.bound < 1.25 * found.found
    for name, entry in METHODS.items():
        if entry.only_utility in (None, utility):
            most = found.bound_with_slots if entry.schedules_users else found.bound
            assert solve(Q, name, utility, max_rounds=10)[0].utility <= most, name


def test_slots_can_beat_every_set_of_beams_but_not_their_own_bound():
    scenario = cobeam.Scenario(np.full((2, 2, 1, 1), 1e3))
    found = cobeam.bound(scenario, utility="geometric", boxes=60)
    tdma = math.log2(1 - 1e3 * math.log(0.9)) / 2
    assert found.bound < tdma / 10 and tdma <= found.bound_with_slots < 1.001 * tdma


def test_without_interference_it_is_the_rate_of_mrt_in_the_scenarios_units():
    Q = np.zeros((4, 3, 2, 2))
    Q[2, 0], Q[0, 1], Q[1, 0] = np.diag([4e-12, 1e-12]), np.diag([1e-12, 9e-12]), 1e-9 * np.eye(2)
    scenario = cobeam.Scenario(Q, 1e-13, [2, 1, 5, 1], serving=[2, 0, 3], rest=[1e-13, 0, 0])
    expected = np.log2(1 - math.log(0.9) * np.array([100, 180])).mean()
    found = cobeam.bound(scenario, seconds=0)
    assert (found.found, found.bound) == pytest.approx((expected, expected), rel=1e-6)


@pytest.mark.parametrize(
    ("arrays", "options", "words"),
    [
        ({}, {"utility": "max-min"}, "sum or geometric"),
        ({}, {"seconds": -1}, "seconds must be"),
        ({"serving": [0, 0]}, {}, "one user a station"),
        ({"mean": np.full((2, 2, 1), 0.5)}, {}, "direct rays"),
    ],
)
def test_what_it_does_not_cover_is_refused(arrays, options, words):
    with pytest.raises(cobeam.InputError, match=words):
        cobeam.bound(cobeam.Scenario(np.ones((2, 2, 1, 1)), **arrays), **options)


def test_the_command(tmp_path):
    cobeam.save_scenario(cobeam.generate(stations=3, antennas=2), tmp_path / "cells.npz")
    words = "bound", tmp_path / "cells.npz", "--seconds", "0"
    found = json.loads(invoke(*words, "--json"))
    assert 0 < found["found"] < found["bound"] == found["bound_with_slots"]
    printed = invoke(*words)
    assert f"{found['bound']:.4g}" in printed and "tight only for a few stations" in printed
