"""The batch against the stations themselves, in memory: the same beams, rates and counts."""

import numpy as np
import pytest
from networks import city_network
from random_networks import networks, surrounded

import cobeam
from cobeam_maths import batch
from cobeam_maths.draws import Problems
from cobeam_maths.methods.registry import METHODS
from protocol.settings import Settings


def agreed(Q, **options):
    """The batch's outcome for a scaled network, once it is seen to be the stations' result."""
    scenario = Q if isinstance(Q, cobeam.Scenario) else cobeam.Scenario(Q)
    result = cobeam.run(scenario, in_process=True, **options)
    rows = [scenario.row(k) for k in range(scenario.stations)]
    rays = scenario.link_mean is not None
    problems = Problems.of(
        scenario.network,
        np.concatenate([row.scaled() for row in rows])[None],
        weights=scenario.weights,
        outage=scenario.outage,
        mean=np.concatenate([row.scaled_mean() for row in rows])[None] if rays else None,
        rest_share=scenario.rest / (scenario.rest + scenario.noise),
    )
    (outcome,) = batch.solve(problems, Settings.of(options))
    assert outcome.history == pytest.approx(result.history, rel=1e-5)
    assert outcome.rates == pytest.approx(result.rates, rel=1e-4, abs=1e-7)
    if scenario.network.most_users == 1:
        assert outcome.values_history == result.costs["values"]
    assert outcome.values == result.traffic.values
    for name in ("stop", "rounds", "uncertified", "history_is_estimate"):
        assert getattr(outcome, name) == getattr(result, name), name
    for ours, theirs in zip(outcome.slots, result.slots, strict=True):
        assert (ours.share, list(ours.users)) == (pytest.approx(theirs.share), list(theirs.users))
        assert ours.rates == pytest.approx(theirs.rates, rel=1e-4, abs=1e-7)
    return outcome


@pytest.mark.parametrize("algorithm", METHODS)
def test_every_built_in_method(algorithm):
    assert agreed(networks(1, 3, 4, rank=1)[0], algorithm=algorithm).utility > 0


@pytest.mark.parametrize("algorithm", ["sca", "central"])
def test_a_run_that_needs_extraction(algorithm):
    outcome = agreed(surrounded(), algorithm=algorithm, utility=32.0, max_rounds=4)
    assert outcome.history_is_estimate


@pytest.mark.parametrize("utility", [16.0, "max-min"])
@pytest.mark.parametrize("algorithm", ["pricing", "parallel-pricing", "central-pricing"])
def test_a_run_that_undoes_rounds(algorithm, utility):
    Q = networks(1, 4, 2, 30, seed=1)[0]
    outcome = agreed(Q, algorithm=algorithm, utility=utility, max_rounds=12)
    assert (np.diff(outcome.history) == 0).any()


@pytest.mark.parametrize("algorithm", ["sca", "pricing", "parallel-pricing", "central"])
def test_a_run_whose_best_start_is_not_the_first(algorithm):
    Q, options = networks(1, 3, 3, 20, 0.8, seed=3)[0], {"algorithm": algorithm, "max_rounds": 6}
    assert agreed(Q, starts=3, **options).utility > agreed(Q, **options).utility


@pytest.mark.parametrize("rays", [False, True])
@pytest.mark.parametrize("algorithm", [name for name in METHODS if name != "zf"])
def test_several_users_a_station_on_listed_links(algorithm, rays):
    scenario = city_network([0, 0, 1, 2, 4], rays=rays)  # station 3 has no user
    options = {"max_rounds": 2} if METHODS[algorithm].iterative else {}
    assert agreed(scenario, algorithm=algorithm, **options).utility > 0


@pytest.mark.parametrize("algorithm", ["sca", "parallel-pricing", "central"])
def test_a_run_that_falls_back_on_its_start(algorithm):
    """The stages of β end at 128, where a weight of 100 still tilts the rates."""
    scenario = cobeam.Scenario(networks(1, 3, 1, 30, 1.0)[0], weights=[100, 1, 1])
    outcome = agreed(scenario, algorithm=algorithm, utility=1e6, max_rounds=12)
    assert outcome.below_start > 0.01 and outcome.utility == outcome.history[0]
    assert abs(outcome.beams) == pytest.approx(1)
