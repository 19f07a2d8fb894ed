import math

import numpy as np
import pytest
from maths_helpers import assert_monotone, mean_utility, solve
from random_networks import networks

from cobeam_maths import exhaustive
from cobeam_maths.outage.rayleigh import gain_table, rates
from cobeam_maths.solvers import joint
from cobeam_maths.utility import mean_rate

pytestmark = pytest.mark.filterwarnings("error")
ITERATIVE = ["sca", "pricing", "parallel-pricing", "central"]


@pytest.mark.parametrize("algorithm", ITERATIVE)
@pytest.mark.parametrize("beta", [0.0, 1.0, math.inf])
def test_awkward_networks_in_a_batch_match_themselves_alone(algorithm, beta):
    Q = np.concatenate([networks(4, 3, 3, 20), networks(1, 3, 3, 20, kind="diagonal")])
    Q[0, 1, 1] = 0  # no direct link
    Q[1, 0, 2] = 0  # no cross link
    Q[2, 1, :, 2] = Q[2, 1, :, :, 2] = 0  # a padded antenna
    Q[3] = 0
    together = solve(Q, algorithm, beta)
    for network, outcome in zip(Q, together, strict=True):
        alone = solve(network[None], algorithm, beta)[0]
        assert (outcome.stop, outcome.values) == ("converged", alone.values)
        assert outcome.beams == pytest.approx(alone.beams, abs=1e-6)
        assert outcome.rates == pytest.approx(rates(gain_table(network, outcome.beams), 0.1))
        assert np.linalg.norm(outcome.beams, axis=-1).max() <= 1 + 1e-12
        assert len(outcome.history) == len(outcome.rate_history) == len(outcome.values_history)
    assert not together[0].beams[1].any() and together[0].utility > 0
    assert together[2].beams[1, 2] == 0


@pytest.mark.parametrize("algorithm", [*ITERATIVE, "mrt", "zf", "tdma"])
def test_one_station_with_one_antenna(algorithm):
    starts = 4 if algorithm in ITERATIVE else 1
    outcome = solve(np.full((1, 1, 1, 1, 1), 50.0), algorithm, 2.0, starts=starts)[0]
    assert outcome.utility == pytest.approx(np.log2(1 - 50 * np.log(0.9)))


def test_values_follow_the_formulas_and_add_up_over_starts():
    Q = networks(1, 4, 8)
    fixed = {"tolerance": 0, "max_rounds": 2}
    # Parallel pricing also sends the 12 gains of a third round before it hears the verdict.
    expected = {"sca": 48 * 3, "pricing": 12 + 2 * 24, "parallel-pricing": 24 + 2 * 24 + 12}
    for algorithm, values in expected.items():
        assert solve(Q, algorithm, **fixed)[0].values == values
        assert solve(Q, algorithm, starts=3, **fixed)[0].turns == 3 * 2 * 4
    assert solve(Q, "sca", starts=3, **fixed)[0].values == 3 * expected["sca"]
    assert solve(Q, "central", starts=2, **fixed)[0].values == 16 * 64 + 4 * 17


def test_what_cannot_run_says_why():
    assert "station 0" in solve(networks(1, 2, 2), "zf")[0].failure
    assert solve(networks(1, 2, 2, rank=1), "zf")[0].failure is None


def test_pricing_keeps_up_with_the_papers_algorithms_for_fewer_values():
    Q = networks(100, 6, 8)
    runs = {algorithm: solve(Q, algorithm) for algorithm in ITERATIVE}
    utility = {name: mean_utility(run) for name, run in runs.items()}
    values = {name: np.mean([outcome.values for outcome in run]) for name, run in runs.items()}
    assert utility["pricing"] >= 0.995 * max(utility["sca"], utility["central"])
    assert values["pricing"] <= min(values["sca"] / 7, values["central"] / 2.5)
    assert utility["parallel-pricing"] >= 0.99 * utility["sca"]
    assert np.mean([outcome.rounds for outcome in runs["parallel-pricing"]]) <= 25


@pytest.mark.parametrize(("stations", "antennas", "beta"), [(6, 8, 0.0), (3, 2, 2.0)])
def test_algorithm_1_follows_cvxpy(stations, antennas, beta):
    Q, options = networks(1, stations, antennas), {"tolerance": 0, "max_rounds": 4}
    fast, slow = (solve(Q, "central", beta, solver=s, **options)[0] for s in ("fast", "clarabel"))
    assert slow.uncertified == fast.uncertified == 0
    assert fast.history == pytest.approx(slow.history, rel=1e-3)


def test_algorithm_1_by_sweeps_alone_agrees(monkeypatch):
    Q = networks(3, 3, 3, 20)
    expected = mean_utility(solve(Q, "central", 1.0, max_rounds=3))
    monkeypatch.setattr(joint, "MAX_UNKNOWNS", 0)
    assert mean_utility(solve(Q, "central", 1.0, max_rounds=3)) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("algorithm", ["pricing", "parallel-pricing"])
def test_the_guard_keeps_pricing_monotone_at_large_beta(algorithm):
    outcomes = solve(networks(8, 4, 2, 30), algorithm, 16.0, max_rounds=12)
    assert any((np.diff(outcome.history) == 0).any() for outcome in outcomes)  # some were undone
    for outcome in outcomes:
        assert_monotone(outcome.history)
        assert outcome.utility == pytest.approx(outcome.history[-1])


@pytest.mark.parametrize("algorithm", ITERATIVE)
def test_max_min_comes_near_the_optimum(algorithm):
    Q = networks(10, 2, 4)
    best = exhaustive.search(Q, [1, 1], 0.1, math.inf)[1].min(-1).mean()
    assert 0.99 * best < mean_utility(solve(Q, algorithm, math.inf)) <= best


def test_pricing_with_eight_starts_matches_the_exhaustive_search():
    Q = np.stack([networks(10, 2, 4, db, eta) for db in (0, 10, 20) for eta in (0.1, 0.4, 0.7, 1)])
    best = mean_rate(exhaustive.search(Q, [1, 1], 0.1, 0.0)[1], [1, 1], 0.0)
    found = [outcome.utility for outcome in solve(np.concatenate(Q), "pricing", starts=8)]
    ratio = np.reshape(found, best.shape) / best
    assert ratio.mean(1).min() > 0.999 and ratio.max() < 1.0002
