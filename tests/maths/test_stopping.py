import math
from dataclasses import asdict

import msgpack
import numpy as np
import pytest

import cobeam
from cobeam_maths.stopping import Referee, Verdict


def referee(guard="none", beta=0.0, tolerance=1e-3, max_rounds=100, **more):
    return Referee([1.0] * 4, beta, tolerance, max_rounds, guard, 0, **more)


def play(judge, *levels):
    return [judge.judge(np.full(4, level)) for level in levels]


def test_it_stops_when_a_round_changes_little():
    judge = referee()
    assert play(judge, 1, 2, 2.001) == [Verdict(1, 0.0), Verdict(2, 0.0), None]
    assert (judge.stop, judge.rounds, judge.history) == ("converged", 2, [1, 2, 2.001])


def test_tolerance_zero_never_stops_early():
    judge = referee(tolerance=0, max_rounds=3)
    assert play(judge, 1, 1, 1, 1)[-2:] == [Verdict(3, 0.0), None]
    assert judge.stop == "max-rounds"


def test_a_fall_is_undone_and_damped_even_in_the_last_round():
    judge = referee("damp", max_rounds=2)
    assert play(judge, 1, 0.9999, 0.9999)[1:] == [Verdict(2, 0.0, True, None, 1), None]
    assert (judge.undone, judge.stop) == (True, "max-rounds")
    assert (judge.history, judge.rates) == ([1, 1, 1], [1, 1, 1, 1])


def test_estimates_get_more_slack():
    assert not play(referee("damp", estimate=True), 1, 0.998)[1].undo


def test_thinning_moves_each_half_and_neither_counts_as_converged():
    _, first, second, full, end = play(referee("thin"), 1, 0.5, 1, 1, 1)
    assert first.undo and not second.undo
    assert len(first.movers) == 2 and sorted(first.movers + second.movers) == [0, 1, 2, 3]
    assert full.movers is None and end is None


def test_max_min_goes_through_stages_and_refreshes_parallel_prices():
    plans = play(referee("thin", math.inf), *[1] * 8)
    assert [(plan.beta, plan.movers) for plan in plans[:-1]] == [
        (2, None), (8, ()), (8, None), (32, ()), (32, None), (128, ()), (128, None),
    ]  # fmt: skip
    assert plans[-1] is None


def test_slow_stages_share_the_rounds():
    plans = play(referee(beta=math.inf, tolerance=0, max_rounds=8), *[1] * 8)
    assert [plan.beta for plan in plans] == [2, 2, 8, 8, 32, 32, 128, 128]


def test_a_saved_referee_goes_on_alike():
    judge = referee("thin", math.inf)
    play(judge, 1, 2, 1)
    copy = Referee(**msgpack.unpackb(msgpack.packb(asdict(judge))))
    assert play(copy, 3, 1, 3, 3) == play(judge, 3, 1, 3, 3)


def test_rebase_accepts_a_lower_state():
    judge = referee("damp")
    play(judge, 1, 2)
    judge.weights = [1.0, 1.0, 1.0, 0.0]
    assert judge.rebase([1, 1, 1, 0]) == Verdict(2, 0.0)
    assert not judge.judge([1.5, 1.5, 1.5, 0]).undo
    assert judge.history == pytest.approx([1, 1, 1.5])


@pytest.mark.parametrize("algorithm", ["sca", "pricing", "central-pricing"])
def test_a_run_warns_only_if_one_station_alone_would_do_better(algorithm):
    """Two stations that hear each other as well as their users stand still at full power."""
    twins = cobeam.Scenario(np.full((2, 2, 1, 1), 1e4))
    for scenario, utility, warns in ((twins, 0, True), (twins, 1, False), (None, 0, False)):
        result = cobeam.run(scenario, algorithm=algorithm, utility=utility, in_process=True)
        assert any("one station" in warning for warning in result.warnings) == warns


def test_rates_that_trade_off_are_no_rest_though_their_sum_is():
    for watches_rates in (False, True):
        judge = referee(watches_rates=watches_rates)
        judge.judge([1, 1, 1, 1])
        assert (judge.judge([1.1, 0.9, 1, 1]) is not None) == watches_rates
    assert judge.judge([1.101, 0.899, 1, 1]) is None and judge.stop == "converged"


@pytest.mark.parametrize("bits", [None, 4])
def test_a_default_run_crosses_a_plateau(bits):
    scenario, options = cobeam.generate(stations=4, seed=2), {"in_process": True, "bits": bits}
    default, papers = (cobeam.run(scenario, stop_on=rule, **options) for rule in (None, "utility"))
    best = cobeam.run(scenario, algorithm="pricing", tolerance=1e-6, in_process=True).utility
    assert default.stop == "converged" and default.utility > 0.995 * best > 1.04 * papers.utility
