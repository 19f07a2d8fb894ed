"""The batch against the stations themselves, in memory: the same beams, rates and counts."""

import numpy as np
import pytest
from random_networks import networks, surrounded

import cobeam
from beamforming import batch
from beamforming.methods.registry import METHODS
from protocol.settings import Settings


def agreed(Q, **options):
    """The batch's outcome for a scaled network, once it is seen to be the stations' result."""
    scenario = cobeam.Scenario(Q, power=1.0, noise=1.0)
    result = cobeam.run(scenario, in_process=True, **options)
    public = {"weights": scenario.weights, "outage": scenario.outage}
    (outcome,) = batch.solve(Q[None], Settings.of(options), **public)
    assert outcome.history == pytest.approx(result.history, rel=1e-5)
    assert outcome.rates == pytest.approx(result.rates, rel=1e-4, abs=1e-7)
    assert outcome.values_history == result.costs["values"]
    assert outcome.values == result.traffic.values
    for name in ("stop", "rounds", "uncertified", "history_is_estimate"):
        assert getattr(outcome, name) == getattr(result, name), name
    return outcome


@pytest.mark.parametrize("algorithm", METHODS)
def test_every_built_in_method(algorithm):
    assert agreed(networks(1, 3, 4, rank=1)[0], algorithm=algorithm).utility > 0


@pytest.mark.parametrize("algorithm", ["sca", "central", "exchange"])
def test_a_run_that_needs_extraction(algorithm):
    outcome = agreed(surrounded(), algorithm=algorithm, utility=32.0, max_rounds=4)
    assert outcome.history_is_estimate


@pytest.mark.parametrize("utility", [16.0, "max-min"])
@pytest.mark.parametrize("algorithm", ["pricing", "parallel-pricing", "central-pricing"])
def test_a_run_that_undoes_rounds(algorithm, utility):
    Q = networks(1, 4, 2, 30, seed=1)[0]
    outcome = agreed(Q, algorithm=algorithm, utility=utility, max_rounds=16)
    assert (np.diff(outcome.history) == 0).any()


@pytest.mark.parametrize("algorithm", ["sca", "pricing", "parallel-pricing", "central"])
def test_a_run_whose_best_start_is_not_the_first(algorithm):
    Q, options = networks(1, 3, 3, 20, 0.8, seed=3)[0], {"algorithm": algorithm, "max_rounds": 6}
    assert agreed(Q, starts=3, **options).utility > agreed(Q, **options).utility
