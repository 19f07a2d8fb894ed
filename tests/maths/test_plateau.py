import numpy as np
import pytest
from maths_helpers import plateau_verdicts
from random_networks import networks

import cobeam
from cobeam_maths import plateau
from cobeam_maths.outcome import Outcome
from cobeam_maths.utility import mean_rate


def rates_of(*sinrs):
    return np.log2(1 + np.array(sinrs, float))


def test_headroom_carries_on_a_steady_climb_and_sums_a_dying_one():
    steady, dying = rates_of([1], [2], [4]), rates_of([1], [4], [8])
    assert plateau.headroom(steady, [1], 0.0) == pytest.approx(np.log(1 + 2**22) / np.log(5) - 1)
    assert plateau.headroom(dying, [1], 0.0) == pytest.approx(np.log(17) / np.log(9) - 1, rel=1e-5)


@pytest.mark.parametrize("sinrs", [(1, 1, 1), (1, 1, 2), (2, 1, 2), (4, 2, 1), (0, 0, 0)])
def test_no_headroom_without_two_steps_up(sinrs):
    assert plateau.headroom(rates_of(*sinrs)[:, None], [1], 0.0) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("beta", [0.0, 0.5])
def test_a_run_that_one_station_alone_would_beat_is_suspected(beta):
    alone, weights = np.array([3.0, 5.0, 9.0]), np.array([3.0, 2.0, 0.0])
    best = mean_rate(np.diag(alone), weights, beta).max()
    for shortfall, suspected in ((0.01, False), (0.03, True)):
        outcome = Outcome(np.ones((3, 1)), np.ones(3), best * (1 - shortfall), [])
        assert plateau.is_suspected(outcome, alone, weights, beta) == suspected


def test_the_signs_tell_short_runs_from_sound_ones():
    Q = np.concatenate([networks(60, 4, 4, db, 1.0, seed=db) for db in (10, 40, 50)])
    short, suspected = plateau_verdicts(Q, "pricing", 0.0)
    assert short.sum() >= 5
    assert suspected[short].mean() > 0.6 and suspected[~short].mean() < 0.2


@pytest.mark.parametrize("algorithm", ["sca", "pricing", "central-pricing"])
def test_a_run_warns_on_a_plateau_and_not_by_default(algorithm):
    """Two stations that hear each other as well as their users stand still at full power."""
    twins = cobeam.Scenario(np.full((2, 2, 1, 1), 1e4))
    for scenario, warns in ((twins, True), (None, False)):
        result = cobeam.run(scenario, algorithm=algorithm, in_process=True)
        assert any("plateau" in warning for warning in result.warnings) == warns
